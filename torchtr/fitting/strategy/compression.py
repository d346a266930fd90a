"""Tucker compression: shrinking the modes as far as the error of the fit allows."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Sequence

import torch

from torchtr import _chain
from torchtr.fitting.spectra import resolution, signal_rank
from torchtr.sketches.exact import ExactProblem
from torchtr.sketches.subspaces import leading_subspaces
from torchtr.sketches.tucker import CompressedProblem
from torchtr.sources.base import Source
from torchtr.sources.kernels.probe import shrink_evenly
from torchtr.sources.storages.dense import DenseSource

# A ring is about as accurate as a Tucker model of its own size. So what a core this many times
# larger loses is a small part of the ring's error, and one exact sweep wins most of it back.
SLACK = 3.5
_TAILS = [3e-3 / 1.2**step for step in range(120)]  # shares of the energy, down to 1e-12
_SPARE = 2  # directions more than are needed, so that a drop in the spectrum can still be seen
_EQUATIONS_PER_UNKNOWN = 4


class Compression:
    """The leading directions of every mode, from which Tucker cores of any size can be cut."""

    def __init__(self, source: Source, most: Sequence[int], generator: torch.Generator) -> None:
        self._source = source
        counts = shrink_evenly(list(most), source.profile.largest_core)
        self._subspaces = [found for found in leading_subspaces(source, counts, generator) if found]
        self.shares = [subspace.shares for subspace in self._subspaces]
        self._kept = [list(itertools.accumulate(shares)) for shares in self.shares]
        self._largest: CompressedProblem | None = None

    def sizes_for(self, tail: float, least: Sequence[int] = ()) -> tuple[int, ...]:
        """Sizes at which each mode loses at most the share `tail` of the energy, if it can."""
        return tuple(
            min(len(kept), max(1 + bisect.bisect_left(kept, 1 - tail) + _SPARE, floor))
            for kept, floor in zip(self._kept, least or [0] * len(self._kept), strict=True)
        )

    def tail_for(self, entries: Callable[[Sequence[int]], float]) -> float:
        """The largest tail at which a core has the `entries` that are wanted of its sizes."""

        def is_enough(tail: float) -> bool:
            sizes = self.sizes_for(tail)
            return math.prod(sizes) >= entries(sizes)

        return next(filter(is_enough, _TAILS), 0.0)

    def sizes_for_ring(self, ranks: Sequence[int]) -> tuple[int, ...]:
        """Sizes for a ring of these ranks. They leave each core's equations well overdetermined,
        and keep a mode's every direction if its spectrum ends as that ring's would."""
        shape, counts = self._source.shape, _chain.unknowns(ranks)
        solvable = math.ceil((_EQUATIONS_PER_UNKNOWN * max(counts)) ** (1 / (len(shape) - 1)))
        resolved = resolution(self._source.dtype, wide=False)
        least = [
            max(solvable, (count + _SPARE) * (signal_rank(shares, resolved) == count))
            for shares, count in zip(self.shares, counts, strict=True)
        ]
        tail = self.tail_for(lambda sizes: SLACK * _chain.count_parameters(sizes, ranks))
        return self.sizes_for(tail, least)

    def problem(self, sizes: Sequence[int]) -> ExactProblem:
        source = self._source
        if source.profile.is_resident:
            if tuple(sizes) == source.shape:
                return ExactProblem(source)
            bases = [b if b.shape[1] < len(b) else None for b in self._bases(sizes)]
            return CompressedProblem.of(source, bases)
        # A pass is dear, so one core is made as large as could be wanted, and cut down.
        if self._largest is None:
            self._largest = CompressedProblem.of(source, self._bases(source.shape))
        corner = self._largest.source.dense("a Tucker core")[tuple(map(slice, sizes))]
        core = DenseSource.derived(source, corner)
        return CompressedProblem(core, self._bases(sizes), source.energy)

    def _bases(self, sizes: Sequence[int]) -> list[torch.Tensor]:
        pairs = zip(self._subspaces, sizes, strict=True)
        return [subspace.basis[:, :size] for subspace, size in pairs]
