"""The manual says enough to decode a file without torchtr."""

from pathlib import Path

import numpy as np
import pytest
from encoding.specified import decode

import torchtr

FIXTURES = Path(__file__).parents[1] / "fixtures" / "encoded_v1"


def test_the_fixtures():
    kinds = set()
    for name, expected in np.load(FIXTURES / "decoded.npz").items():
        found, *kind = decode((FIXTURES / f"{name}.tr").read_bytes(), ~np.isnan(expected))
        np.testing.assert_allclose(np.where(np.isnan(expected), np.nan, found), expected, atol=1e-6)
        kinds.add(tuple(kind))
    assert {(1, 0), (2, 0)} < kinds


@pytest.mark.parametrize("seed", range(12))
def test_drawn_files(seed):
    draw = np.random.default_rng(seed)
    shape = (1100, 3) if seed == 0 else draw.integers(2, 13 - seed % 4 * 2, 2 + seed % 4)
    data = draw.normal(size=(*shape, 2)).cumsum(0).cumsum(1) @ [1, 1j if seed % 3 == 1 else 0]
    is_whole = seed % 3 == 2
    data = (1000 * data).astype("i4") if is_whole else data * 10 ** draw.uniform(-30, 30)
    observed = draw.random(shape) < draw.choice([0.8, 1])
    bound = {"max_abs_error": np.abs(data).max() * 10 ** draw.uniform(-9, -1)}
    small = torchtr.encode(
        data, mask=observed, seed=0, **(bound if seed % 5 else {"max_error": 0.1})
    )
    found = decode(small.to_bytes(), observed)[0]
    assert found.dtype == data.dtype
    np.testing.assert_allclose(found[observed], np.asarray(small)[observed], rtol=1e-10)
