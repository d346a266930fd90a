"""The ring's predictions: the mean and the spread of a chain's draws, in any cells.

A slice with no observed cell needs care. Nothing anchors it, so in a Markov chain it would drift,
and take the prior with it. The chain therefore sees only the other slices. An empty one is then put
on the line between its nearest neighbours, and shrunk towards the mean of all slices. How far is
learnt by predicting each known slice in the same way from the others.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._boxes import Box, crop_all
from torchtr._chain import Cores
from torchtr._linalg import real_dot, widen
from torchtr.completion.gibbs import Cells, Drawn, Noise
from torchtr.completion.kriging import Kriging
from torchtr.sources.masked import ObservedCells, entries_of

_ENOUGH_RINGS = 25  # at the observed cells, where draws differ little


class Draws(NamedTuple):
    """Rings from the posterior, with the noise and the corrections to their mean."""

    rings: Sequence[Cores]
    noise: Noise
    room: int
    """The entries that an intermediate may have."""
    kriging: Kriging | None = None
    bias: tuple[int | None, Tensor] | None = None
    """The mode of the variables, and what is added to each."""
    offsets: Tensor | None = None
    """The constant that is added to each ring."""

    @classmethod
    def of(cls, drawn: Sequence[Drawn], noise: Noise, room: int) -> Draws:
        offsets = [offset for _, offset in drawn if offset is not None]
        rings = [cores for cores, _ in drawn]
        return cls(rings, noise, room, offsets=torch.stack(offsets) if offsets else None)

    def with_empty_slices(self, empty: list[EmptySlices]) -> Draws:
        """These draws, which lack the empty slices, for the whole tensor."""
        factors, kriging = list(self.noise.factors), self.kriging
        for slices in empty:
            factors[slices.mode] = slices.filled(factors[slices.mode][:, None])[:, 0]
            kriging = kriging and kriging.mapped(slices.mode, slices.filled)
        rings = [filled_ring(cores, empty) for cores in self.rings]
        noise = self.noise._replace(factors=factors)
        return self._replace(rings=rings, noise=noise, kriging=kriging)

    def residuals(self, data: ObservedCells) -> Tensor:
        """What the mean of the rings leaves of the observed cells."""
        step = -(-len(self.rings) // _ENOUGH_RINGS)
        rings = self.rings[::step]
        residuals = functools.reduce(torch.add, map(data.residuals, rings)) / len(rings)
        return residuals if self.offsets is None else residuals - self.offsets[::step].mean()

    def at(self, cells: Tensor, *, sparsely: bool = False) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation at N × count indices. Unless `sparsely`, a small
        tensor may be built whole, if that is quicker."""

        def values(cores: Cores) -> Tensor:
            if sparsely:
                return _chain.entries_at(cores, list(cells))
            return entries_of(cores, cells, self.room)

        return self._summary(values, cells, self.kriging and self.kriging.at(cells))

    def within(self, box: Box) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation in a box."""
        kriging = self.kriging
        for mode, side in enumerate(box):
            kriging = kriging and kriging.mapped(mode, operator.itemgetter(side))
        device = self.rings[0][0].device
        ranges = (torch.arange(side.start, side.stop, device=device) for side in box)
        grid = torch.meshgrid(*ranges, indexing="ij")  # views, which take no memory

        def values(cores: Cores) -> Tensor:
            return _chain.to_dense(crop_all(cores, box))

        return self._summary(values, grid, kriging and kriging.everywhere())

    def _summary(
        self, values: Callable[[Cores], Tensor], cells: Cells, kriged: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        samples = map(values, self.rings)
        if self.offsets is not None:
            samples = map(torch.add, samples, self.offsets)
        mean, variance = _mean_and_variance(samples)
        deviation = (variance + self.noise.at(cells) * self.noise.level(mean)).sqrt()
        if self.bias:
            mode, bias = self.bias
            mean = mean + (bias if mode is None else bias[cells[mode]])
        return mean if kriged is None else mean + kriged, deviation


def _mean_and_variance(samples: Iterator[Tensor]) -> tuple[Tensor, Tensor]:
    """Holds one sample at a time, as its difference from the first, so that a large mean does no
    harm."""
    first = next(samples)
    total, squares, count = torch.zeros_like(first), torch.zeros_like(first), 1
    for sample in samples:
        change, count = sample - first, count + 1
        total += change
        squares.addcmul_(change, change.conj())
    scatter = squares.real - total.abs().square() / count
    return first + total / count, scatter.clamp(min=0) / max(count - 1, 1)


def without_empty_slices(data: ObservedCells) -> tuple[ObservedCells, list[Tensor]]:
    """The data on its known slices alone; and for each mode, which those are."""
    known = [counts.nonzero()[:, 0] for counts in data.counts]
    shape = tuple(map(len, known))
    if shape == data.shape:
        return data, known
    cells = torch.stack(list(map(torch.searchsorted, known, data.cells)))
    return data.listing(cells, data.values, shape), known


class EmptySlices(NamedTuple):
    """The empty slices of one mode."""

    mode: int
    size: int
    known: Tensor
    line_weight: float = 0.0
    """The weight on the line between the neighbours, from 0 to 1; the mean has the rest."""

    @classmethod
    def learn(
        cls, data: ObservedCells, cores: Cores, mode: int, known: Tensor, size: int, is_smooth: bool
    ) -> EmptySlices:
        """From a ring that fits the `data` without its empty slices."""
        if not is_smooth:
            return cls(mode, size, known)
        rows = widen(_chain.as_rows(cores[mode]))
        gram = data.complete_gram(cores, mode, wide=True).formed()

        def inner(left: Tensor, right: Tensor) -> float:
            return float(real_dot(left, right @ gram.T)) / math.prod(data.shape)

        centred, numbers = rows - rows.mean(0), torch.arange(len(known), device=known.device)
        line = _interpolated(centred, known, known, numbers - 1, numbers + 1)
        slope = inner(line, centred) / (inner(line, line) or math.inf)
        return cls(mode, size, known, min(1.0, max(0.0, slope)))

    def filled(self, rows: Tensor) -> Tensor:
        """A row for every slice, from one for each known slice."""
        places = torch.arange(self.size, device=self.known.device)
        left = torch.searchsorted(self.known, places, right=True) - 1
        line = _interpolated(rows, self.known, places, left, torch.searchsorted(self.known, places))
        guesses = self.line_weight * line + (1 - self.line_weight) * rows.mean(0)
        return guesses.index_copy_(0, self.known, rows)


def filled_ring(cores: Cores, empty: list[EmptySlices]) -> Cores:
    """The cores with their empty slices."""
    cores = list(cores)
    for slices in empty:
        rows = slices.filled(_chain.as_rows(cores[slices.mode]))
        cores[slices.mode] = _chain.from_rows(rows, len(cores[slices.mode]))
    return cores


def _interpolated(
    rows: Tensor, known: Tensor, places: Tensor, left: Tensor, right: Tensor
) -> Tensor:
    """At each place, the line between the `rows` numbered `left` and `right`, which lie at the
    `known` places. Where one of them does not exist, the other row is taken."""
    left, right = left.where(left >= 0, right), right.where(right < len(known), left)
    left, right = left.clamp(0, len(known) - 1), right.clamp(0, len(known) - 1)
    behind, ahead = ((known[side] - places).abs().float() for side in (left, right))
    share = (behind / (behind + ahead).clamp(min=1)).to(rows.dtype)
    return rows[left] + share[:, None] * (rows[right] - rows[left])
