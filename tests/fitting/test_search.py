"""Asking for an error or a size."""

import itertools
import math

import numpy as np
import pytest
import torch
from reference import dense, error, planted, randn, random_cores
from tensorly.datasets import load_indian_pines
from tensorly.decomposition import tensor_train
from torch.testing import assert_close

from torchtr import FactoredRing, TensorRing, decompose
from torchtr.fitting import spectra
from torchtr.fitting.ranks import hosvd, trials
from torchtr.fitting.ranks.prediction import SearchGoal
from torchtr.fitting.ranks.survey import spectra_of_ring
from torchtr.sources.dense import DenseSource
from torchtr.sources.peers import Peers
from torchtr.sources.streamed import StreamedSource


@pytest.mark.parametrize(("noise", "target"), [(0, 1e-6), (0.01, 0.011)])
@pytest.mark.parametrize(
    ("shape", "ranks"),
    [((20, 25, 30), (2, 5, 3)), ((9, 10, 8, 11), (3, 1, 2, 4)), ((10, 12, 14), (3, 4, 5))],
)
def test_max_error_finds_planted_ranks(shape, ranks, noise, target):
    data = planted(shape, ranks, noise=noise)
    fit = decompose(data, max_error=target, seed=0)
    assert fit.stop_reason == "target_met"
    assert error(fit.ring, data) <= target
    assert fit.ring.num_parameters <= 1.25 * TensorRing.random(shape, ranks).num_parameters


@pytest.fixture(scope="module")
def cube():
    return torch.tensor(load_indian_pines().tensor[:90, :80], dtype=torch.float32)


def test_max_error_beats_equal_ranks_on_real_data(cube):
    fit = decompose(cube, max_error=0.045, seed=0)
    assert error(fit.ring, cube) <= 0.045
    equal = (decompose(cube, rank, seed=0) for rank in itertools.count(1))
    assert fit.ring.num_parameters < next(f for f in equal if f.error <= 0.045).ring.num_parameters


def test_compression_beats_equal_ranks_on_real_data(cube):
    equal = decompose(cube, 5, seed=0)
    fit = decompose(cube, compression=equal.ring.compression, seed=0)
    assert fit.ring.compression >= equal.ring.compression
    assert fit.error < equal.error


@pytest.mark.parametrize("method", ["als", "svd", "sampled", "tensorsketch", "tucker"])
def test_targets_work_with_named_methods(method):
    data = planted((20, 22, 24), (2, 3, 2), noise=0.02)
    assert error(decompose(data, max_error=0.1, method=method, seed=0).ring, data) <= 0.1
    assert decompose(data, compression=20, method=method, seed=0).ring.compression >= 20


def test_noise_meets_any_error_at_a_price():
    fit = decompose(randn(6, 7, 8), max_error=1e-8, seed=0)
    assert fit.stop_reason == "target_met"
    assert fit.ring.compression <= 1


@pytest.mark.parametrize("target", [{"max_error": 1e-12}, {"compression": 1000}])
def test_a_target_out_of_reach_is_said_so(target):
    data = planted((8, 9, 10), 2, torch.float32)
    with pytest.warns(UserWarning, match="was not met.*best ring"):
        fit = decompose(data, seed=0, **target)
    assert fit.stop_reason == "target_not_met"
    assert fit.error < 1e-5 if "max_error" in target else fit.ring.ranks == (1, 1, 1)


def test_a_search_stays_within_what_its_sketch_can_solve():
    data = planted((20, 22, 24), 4, noise=0.02)
    with pytest.warns(UserWarning, match="was not met"):
        fit = decompose(data, max_error=0.03, method="sampled", sketch_size=10, seed=0)
    assert max(core[:, 0].numel() for core in fit.ring.cores) <= 10
    assert fit.history


def smooth(*shape):
    grid = torch.meshgrid(
        *(torch.linspace(0, 1, n, dtype=torch.float64) for n in shape), indexing="ij"
    )
    return 1 / (1 + sum((n + 1) * x for n, x in enumerate(grid))) + (7 * grid[0] * grid[-1]).sin()


@pytest.mark.parametrize("target", [1e-4, 1e-8])
@pytest.mark.parametrize("shape", [(8,) * 5, (2,) * 12, (30, 20, 40)])
def test_smooth_functions_need_no_more_than_tr_svd(shape, target):
    data = smooth(*shape)
    fit, svd = (decompose(data, max_error=target, method=m, seed=0) for m in ("auto", "svd"))
    assert error(fit.ring, data) <= target
    assert fit.ring.num_parameters <= svd.ring.num_parameters
    assert len(fit.history) < 400


@pytest.mark.parametrize("turn", range(3))
def test_a_size_gives_no_more_error_than_any_train(turn):
    data = (smooth(40, 4, 50) + 1e-3 * randn(40, 4, 50)).permute(*np.roll(range(3), turn))
    fit = decompose(data, compression=12, seed=0)
    for first, a, b in itertools.product(range(3), range(1, 10), range(1, 10)):
        turned = data.permute(*np.roll(range(3), first)).numpy()
        train = tensor_train(turned, [1, a, b, 1])
        if sum(core.size for core in train) <= data.numel() / 12:
            assert fit.error <= np.linalg.norm(train.to_tensor() - turned) / data.norm() * 1.0001


@pytest.mark.parametrize("is_factored", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_best_truncated_hosvd_is_found_exactly(dtype, is_factored):
    data = randn(9, 7, 8, dtype=dtype).cumsum(0).cumsum(1).cumsum(2)
    bases = [torch.linalg.svd(data.movedim(n, 0).flatten(1)).U.conj() for n in range(3)]
    squares = torch.einsum("ijk,ia,jb,kc->abc", data / data.norm(), *bases).abs().square()
    errors = []
    for sizes in itertools.product(*(range(1, n + 1) for n in data.shape)):
        factors = [k * n for k, n in zip(sizes, data.shape, strict=True)]
        # A train has no factor for the mode in its middle.
        counts = [math.prod(sizes) + sum(factors)] * is_factored + [
            math.prod(sizes) // k * n + sum(factors) - k * n
            for k, n in zip(sizes, data.shape, strict=True)
        ]
        if min(counts) <= 90:
            errors.append(math.sqrt(1 - squares[tuple(map(slice, sizes))].sum()))
    source = DenseSource(data, 2**30)
    kept = hosvd.kept_shares(source, source.energy, torch.Generator().manual_seed(0))
    found = hosvd.best_truncation(
        kept, data.shape, SearchGoal(90, None, 0), is_factored=is_factored
    )
    assert found.layout.parameters <= 90
    assert found.error == pytest.approx(min(errors))
    fit = decompose(data, compression=data.numel() / 90, factored=is_factored, seed=0)
    assert fit.error <= 1.0001 * min(errors)


@pytest.mark.parametrize("storage", ["sparse", "masked", "streamed"])
def test_planted_ranks_are_found_in_any_storage(storage):
    data, options = planted((40, 42, 44), (2, 3, 2), torch.float32, 0.01), {}
    given = data.to_sparse() if storage == "sparse" else np.asfortranarray(data.numpy())
    if storage == "masked":
        options["mask"] = torch.rand(data.shape, generator=torch.Generator().manual_seed(0)) < 0.4
    if storage == "streamed":
        options["memory_limit"] = 6e5
    fit = decompose(given, max_error=0.012, seed=0, **options)
    assert fit.ring.ranks == (2, 3, 2)
    assert error(fit.ring, data) < 0.012


@pytest.mark.parametrize("seed", range(8))
def test_a_size_that_holds_a_noisy_ring_finds_it(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.permutation([rng.integers(500, 700), *rng.integers(45, 65, 2)]).tolist())
    ranks, noise = tuple(rng.integers(3, 5, 3).tolist()), 10 ** rng.uniform(-3, -1)
    ranks, mask = ((3, 3, 3), rng.random(shape[1:]) < 0.7) if seed < 2 else (ranks, None)
    compression = TensorRing.random(shape, ranks).compression / rng.uniform(1.05, 1.6)
    data = planted(shape, ranks, torch.float32, noise, seed=seed)
    assert decompose(data, compression=compression, mask=mask, seed=0).error < 1.05 * noise


def test_a_search_ends_once_no_smaller_ring_is_worth_a_fit(monkeypatch):
    monkeypatch.setattr(trials, "_LEAST_CHANGE", 1.5)  # as it is after a dozen fits
    data = torch.from_numpy(load_indian_pines().tensor[:30, :40, :50].astype("f4"))
    assert decompose(data, max_error=0.03, seed=0).error <= 0.03


def test_a_size_that_a_true_ring_does_not_need_is_not_spent():
    assert decompose(planted((30, 32, 34), (2, 3, 4)), compression=5, seed=0).ring.ranks == (
        2,
        3,
        4,
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_rings_spectra_come_from_its_cores(dtype):
    cores = random_cores((5, 6, 4, 7), (2, 3, 4, 2), dtype)
    tensor = dense(cores)
    for cut, shares in spectra_of_ring(cores, Peers()).items():
        turned = tensor.permute(*np.roll(range(4), -cut.start))
        values = torch.linalg.svdvals(turned.reshape(math.prod(turned.shape[: cut.length]), -1))
        expected = (values / tensor.norm()) ** 2
        assert_close(torch.tensor(shares, dtype=torch.float64), expected[: len(shares)])


@pytest.mark.parametrize(
    ("shares", "rank"),
    [
        ([9, 8, 7, 0.01, 0.009, 0.008], 3),
        ([1e6, 3, 2, 1, 1e-20, 1e-30], 4),
        ([1 / k**1.5 for k in range(1, 40)], None),
        ([5, 4, 3, 2], None),
    ],
)
def test_a_noise_floor_is_found_only_after_a_sharp_drop(shares, rank):
    assert spectra.signal_rank(shares, 1e-16) == rank


def hosvd_error(data, size):
    core = data.double()
    for mode in range(3):
        basis = torch.linalg.svd(core.movedim(mode, 0).flatten(1), full_matrices=False).U
        core = torch.tensordot(core, basis, ([mode], [0])).movedim(-1, mode)
    kept = core.square().cumsum(0).cumsum(1).cumsum(2)
    sizes = torch.meshgrid(*(torch.arange(1, n + 1) for n in kept.shape), indexing="ij")
    cost = math.prod(sizes) + sum(k * n for k, n in zip(sizes, data.shape, strict=True))
    return float(1 - kept[cost <= size].max() / kept.max()) ** 0.5


def blobs(dtype):
    """Every mode is long and smooth, as in a scan."""
    bases = [torch.linalg.qr(randn(n, 9, dtype=dtype, seed=n)).Q for n in (70, 60, 80)]
    core = planted((9, 9, 9), 4, dtype, 0.05)
    return torch.einsum("abc,ia,jb,kc->ijk", core, *bases)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_factors_beat_the_plain_ring_where_every_mode_is_smooth(dtype):
    data = blobs(dtype)
    plain, fit = (decompose(data, compression=130, factored=f, seed=0) for f in (False, True))
    assert type(plain.ring) is TensorRing and isinstance(fit.ring, FactoredRing)
    assert fit.ring.compression >= 130
    assert fit.error == pytest.approx(error(fit.ring, data), rel=0.01, abs=1e-6)
    assert fit.error < 0.4 * plain.error


def test_a_factored_ring_beats_hosvd_and_the_plain_ring_on_real_data(cube):
    plain, fit = (decompose(cube, compression=100, factored=f, seed=0) for f in (False, True))
    assert fit.ring.compression >= 100
    assert fit.error <= min(plain.error, hosvd_error(cube, cube.numel() / 100))


@pytest.mark.parametrize("storage", ["dense", "sparse", "masked"])
def test_a_factored_ring_meets_an_error_with_fewer_parameters(storage):
    data, options = blobs(torch.float32)[:, :50, :60], {"max_error": 0.1, "seed": 0}
    if storage == "masked":
        options["mask"] = torch.rand(data.shape, generator=torch.Generator().manual_seed(0)) < 0.8
    given = data.to_sparse() if storage == "sparse" else data
    plain, fit = (decompose(given, factored=f, **options) for f in (False, True))
    assert float(fit.ring.relative_error(data, mask=options.get("mask"))) <= 0.1
    assert fit.ring.num_parameters < 0.85 * plain.ring.num_parameters


@pytest.mark.parametrize("method", ["auto", "svd", "tucker", "sampled"])
def test_factors_at_a_given_rank_cost_little_error(method):
    data = blobs(torch.float32)
    plain, fit = (decompose(data, 4, method=method, factored=f, seed=0) for f in (False, True))
    assert fit.ring.ranks == plain.ring.ranks
    assert fit.error == pytest.approx(error(fit.ring, data), rel=1e-3)
    assert fit.error < 1.015 * plain.error
    assert fit.ring.num_parameters <= plain.ring.num_parameters * (1 if method == "svd" else 0.75)


def test_a_spectrum_that_memory_does_not_allow_is_not_taken():
    array = np.asfortranarray(planted((30, 32, 56), 3, torch.float32, 0.1).numpy())
    source = StreamedSource(array, torch.float32, torch.device("cpu"), 2 * 10**5)
    assert spectra.attainable_share(source, (3, 8, 3), 0.1, torch.Generator(), 1) is None
