"""`decompose_batch`, its gradient, and the batches of starts in `decompose`."""

import math

import numpy as np
import pytest
import torch
from reference import als_sweep, dense, least_squares, planted, randn, random_cores
from torch.testing import assert_close

import torchtr
from torchtr import decompose, decompose_batch
from torchtr.als.algorithm import Iterate, State, swept
from torchtr.als.batch import als_batch
from torchtr.als.precision import Precision
from torchtr.als.problem import ExactProblem
from torchtr.als.stopping import Stopping
from torchtr.als.updates import Cholesky
from torchtr.fitting import batch as fitting_batch
from torchtr.fitting.costs import Costs
from torchtr.fitting.ranks import trials
from torchtr.sources.batch import DenseBatch
from torchtr.sources.dense import DenseSource
from torchtr.sources.equations import Sweep

F32, F64, C128 = torch.float32, torch.float64, torch.complex128
LAYOUTS = [
    ((6, 7), (2, 1)),
    ((5, 6, 7), (2, 3, 1)),
    ((9, 3, 4, 2), (2, 3, 2, 2)),
    ((2, 3, 1, 4, 5), (1, 2, 2, 3, 2)),
]


def stacked(rings):
    return [torch.stack(cores) for cores in zip(*rings, strict=True)]


def noisy_rings(count, shape=(6, 7, 8), rank=2, dtype=F64, noise=0.05):
    return torch.stack([planted(shape, rank, dtype, noise, seed) for seed in range(count)])


@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize(("shape", "ranks"), LAYOUTS)
def test_each_member_has_its_own_normal_equations(shape, ranks, dtype):
    x = randn(3, *shape, dtype=dtype)
    rings = [random_cores(shape, ranks, dtype, seed=seed) for seed in range(3)]
    data, cores = DenseBatch(x), stacked(rings)
    for mode in range(len(shape)):
        [(grams, sides, _)] = data.equations(cores, mode, Sweep(0, x.device))
        for ring, member, gram, rhs in zip(rings, x, grams, sides, strict=True):
            design, target = least_squares(ring, member, mode)
            assert_close((gram, rhs), (design.mH @ design, (design.mH @ target).T))
    residuals = x - torch.stack([dense(ring) for ring in rings])
    assert_close(data.residual_energy(cores), residuals.flatten(1).norm(dim=1) ** 2)


def test_a_sweep_of_a_batch_is_the_textbook_sweep_of_each():
    x, rings = randn(3, 5, 6, 7), [random_cores((5, 6, 7), (2, 3, 1), seed=n) for n in range(3)]
    once = als_batch(DenseBatch(x), stacked(rings), Stopping(0, max_sweeps=1))
    for n, ring in enumerate(rings):
        assert_close(dense([core[n] for core in once.cores]), dense(als_sweep(ring, x[n])))


def test_each_member_takes_the_course_that_it_would_take_alone():
    x = noisy_rings(12, noise=0.3)
    rings = [random_cores(x.shape[1:], 2, seed=50 + n) for n in range(len(x))]
    stopping, lengths = Stopping(1e-4, patience=2), set()
    together = als_batch(DenseBatch(x), stacked(rings), stopping)
    for n, ring in enumerate(rings):
        problem = ExactProblem(DenseSource(x[n], 2**30))
        state = State.at(Iterate(ring), precision=Precision(measures=True))
        while not stopping.reason(state.losses, state.sweeps):
            state = swept(problem, [Cholesky()] * 3, state, stopping, is_random=True)
        lengths.add(state.sweeps)
        assert_close(dense([core[n] for core in together.cores]), dense(state.best.cores))
    assert len(lengths) > 3


@pytest.mark.parametrize("dtype", [F32, C128])
@pytest.mark.parametrize(("shape", "ranks"), LAYOUTS)
@pytest.mark.filterwarnings("ignore:.*larger than a member")
def test_cores_errors_and_full_agree(shape, ranks, dtype):
    x = randn(4, *shape, dtype=dtype)
    fit = decompose_batch(x, ranks, seed=0)
    assert len(fit) == 4 and fit[1].ranks == ranks and fit.full().dtype == dtype
    assert_close(fit.full(), torch.stack([dense(ring.cores) for ring in fit]).to(dtype))
    assert_close(fit.errors, (fit.full() - x).flatten(1).norm(dim=1) / x.flatten(1).norm(dim=1))
    assert (fit.errors < 1).all()


@pytest.mark.parametrize("kind", ["rings", "uniform"])
def test_the_mean_error_is_that_of_decompose(kind):
    x = noisy_rings(10, dtype=F32) if kind == "rings" else randn(10, 8, 8, 8, dtype=F32).sigmoid()
    alone = np.mean([decompose(member, 2, seed=0).error for member in x])
    assert decompose_batch(x, 2, seed=0).errors.mean() < 1.02 * alone


@pytest.mark.parametrize(("dtype", "least"), [(F32, 1e-5), (F64, 1e-10)])
def test_restarts_recover_exact_rings(dtype, least):
    x = noisy_rings(8, (9, 10, 11), (2, 3, 2), dtype, noise=0)
    assert decompose_batch(x, (2, 3, 2), restarts=4, seed=0).errors.max() < least


def test_a_member_does_not_depend_on_its_place_or_on_the_size_of_a_run(monkeypatch):
    x = noisy_rings(9, noise=0.3)
    whole = decompose_batch(x, 2, restarts=2, seed=0).full()
    monkeypatch.setattr(fitting_batch._memory, "tile", lambda _: 1000)
    assert_close(decompose_batch(x.flip(0), 2, restarts=2, seed=0).full().flip(0), whole)


@pytest.mark.parametrize("dtype", [F32, torch.complex64, F64])
def test_degenerate_members_spoil_nothing(dtype):
    sound = noisy_rings(4, dtype=dtype)
    spike, limits = torch.zeros_like(sound[0]), torch.finfo(dtype)
    spike[1, 2, 3] = 5
    scales = limits.max / 1000, limits.tiny * 1000
    odd = [0 * spike, spike, spike * 0 + 3, *(sound[0] * scale for scale in scales)]
    x = torch.stack([*sound, *odd, spike * math.nan, spike.where(spike == 0, math.inf)])
    with pytest.warns(UserWarning, match=r"in 2 of its members, the first being x\[9\]"):
        fit = decompose_batch(x.requires_grad_(), 2, seed=0)
    expected, full = decompose_batch(sound, 2, seed=0).errors, fit.full()
    assert_close(fit.errors[[0, 1, 2, 3, 7, 8]], expected[[0, 1, 2, 3, 0, 0]], rtol=2e-3, atol=0)
    assert_close(full[4:7], x[4:7], atol=1e-4, rtol=0)
    assert fit.errors[4] == 0 and fit.errors[9:].isnan().all() and full[9:].isnan().all()
    (gradient,) = torch.autograd.grad(full[:7].real.sum(), x)
    assert gradient.isfinite().all() and not gradient[4].any() and gradient[:4].any()


@pytest.mark.parametrize("count", [0, 3])
def test_a_batch_with_nothing_to_fit(count):
    x = torch.zeros(count, 5, 6, 7, requires_grad=True)
    fit = decompose_batch(x, 2)
    assert torch.equal(fit.full(), x) and fit.errors.tolist() == [0] * count
    assert torch.equal(torch.autograd.grad(fit.full().sum(), x)[0], x)


@pytest.mark.parametrize(
    ("shape", "ranks", "dtype", "options"),
    [
        ((5, 6, 7), (2, 3, 1), F64, {}),
        ((5, 6, 7), 2, C128, {"restarts": 2}),
        ((4, 3, 5, 4), 2, F64, {"tol": 0, "max_sweeps": 5}),
    ],
)
def test_the_gradient_matches_finite_differences(shape, ranks, dtype, options):
    def outputs(x):
        fit = decompose_batch(x, ranks, seed=0, **options)
        return torch.cat([it.flatten(1) for it in (fit.full(), fit.errors[:, None], *fit.cores)], 1)

    x = noisy_rings(5, shape, ranks, dtype, noise=0.2).requires_grad_()
    found, step = outputs(x), 1e-7
    weights, direction = randn(*found.shape, dtype=dtype), randn(*x.shape, dtype=dtype, seed=1)
    (gradient,) = torch.autograd.grad(found, x, weights)
    with torch.no_grad():
        assert_close(outputs(x), found)
        change = (outputs(x + step * direction) - outputs(x - step * direction)) / (2 * step)
    slopes = (gradient.conj() * direction).real.flatten(1).sum(1)
    assert_close(slopes, (weights.conj() * change).real.sum(1), rtol=1e-4, atol=1e-5)


def test_single_precision_under_autocast_has_the_gradient_of_double():
    x, weights, gradients = noisy_rings(4, noise=0.2), randn(4, 6, 7, 8), []
    for dtype in (F32, F64):
        given = x.to(dtype).requires_grad_()
        with torch.autocast("cpu"):
            fit = decompose_batch(given, 2, tol=1e-7, restarts=2, seed=0)
        full = fit.full()
        with torch.autocast("cpu"):
            gradients += torch.autograd.grad(full, given, weights.to(dtype))
    assert (gradients[0] - gradients[1]).norm() < 0.02 * gradients[1].norm()


def test_arrays_integers_seeds_and_inference_mode():
    x = (10 * noisy_rings(3)).long()
    with torch.inference_mode():
        first = decompose_batch(x.numpy(), 2, seed=1)
    assert first.errors.dtype == F32
    assert torch.equal(first.full(), decompose_batch(x.float(), 2, seed=1).full())
    assert not torch.equal(first.cores[0], decompose_batch(x, 2, seed=2).cores[0])
    assert isinstance(first, torchtr.BatchDecomposition) and "3 rings" in repr(first)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (torch.ones(4, 5), {}, "an axis for the batch"),
        (torch.ones(4, 0, 5), {}, "not empty"),
        (torch.ones(4, 5, 6).to_sparse(), {}, "dense"),
        ([torch.ones(5, 6)] * 2, {}, "torch.stack"),
        (torch.ones(4, 5, 6, 7), {"rank": (2, 2)}, "order 3"),
        (torch.ones(4, 5, 6, 7), {"rank": 10**4}, "memory"),
        (torch.ones(4, 5, 6, 7), {"restarts": 0}, "restarts"),
        (torch.ones(4, 5, 6, 7), {"max_sweeps": 0}, "max_sweeps"),
        (torch.ones(4, 5, 6, 7), {"tol": -1}, "tol"),
    ],
)
def test_bad_arguments_are_named(x, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        decompose_batch(x, **{"rank": 2, **options})


def test_small_restarts_are_swept_together_and_large_ones_in_turn():
    data = planted((12, 13, 14), 3, F32, 0.3)
    fit = decompose(data, 2, restarts=9, max_sweeps=5, tol=0, method="als", seed=0)
    assert len(fit.history) == 2 * 5
    assert fit.error == pytest.approx(float(fit.ring.relative_error(data)), rel=1e-4)
    assert fit.error == pytest.approx(min(record.error for record in fit.history), rel=1e-4)
    large = Costs(DenseSource(torch.empty(300, 300, 300, device="meta"), 2**40).profile)
    assert large.starts_at_once((30,) * 3, 8, all_needed=True) == 1


def test_a_search_tries_its_guesses_at_a_true_rings_ranks_as_one_batch(tmp_path):
    """These modes are too short for their spectra to show the ranks, which are the 13th guess."""
    data, options = planted((10, 10, 10), 4, F32), {"max_error": 1e-3, "seed": 0}
    fit = decompose(data, **options)
    assert fit.ring.ranks == (4, 4, 4) and fit.error < 1e-3 and len(fit.history) < 200
    options["checkpoint"], middle = tmp_path / "run", len(fit.history) // 2
    decompose(data, callback=lambda state: state.sweep == middle, **options)
    resumed = decompose(data, **options)
    assert all(map(torch.equal, resumed.ring.cores, fit.ring.cores))
    assert [it.error for it in resumed.history] == [it.error for it in fit.history]


def test_a_second_derivative_is_refused_and_not_zero():
    x = torch.randn(2, 4, 5, 3, dtype=torch.float64, requires_grad=True)
    with pytest.raises(RuntimeError, match="second derivative"):
        torch.autograd.grad(decompose_batch(x, 2, seed=0).errors.sum(), x, create_graph=True)


def test_slices_lists_and_masks_give_a_smaller_batch():
    fits = decompose_batch(noisy_rings(4), 2, seed=0)
    for members in (slice(1, 3), [1, 2], torch.tensor([False, True, True, False])):
        assert torch.equal(fits[members].errors, fits.errors[1:3])
        assert_close(fits[members].full(), fits.full()[1:3])
    assert_close(fits[fits.errors.argmin()].full(), fits.full()[fits.errors.argmin()])
    assert len(fits[:0]) == 0 and len(list(fits)) == 4
    for members in ((0, 1), None):
        with pytest.raises(IndexError, match="one axis"):
            fits[members]


def test_torch_func_is_refused_with_what_to_do():
    def error(x):
        return decompose_batch(x, 2, seed=0).errors.sum()

    for transform in (torch.func.grad, torch.func.vmap):
        with pytest.raises(RuntimeError, match=r"torch\.autograd\.grad"):
            transform(error)(noisy_rings(2))


@pytest.mark.parametrize(
    ("rungs", "error"),
    [(None, 0.1), (None, 0.15), ((0.15, 0.6), 0.1), ((2.5, 6), 0.1)],
    ids=["within", "looser", "all too small", "all too large"],
)
def test_a_search_closes_in_on_an_error_by_one_batch(rungs, error, monkeypatch, tmp_path):
    waves = torch.meshgrid(*(torch.fft.fftfreq(n) for n in (20, 21, 22)), indexing="ij")
    weights = (sum(each**2 for each in waves) + 1e-3) ** -1.5
    data = torch.fft.ifftn(torch.fft.fftn(randn(20, 21, 22, dtype=F32)) * weights).real
    options, batches, fit_batch = {"max_error": error, "seed": 0}, [], trials.Trials.fit_batch

    def counted(self, ranks, *arguments):
        batches.append(len(ranks))
        return fit_batch(self, ranks, *arguments)

    monkeypatch.setattr(trials.Trials, "fit_batch", counted)
    monkeypatch.setattr(trials, "_FITS_IN_TURN", 0)
    in_turn = decompose(data, **options)
    for name, value in {"_FITS_IN_TURN": 1000, "_CLEAR_LEAD": 0, "_FEWEST_RUNGS": 1}.items():
        monkeypatch.setattr(trials, name, value)
    if rungs:
        monkeypatch.setattr(trials, "_RUNGS", np.geomspace(*rungs, 6).tolist())
    fit = decompose(data, **options)
    assert len(batches) == 1 and fit.ring.relative_error(data) <= error
    assert fit.ring.num_parameters <= 1.1 * in_turn.ring.num_parameters
    if not rungs:
        assert len(fit.history) < len(in_turn.history)
        options["checkpoint"] = tmp_path / "run"
        decompose(data, callback=lambda state: state.sweep == 10, **options)
        assert all(map(torch.equal, decompose(data, **options).ring.cores, fit.ring.cores))
