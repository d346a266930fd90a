"""How far a ring's modes can be shrunk before it is fitted.

The Tucker compression itself is in `torchtr.tucker`. Here its sizes are chosen for a ring: large
enough that what the core loses is a small part of the ring's error.
"""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Sequence

import torch

from torchtr import _chain
from torchtr.als.problem import ExactProblem
from torchtr.fitting.spectra import resolution, signal_rank
from torchtr.sketches.tucker import CompressedProblem
from torchtr.sources.base import Data
from torchtr.tucker.hosvd import Bases, hosvd_in_passes, leading
from torchtr.tucker.subspaces import leading_subspaces

# A ring is about as accurate as a Tucker model of its own size. So what a core this many times
# larger loses is a small part of the ring's error, and one exact sweep wins most of it back.
SLACK = 3.5
MOST_DIRECTIONS = 500  # of a mode, while the ranks are not known
_TAILS = [3e-3 / 1.2**step for step in range(120)]  # shares of the energy, down to 1e-12
_SPARE = 2  # directions more than are needed, so that a drop in the spectrum can still be seen
_EQUATIONS_PER_UNKNOWN = 4


class Compression:
    """The leading directions of every mode, from which Tucker cores of any size can be cut."""

    largest: CompressedProblem
    """Of data that is not in memory. A pass is dear, so other cores are cut from this one."""

    def __init__(
        self,
        data: Data,
        most: Sequence[int],
        generator: torch.Generator,
        *,
        in_one_pass: bool = False,
    ) -> None:
        self._data, source = data, data.zero_filled
        counts = {mode: most[mode] for mode in data.mixable_modes}
        if source.profile.is_resident:
            wanted = [counts.get(mode, 0) for mode in range(data.order)]
            found = leading_subspaces(source, wanted, generator)
            subspaces = [subspace for subspace in found if subspace]
            self._bases: Bases = [subspace.basis if subspace else None for subspace in found]
        else:
            by_mode, self._hosvd = hosvd_in_passes(
                source, counts, source.profile.largest_core, generator, in_one_pass=in_one_pass
            )
            subspaces, self._bases = list(by_mode.values()), self._hosvd.bases
            self.largest = CompressedProblem.from_hosvd(data, self._hosvd)
            if in_one_pass:  # the core is no projection, so errors on it are only estimates
                self.largest.discarded, self.largest.least_trusted = self._hosvd.lost, math.inf
        self.shares = [subspace.shares for subspace in subspaces]
        sizes = (basis.shape[1] for basis in self._bases if basis is not None)
        self._kept = [
            list(itertools.accumulate(it[:k])) for it, k in zip(self.shares, sizes, strict=True)
        ]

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
        shape, counts = self._data.shape, _chain.unknowns(ranks)
        solvable = math.ceil((_EQUATIONS_PER_UNKNOWN * max(counts)) ** (1 / (len(shape) - 1)))
        resolved = resolution(self._data.dtype, wide=False)
        least = [
            max(solvable, count + _SPARE) if signal_rank(shares, resolved) == count else solvable
            for shares, count in zip(self.shares, counts, strict=True)
        ]
        tail = self.tail_for(lambda sizes: SLACK * _chain.count_parameters(sizes, ranks))
        return self.sizes_for(tail, least)

    def problem(self, sizes: Sequence[int]) -> ExactProblem:
        """Exact ALS on a core of these sizes."""
        data = self._data
        if data.zero_filled.profile.is_resident:
            if tuple(sizes) == data.shape:
                return ExactProblem(data)
            bases = leading(self._bases, sizes)
            return CompressedProblem.of(
                data, [b if b is not None and b.shape[1] < len(b) else None for b in bases]
            )
        if all(k >= size for k, size in zip(sizes, self._hosvd.core.shape, strict=True)):
            return self.largest
        problem = CompressedProblem.from_hosvd(data, self._hosvd.truncated(sizes))
        problem.least_trusted = max(problem.least_trusted, self.largest.least_trusted)
        return problem
