"""The observed cells in order along one mode, so that any cell's neighbours can be looked up."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._linalg import widen
from torchtr.sources.storages.masked import ObservedCells


class Side(NamedTuple):
    """For each of some cells, the nearest observed one on one side of it in its fibre."""

    values: Tensor
    """NaN if there is none."""
    distances: Tensor
    """Infinite if there is none."""


class Fibres:
    """With a `period`, a fibre has only the cells of one phase, and distances count periods."""

    def __init__(self, data: ObservedCells, mode: int, period: int = 1) -> None:
        self._shape, self._mode, self._period = data.shape, mode, period
        self.length = -(-data.shape[mode] // period)
        starts, places = self._located(data.cells)
        self._keys, order = (starts + places).sort()
        self._values = data.values[order]

    def has(self, cells: Tensor) -> Tensor:
        """Which of N × count cells are observed."""
        keys = torch.add(*self._located(cells))
        return (
            self._keys[torch.searchsorted(self._keys, keys).clamp(max=len(self._keys) - 1)] == keys
        )

    def sides(self, cells: Tensor) -> tuple[Side, Side]:
        """The observed cell before each, and the one at or after it."""
        starts, places = self._located(cells)
        found, sides = torch.searchsorted(self._keys, starts + places), []
        for index in (found - 1, found):
            inside = index.clamp(0, len(self._keys) - 1)
            theirs = self._keys[inside] - starts
            is_there = (index == inside) & (theirs >= 0) & (theirs < self.length)
            distances = (theirs - places).abs().float().where(is_there, torch.inf)
            sides.append(Side(self._values[inside].where(is_there, torch.nan), distances))
        return sides[0], sides[1]

    def line(self, cells: Tensor) -> Tensor:
        """Linear interpolation, and past a fibre's ends its nearest value."""
        before, after = self.sides(cells)
        share = (before.distances / (before.distances + after.distances)).to(before.values.dtype)
        between = before.values + share * (after.values - before.values)
        nearest = before.values.where(after.distances.isinf(), after.values)
        return nearest.where(between.isnan(), between)

    def means(self, cells: Tensor) -> Tensor:
        """The mean of each cell's fibre; NaN if that is empty."""
        starts, means = self._means
        own = self._located(cells)[0]
        index = torch.searchsorted(starts, own).clamp(max=len(starts) - 1)
        return means[index].where(starts[index] == own, torch.nan)

    def rows(self, most: int) -> tuple[Tensor, Tensor]:
        """At most so many fibres, evenly spread, with zeros in the gaps; and ones where seen."""
        numbers = self._numbered()[1]
        count = int(numbers[-1]) + 1
        step = -(-count // most) | 1  # an even step would tend to keep to some slices
        is_kept = numbers % step == 0
        places = numbers[is_kept] // step, self._keys[is_kept] % self.length
        rows = self._values.new_zeros(-(-count // step), self.length)
        seen = torch.zeros_like(rows.real)
        rows[places], seen[places] = self._values[is_kept], seen.new_ones(())
        return rows, seen

    @functools.cached_property
    def _means(self) -> tuple[Tensor, Tensor]:
        starts, numbers, counts = self._numbered()
        values = widen(self._values)
        sums = values.new_zeros(len(starts)).index_add_(0, numbers, values)
        return starts, (sums / counts).to(self._values.dtype)

    def _numbered(self) -> tuple[Tensor, Tensor, Tensor]:
        starts = self._keys - self._keys % self.length
        return starts.unique_consecutive(return_inverse=True, return_counts=True)

    def _located(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        fibres, index = fibre_numbers(cells, self._shape, self._mode), cells[self._mode]
        if self._period > 1:
            fibres, index = fibres * self._period + index % self._period, index // self._period
        # Of a tensor with more cells than 64 bits can count, the numbers wrap round.
        return fibres % (2**62 // self.length) * self.length, index


def fibre_numbers(cells: Tensor, shape: Sequence[int], mode: int) -> Tensor:
    """For each cell, which fibre along the mode it is in."""
    numbers = torch.zeros_like(cells[0])
    for other in _chain.others(range(len(shape)), mode):
        numbers = numbers * shape[other] + cells[other]
    return numbers
