"""Every method, crossed with dtypes and shapes, against dense references."""

import itertools

import pytest
import torch
from reference import (
    DTYPES,
    ITERATIVE,
    METHODS,
    SKETCHES,
    als_sweep,
    dense,
    error,
    planted,
    randn,
    random_cores,
)
from tensorly.datasets import load_indian_pines
from torch.testing import assert_close

from torchtr import TensorRing, decompose
from torchtr.als.problem import ExactProblem
from torchtr.als.updates import Cholesky, Stride
from torchtr.sources.dense import DenseSource
from torchtr.sources.equations import Sweep

SHAPE, RANKS = (24, 30, 27), (2, 3, 2)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", ITERATIVE)
def test_a_noiseless_ring_is_recovered(method, dtype, device):
    data = planted(SHAPE, RANKS, dtype)
    fit = decompose(data.to(device), RANKS, method=method, seed=0)
    assert (fit.ring.ranks, fit.ring.dtype, fit.ring.device) == (RANKS, dtype, device)
    assert error(fit.ring, data) < (1e-5 if dtype.to_real() == torch.float32 else 1e-10)
    assert fit.stop_reason == "converged"


@pytest.mark.parametrize(
    ("shape", "ranks"), [((30, 40), (2, 3)), ((9, 8, 10, 7), (2, 3, 1, 2)), ((5,) * 6, (2,) * 6)]
)
@pytest.mark.parametrize("method", ITERATIVE)
def test_any_order_reaches_the_noise(method, shape, ranks, device):
    data = planted(shape, ranks, torch.float32, noise=0.02)
    assert error(decompose(data.to(device), ranks, method=method, seed=0).ring, data) < 0.022


@pytest.mark.parametrize("ridge", [0, 0.7])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("method", ["als", "ksrft-full"])
def test_sweeps_are_the_textbook_ones(method, dtype, ridge):
    data = randn(5, 4, 6, 3, dtype=dtype)
    start = cores = random_cores(data.shape, (2, 3, 1, 2), dtype)
    for _ in range(4):
        cores = als_sweep(cores, data, ridge)
    options = {"max_sweeps": 4, "tol": 0, "accelerate": False, "ridge": ridge}
    fit = decompose(data, method=method, init=TensorRing(start), **options)
    assert_close(fit.ring.full(), dense(cores))


@pytest.mark.parametrize("offset", [0, 30])
@pytest.mark.parametrize("noise", [0.3, 1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("method", METHODS)
def test_the_reported_error_is_true(method, noise, offset):
    data = planted(SHAPE, 2, torch.float32, noise) + offset
    fit = decompose(data, 3, method=method, seed=0, max_sweeps=25)
    assert fit.error == pytest.approx(error(fit.ring, data), rel=0.01)


@pytest.mark.parametrize("method", SKETCHES)
def test_the_estimated_error_is_close(method):
    data = planted((80, 70, 90), 2, torch.float32, 0.1)
    fit = decompose(data, 2, method=method, sketch_size=20, seed=0, exact_error=False)
    assert fit.error == fit.history[-1].error
    assert fit.error == pytest.approx(error(fit.ring, data), rel=0.05)


@pytest.mark.parametrize("rank", [2, 4, 9])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exact_als_never_raises_the_error(dtype, rank):
    """Each sweep's own result is watched, and not the best ring so far, which could never rise."""
    data = planted((9, 11, 10), 3, dtype, 1e-4)
    cores = random_cores(data.shape, rank, dtype, seed=1)
    problem, errors = ExactProblem(DenseSource(data, 2**30)), []
    stride = Stride(damping=4 * torch.finfo(dtype).eps)
    for _ in range(40):
        sweep = Sweep(0, data.device, refine=True)
        for mode in range(3):
            parts = problem.equations(cores, mode, sweep)
            cores[mode] = Cholesky().move(cores[mode], parts, sweep, stride).core
        errors.append(error(TensorRing(cores), data))
    assert all(b <= a * 1.005 + 1e-6 for a, b in itertools.pairwise(errors))
    assert errors[-1] < errors[0]


def test_no_sweep_of_the_textbook_method_is_wasted():
    data = randn(9, 11, 10)
    fit = decompose(data, 3, method="als", max_sweeps=30, tol=0, seed=0, accelerate=False)
    assert all(b.error < a.error for a, b in itertools.pairwise(fit.history))


@pytest.mark.parametrize("method", ["als", "sampled", "ksrft", "tensorsketch"])
def test_no_method_quits_on_the_opening_plateau(method):
    data = planted((70, 70, 70), 6, torch.float32, 0.01)
    size = None if method == "als" else 500
    fit = decompose(data, 6, method=method, sketch_size=size, restarts=1, seed=1)
    assert fit.history[1].error > 0.8
    assert fit.error < 0.5


@pytest.mark.parametrize(("dtype", "goal"), [(torch.float32, 1e-5), (torch.float64, 1e-10)])
@pytest.mark.parametrize("method", ["auto", "als"])
def test_ill_conditioned_rings_are_fitted_to_precision(method, dtype, goal):
    cores = random_cores((20, 22, 24), 3)
    for n, core in enumerate(cores):  # slices whose directions differ thirtyfold
        mixing = torch.linalg.qr(randn(9, 9, seed=n)).Q * torch.logspace(0, -1.5, 9)
        cores[n] = (core.transpose(0, 1).flatten(1) @ mixing.T).view(-1, 3, 3).transpose(0, 1)
    data = dense(cores).to(dtype)
    assert error(decompose(data, 3, method=method, seed=0).ring, data) < goal


def test_svd_is_exact_with_room_and_within_its_bounds_without():
    data = randn(4, 5, 6, dtype=torch.complex128)
    assert decompose(data, 30, method="svd").error < 1e-13
    fit = decompose(data, (2, 3, 4), method="svd")
    assert all(got <= most for got, most in zip(fit.ring.ranks, (2, 3, 4), strict=True))
    assert (fit.history, fit.stop_reason) == ([], "direct")


@pytest.mark.parametrize("turn", range(3))
def test_svd_finds_a_train_wherever_it_is_open(turn):
    ranks = (8, 1, 9)[turn:] + (8, 1, 9)[:turn]
    assert decompose(planted((75, 80, 73), ranks), ranks, method="svd").error < 1e-10


def test_two_cores_give_the_truncated_svd():
    data = randn(20, 30) * torch.logspace(0, -2, 30)
    best = float(torch.linalg.svdvals(data)[6:].norm() / data.norm())
    assert decompose(data, (2, 3), method="svd").error == pytest.approx(best)
    assert decompose(data, (2, 3), seed=0).error == pytest.approx(best, rel=1e-3)


@pytest.fixture(scope="module")
def indian_pines():
    return torch.tensor(load_indian_pines().tensor, dtype=torch.float32)


@pytest.mark.parametrize(
    ("method", "size", "goal"),
    [("als", None, 0.0263), ("sampled", 12800, 0.0295), ("ksrft", 6100, 0.0295),
     ("tensorsketch", 8100, 0.0295)],
)  # fmt: skip
def test_the_papers_errors_on_indian_pines(indian_pines, method, size, goal, device):
    options = {"sketch_size": size, "max_sweeps": 20, "tol": 0, "seed": 0, "device": device}
    assert decompose(indian_pines, 20, method=method, **options).error <= goal


def test_the_default_call_on_indian_pines(indian_pines, device):
    fit = decompose(indian_pines, 20, seed=0, device=device)
    assert fit.error <= 0.0255
    assert fit.error == pytest.approx(error(fit.ring, indian_pines), rel=0.01)


@pytest.mark.parametrize("method", ["sampled", "ksrft", "tensorsketch"])
def test_sketches_size_themselves(indian_pines, method):
    exact = decompose(indian_pines, 6, method="als", seed=0)
    assert decompose(indian_pines, 6, method=method, seed=0).error < 1.1 * exact.error
