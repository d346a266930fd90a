"""The parts of a completion, each against a dense reference."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from numpy.testing import assert_allclose
from reference import chance, dense, randn, random_cores
from torch.testing import assert_close

from torchtr import _chain
from torchtr.completion.holdout import held_back
from torchtr.completion.neighbours.fibres import Fibres
from torchtr.completion.neighbours.field import Field
from torchtr.completion.neighbours.spectrum import Spectrum
from torchtr.completion.neighbours.variogram import likeness
from torchtr.completion.sampling.posterior import GibbsDraw
from torchtr.completion.sampling.priors import SlicePrior
from torchtr.completion.stacking import stacked
from torchtr.completion.uncertainty import skewed_interval
from torchtr.completion.wanted import Kind, Wanted
from torchtr.fitting.als.update import Stride
from torchtr.sources.equations import Equations, Sweep
from torchtr.sources.storages.masked import ObservedCells


def observed(values, seen):
    return ObservedCells(seen.nonzero().T, values[seen], values.shape, 2**30)


def generator():
    return torch.Generator().manual_seed(0)


def wanted_of(seen, where=None, smooth=()):
    data = observed(torch.ones(seen.shape), seen)
    fibres = [Fibres(data, mode) for mode in range(seen.ndim)]
    return data, Wanted(data, fibres, where, smooth, generator())


@pytest.mark.parametrize("is_ordered", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_draws_follow_the_posterior_that_is_known_in_closed_form(dtype, is_ordered, monkeypatch):
    """Given the other cores, the prior and the noise, all of a core's entries are one Gaussian."""
    shape, count = (4, 3, 5), 1500
    cores = random_cores(shape, (2, 1, 2), dtype)
    seen, precisions = chance(shape, 0.4), 0.2 + torch.rand(shape, generator=generator()).double()
    data = observed(dense(cores) + randn(*shape, dtype=dtype), seen)
    prior = SlicePrior.draw(randn(9, 2, dtype=dtype).cumsum(0), 1.0, is_ordered, generator())
    monkeypatch.setattr(SlicePrior, "draw", lambda *_: prior)

    def whitened(entries):
        """The log density is minus the squared norm of this, which is affine in the entries."""
        rows = entries.view(4, 2)
        surprises = rows - prior.mean
        if is_ordered:
            later = surprises[1:] - surprises[:-1] @ prior.lag
            surprises = torch.cat([0.1**0.5 * surprises[:1], later])
        fit = dense([_chain.from_rows(rows, 2), *cores[1:]])[seen]
        misses = (fit - data.values) * precisions[seen].sqrt()
        return torch.cat([(surprises @ prior.root).flatten(), misses])

    offset = whitened(torch.zeros(8, dtype=dtype))
    design = torch.stack([whitened(unit) - offset for unit in torch.eye(8, dtype=dtype)], 1)
    mean, root = -torch.linalg.lstsq(design, offset).solution, torch.linalg.qr(design).R

    sweep, core, draws = Sweep(0, data.device), cores[0], []
    parts = list(data.equations(cores, 0, sweep, precisions[seen]))
    for _ in range(count):
        fresh = [Equations(gram.clone(), rhs) for gram, rhs, _ in parts]
        core = GibbsDraw(1.0, is_ordered).move(core, fresh, sweep, Stride(0.0)).core
        draws.append(_chain.as_rows(core).flatten())
    scores = (torch.stack(draws[50:]) - mean) @ root.T
    assert scores.mean(0).abs().max() < 4 / math.sqrt(count)
    covariance = scores.mH @ scores / len(scores)
    assert_close(covariance, torch.eye(8, dtype=dtype), atol=0.25, rtol=0)
    assert float(covariance.diagonal().real.mean()) == pytest.approx(1, abs=0.08)
    parts = scores.real * (math.sqrt(2) if dtype.is_complex else 1)
    assert scipy.stats.kstest(parts[::15].flatten(), "norm").pvalue > 0.01


@pytest.mark.parametrize("has_wide_gaps", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_field_is_the_conditional_mean_under_its_spectrum(dtype, has_wide_gaps):
    values = randn(9, 3, 11, dtype=dtype).cumsum(1)
    values = values.cumsum(0) + values.cumsum(2)
    seen = chance(values.shape, 0.7)
    field = Field(observed(values, seen), {0: None, 2: None}, 1, has_wide_gaps, generator())
    spectrum, known = field._spectrum, field._spectrum.pad(seen.movedim(1, 0)).flatten()
    units = torch.eye(len(known), dtype=dtype).view(-1, 3, *spectrum.lengths)
    precision = spectrum.synthesised(spectrum.analysed(units) / spectrum.variances, dual=True)
    covariance = precision.flatten(1).T.inverse()
    centred = spectrum.pad(values.movedim(1, 0) - field._means).flatten()[known]
    mean = covariance[:, known] @ torch.linalg.solve(covariance[known][:, known], centred)
    mean = (mean.view(3, *spectrum.lengths)[:, :9, :11] + field._means).movedim(0, 1)
    assert_close(field.values[seen], values[seen])
    assert (field.values - mean).norm() < 0.1 * (mean - values).norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_a_spectrum_that_is_learnt_on_a_part_serves_the_whole(dtype):
    def slanted(spectrum):
        rows, columns = (torch.fft.fftfreq(n) * 2 * math.pi for n in spectrum.lengths)
        variances = (rows[:, None] + 2 * columns).cos().exp()
        return variances[None, :, : spectrum.variances.shape[-1]]

    part = Spectrum(torch.empty(1, 60, 78, dtype=dtype), [None, None], {})
    part.variances = slanted(part)
    whole = part.resized(torch.empty(1, 131, 200, dtype=dtype))
    assert_close(whole.variances, slanted(whole), rtol=0.01, atol=0)


@pytest.mark.parametrize("period", [1, 5])
def test_lines_and_means_of_fibres(period):
    values, seen = randn(4, 23, 3), chance((4, 23, 3), 0.5)
    seen[0, :, 0] = False
    fibres, cells = Fibres(observed(values, seen), 1, period), (~seen).nonzero()
    for (i, j, k), line, mean in zip(
        cells, fibres.line(cells.T), fibres.means(cells.T), strict=True
    ):
        places = [n for n in range(j % period, 23, period) if seen[i, n, k]]
        own = values[i, places, k]
        expected = (np.interp(j, places, own), own.mean()) if places else (np.nan, np.nan)
        assert_allclose([line, mean], expected, atol=1e-6)


def test_shuffled_slices_are_neither_smooth_nor_periodic():
    found = [
        likeness(Fibres(observed(values, chance(values.shape, 0.8)), 0))
        for values in (randn(40 + seed, 3, seed=seed) @ randn(3, 50) for seed in range(40))
    ]
    assert sum(each.is_smooth for each in found) <= 4


@pytest.mark.parametrize("extents", [[1, 1, 1], [1, 48, 1], [40, 6, 1], [1, 4, 5]])
def test_cells_are_held_back_in_the_pattern_of_the_gaps(extents):
    shape = (40, 48, 30)
    seen = chance([size // extent for size, extent in zip(shape, extents, strict=True)], 0.7)
    for mode, extent in enumerate(extents):
        seen = seen.repeat_interleave(extent, mode)
    data, wanted = wanted_of(seen & chance(shape, 0.995, seed=1))
    place = int(np.argmax(wanted.shares))
    found = wanted.extents(place)
    assert found == pytest.approx(extents, rel=0.25)
    is_kept, held = held_back(data, wanted, generator())
    assert 0.08 < 1 - is_kept.double().mean() < 0.17
    assert float(held.weights[held.kinds == place].sum()) > 0.97
    boxes = [
        {tuple(box) for box in (part.T // torch.tensor(found)).tolist()}
        for part in (data.cells[:, held.places[held.kinds == place]], data.cells[:, is_kept])
    ]
    assert not boxes[0] & boxes[1]


def test_a_trailing_gap_is_mimicked_and_unwanted_cells_are_not():
    seen, sea = torch.ones(50, 8, 9, dtype=torch.bool), chance((1, 8, 9), 0.7)
    seen[-4:] = False
    data, wanted = wanted_of(seen & sea, sea, smooth=[0])
    assert dict(zip(wanted.kinds, wanted.shares, strict=True)) == {Kind("cell"): 0, Kind("end"): 1}
    held = held_back(data, wanted, generator())[1]
    times = data.cells[0, held.places[held.weights > 0]]
    assert times.bincount().tolist() == [0] * 42 + [sea.sum()] * 4


@pytest.mark.parametrize("seed", range(5))
def test_stacking_is_least_squares_on_the_simplex(seed):
    rng = np.random.default_rng(seed)
    misses = rng.normal(size=(20_000, 6)) @ (np.eye(6) + 0.5 * rng.normal(size=(6, 6)))
    best = scipy.optimize.nnls(np.vstack([misses, np.ones(6)]), np.r_[np.zeros(20_000), 1])[0]
    weights = stacked(misses)
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert np.linalg.norm(misses @ weights) < 1.005 * np.linalg.norm(misses @ best / best.sum())


def test_skewed_intervals_hold_their_share_of_a_poisson_distribution():
    rates = torch.logspace(-3, 3, 200).double()
    lower, upper = (
        end.round() for end in skewed_interval(rates, rates.sqrt(), torch.tensor(1.645))
    )
    held = scipy.stats.poisson.cdf(upper, rates) - scipy.stats.poisson.cdf(lower - 1, rates)
    assert held.min() > 0.88 and held[rates > 10].max() < 0.95
