"""Viterbi's algorithm finds the path that trying them all does."""

import numpy as np
import pytest

from torchtr.coding import trellis

NEXT = [(0, 7, 1, 6, 2, 5, 3, 4), (2, 5, 3, 4, 0, 7, 1, 6)]


def paths(values, state=0):
    """Every path whose points are among the eight nearest to each value."""
    if not len(values):
        yield ()
        return
    first = int(np.floor(values[0])) - 3
    for point in range(first + (first + state) % 2, first + 8, 2):
        for rest in paths(values[1:], NEXT[(point + 1) // 2 % 2][state]):
            yield point, *rest


@pytest.mark.parametrize("seed", range(20))
def test_the_path_is_the_cheapest(seed):
    draw = np.random.default_rng(seed)
    values = draw.normal(0, draw.choice([0.5, 2, 20]), 6)
    levels, length = draw.integers(20, 70, 6, np.int64), 6 - seed % 3
    (found,) = trellis.quantise(
        values[None], np.array([-5], np.int64), levels, np.array([length], np.int64)
    )
    every = np.array(list(paths(values[:length])))
    prices = trellis._prices()[np.minimum(levels[:length] - 5, 60), every + 128]
    best = every[((every - values[:length]) ** 2 + prices).sum(1).argmin()]
    assert found.tolist() == [*best, *[0] * (6 - length)]


def test_it_has_a_fifth_less_error_than_rounding_at_the_same_rate():
    values = np.random.default_rng(0).uniform(-(2**30), 2**30, (4, 5000))
    levels, lengths = np.full(5000, 80, np.int64), np.full(4, 5000, np.int64)
    points = trellis.quantise(values, levels[:4], levels, lengths)
    assert np.mean((points - values) ** 2) < 0.84 * 2**2 / 12
