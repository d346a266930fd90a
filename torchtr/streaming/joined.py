"""What a stream fits: a ring that stands for the past, and after it the slices that are new.

Here the mode that grows comes first. The past is never formed: its share of each equation is a
product of transfer matrices.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr.sources.base import Data, Source
from torchtr.sources.equations import Equations, Sweep, formed
from torchtr.sources.kernels.chain_gram import ChainGram
from torchtr.sources.kernels.ring_products import RingProducts

_INERTIA = 0.1  # of a new slice's every cell, so that it cannot run wild where it is not observed


class JoinedData(Data):
    """Missing cells are taken to hold what the ring has there, as in the EM algorithm. So the
    ring stays tame in them, which it must if it is to be the past of the next batch."""

    storage = "dense"

    def __init__(self, past: Cores, new: Data | None) -> None:
        self._length, *rest = _chain.shape_of(past)
        shape = (self._length + (new.shape[0] if new else 0), *rest)
        super().__init__(shape, past[0].dtype, past[0].device, new.memory_limit if new else 0)
        self._past, self._new = RingProducts(past), new
        self.has_gaps = bool(new and new.profile.has_gaps)
        self._energy = float(self._past.energy) + (new.energy if new else 0)
        self._halves: _chain.PerCore[list[Tensor]] = _chain.PerCore()

    @property
    def energy(self) -> float:
        return self._energy

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterator[Equations]:
        (earlier, later), new = self.parted(cores), self._new
        gram = self.complete_gram(cores, mode, wide=True)
        rhs = _chain.as_rows(self._past.rhs(earlier, mode))
        if new and self.has_gaps and not mode:
            yield Equations(gram, rhs)
            inertia = _INERTIA * gram.formed()
            for own, residual, _ in new.equations(later, 0, Sweep(0, self.device, refine=True)):
                yield Equations(formed(own) + inertia, residual, of_residual=True)
            return
        if new and self.has_gaps:
            own = ChainGram.of(later, mode, wide=True).times(_chain.as_rows(cores[mode]))
            rhs = rhs + own + _chain.as_rows(new.residual_rhs(later, mode))
        elif new:
            share = _chain.as_rows(new.as_source("a stream").rhs(later, mode))
            rhs = rhs + share if mode else torch.cat([rhs, share])
        yield Equations(gram, rhs)

    def residual_energy(self, cores: Cores) -> Tensor:
        earlier, later = self.parted(cores)
        total = self._past.residual_energy(earlier)
        return total + self._new.residual_energy(later) if self._new else total

    def residual_rhs(self, cores: Cores, mode: int) -> Tensor:
        raise NotImplementedError("a stream has no gradient")

    def fingerprint(self) -> str:
        raise NotImplementedError("a stream has no checkpoint")

    def as_source(self, purpose: str) -> Source:
        raise ValueError(f"{purpose} needs the cells of a tensor, and a stream has kept none")

    def parted(self, cores: Cores) -> tuple[list[Tensor], list[Tensor]]:
        """The ring of the past's slices, and that of the new ones."""

        def halves(_: int, core: Tensor) -> list[Tensor]:
            return [half.contiguous() for half in core.tensor_split([self._length], 1)]

        earlier, later = self._halves.get(cores, 0, halves)
        return [earlier, *cores[1:]], [later, *cores[1:]]
