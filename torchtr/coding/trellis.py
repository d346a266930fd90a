"""Trellis-coded quantisation (Marcellin and Fischer, 1990), under a cost for the bits.

Two quantisers share a grid: one has its even points, the other its odd points. A state machine,
driven by the points so far, says which is in use, and Viterbi's algorithm finds the best path.
That has about a fifth less squared error than rounding to the nearest point, for the same bits.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from torchtr.coding import entropy
from torchtr.coding.compiling import kernel

NEXT_STATE = np.array([[0, 2], [7, 5], [1, 3], [6, 4], [2, 0], [5, 7], [3, 1], [4, 6]], np.int64)
"""By state, and by the parity of a point's integer ⌈point / 2⌉. Odd states use the odd points."""

SLOPE = 0.5
"""The squared error, in steps of the grid, that is worth one nat."""

_STATES = len(NEXT_STATE)
# For each state, the two branches that lead to it: their states, and their points modulo 4.
_BRANCHES = np.argsort(NEXT_STATE.ravel(), kind="stable").reshape(_STATES, 2)
_SOURCES = _BRANCHES // 2
_RESIDUES = np.array([0, 2, 3, 1], np.int64)[2 * (_SOURCES % 2) + _BRANCHES % 2]
_PRICED = 128  # points up to this size have a price of their own...
_FLAT = entropy.UNIT_LEVEL + 20  # ...up to this level, past which neighbours cost the same
_u = np.uint64  # an index that cannot be negative, and so needs no test for that


def quantise(
    rows: np.ndarray, row_levels: np.ndarray, column_levels: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """The points for a matrix in steps of the grid, with a path of a given length along each row.

    The levels are those of the expected magnitudes. Past the end of a path the points are 0.
    """
    points = np.zeros(rows.shape, np.int64)
    _best_paths(np.ascontiguousarray(rows), row_levels, column_levels, lengths, _prices(), points)
    return points


@kernel
def _best_paths(
    rows: np.ndarray,
    row_levels: np.ndarray,
    column_levels: np.ndarray,
    lengths: np.ndarray,
    prices: np.ndarray,
    points: np.ndarray,
) -> None:
    width = rows.shape[1]
    choices, nearest = np.empty(width, np.uint8), np.empty((width, 4), np.int64)
    costs, totals, following = np.empty(4), np.empty(_STATES), np.empty(_STATES)
    for row in range(len(rows)):
        totals[:] = np.inf
        totals[0] = 0
        for i in range(_u(lengths[row])):
            value = rows[row, i]
            level = _u(min(max(row_levels[row] + column_levels[i], 0), _FLAT))
            # The two candidates of each residue are among the eight points from `first` on.
            first = math.floor(value) - 3
            priced = min(max(first, -_PRICED), _PRICED) + _PRICED
            for residue in range(4):
                step = (residue - first) & 3
                below = (value - (first + step)) ** 2 + prices[level, _u(priced + step)]
                above = (value - (first + step + 4)) ** 2 + prices[level, _u(priced + step + 4)]
                costs[residue] = min(below, above)
                nearest[i, residue] = first + step + 4 * (above < below)
            chosen = 0  # a bit for each state: which branch into it is cheaper
            for state in range(_STATES):
                one = totals[_SOURCES[state, 0]] + costs[_RESIDUES[state, 0]]
                other = totals[_SOURCES[state, 1]] + costs[_RESIDUES[state, 1]]
                following[state] = min(one, other)
                chosen |= (other < one) << state
            for state in range(_STATES):
                totals[state] = following[state]
            choices[i] = chosen
        # The best path is followed back from its end.
        state = int(totals.argmin())
        for index in range(lengths[row] - 1, -1, -1):
            branch = _u(choices[_u(index)] >> state & 1)
            points[row, _u(index)] = nearest[_u(index), _u(_RESIDUES[_u(state), branch])]
            state = _SOURCES[_u(state), branch]


@functools.cache
def _prices() -> np.ndarray:
    """By level and point, the squared error that its bits are worth."""
    points = np.arange(-_PRICED, _PRICED + 8, dtype=np.int64)
    tokens = entropy.tokens_of(entropy.fold((points + 1) >> 1))
    levels = np.maximum(np.arange(_FLAT + 1) - 4, 0)[:, None]
    shares = entropy.prior()[levels * entropy.VARIANTS + entropy.ODD * (points & 1), tokens]
    nats = np.log(2.0 ** (entropy.PRECISION + entropy.SPARE_BITS[tokens]) / (shares + 1))
    nats[_FLAT] = 0
    return np.ascontiguousarray(SLOPE * nats)
