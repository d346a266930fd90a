"""Trellis-coded quantisation (Marcellin and Fischer, 1990), under a cost for the bits.

Two quantisers share a grid: one has its even points, the other its odd points. A state machine,
driven by the points so far, says which is in use, and Viterbi's algorithm finds the best path.
That has about a fifth less squared error than rounding to the nearest point, for the same bits.
"""

from __future__ import annotations

import functools

import numpy as np

from torchtr.coding import entropy

NEXT_STATE = np.array([[0, 2], [7, 5], [1, 3], [6, 4], [2, 0], [5, 7], [3, 1], [4, 6]])
"""By state, and by the parity of a point's integer ⌈point / 2⌉. Odd states use the odd points."""

SLOPE = 0.5
"""The squared error, in steps of the grid, that is worth one nat."""

_STATES = len(NEXT_STATE)
_BRANCHES = np.argsort(NEXT_STATE.ravel(), kind="stable").reshape(_STATES, 2).T
_SOURCES = _BRANCHES // 2
_SUBSETS = 2 * (_SOURCES % 2) + _BRANCHES % 2
_RESIDUES = np.array([0, 2, 3, 1])  # modulo 4, of the points in each subset
_PRICED = 128  # points up to this size have a price of their own...
_FLAT = entropy.UNIT_LEVEL + 20  # ...up to this level, past which neighbours cost the same
_CELLS = 2**16  # whose costs fit the cache


def quantise(values: np.ndarray, levels: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The points for a matrix in steps of the grid, with a path of a given length down each column.

    `levels` are of the expected magnitudes. Past the end of a path the points are 0.
    """
    points = np.zeros(values.shape, np.int64)
    columns = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    while len(columns):
        length = lengths[columns[0]]
        now, columns = np.split(columns, [max(1, _CELLS // length)])
        is_coded = np.arange(length)[:, None] < lengths[now]
        points[:length, now] = _best_paths(values[:length, now], levels[:length, now], is_coded)
    return points


def _best_paths(values: np.ndarray, levels: np.ndarray, is_coded: np.ndarray) -> np.ndarray:
    # The two candidates of each subset are among the eight points from `first` on.
    first = np.floor(values).astype(np.int64, order="C") - 3
    fraction = (values - first).astype(np.float32, order="C")[:, None]
    below = (_RESIDUES.astype(np.int8)[:, None] - first.astype(np.int8)[:, None]) & 3
    starts = np.minimum(levels, _FLAT).astype(np.intp) * (2 * _PRICED + 8) + _PRICED
    places = (starts + first.clip(-_PRICED, _PRICED))[:, None] + below
    costs, others = (
        np.square(fraction - (below + up)) + _prices()[up:].take(places) for up in (0, 4)
    )
    offsets = below + (others < costs) * np.int8(4)
    costs = np.minimum(costs, others) * is_coded[:, None]

    length, count = values.shape
    totals = np.full((_STATES, count), np.inf, np.float32)
    totals[0] = 0
    choices = np.empty((length, _STATES, count), bool)
    for branch, choice in zip(costs.take(_SUBSETS, 1), choices, strict=True):
        branch += totals.take(_SOURCES, 0)
        np.less(branch[1], branch[0], out=choice)
        totals = np.minimum(branch[0], branch[1])
    state, columns = totals.argmin(0), np.arange(count)
    taken = np.empty((length, count), np.intp)
    for row in reversed(range(length)):
        taken[row] = branch = choices[row, state, columns] * _STATES + state
        state = _SOURCES.take(branch)
    return (first + np.take_along_axis(offsets, _SUBSETS.take(taken)[:, None], 1)[:, 0]) * is_coded


@functools.cache
def _prices() -> np.ndarray:
    """By level and point, the squared error that its bits are worth."""
    points = np.arange(-_PRICED, _PRICED + 8)
    tokens = entropy.tokens_of(entropy.fold((points + 1) >> 1))
    levels = np.maximum(np.arange(_FLAT + 1) - 4, 0)[:, None]
    shares = entropy.prior()[levels * entropy.VARIANTS + entropy.ODD * (points & 1), tokens]
    nats = np.log(2.0 ** (entropy.PRECISION + entropy.SPARE_BITS[tokens]) / (shares + 1))
    nats[_FLAT] = 0
    return (SLOPE * nats).astype(np.float32).ravel()
