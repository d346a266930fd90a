"""What is decoded keeps its bound, whatever the data."""

import numpy as np
import pytest
import torch
from fields import DTYPES, SMOOTH, X, Y, Z, drawn, errors, reread
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import planted

import torchtr
from torchtr import encode


@pytest.mark.parametrize("bound", ["max_error", "max_abs_error", "max_bytes"])
@settings(max_examples=14)
@given(st.integers(0, 2**32), st.sampled_from(DTYPES))
def test_the_bound_holds_and_the_errors_are_those_measured(bound, seed, dtype):
    data, observed, rng = drawn(seed, dtype)
    share = 10 ** rng.uniform(-3, -0.3)
    limit = {
        "max_error": share,
        "max_abs_error": share * float(np.abs(data).max()),
        "max_bytes": 300 + int(data.size * (0.3 + share)),
    }[bound]
    small = encode(data, mask=observed, seed=0, **{bound: limit})
    decoded = reread(small)
    relative, largest = errors(data[observed], decoded[observed])
    assert {"max_error": relative, "max_abs_error": largest}.get(bound, small.nbytes) <= limit
    assert (small.error, small.max_abs_error) == pytest.approx((relative, largest), 1e-5, 1e-13)
    assert (np.isnan(decoded) == ~observed).all()
    assert decoded.dtype == data.dtype or not observed.all()


def test_the_bound_is_used_up():
    small = encode(SMOOTH, max_error=0.01, seed=0)
    assert 0.0098 < small.error <= 0.01 and small.nbytes < SMOOTH.nbytes / 100
    sized = encode(SMOOTH, max_bytes=small.nbytes, seed=0)
    assert 0.97 * small.nbytes < sized.nbytes <= small.nbytes and sized.error < 0.012


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_a_planted_ring_is_stored_as_one(dtype):
    data = planted((9, 8, 10, 7, 6), (2, 3, 2, 2, 3), dtype, 0.0)
    small = encode(data, max_error=0.02, seed=0)
    assert small.nbytes < 800 * (1 + dtype.is_complex)  # a Tucker model takes three times that
    assert type(small.ring) is torchtr.TensorRing and small.ring.relative_error(data) < 0.021


def test_noise_costs_little_more_than_shannons_bound():
    noise = np.random.default_rng(0).normal(size=(30, 31, 32))
    bits = 8 * encode(noise, max_error=1 / 8, seed=0).nbytes / noise.size
    assert 3 < bits < 3.25


@pytest.mark.parametrize("error", [1e-4, 3e-5, 1e-5])
def test_missing_cells_cost_far_less_than_a_fill(error):
    data = np.where((Y - 0.5) ** 2 + (Z - 0.4) ** 2 < 0.1, np.nan, SMOOTH + 300)
    choices = SMOOTH + 300, data, np.nan_to_num(data, nan=300)
    whole, masked, filled = (encode(x, max_error=error, seed=0).nbytes for x in choices)
    assert masked < min(2 * whole, filled / 2)


@pytest.mark.parametrize("dtype", ["u1", "i4", "?"])
def test_a_bound_of_zero_is_lossless_for_integers(dtype):
    data = (40 * np.abs(SMOOTH[:12]) // 7).astype(dtype)
    decoded = reread(encode(data, max_abs_error=0, seed=0))
    assert decoded.dtype == dtype and (decoded == data).all()


def test_bfloat16_is_bounded_after_its_own_rounding():
    data = torch.from_numpy(SMOOTH[:10]).bfloat16()
    decoded = torch.from_numpy(reread(encode(data, max_abs_error=0.01, seed=0)))
    assert (decoded.bfloat16() == decoded).all() and (decoded - data).abs().max() <= 0.01


@pytest.mark.parametrize("value", [0, -2.5, 1e-300, 3 + 3j, 1 - 2j, np.nan])
@pytest.mark.parametrize("bound", [{"max_error": 1e-3}, {"max_bytes": 199}])
def test_constant_data_takes_under_200_bytes(value, bound):
    small = encode(data := np.full((20, 3, 30), value), **bound)
    np.testing.assert_allclose(reread(small), data, rtol=2e-3)
    assert small.nbytes < 200


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (SMOOTH, {}, "exactly one"),
        (SMOOTH, {"max_error": 0.1, "max_bytes": 99}, "exactly one"),
        (SMOOTH, {"max_error": 3}, "below 1"),
        (SMOOTH, {"max_abs_error": -1}, "max_abs_error"),
        (SMOOTH, {"max_pointwise_error": 1}, "below 1"),
        (SMOOTH, {"max_rmse": 1, "keep": ["0"]}, "real numbers"),
        (SMOOTH, {"max_bytes": 999, "rewritable": True}, "not max_bytes"),
        (SMOOTH, {"max_bytes": 20}, "too few"),
        (SMOOTH[0, 0], {"max_error": 0.1}, "order 2"),
        (np.zeros((2, 2), "M8[s]"), {"max_abs_error": 0}, "view it as int64"),
        (np.array([[1, 2**60]]), {"max_error": 0.1}, r"2\*\*53"),
        (np.ma.masked_equal([[1, 2**60 + 1]], 1), {"max_abs_error": 0}, r"2\*\*53"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(data, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        encode(data, **options)


def test_an_undeclared_fill_value_is_warned_of():
    with pytest.warns(UserWarning, match="cells are -9999"):
        encode(np.where(X + Y + Z < 0.3, -9999, SMOOTH), max_error=0.3, seed=0)


def test_sparse_data_is_zero_or_missing_where_nothing_is_stored():
    dense = torch.from_numpy(np.where(SMOOTH > 1.5, SMOOTH, 0)[:12])
    sparse = torchtr.SparseTensor(dense.nonzero().T, dense[dense != 0], dense.shape)
    assert np.abs(reread(encode(sparse, max_abs_error=0.1)) - dense.numpy()).max() <= 0.1
    decoded = reread(encode(sparse, max_abs_error=0.1, mask="stored"))
    assert (np.isnan(decoded) == (dense == 0).numpy()).all()


def test_a_seed_gives_the_same_bytes_and_the_data_is_left_alone():
    data = np.where(SMOOTH[:8] > 1.8, np.nan, SMOOTH[:8]).astype(float)
    before = data.copy()
    assert len({encode(data, max_error=0.05, seed=1).to_bytes() for _ in range(2)}) == 1
    np.testing.assert_array_equal(data, before)
