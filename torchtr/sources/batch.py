"""Dense tensors of one shape, each with a ring of its own, in the same batched kernels.

The equations are those of `dense.py`: Gram matrices from transfer matrices, and right-hand sides
from a tree of environments. Every tensor here has a leading axis for the members of the batch, and
nothing is written in place, so that autograd can follow.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import row_energies, widen
from torchtr.sources.base import Fittable, Source
from torchtr.sources.contraction import Arc, EnvironmentTree
from torchtr.sources.equations import Equations, Sweep, rows_of


class DenseBatch(Fittable):
    """`shape` is that of one member, and `energy` is an array with an entry for each."""

    def __init__(self, members: Tensor, energies: Any = None) -> None:
        super().__init__(members.shape[1:], members.dtype, members.device)
        self._members, self._energies = members, energies
        if energies is None:
            self._energies = _energies(members.detach().flatten(1)).cpu().double().numpy()
        self._cut, self._tree = _chain.balanced_split(self.shape), _BatchTree()

    @classmethod
    def repeating(cls, source: Source, count: int) -> DenseBatch:
        """The same tensor so many times, without a copy."""
        members = source.dense("a batch of starts").expand(count, *source.shape)
        return cls(members, np.full(count, source.energy))

    @property
    def energy(self) -> Any:
        return self._energies

    def subset(self, places: np.ndarray, index: Tensor) -> DenseBatch:
        """Some members, given by their places on the host and on the device."""
        members = self._members
        kept = members.index_select(0, index) if members.stride(0) else members[: len(places)]
        return DenseBatch(kept, self._energies[places])

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterable[Equations]:
        if mode == 0:  # so that a sweep can be repeated, for its gradient
            self._tree.clear()
            # In double precision throughout, a batch needs no refinement.
            self._cores: _chain.PerCore[Tensor] = _chain.PerCore()
            self._transfers = {sweep.wide: _chain.PerCore[Tensor]()}
        if sweep.wide:
            cores = [self._cores.get(cores, n, lambda _, c: widen(c)) for n in range(self.order)]
        transfers = self._transfers[sweep.wide].others(cores, mode, lambda _, c: _transfer(c))
        count, a, _, b = cores[mode].shape
        product = functools.reduce(torch.bmm, transfers).view(count, b, b, a, a)
        gram = product.permute(0, 3, 1, 4, 2).reshape(count, a * b, a * b)
        span = Arc(0, self._cut) if mode < self._cut else Arc(self._cut, self.order - self._cut)
        return [Equations(gram, rows_of(self._tree.descend(cores, mode, span, self._environment)))]

    def residual_energy(self, cores: Cores) -> Tensor:
        with torch.no_grad():
            head, tail = _halves(cores, self._cut)
            return _energies(torch.baddbmm(self._matrices, head, tail, alpha=-1).flatten(1))

    @property
    def _matrices(self) -> Tensor:
        return self._members.reshape(len(self._members), math.prod(self.shape[: self._cut]), -1)

    def _environment(self, cores: Cores, span: Arc) -> Tensor:
        chain = _merge(cores[: self._cut] if span.start else cores[self._cut :]).conj()
        matrices = self._matrices.to(chain.dtype)
        product = torch.bmm(matrices.mT if span.start else matrices, _design(chain))
        env = product.unflatten(2, (chain.shape[3], -1)).transpose(1, 2)
        return env.contiguous() if span.length > 1 else env


class _BatchTree(EnvironmentTree):
    @staticmethod
    def keep_head(env: Tensor, tail: Cores) -> Tensor:
        chain = _merge(tail).flatten(2)
        product = torch.bmm(env.reshape(len(env), -1, chain.shape[2]), chain.mH)
        return product.unflatten(1, (env.shape[1], -1))

    @staticmethod
    def keep_tail(env: Tensor, head: Cores) -> Tensor:
        chain = _merge(head).flatten(1, 2)
        product = torch.bmm(chain.mH, env.reshape(len(env), chain.shape[1], -1))
        return product.unflatten(2, (-1, env.shape[3]))


def to_dense(cores: Cores) -> Tensor:
    """The tensor of each member's ring."""
    shape = tuple(core.shape[2] for core in cores)
    return torch.bmm(*_halves(cores, _chain.balanced_split(shape))).view(len(cores[0]), *shape)


def sweep_entries(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """About how many entries the intermediates of a sweep have, for one member."""
    cut, cells = _chain.balanced_split(shape), math.prod(shape)
    longer = max(math.prod(shape[:cut]), math.prod(shape[cut:]))
    solves = sum(count * count for count in _chain.unknowns(ranks))
    return cells + 2 * longer * max(ranks) ** 2 + 2 * solves


def _halves(cores: Cores, cut: int) -> tuple[Tensor, Tensor]:
    return rows_of(_merge(cores[:cut])), _design(_merge(cores[cut:])).mT


def _merge(cores: Cores) -> Tensor:
    def join(left: Tensor, right: Tensor) -> Tensor:
        product = torch.bmm(left.flatten(1, 2), right.flatten(2))
        return product.view(*left.shape[:2], left.shape[2] * right.shape[2], right.shape[3])

    return functools.reduce(join, cores)


def _design(chain: Tensor) -> Tensor:
    """A row for each slice of a chain, to pair with the rows of the rest of the ring."""
    return chain.permute(0, 3, 1, 2).flatten(1, 2).mT


def _transfer(core: Tensor) -> Tensor:
    (count, a, _, b), rows = core.shape, rows_of(core)
    return (
        torch.bmm(rows.mH, rows).view(count, a, b, a, b).transpose(2, 3).reshape(count, a * a, -1)
    )


def _energies(rows: Tensor) -> Tensor:
    """A long sum in single precision would lose digits."""
    return row_energies(widen(rows) if rows.shape[1] > 2**14 else rows)
