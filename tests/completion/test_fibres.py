"""Neighbours in a fibre, and the variogram."""

import numpy as np
import pytest
import torch
from completion.parts import observed
from numpy.testing import assert_allclose
from reference import chance, randn
from scipy.signal import lfilter

from torchtr.completion.fibres import Fibres, smoothness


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
        smoothness(Fibres(observed(values, chance(values.shape, 0.8)), 0))
        for values in (randn(40 + seed, 3, seed=seed) @ randn(3, 50) for seed in range(40))
    ]
    assert sum(each.is_smooth for each in found) <= 4


def test_a_period_is_found_under_weather_that_outweighs_it():
    hits = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        period = rng.integers(20, 40)
        weather = lfilter([1], [1, -0.99], rng.normal(size=(30, 20 * period)))
        cycle = 0.6 * np.sin(np.arange(20 * period) * 2 * np.pi / period)
        values = torch.from_numpy(weather / weather.std() + cycle)
        hits += smoothness(Fibres(observed(values, chance(values.shape, 0.8)), 1)).period == period
    assert hits >= 19


@pytest.mark.parametrize(("days", "period"), [(19, 24), (23, 168)])
def test_a_week_is_a_period_but_six_days_are_not(days, period):
    """From a Tuesday, six days happen to cross a weekend's edge a little less often than one."""
    hours = torch.arange(24 * days, dtype=torch.float64)
    is_weekend = (hours // 24 + 1) % 7 >= 5
    values = (hours * 2 * torch.pi / 24).sin() * (2 - 1.5 * is_weekend)
    values = values + 0.05 * randn(30, len(hours))
    assert smoothness(Fibres(observed(values, chance(values.shape, 0.9)), 1)).period == period
