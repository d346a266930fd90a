"""What a stream fits: a ring that stands for the past, and after it the slices that are new.

Here the mode that grows comes first. The past is never formed: its share of each equation is a
product of transfer matrices.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import real_dot
from torchtr.sources.base import Data, Source
from torchtr.sources.equations import Equations, Sweep, formed, times
from torchtr.sources.gaps.grams import mixed_grams
from torchtr.sources.kernels.ring_products import RingProducts


class Past:
    """A ring as data. `weights` say how much each cell of a slice counts, if they differ."""

    def __init__(self, cores: Cores, weights: Tensor | None) -> None:
        self.cores, self.weights, self.length = cores, weights, cores[0].shape[1]
        self._products = RingProducts(cores)

    @functools.cached_property
    def energy(self) -> Tensor:
        return real_dot(_chain.as_rows(self.cores[0]), self.rhs(self.cores, 0))

    def rhs(self, cores: Cores, mode: int) -> Tensor:
        """A row for each slice."""
        if self.weights is None:
            return _chain.as_rows(self._products.rhs(cores, mode))
        rows = _chain.as_rows(self.cores[mode])
        mixed = mixed_grams(self.weights, cores, self.cores, mode)
        return torch.cat([times(grams, rows[part]) for part, grams in mixed])

    def grams(self, cores: Cores, mode: int) -> Tensor:
        """One matrix for all slices, or one for each."""
        if self.weights is None:
            return _chain.gram_of([_chain.transfer(core) for core in _chain.others(cores, mode)])
        return torch.cat([grams for _, grams in mixed_grams(self.weights, cores, cores, mode)])

    def residual_energy(self, cores: Cores) -> Tensor:
        rows = _chain.as_rows(cores[0])
        surplus = 2 * self.rhs(cores, 0) - times(self.grams(cores, 0), rows)
        return (self.energy - real_dot(rows, surplus)).abs()


class JoinedData(Data):
    storage = "dense"

    def __init__(self, past: Past, new: Data | None) -> None:
        like, shape = past.cores[0], list(_chain.shape_of(past.cores))
        shape[0] += new.shape[0] if new else 0
        super().__init__(shape, like.dtype, like.device, new.memory_limit if new else 0)
        self._past, self._new = past, new
        self._energy = float(past.energy) + (new.energy if new else 0)
        self._halves: _chain.PerCore[list[Tensor]] = _chain.PerCore()

    @property
    def energy(self) -> float:
        return self._energy

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterator[Equations]:
        (earlier, later), past, new = self._parted(cores), self._past, self._new
        sweep, rhs = Sweep(sweep.seed, sweep.device), past.rhs(earlier, mode)
        if past.weights is None and not (new and new.profile.has_gaps):
            if new:
                share = _chain.as_rows(new.as_source("a shared Gram matrix").rhs(later, mode))
                rhs = rhs + share if mode else torch.cat([rhs, share])
            yield Equations(self.complete_gram(cores, mode, wide=True), rhs)
            return
        grams, start = past.grams(earlier, mode), 0
        if not (mode and new):
            yield Equations(grams, rhs)
        for gram, share, _ in new.equations(later, mode, sweep) if new else ():
            part, start = slice(start, start + len(share)), start + len(share)
            if mode:
                gram, share = (
                    formed(gram) + grams[part if grams.ndim > 2 else ...],
                    rhs[part] + share,
                )
            yield Equations(gram, share)

    def residual_energy(self, cores: Cores) -> Tensor:
        earlier, later = self._parted(cores)
        total = self._past.residual_energy(earlier)
        return total + self._new.residual_energy(later) if self._new else total

    def residual_rhs(self, cores: Cores, mode: int) -> Tensor:
        raise NotImplementedError("a stream has no gradient")

    def fingerprint(self) -> str:
        raise NotImplementedError("a stream has no checkpoint")

    def as_source(self, purpose: str) -> Source:
        raise ValueError(f"{purpose} needs the cells of a tensor, and a stream has kept none")

    def _parted(self, cores: Cores) -> tuple[list[Tensor], list[Tensor]]:
        def halves(_: int, core: Tensor) -> list[Tensor]:
            return [half.contiguous() for half in core.tensor_split([self._past.length], 1)]

        earlier, later = self._halves.get(cores, 0, halves)
        return [earlier, *cores[1:]], [later, *cores[1:]]
