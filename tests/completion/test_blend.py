"""Stacking and intervals, against SciPy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch

from torchtr.completion.blend import skewed_interval
from torchtr.completion.stacking import stacked


@pytest.mark.parametrize("seed", range(5))
def test_stacking_is_least_squares_on_the_simplex(seed):
    rng = np.random.default_rng(seed)
    misses = rng.normal(size=(20_000, 6)) @ (np.eye(6) + 0.5 * rng.normal(size=(6, 6)))
    best = scipy.optimize.nnls(np.vstack([misses, np.ones(6)]), np.r_[np.zeros(20_000), 1])[0]
    weights = stacked(misses)
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert np.linalg.norm(misses @ weights) < 1.005 * np.linalg.norm(misses @ best / best.sum())


def test_a_gain_in_few_boxes_is_taken_for_chance():
    rng = np.random.default_rng(0)
    misses = rng.normal(size=(6000, 2)) * [1, 2]  # the best blend has 0.8 of the first one's loss
    assert stacked(misses, np.arange(6000) // 10) == pytest.approx([0.8, 0.2], abs=0.02)
    assert stacked(misses, np.arange(6000) // 1500).tolist() == [1, 0]
    misses[:20] *= 100  # two boxes now hold nearly all the error
    assert stacked(misses, np.arange(6000) // 10).tolist() == [1, 0]


def test_skewed_intervals_hold_their_share_of_a_poisson_distribution():
    rates = torch.logspace(-3, 3, 200).double()
    lower, upper = (
        end.round() for end in skewed_interval(rates, rates.sqrt(), torch.tensor(1.645))
    )
    held = scipy.stats.poisson.cdf(upper, rates) - scipy.stats.poisson.cdf(lower - 1, rates)
    assert held.min() > 0.88 and held[rates > 10].max() < 0.95
