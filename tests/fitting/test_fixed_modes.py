"""Fitting new samples to a learnt basis."""

import pytest
import torch
from reference import als_sweep, chance, dense, planted, randn, random_cores
from torch.testing import assert_close

from torchtr import TensorRing, decompose

SHAPE = (24, 30, 20)
CLEAN = planted(SHAPE, (2, 3, 2), torch.float32)


@pytest.mark.parametrize("share", [1, 0.45, 0.9])
@pytest.mark.parametrize("scale", [1, 1e40])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_new_samples_are_fitted_to_fixed_cores(dtype, scale, share):
    basis = random_cores((5, 7, 8), (2, 3, 2), dtype)
    new, seen = scale * randn(9, 7, 8, dtype=dtype), chance((9, 7, 8), share)
    fit = decompose(new, init=TensorRing(basis), fixed_modes=(1, -1), mask=seen)
    first = als_sweep([randn(2, 9, 3, dtype=dtype), *basis[1:]], new, mask=seen)[0]
    assert_close(fit.ring.cores[0] / scale, first / scale)
    assert all(map(torch.equal, fit.ring.cores[1:], basis[1:]))


def test_a_blank_sample_leaves_the_fixed_cores():
    basis = TensorRing.random((5, 7, 8), (2, 3, 2), seed=0)
    ring = decompose(torch.zeros(1, 7, 8), init=basis, fixed_modes=(1, 2)).ring
    assert all(map(torch.equal, ring.cores[1:], basis.cores[1:]))
    assert not ring.full().any()


def test_several_free_modes_may_have_new_sizes():
    cores = random_cores((12, 13, 14), 2)
    old = TensorRing([randn(2, 5, 2, seed=1), randn(2, 6, 2, seed=2), cores[2]])
    fit = decompose(dense(cores), init=old, fixed_modes=2)
    assert fit.error < 1e-8 and torch.equal(fit.ring.cores[2], cores[2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed_modes": 0}, "must agree in fixed_modes"),
        ({"fixed_modes": 5}, "out of range"),
        ({"init": "auto", "rank": 2}, "init must be a ring"),
        ({"max_error": 0.1}, "cannot be used with max_error"),
        ({"method": "tucker"}, "cannot be used with method"),
    ],
)
def test_bad_fixed_modes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        decompose(CLEAN, **{"init": TensorRing.random((3, 30, 20), 2), "fixed_modes": 1, **options})


def test_a_mask_broadcasts_as_in_numpy():
    land, options = chance(SHAPE[1:], 0.7), {"rank": 2, "seed": 0, "max_sweeps": 3}
    short, full = (decompose(CLEAN, mask=mask, **options) for mask in (land, land.expand(SHAPE)))
    assert torch.equal(short.ring.full(), full.ring.full())
