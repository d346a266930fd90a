"""Predictions from the draws of a chain."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr.completion.gaps import Gaps, filled_ring
from torchtr.completion.kriging import Kriging
from torchtr.completion.noise import Noise
from torchtr.sources.storages.masked import ObservedCells, entries_of


class Draws(NamedTuple):
    rings: Sequence[Cores]
    noise: Noise
    room: int
    """The entries that an intermediate may have."""
    kriging: Kriging | None = None
    spread: float = 1.0
    """The factor that calibrates the chain's standard deviations."""
    varied: Sequence[Cores] = ()
    """If slices are empty: the rings with the errors of those added, to give the deviations."""

    def with_gaps(self, gaps: list[Gaps], generator: torch.Generator) -> Draws:
        """These draws, which lack the empty slices, for the whole tensor."""
        factors, kriging = list(self.noise.factors), self.kriging
        for gap in gaps:
            factors[gap.mode] = gap.filled(factors[gap.mode][:, None])[:, 0]
            kriging = kriging and kriging.mapped(gap.mode, gap.filled)
        rings = [filled_ring(cores, gaps) for cores in self.rings]
        varied = [filled_ring(cores, gaps, generator) for cores in self.rings if gaps]
        noise = self.noise._replace(factors=factors)
        return self._replace(rings=rings, noise=noise, kriging=kriging, varied=varied)

    def residuals(self, data: ObservedCells) -> Tensor:
        """What the mean of the rings leaves of the observed cells."""
        return functools.reduce(torch.add, map(data.residuals, self.rings)) / len(self.rings)

    def at(self, cells: Tensor, *, sparsely: bool = False) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation at N × count indices. Unless `sparsely`, a small
        tensor may be built whole, if that is quicker."""

        def values(cores: Cores) -> Tensor:
            if sparsely:
                return _chain.entries_at(cores, list(cells))
            return entries_of(cores, cells, self.room)

        mean, deviation = self._summary(values, self.noise.at(cells))
        return mean + self.kriging.at(cells) if self.kriging else mean, deviation

    def everywhere(self) -> tuple[Tensor, Tensor]:
        first = self.rings[0][0]
        ranges = (
            torch.arange(size, device=first.device) for size in _chain.shape_of(self.rings[0])
        )
        grid = torch.meshgrid(*ranges, indexing="ij")  # views, which take no memory
        mean, deviation = self._summary(_chain.to_dense, self.noise.at(grid))
        return mean + self.kriging.everywhere() if self.kriging else mean, deviation

    def _summary(self, values: Callable[[Cores], Tensor], noise: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation = _moments(map(values, self.rings), noise)
        if not self.varied:
            return mean, self.spread * deviation
        added = _moments(map(values, self.varied), noise)[1].square() - deviation.square()
        return mean, ((self.spread * deviation).square() + added.clamp(min=0)).sqrt()


def _moments(samples: Iterable[Tensor], noise: Tensor) -> tuple[Tensor, Tensor]:
    """By Welford's update, so that one sample at a time is held, and a large mean does no harm."""
    mean, scatter, count = noise.new_zeros(()), torch.zeros_like(noise), 0
    for count, sample in enumerate(samples, 1):
        change = sample - mean
        mean = mean + change / count
        scatter += change.abs().square() * (1 - 1 / count)
    return mean, (scatter / max(count - 1, 1) + noise).sqrt()
