"""Predictions from the draws of a chain."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr.completion.sampling.gaps import Gaps, filled_ring
from torchtr.completion.sampling.kriging import Kriging
from torchtr.completion.sampling.noise import Cells, Noise
from torchtr.sources.kernels.boxes import Box, crop_all
from torchtr.sources.storages.masked import ObservedCells, entries_of

_ENOUGH_RINGS = 25  # at the observed cells, where draws differ little


class Draws(NamedTuple):
    rings: Sequence[Cores]
    noise: Noise
    room: int
    """The entries that an intermediate may have."""
    kriging: Kriging | None = None
    bias: tuple[int | None, Tensor] | None = None
    """The mode of the variables, and what is added to each."""

    def with_gaps(self, gaps: list[Gaps]) -> Draws:
        """These draws, which lack the empty slices, for the whole tensor."""
        factors, kriging = list(self.noise.factors), self.kriging
        for gap in gaps:
            factors[gap.mode] = gap.filled(factors[gap.mode][:, None])[:, 0]
            kriging = kriging and kriging.mapped(gap.mode, gap.filled)
        rings = [filled_ring(cores, gaps) for cores in self.rings]
        noise = self.noise._replace(factors=factors)
        return self._replace(rings=rings, noise=noise, kriging=kriging)

    def residuals(self, data: ObservedCells) -> Tensor:
        """What the mean of the rings leaves of the observed cells."""
        rings = self.rings[:: -(-len(self.rings) // _ENOUGH_RINGS)]
        return functools.reduce(torch.add, map(data.residuals, rings)) / len(rings)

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
        mean, variance = _moments(map(values, self.rings))
        deviation = (variance + self.noise.at(cells) * self.noise.level(mean)).sqrt()
        if self.bias:
            mode, bias = self.bias
            mean = mean + (bias if mode is None else bias[cells[mode]])
        return mean if kriged is None else mean + kriged, deviation


def _moments(samples: Iterator[Tensor]) -> tuple[Tensor, Tensor]:
    """The mean and the variance. One sample at a time is held, as its difference from the first,
    so that a large mean does no harm."""
    first = next(samples)
    total, squares, count = torch.zeros_like(first), torch.zeros_like(first.real), 1
    for sample in samples:
        change, count = sample - first, count + 1
        total += change
        squares += (change * change.conj()).real
    scatter = squares - total.abs().square() / count
    return first + total / count, scatter.clamp(min=0) / max(count - 1, 1)
