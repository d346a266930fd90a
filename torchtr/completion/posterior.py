"""A Gibbs sampler as a `Problem`: the ALS loop solves its equations, and the solutions are draws.

Given everything else, a slice is Gaussian with precision G + Λ, where G is the Gram matrix of its
observed cells weighted by their precisions, and Λ is the prior's. Adding noise of that covariance
to the right-hand side turns the solution from the mean into a draw.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _lapack, _random
from torchtr._chain import Cores
from torchtr._linalg import energy
from torchtr.completion.noise import Noise
from torchtr.completion.priors import SlicePrior
from torchtr.sketches.problem import Problem
from torchtr.sources.equations import Equations, Sweep
from torchtr.sources.storages.masked import ObservedCells

_RELAXATION = 1.8  # overshooting the conditional mean (Adler, 1981) makes the chain mix faster
_NEIGHBOUR_ROUNDS = 3  # of drawing even slices given odd and odd given even, to cross a gap


class Model(NamedTuple):
    ordered: tuple[int, ...] = ()
    """The modes whose slices depend on their neighbours."""
    is_robust: bool = True
    """Whether cells are weighted by the noise model. If the residual is mostly structure that the
    ring lacks the rank for, equal weights give the lower squared error."""


class Posterior(Problem):
    def __init__(
        self, data: ObservedCells, start: Cores, model: Model, noise: Noise | None
    ) -> None:
        super().__init__(data)
        self.is_drawing = True
        """If not, each update is the conditional mean."""
        self._observed, self.model = data, model
        self._residuals = data.residuals(start)
        self.noise = noise or Noise.even(self._residuals, data.shape)
        self._precisions = torch.ones_like(self._residuals.real)

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterator[Equations]:
        data, generator = self._observed, sweep.generator
        if mode == 0:
            self.noise, self._precisions = self.noise.after(
                self._residuals, data.cells, data.counts, generator
            )
            if not self.model.is_robust:
                common = Noise.even(self._residuals, data.shape).at(data.cells[:, :1])
                self._precisions = common.reciprocal().expand(data.entries)
        rows = _chain.as_rows(cores[mode]).clone()
        # What each entry of a core would have, if all shared the data's magnitude evenly.
        variance = (data.energy / data.entries) ** (1 / data.order) / math.sqrt(rows.shape[1])
        prior = SlicePrior.draw(rows, variance, mode in self.model.ordered, generator)
        start = 0
        for gram, rhs, _ in data.equations(cores, mode, sweep, self._precisions):
            part, start = slice(start, start + len(rhs)), start + len(rhs)
            gram += prior.precisions(part, len(rows)).to(gram.dtype)
            yield Equations(gram, self._drawn_rhs(gram, rhs, rows, part, prior, generator))

    def residual_energy(self, cores: Cores) -> Tensor:
        self._residuals = self._observed.residuals(cores)
        return energy(self._residuals)

    def _drawn_rhs(
        self,
        gram: Tensor,
        rhs: Tensor,
        rows: Tensor,
        part: slice,
        prior: SlicePrior,
        generator: torch.Generator,
    ) -> Tensor:
        """Slices of an ordered mode depend on their neighbours, so `rows` are drawn too."""
        factor, failed = _lapack.cholesky_ex(gram)
        is_sound = (failed == 0)[:, None]

        def drawn(which: slice) -> Tensor:
            total = rhs[which] + prior.pulls(rows, part)[which].to(rhs.dtype)
            if not self.is_drawing:
                return total
            held = (gram[which] @ rows[part][which, :, None].to(gram.dtype))[..., 0]
            total = torch.lerp(held, total, _RELAXATION)
            normal = _random.normal((*total.shape, 1), total.dtype, generator)
            normal *= math.sqrt(_RELAXATION * (2 - _RELAXATION))
            return total + torch.where(is_sound[which], (factor[which] @ normal)[..., 0], 0)

        if prior.lag is None:
            return drawn(slice(None))
        final = torch.empty_like(rhs)
        for which in (slice(0, None, 2), slice(1, None, 2)) * _NEIGHBOUR_ROUNDS:
            final[which] = drawn(which)
            half = _lapack.solve_triangular(factor[which], final[which, :, None], upper=False)
            solved = _lapack.solve_triangular(factor[which].mH, half, upper=True)[..., 0]
            rows[part][which] = torch.where(
                is_sound[which], solved.to(rows.dtype), rows[part][which]
            )
        return final
