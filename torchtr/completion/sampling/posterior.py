"""A Gibbs sampler for the ALS loop: weighted equations, and an update that draws from them.

Given everything else, a slice is Gaussian with precision G + Λ, where G is the Gram matrix of its
observed cells weighted by their precisions, and Λ is the prior's. One Cholesky factor of that gives
both its mean and its noise.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _lapack, _random
from torchtr._chain import Cores
from torchtr._linalg import energy
from torchtr.completion.sampling.noise import Noise
from torchtr.completion.sampling.priors import SlicePrior
from torchtr.fitting.als.cholesky import factorised
from torchtr.fitting.als.update import Move, Stride, Update, damping_of
from torchtr.sketches.problem import Problem
from torchtr.sources.equations import Equations, Sweep, formed, times
from torchtr.sources.storages.masked import ObservedCells

_RELAXATION = 1.8  # overshooting the conditional mean (Adler, 1981) makes the chain mix faster
_NEIGHBOUR_ROUNDS = 3  # of drawing even slices given odd and odd given even, to cross a gap
_FLOOR = 0.1  # of the data's mean: added to a cell's, which a ring may put at zero or below
_MEMORY = 0.7  # of the running mean of the draws, from which the variances follow


class Model(NamedTuple):
    ordered: tuple[int, ...] = ()
    """The modes whose slices depend on their neighbours."""
    is_robust: bool = True
    """Whether cells are weighted by the noise model. If the residual is mostly structure that the
    ring lacks the rank for, equal weights give the lower squared error."""
    is_poisson: bool = False
    """Whether the variance grows with the mean. If so, cells are weighted in any case, and
    `is_robust` only gives them heavy tails."""


class Posterior(Problem):
    def __init__(
        self, data: ObservedCells, start: Cores, model: Model, noise: Noise | None
    ) -> None:
        super().__init__(data)
        self._observed, self.model = data, model
        self._residuals = data.residuals(start)
        floor = _FLOOR * float(data.values.mean()) if model.is_poisson else None
        self.noise = (noise or Noise.even(self._residuals, data.shape))._replace(floor=floor)
        self._mean, self._precisions = (
            data.values - self._residuals,
            torch.ones_like(data.values.real),
        )

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterator[Equations]:
        data, generator = self._observed, sweep.generator
        if mode == 0:
            if self.model.is_poisson:
                self._mean = torch.lerp(data.values - self._residuals, self._mean, _MEMORY)
            level = self.noise.level(self._mean)
            squares, has_tails = self._residuals.abs().square() / level, self.model.is_robust
            self.noise, precisions = self.noise.after(squares, data, has_tails, generator)
            self._precisions = precisions / level
            if not (self.model.is_robust or self.model.is_poisson):
                common = Noise.even(self._residuals, data.shape).at(data.cells[:, :1])
                self._precisions = common.reciprocal().expand(data.entries)
        return data.equations(cores, mode, sweep, self._precisions)

    def residual_energy(self, cores: Cores) -> Tensor:
        self._residuals = self._observed.residuals(cores)
        return energy(self._residuals)

    def updates(self, *, is_drawing: bool) -> list[GibbsDraw]:
        data = self._observed
        magnitude = (data.energy / data.entries) ** (1 / data.order)
        return [
            GibbsDraw(magnitude, n in self.model.ordered, is_drawing) for n in range(data.order)
        ]


@dataclass(frozen=True)
class GibbsDraw(Update):
    magnitude: float
    """A core's even share of a typical cell's square."""
    is_ordered: bool
    is_drawing: bool = True
    """If not, each slice gets its conditional mean."""

    descends = False
    allows_balancing = False  # the priors belong to the present bases

    def move(self, core: Tensor, parts: Iterable[Equations], sweep: Sweep, stride: Stride) -> Move:
        rows, failures, start = _chain.as_rows(core).clone(), [], 0
        variance = self.magnitude / math.sqrt(rows.shape[1])
        prior = SlicePrior.draw(rows, variance, self.is_ordered, sweep.generator)
        # Slices of an ordered mode depend on their neighbours.
        turns = [slice(0, None, 2), slice(1, None, 2)] * _NEIGHBOUR_ROUNDS
        for likelihood, rhs, _ in parts:
            part, start = slice(start, start + len(rhs)), start + len(rhs)
            gram = formed(likelihood).add_(prior.precisions(part, len(rows)).to(rhs.dtype))
            factor, failed = factorised(gram, damping_of(gram, stride)[0])
            for which in [slice(None)] if prior.lag is None else turns:
                old = rows[part][which].to(rhs.dtype)
                pull = rhs[which] + prior.pulls(rows, part)[which].to(rhs.dtype)
                change = self._change(factor[which], pull - times(gram[which], old), sweep)
                rows[part][which] = torch.where(failed[which, None], old, old + change)
            failures.append(failed.sum())
        return Move(_chain.from_rows(rows, len(core)), torch.stack(failures).sum())

    def _change(self, factor: Tensor, gradient: Tensor, sweep: Sweep) -> Tensor:
        half = _lapack.solve_triangular(factor, gradient[..., None], upper=False)
        if self.is_drawing:
            normal = _random.normal(half.shape, half.dtype, sweep.generator)
            half = _RELAXATION * half + math.sqrt(_RELAXATION * (2 - _RELAXATION)) * normal
        return _lapack.solve_triangular(factor.mH, half, upper=True)[..., 0]
