"""Slices with no observed cell.

Nothing anchors such a slice, so in a Markov chain it would drift, and take the prior with it. The
chain therefore sees only the other slices. An empty one is then put on the line between its nearest
neighbours, and shrunk towards the mean of all slices. How far is learnt by
predicting each known slice in the same way from the others.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import real_dot, widen
from torchtr.sources.storages.masked import ObservedCells


def without_empty_slices(data: ObservedCells) -> tuple[ObservedCells, list[Tensor]]:
    """The data on its known slices alone; and for each mode, which those are."""
    known = [counts.nonzero()[:, 0] for counts in data.counts]
    shape = tuple(map(len, known))
    if shape == data.shape:
        return data, known
    cells = torch.stack(list(map(torch.searchsorted, known, data.cells)))
    return data.listing(cells, data.values, shape), known


class Gaps(NamedTuple):
    """The empty slices of one mode."""

    mode: int
    size: int
    known: Tensor
    likeness: float = 0.0
    """The weight on the line between the neighbours, from 0 to 1; the mean has the rest."""

    @classmethod
    def learn(
        cls, data: ObservedCells, cores: Cores, mode: int, known: Tensor, size: int, is_smooth: bool
    ) -> Gaps:
        """From a ring that fits the `data` without its empty slices."""
        rows = widen(_chain.as_rows(cores[mode]))
        gram = data.complete_gram(cores, mode, wide=True).formed()

        def inner(left: Tensor, right: Tensor) -> float:
            return float(real_dot(left, right @ gram.T)) / math.prod(data.shape)

        centred, left_out = rows - rows.mean(0), _left_out(known)
        line = left_out.line(centred)
        slope = inner(line, centred) / (inner(line, line) or math.inf)
        return cls(mode, size, known, min(1.0, max(0.0, slope)) * is_smooth)

    def filled(self, rows: Tensor) -> Tensor:
        """A row for every slice, from one for each known slice."""
        line = _around(self.known, self.size).line(rows)
        guesses = self.likeness * line + (1 - self.likeness) * rows.mean(0)
        return guesses.index_copy_(0, self.known, rows)


def filled_ring(cores: Cores, gaps: list[Gaps]) -> Cores:
    """The cores with their empty slices."""
    cores = list(cores)
    for gap in gaps:
        rows = gap.filled(_chain.as_rows(cores[gap.mode]))
        cores[gap.mode] = _chain.from_rows(rows, len(cores[gap.mode]))
    return cores


class _Neighbours(NamedTuple):
    """For some places, the known slice on each side, or the nearest twice, and how far they are."""

    left: Tensor
    right: Tensor
    behind: Tensor
    ahead: Tensor

    @classmethod
    def of(cls, known: Tensor, places: Tensor, left: Tensor, right: Tensor) -> _Neighbours:
        left, right = left.where(left >= 0, right), right.where(right < len(known), left)
        left, right = left.clamp(0, len(known) - 1), right.clamp(0, len(known) - 1)
        return cls(left, right, *((known[side] - places).abs().float() for side in (left, right)))

    def line(self, rows: Tensor) -> Tensor:
        share = (self.behind / (self.behind + self.ahead).clamp(min=1)).to(rows.dtype)
        return rows[self.left] + share[:, None] * (rows[self.right] - rows[self.left])


def _around(known: Tensor, size: int) -> _Neighbours:
    places = torch.arange(size, device=known.device)
    left = torch.searchsorted(known, places, right=True) - 1
    return _Neighbours.of(known, places, left, torch.searchsorted(known, places))


def _left_out(known: Tensor) -> _Neighbours:
    numbers = torch.arange(len(known), device=known.device)
    return _Neighbours.of(known, known, numbers - 1, numbers + 1)
