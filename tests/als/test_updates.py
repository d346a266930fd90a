"""The Gram matrix that is never formed, and its iterative solve, against explicit matrices."""

import random

import pytest
import torch
from reference import dense, least_squares, randn, random_cores
from torch.testing import assert_close

from torchtr import _chain, decompose
from torchtr.als.updates import Cholesky, ConjugateGradients, Stride
from torchtr.fitting.costs import Costs
from torchtr.sources.dense import DenseSource
from torchtr.sources.equations import ChainGram, Equations, Sweep


def drawn(seed, narrowest=None):
    """Cores, one of their modes, data, and that mode's design and target."""
    draw = random.Random(seed)
    order, dtype = draw.randint(3, 5), draw.choice([torch.float64, torch.complex128])
    shape = [draw.randint(6, 8) for _ in range(order)]
    ranks = [draw.randint(2, 5) for _ in range(order)]
    ranks[draw.randrange(order)] = narrowest or draw.randint(1, 3)
    cores, mode = random_cores(shape, ranks, dtype, seed=seed), draw.randrange(order)
    data = randn(*shape, dtype=dtype, seed=seed)
    return cores, mode, *least_squares(cores, data, mode)


def moved(update, core, cores, mode, design, target):
    equations = Equations(ChainGram.of(cores, mode, wide=True), (design.mH @ target).T)
    return update.move(core, [equations], Sweep(0, core.device), Stride(1e-14)).core


@pytest.mark.parametrize("seed", range(20))
def test_the_kronecker_sum_is_the_gram_matrix(seed):
    cores, mode, design, _ = drawn(seed)
    gram, expected = ChainGram.of(cores, mode, wide=True), design.mH @ design
    assert_close(gram.formed(), expected)
    assert_close(gram.diagonal(), expected.diagonal().real)
    rows = _chain.as_rows(cores[mode])
    assert_close(gram.times(rows), rows @ expected.T)
    assert_close(_chain.as_rows(gram.times_core(cores[mode])), rows @ expected.T)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("solver", [Cholesky, ConjugateGradients])
def test_one_solve_is_exact_across_a_bond_of_rank_1(solver, seed):
    cores, mode, design, target = case = drawn(seed, narrowest=1)
    new = _chain.as_rows(moved(solver(), cores[mode], *case))
    assert_close(design @ new.T, design @ torch.linalg.lstsq(design, target).solution)


@pytest.mark.parametrize("seed", range(10))
def test_conjugate_gradients_descend_to_the_ridge_solution(seed):
    cores, mode, design, target = case = drawn(seed, narrowest=2)
    core, losses = cores[mode], []
    for _ in range(40):
        core = moved(ConjugateGradients(ridge=3), core, *case)
        rows = _chain.as_rows(core).T
        losses.append(float((design @ rows - target).norm() ** 2 + 3 * rows.norm() ** 2))
    assert (torch.tensor(losses, dtype=torch.float64).diff() < 1e-9 * losses[0]).all()
    gram = design.mH @ design + 3 * torch.eye(len(rows))
    assert_close(rows, torch.linalg.solve(gram, design.mH @ target), atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_a_ring_with_two_wide_bonds_is_solved_iteratively_and_as_well(dtype):
    data, ranks = dense(random_cores((60, 50, 64), (40, 40, 2), dtype)), (32, 30, 2)
    assert Costs(DenseSource(data, 2**30).profile).iterates(ranks) == (True, False, False)
    options = {"method": "als", "init": "svd", "max_sweeps": 8, "tol": 0, "seed": 0}
    fast, direct = (decompose(data, ranks, accelerate=it, **options) for it in (True, False))
    assert fast.error < 1.01 * direct.error
