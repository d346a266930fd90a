"""Kriging of residuals along one mode, against a dense reference."""

import pytest
import torch
from reference import chance, error_on, randn
from torch.testing import assert_close

from torchtr.completion.kriging import Kriging, _factors
from torchtr.sources.masked import ObservedCells

SHAPE = (24, 30, 20)


@pytest.mark.parametrize("mode", [0, 1, 2])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_kriging_gives_each_fibres_conditional_mean(dtype, mode):
    residuals, seen = randn(*SHAPE, dtype=dtype).cumsum(mode), chance(SHAPE, 0.6)
    data = ObservedCells(seen.nonzero().T, residuals[seen], SHAPE, 2**20)
    kriging = Kriging.fit(data, data.values, mode, steps=0)
    fibres, known = (part.movedim(mode, -1).flatten(0, 1) for part in (residuals * seen, seen))
    loadings, variances = _factors(fibres.T @ fibres.conj() / (known.T.double() @ known.double()))
    shared, found = loadings @ loadings.mH, kriging.everywhere().movedim(mode, -1).flatten(0, 1)
    for fibre, own, guess in zip(fibres[::37], known[::37], found[::37], strict=True):
        covariance = (shared + variances.diag())[own][:, own]
        assert_close(guess, shared[:, own] @ torch.linalg.solve(covariance, fibre[own]))
    assert_close(kriging.at((~seen).nonzero().T), kriging.everywhere()[~seen])
    assert error_on(~seen, kriging.everywhere(), residuals) < 0.5


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_kriging_follows_a_map_of_any_mode(mode):
    kriging, matrix = Kriging(1, (4, 5, 6), randn(5, 2), randn(24, 2)), randn(7, 4 + mode)
    expected = torch.tensordot(matrix, kriging.everywhere(), ([1], [mode])).movedim(0, mode)
    assert_close(kriging.mapped(mode, matrix.matmul).everywhere(), expected)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_em_brings_kriging_near_the_noise(dtype):
    signal = randn(40, 50, 3, dtype=dtype) @ randn(3, 30, dtype=dtype, seed=1)
    residuals = signal + 0.1 * randn(*signal.shape, dtype=dtype, seed=2)
    seen = chance(signal.shape, 0.3)
    data = ObservedCells(seen.nonzero().T, residuals[seen], signal.shape, 2**20)
    rough, refined = (
        error_on(~seen, Kriging.fit(data, data.values, 2, steps).everywhere(), signal)
        for steps in (0, 5)
    )
    assert refined < min(0.6 * rough, 0.2)
