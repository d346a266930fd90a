"""Fitting one ring to another by ALS. Every sum over cells is a product of transfer matrices."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores, transfer
from torchtr.fitting.als.annealing import Annealing
from torchtr.fitting.als.cholesky import Cholesky
from torchtr.fitting.als.loop import Loop
from torchtr.fitting.als.state import Iterate
from torchtr.fitting.als.stopping import Stopping
from torchtr.ring import norms
from torchtr.ring.algebra import add
from torchtr.sketches.exact import ExactProblem
from torchtr.sources.base import Data, Source, digest
from torchtr.sources.equations import Equations, Sweep, times

_TOL = 1e-3  # the start is a truncation, so it is close


def refined(start: Cores, error: float, target: Cores, sweeps: int) -> Cores:
    """Cores nearer to a `target` of unit norm than `start`, which is at the distance `error`."""
    loop = Loop(ExactProblem(_RingData(target)), [Cholesky()] * len(start), seed=0)
    state = loop.init(Iterate(start, error, error), Annealing())
    for state in loop.run(state, Stopping(_TOL, max_sweeps=sweeps, patience=1)):  # noqa: B007, B020
        pass
    return state.best.cores


class _RingData(Data):
    """It relies on each sweep taking the modes in order."""

    energy = 1.0

    def __init__(self, target: Cores) -> None:
        super().__init__(_chain.shape_of(target), target[0].dtype, target[0].device, 0)
        self._target = target

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterable[Equations]:
        if mode == 0:
            self._own, self._mixed = _Environments(cores, cores), _Environments(cores, self._target)
        else:
            self._own.advance(cores[mode - 1], cores[mode - 1])
            self._mixed.advance(cores[mode - 1], self._target[mode - 1])
        rhs = torch.einsum("abcd,cid->iab", self._mixed.around(mode), self._target[mode])
        return [Equations(self._own.around(mode).flatten(2).flatten(0, 1), rhs.flatten(1))]

    def residual_energy(self, cores: Cores) -> Tensor:
        return norms.norm(add(self._target, [-cores[0], *cores[1:]])).square()

    def residual_rhs(self, cores: Cores, mode: int) -> Tensor:
        *_, equations = (self.equations(cores, n, Sweep(0, self.device)) for n in range(mode + 1))
        ((gram, rhs, _),) = equations
        return _chain.from_rows(rhs - times(gram, _chain.as_rows(cores[mode])), len(cores[mode]))

    def fingerprint(self) -> str:
        return digest(*self._target)

    def as_source(self, purpose: str) -> Source:
        raise ValueError(f"{purpose} needs the cells of a tensor, and not a ring")


class _Environments:
    """For each mode in turn, the inner product of two rings with that mode's cores left out."""

    def __init__(self, left: Cores, right: Cores) -> None:
        self._bonds = [(a.shape[::2], b.shape[::2]) for a, b in zip(left, right, strict=True)]
        closing = len(left[0]) * len(right[0])
        self._before = torch.eye(closing, dtype=left[0].dtype, device=left[0].device)
        transfers = map(transfer, left[:0:-1], right[:0:-1])
        after = itertools.accumulate(transfers, lambda rest, t: t @ rest, initial=self._before)
        self._after = list(after)[::-1]

    def around(self, mode: int) -> Tensor:
        """Indexed by the two bonds of the left ring's core, then by those of the right ring's."""
        (a, b), (c, d) = self._bonds[mode]
        return (self._after[mode] @ self._before).view(b, d, a, c).permute(2, 0, 3, 1)

    def advance(self, left: Tensor, right: Tensor) -> None:
        self._before = self._before @ transfer(left, right)
