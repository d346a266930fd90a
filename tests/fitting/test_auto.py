"""The default method and its plan."""

import random
import warnings

import pandas
import pytest
import tensorly.datasets
import torch
from reference import dense, error, planted, randn, random_cores

import torchtr
from torchtr import decompose
from torchtr.als.problem import ExactProblem
from torchtr.fitting.costs import Costs
from torchtr.sources.profile import Profile


@pytest.fixture(scope="module")
def pines():
    return torch.tensor(tensorly.datasets.load_indian_pines().tensor.astype("f4"))


@pytest.mark.parametrize(
    ("shape", "ranks"), [((20,) * 3, 3), ((8,) * 4, 4), ((12, 15, 18, 10), (2, 3, 4, 5))]
)
def test_planted_rings_are_recovered(shape, ranks):
    errors = [decompose(planted(shape, ranks, seed=s), ranks, seed=s).error for s in range(10)]
    assert max(errors) < 1e-10


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("noise", [0, 1e-4, 0.01, 0.3])
def test_large_data_is_compressed_first(noise, dtype):
    data = planted((150, 160, 140), (3, 2, 4), dtype, noise)
    fit = decompose(data, (3, 2, 4), seed=0)
    assert fit.method.startswith("tucker")
    assert fit.error <= max(1.03 * noise, 1e-5 if dtype == torch.float32 else 1e-10)
    assert fit.error == pytest.approx(error(fit.ring, data), rel=0.01, abs=1e-7)


def coherent():
    """Most of the energy lies in a few fibres, which uniform sampling would miss."""
    cores = random_cores((150, 160, 140), 3)
    cores[0][:, 4:] *= 0.01
    cores[1][0, 7, 1] = 300
    cores[2][:, 5:] = 0
    data = dense(cores)
    return (data + 0.01 * data.square().mean().sqrt() * randn(*data.shape)).float()


def test_coherent_data_does_not_fool_it():
    assert decompose(coherent(), 3, seed=0).error < 0.0105


def test_plan_reads_no_data_and_follows_the_costs():
    def steps(shape, rank):
        plan = torchtr.plan(torch.full((), torch.nan).expand(shape), rank, memory_limit=10**11)
        assert all(
            step.work > 0 and step.memory > 0 and step.name in str(plan) for step in plan.steps
        )
        return [step.name for step in plan.steps]

    assert steps((10, 10, 10), 3) == ["als"]
    assert steps((500, 500, 500), 10) == ["compress", "tucker", "als"]
    sparse = torchtr.SparseTensor([[0], [0], [0]], [1.0], (10**6,) * 3)
    assert [step.name for step in torchtr.plan(sparse, 3).steps] == ["als"]


@pytest.mark.parametrize("dense_size", [None, 8])
def test_separate_blocks_all_survive(dense_size):
    data = torchtr.SparseTensor(
        torch.arange(4).expand(5, 4), torch.ones(4), (dense_size or 99,) * 5
    )
    data = data.to_dense() if dense_size else data
    assert max(decompose(data, 4, seed=seed).error for seed in range(3)) < 1e-3


@pytest.mark.parametrize("method", ["auto", "als"])
def test_a_small_ridge_keeps_the_guard_against_swamps(method):
    data = planted((20, 21, 22), 3, noise=0.01)
    assert (
        max(decompose(data, 3, method=method, ridge=1e-6, seed=s).error for s in range(6)) < 0.011
    )


def test_sampling_that_sizes_itself_finds_a_spike():
    data = planted((120, 120, 120), 3, torch.float32, 0.01)
    data[5, 7, 9] += 0.5 * data.norm()
    assert decompose(data, 4, method="sampled", seed=0).error < 0.02


@pytest.mark.parametrize(("shape", "rank"), [((20, 22, 24), 3), ((150, 160, 140), 8)])
def test_the_plan_names_the_stages_that_run(shape, rank):
    data = randn(*shape).cumsum(0).cumsum(1).cumsum(2).float()
    planned = [step.name for step in torchtr.plan(data, rank).steps if step.name != "compress"]
    fit = decompose(data, rank, tol=0, max_sweeps=6, seed=0)
    assert list(dict.fromkeys(record.stage for record in fit.history)) == planned


@pytest.mark.parametrize("seed", range(12))
def test_the_default_is_as_good_as_plain_als_at_unequal_ranks(seed, pines):
    draw = random.Random(seed)
    box = [slice(start := draw.randrange(100), start + draw.randint(24, 45)) for _ in range(3)]
    data = pines[tuple(box)][:24].unflatten(0, (4, 6)).permute(draw.sample(range(4), 4))
    ranks = [round(12 ** draw.random()) for _ in range(4)]
    ranks[draw.randrange(4)] = 1 + seed % 2
    default, *plain = (
        decompose(data, ranks, seed=seed, **options).error
        for options in ({}, {"method": "als"}, {"method": "als", "init": "svd"})
    )
    assert default < 1.05 * min(plain)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("mean", [288, 1000])
def test_a_ring_plus_a_large_mean_is_recovered(mean, seed):
    signal = planted((20, 22, 24), 3, seed=seed) / 27**0.5
    fit = decompose(signal + mean, 4, seed=seed)
    assert (fit.ring.full() - mean - signal).norm() < 1e-6 * signal.norm()


@pytest.mark.parametrize("seed", range(4))
def test_uniform_cores_are_recovered(seed):
    generator = torch.Generator().manual_seed(seed)
    shapes = (6, 20, 7), (7, 18, 8), (8, 19, 6)
    data = dense([torch.rand(shape, generator=generator) for shape in shapes])
    assert error(decompose(data, (6, 7, 8), seed=seed).ring, data) < 1e-6


def test_a_ring_larger_than_the_data_is_warned_of_before_any_sweep():
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="larger than the data"):
        warnings.simplefilter("error")
        decompose(randn(5, 6, 7), 4, callback=lambda _: 1 / 0)


@pytest.mark.parametrize("storage", ["dense", "sparse", "masked", "mostly observed"])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_double_precision_is_used_only_where_the_error_needs_it(noise, storage, monkeypatch):
    shape = (50, 60, 55) if storage == "sparse" else (80, 90, 85)
    data, used, equations = planted(shape, (3, 2, 4), noise=noise), set(), ExactProblem.equations
    share = {"masked": 0.3, "mostly observed": 0.9}.get(storage, 1)
    mask = torch.rand(data.shape, generator=torch.Generator().manual_seed(0)) < share

    def watched(self, cores, mode, sweep):
        used.add(cores[0].dtype)
        return equations(self, cores, mode, sweep)

    monkeypatch.setattr(ExactProblem, "equations", watched)
    given = data.to_sparse() if storage == "sparse" else data
    fit = decompose(given, (3, 2, 4), mask=None if share == 1 else mask, seed=0)
    true = float((fit.ring.full() - data)[mask].norm() / data[mask].norm())
    assert fit.ring.dtype == torch.float64
    assert used == ({torch.float32} if noise else {torch.float32, torch.float64})
    assert fit.error == pytest.approx(true, rel=1e-9, abs=1e-10)
    assert true < max(1.02 * noise, 1e-10)


def test_a_tensorly_ring_or_its_cores_can_be_the_start():
    theirs = tensorly.random.random_tr((6, 7, 8), [2, 3, 4, 2], random_state=0)
    for start in (theirs, list(theirs)):
        fit = decompose(theirs.to_tensor(), init=start, max_sweeps=1)
        assert fit.ring.ranks == (2, 3, 4) and fit.error < 1e-6


def test_a_fit_keeps_a_tables_labels():
    table = pandas.DataFrame({"a": ["y", "x"], "b": [7, 9], "v": [1.0, 2.0]})
    assert decompose(torchtr.read_tensor(table, value="v"), 1).labels["a"].tolist() == ["x", "y"]


def test_a_tucker_core_is_skipped_where_the_solves_outweigh_the_passes():
    costs = Costs(Profile((120, 144, 176), torch.float32, torch.device("cpu"), 3_041_280, 2**28))
    assert costs.core_pays((40, 50, 60), (8, 8, 8))
    assert not costs.core_pays((90, 110, 130), (10, 120, 10))


def test_gram_matrices_are_widened_at_once_only_where_that_is_free():
    def is_free(size):
        profile = Profile((size,) * 3, torch.float32, torch.device("cpu"), size**3, 2**28)
        return Costs(profile).is_widening_free((10, 10, 10))

    assert is_free(500)
    assert not is_free(200)
