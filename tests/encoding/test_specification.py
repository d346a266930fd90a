"""The manual says enough to decode a file without torchtr."""

from pathlib import Path

import numpy as np
import pytest
import torch
from encoding.specified import decode

import torchtr

FIXTURES = Path(__file__).parents[1] / "fixtures"
EFFORTS = ["fast", "balanced", "best"]


def assert_decodes(small, observed=True):
    """Gives the cells."""
    found, observed = decode(small.to_bytes(), observed)[0], np.broadcast_to(observed, small.shape)
    expected = np.asarray(small)[observed]
    peak = np.abs(expected[np.isfinite(expected)]).max()
    np.testing.assert_allclose(found[observed], expected, 0, 1e-12 * peak)
    return found


@pytest.mark.parametrize("version", [1, 2])
def test_the_fixtures(version):
    kinds, folder = set(), FIXTURES / f"encoded_v{version}"
    for name, expected in np.load(folder / "decoded.npz").items():
        found, *kind = decode((folder / f"{name}.tr").read_bytes(), ~np.isnan(expected))
        np.testing.assert_allclose(np.where(np.isnan(expected), np.nan, found), expected, atol=1e-6)
        kinds.add(tuple(kind))
    assert {(1, 0), (2, 0)} < kinds


@pytest.mark.parametrize("seed", range(18))
def test_drawn_files(seed):
    draw = np.random.default_rng(seed)
    shape = (1100, 3) if seed == 0 else draw.integers(2, 13 - seed % 4 * 2, 2 + seed % 4)
    data = draw.normal(size=(*shape, 2)).cumsum(0).cumsum(1) @ [1, 1j if seed % 3 == 1 else 0]
    is_whole = seed % 3 == 2
    data = (1000 * data).astype("i4") if is_whole else data * 10 ** draw.uniform(-30, 30)
    observed = draw.random(shape) < draw.choice([0.8, 1])
    bound = {"max_abs_error": np.abs(data).max() * 10 ** draw.uniform(-9, -1)}
    bound = bound if seed % 5 else {"max_error": 0.1}
    small = torchtr.encode(data, mask=observed, effort=EFFORTS[seed // 3 % 3], seed=0, **bound)
    assert assert_decodes(small, observed).dtype == data.dtype


@pytest.mark.parametrize("shape", [(300, 1), (1, 300), (60, 1, 50), (2, 3, 1, 2, 3, 2, 2)])
@pytest.mark.parametrize("bound", [{"max_abs_error": 0.01}, {"max_error": 0.05}])
def test_thin_and_high_order_shapes(shape, bound):
    data = np.random.default_rng(0).normal(size=shape).cumsum(0).cumsum(-1)
    assert_decodes(torchtr.encode(data, seed=0, **bound))


@pytest.mark.parametrize("effort", EFFORTS)
def test_wide_integers(effort):
    data = np.random.default_rng(0).integers(-(2**34), 2**34, (9, 10, 4), np.int64).cumsum(1)
    small = torchtr.encode(data, max_abs_error=0, effort=effort, seed=0)
    np.testing.assert_array_equal(assert_decodes(small), data)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.bool, torch.uint8])
def test_narrow_dtypes(dtype):
    data = torch.from_numpy(np.random.default_rng(0).normal(size=(12, 14)).cumsum(1).clip(0))
    assert_decodes(torchtr.encode(data.to(dtype), max_abs_error=0.1, seed=0))


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "c8"])
@pytest.mark.parametrize("rewritable", [False, True])
@pytest.mark.parametrize(
    "bound", [{"max_pointwise_error": 0.05}, {"max_abs_error": 3}, {"max_abs_error": 0}]
)
def test_marks_logarithms_lattices_and_bits(dtype, rewritable, bound):
    draw = np.random.default_rng(0)
    data = (30 * draw.normal(size=(4, 7, 5, 2)).cumsum(1)).astype(dtype)
    data[draw.random(data.shape) < 0.2], data[2, 3] = 0, 7 if dtype == "i2" else -np.inf
    observed = draw.random(data.shape[1:]) < 0.8
    options = {"keep": [0, 7], "rewritable": rewritable, "seed": 0}
    assert_decodes(torchtr.encode(data, mask=observed, **options, **bound), observed)
