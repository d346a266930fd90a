"""Every promise of a file and of a store, on drawn data, bounds and appends."""

import os

import numpy as np
import pytest
import torch
import zarr
from fields import DTYPES, SMOOTH, drawn, reread

import torchtr
from torchtr import encode

pytestmark = pytest.mark.filterwarnings("ignore:.*far from the others")
CASES = int(os.environ.get("TORCHTR_CASES", 40))
KINDS = ["max_abs_error", "max_pointwise_error", "max_range_error", "max_rmse", "max_error"]


def drawn_case(seed, dtypes):
    """Data with zeros, signs, fills and odd values; a bound; and the values to keep."""
    data, observed, rng = drawn(seed, dtypes[seed % len(dtypes)])
    kind, keep = data.dtype.kind, []
    if kind in "iu":
        data = (data * rng.choice([1, 1 if kind == "u" else 50]) // 1).astype(data.dtype)
    if kind in "if" and rng.random() < 0.4:
        data = data - np.median(data).astype(data.dtype)
    if kind == "f" and rng.random() < 0.3:
        data = data * (10.0 ** rng.uniform(-8, 0, data.shape)).astype(data.dtype)
    name = KINDS[rng.integers(len(KINDS))]
    limit = 10 ** rng.uniform(-rng.choice([3, 3, 15]), -0.3) * (rng.random() < 0.93)
    if name in ("max_abs_error", "max_rmse"):
        limit *= float(np.abs(data).max())
    for value in (0, data.flat[rng.integers(data.size)].real.item()):
        if rng.random() < 0.5:
            data = np.where(rng.random(data.shape) < 0.2, data.dtype.type(value), data)
            keep += [value] if rng.random() < 0.8 else []
    if kind in "fc":
        data = np.where(observed, data, np.nan).astype(data.dtype)
        if rng.random() < 0.2:
            data.flat[rng.integers(data.size, size=2)] = np.inf, -np.inf
    return data, name, limit, keep, rng


def check(data, decoded, name, limit, keep):
    assert decoded.dtype == data.dtype
    for test in (np.isnan, np.isinf, *(lambda x, value=value: x == value for value in keep)):
        np.testing.assert_array_equal(test(decoded), test(data))
    np.testing.assert_array_equal(decoded[np.isinf(data)], data[np.isinf(data)])
    old, new = (x[np.isfinite(data)].astype(np.clongdouble) for x in (data, decoded))
    if not old.size:
        return
    errors, parts = np.abs(new - old), [old.real, old.imag][: 1 + (data.dtype.kind == "c")]
    low, high = np.min(parts), np.max(parts)
    assert low <= new.real.min() <= new.real.max() <= high
    found, allowed = {
        "max_abs_error": (errors, 1),
        "max_pointwise_error": (errors, np.abs(old)),
        "max_range_error": (errors, high - low),
        "max_rmse": (np.sqrt(np.mean(errors**2)), 1),
        "max_error": (np.sqrt(np.sum(errors**2)), np.sqrt(np.sum(np.abs(old) ** 2))),
    }[name]
    assert np.all(found <= limit * allowed * (1 + 1e-12))


@pytest.mark.parametrize("seed", range(CASES))
def test_a_file(seed):
    data, name, limit, keep, rng = drawn_case(seed, DTYPES)
    options = {"effort": rng.choice(["fast", "balanced", "best"], p=[0.45, 0.45, 0.1]).item()}
    options["memory_limit"] = rng.choice([None, 3e4])
    small = encode(data, keep=keep, seed=0, **options, **{name: limit})
    check(data, decoded := reread(small), name, limit, keep)
    finite = np.isfinite(data)
    largest = np.abs(decoded[finite].astype(complex) - data[finite]).max(initial=0)
    assert small.max_abs_error == pytest.approx(largest, rel=1e-5, abs=1e-300)
    key = tuple(rng.integers(size, size=5) for size in data.shape)
    np.testing.assert_allclose(small[key], decoded[key], rtol=1e-6)


def new_array(shape, chunks, dtype, fill, version, **settings):
    options = {"shape": shape, "chunks": chunks, "dtype": dtype, "fill_value": fill}
    if zarr.__version__.startswith("2."):
        return zarr.create(compressor=torchtr.codecs.NumcodecsCodec(**settings), **options)
    if version == 2:
        codec = torchtr.codecs.NumcodecsCodec(**settings)
        return zarr.create_array({}, zarr_format=2, compressors=codec, **options)
    return zarr.create_array({}, serializer=torchtr.codecs.ZarrCodec(**settings), **options)


@pytest.mark.parametrize("seed", range(CASES))
def test_a_store_that_is_appended_to_and_rewritten(seed):
    data, name, limit, keep, rng = drawn_case(1000 + seed, ["f4", "f8", "i2", "u1", "f2", "c8"])
    rewritable = name == "max_error" or rng.random() < 0.3
    fills = [0, *keep, *([np.nan] if data.dtype.kind == "f" else [])]
    chunks = [int(rng.integers(-(-size // 2), size + 3)) for size in data.shape]
    axis = int(np.argmax(data.shape))
    settings = {name: limit, "keep": keep, "rewritable": bool(rewritable)}
    options = data.dtype, fills[rng.integers(len(fills))], rng.choice([2, 3])
    empty = [0 if mode == axis else size for mode, size in enumerate(data.shape)]
    array = new_array(tuple(empty), tuple(chunks), *options, **settings)
    cuts = np.flatnonzero(rng.random(data.shape[axis] - 1) < 0.6) + 1
    for part in np.split(data, cuts, axis):
        array.append(part, axis)
    check(data, array[...], name, limit, keep)
    for _ in range(3 if rewritable else 0):
        chunks = tuple(int(rng.integers(-(-size // 2), size + 1)) for size in data.shape)
        array, old = new_array(data.shape, chunks, *options, **settings), array
        array[...] = old[...]
        cell = tuple(slice(n, n + 1) for n in rng.integers(data.shape))
        array[cell] = data[cell]
        check(data, array[...], name, limit, keep)


@pytest.mark.parametrize("name", KINDS[:4])
def test_a_chunk_that_would_get_a_model_keeps_its_bound_through_appends(name):
    noise = np.random.default_rng(0).normal(size=(8, 40, 24)).astype("f4")
    data, limit = 3 + SMOOTH[:8] + 0.02 * noise, 0.01
    array = new_array((0, 40, 24), data.shape, "f4", np.nan, 3, **{name: limit})
    for step in data:
        array.append(step[None])
    check(data, array[...], name, limit, [])


def test_a_chunk_that_is_written_whole_keeps_its_model():
    sizes = [
        len(torchtr.codecs.NumcodecsCodec(max_abs_error=1e-3, rewritable=it).encode(SMOOTH))
        for it in (False, True)
    ]
    assert sizes[0] < 0.7 * sizes[1]


@pytest.mark.parametrize("dtype", ["i8", "u8", "i1", "u4", "f2", "f4", "f8", "c16"])
def test_a_bound_of_zero_keeps_every_bit(dtype):
    data = np.random.default_rng(0).integers(256, size=(6, 7, 160), dtype="u1").view(dtype)
    if data.dtype.kind in "fc":
        data = np.where(np.isnan(data), data.dtype.type(-0.0), data)
    assert reread(encode(data, max_abs_error=0)).tobytes() == data.tobytes()


def test_timestamps_cost_little():
    seconds = 1_700_000_000 + np.random.default_rng(0).integers(16, size=(20, 500)).cumsum(1)
    small = encode(data := seconds * 10**9, max_abs_error=0)
    assert np.array_equal(reread(small), data) and small.nbytes < data.size


@pytest.mark.parametrize("name", ["max_abs_error", "max_range_error", "max_rmse"])
@pytest.mark.parametrize("effort", ["fast", "balanced"])
def test_outliers_are_exact_and_cost_little(name, effort):
    data, options = SMOOTH.copy(), {name: 1e-3, "effort": effort, "seed": 0}
    data[3, 4, 5:9] = 3e30, -1e12, np.inf, 7e5
    small, plain = encode(data, **options), encode(SMOOTH, **options)
    np.testing.assert_array_equal(small[3, 4, 5:9], data[3, 4, 5:9])
    assert small.max_abs_error < 3 * plain.max_abs_error and small.nbytes < 1.3 * plain.nbytes + 300


@pytest.mark.parametrize("name", KINDS[1:4])
def test_the_new_bounds_are_used_up(name):
    data = np.exp(5 * SMOOTH) if name == "max_pointwise_error" else 1000 + SMOOTH
    errors = np.abs(reread(encode(data, seed=0, **{name: 0.01})) - data)
    found = {
        "max_pointwise_error": (errors / data).max(),
        "max_range_error": errors.max() / np.ptp(data),
        "max_rmse": np.sqrt(np.mean(errors**2)),
    }
    assert 0.009 < found[name] <= 0.01


def test_kept_zeros_count_towards_max_bytes():
    data = SMOOTH.clip(0)
    small = encode(data, max_bytes=2500, keep=[0], seed=0)
    assert small.nbytes <= 2500 and small.error < 0.02
    np.testing.assert_array_equal(reread(small) == 0, data == 0)


def test_bfloat16_is_rounded_once():
    bounds = encode(torch.tensor([[1.0, 2.0]]).bfloat16(), max_abs_error=0)._contents.range
    just_above_a_tie = np.array([1 + 2.0**-8 + 2.0**-40])
    assert bounds.cast(just_above_a_tie) == 1 + 2.0**-7


def test_logarithms_have_no_ring():
    with pytest.raises(ValueError, match="no ring"):
        _ = encode(SMOOTH, max_pointwise_error=0.1, effort="fast").ring


def test_whole_floats_keep_the_sign_of_zero():
    data = np.rint(3 * SMOOTH[:5] - 1)
    assert reread(encode(data, max_abs_error=0)).tobytes() == data.tobytes()


def test_kept_zeros_do_not_loosen_the_rmse():
    data = np.where(SMOOTH > 1, SMOOTH, 0)
    errors = reread(encode(data, max_rmse=0.01, keep=[0], effort="fast")) - data
    assert np.sqrt(np.mean(errors[data > 0] ** 2)) <= 0.01
