"""The noise: Student's t, with a scale that is a product of one factor for each slice.

Heavy tails keep outliers from bending the ring. The factors let busy stations or bright bands be
noisier than the rest, which both weights the fit and widens their intervals. The variance of
a count or an amount may also grow with its mean, as in a quasi-Poisson model (Wedderburn, 1974).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _random
from torchtr.sources.storages.masked import ObservedCells

_FREEDOM = 4  # of the t distribution
_PRIOR_CELLS = 20.0  # the weight of the guess that a slice is as noisy as the rest

Cells = Tensor | Sequence[Tensor]
"""A tensor of indices for each mode."""


class Noise(NamedTuple):
    variance: Tensor
    factors: list[Tensor]
    floor: float | None = None
    """If there is one, the variance is also in proportion to the mean plus this."""

    @classmethod
    def even(cls, residuals: Tensor, shape: Sequence[int]) -> Noise:
        variance = residuals.abs().square().mean()
        return cls(variance, [variance.new_ones(size) for size in shape])

    def at(self, cells: Cells) -> Tensor:
        """The squared scale at the cells, but for their `level`."""
        total = self.variance
        for factor, index in zip(self.factors, cells, strict=True):
            total = total * _gathered(factor, index)
        return total.clamp(min=torch.finfo(total.dtype).tiny ** 0.5)

    def level(self, mean: Tensor) -> Tensor | float:
        return 1.0 if self.floor is None else mean.clamp(min=0) + self.floor

    def after(
        self,
        squares: Tensor,
        data: ObservedCells,
        has_tails: bool,
        generator: torch.Generator,
    ) -> tuple[Noise, Tensor]:
        """The noise refitted to squared residuals, and a draw of each cell's precision.

        A t variable is a Gaussian whose precision is drawn from a χ² distribution.
        """
        cells, counts, parts = data.cells, data.counts, 2 if data.dtype.is_complex else 1
        squares, weights = squares / self.at(cells), squares.new_ones(())
        if has_tails:
            normal = _random.normal((_FREEDOM + parts, len(squares)), squares.dtype, generator)
            weights = normal.square_().sum(0) / (_FREEDOM + parts * squares)
            squares = squares * weights
        level = squares.mean().clamp(min=torch.finfo(squares.dtype).eps)
        squares, factors = squares / level, []
        for old, index, count in zip(self.factors, cells, counts, strict=True):
            sums = torch.zeros_like(old).index_add_(0, index, squares) * old
            new = (sums + _PRIOR_CELLS) / (count + _PRIOR_CELLS)
            squares = squares * _gathered(old / new, index)
            factors.append(new)
        noise = Noise(self.variance * level, factors, self.floor)
        return noise, weights / noise.at(cells)


def _gathered(vector: Tensor, index: Tensor) -> Tensor:
    return (
        vector.index_select(0, index) if index.ndim == 1 else vector[index]
    )  # the first is faster
