"""What each storage can do and what a pass over it costs. None of this reads the data.

Work is counted in multiply-adds at the rate of a large matrix product.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from torchtr import _chain
from torchtr.sources import contraction
from torchtr.sources.masked_grams import contraction_work

# Measured on a CPU, as the multiply-adds that take as long as...
_READ_COST = 150  # ...streaming one entry from disk,
_SLICE_COST = 20  # ...fetching one number of a slice for a nonzero,
_ROW_COST = 100  # ...forming one number of an observed entry's row of the subchain,
_SCAN_COST = 1400  # ...looking whether one cell is to be listed,
_MATRIX_COST = 400  # ...and moving one number of a slice's own Gram matrix to its solve.

_COPIES = 4  # so many copies of an intermediate are alive at once
_LEAST_SHRINKAGE = 8  # a Tucker core of data that is not in memory is at least this much smaller


@dataclass(frozen=True)
class Profile:
    """The profile of a dense tensor in memory. Other storages say how they differ."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    entries: int
    """The entries that a pass visits."""
    room: int
    """The entries that one large intermediate may have."""

    is_resident: ClassVar[bool] = True
    """Whether the whole tensor, and so any fibre of it, can be had at no cost."""
    visits_every_cell: ClassVar[bool] = True
    """Whether a pass costs as much as the tensor is large, so that shrinking the modes saves."""
    has_gaps: ClassVar[bool] = False
    """Whether some cells are unknown."""
    has_implicit_zeros: ClassVar[bool] = False
    """Whether the cells that a pass does not visit are zeros."""
    can_be_thinned: ClassVar[bool] = False
    """Whether a sample of each mode's slices can be had, and is of use."""

    @property
    def is_mostly_zeros(self) -> bool:
        """As far as the storage shows."""
        return self.has_implicit_zeros and 2 * self.entries < math.prod(self.shape)

    @property
    def can_be_copied(self) -> bool:
        """Whether the whole tensor is at hand, with room for the few copies that an SVD makes."""
        return self.is_resident and self.entries <= 2 * self.room

    @property
    def mixable_modes(self) -> tuple[int, ...]:
        """Those that can be compressed at the cost of a pass, since no gap varies along them."""
        return tuple(range(len(self.shape))) if self.visits_every_cell else ()

    def resized(self, shape: Sequence[int]) -> Profile:
        """Of a core or a sample of this data, in memory."""
        return Profile(tuple(shape), self.dtype, self.device, math.prod(shape), self.room)

    @property
    def is_streamed(self) -> bool:
        return self.reading_work > 0

    @property
    def known_cells(self) -> int:
        return self.entries if self.has_gaps else math.prod(self.shape)

    @property
    def reading_work(self) -> int:
        """The work of bringing the data to the device for one pass."""
        return 0

    @property
    def largest_core(self) -> int:
        """The most entries that a Tucker core of the data may have."""
        if self.is_resident:
            return self.entries
        return max(1, min(2 * self.room, self.entries // _LEAST_SHRINKAGE))

    def sweep_work(self, ranks: Sequence[int]) -> float:
        """The work of an exact sweep's passes."""
        shape, ranks = self.shape, tuple(ranks)
        arcs = set(contraction.schedule(shape, ranks, self.room, False))
        return sum(contraction.arc_cost(shape, ranks, span) + self.reading_work for span in arcs)

    def sweep_entries(self, ranks: Sequence[int]) -> int:
        """The entries of the intermediates of those passes."""
        arcs = contraction.schedule(self.shape, tuple(ranks), self.room, False)
        return max(contraction.arc_entries(self.shape, tuple(ranks), span) for span in arcs)

    def sketch_entries(self, cells: int) -> int:
        """The entries that it takes to hold sketches of the data with so many cells in all."""
        return cells


class StreamedProfile(Profile):
    is_resident = False

    @property
    def reading_work(self) -> int:
        return _READ_COST * self.entries

    def sweep_entries(self, ranks: Sequence[int]) -> int:
        return (_COPIES - 1) * self.room


class _ListedProfile(Profile):
    is_resident = visits_every_cell = False

    def sweep_entries(self, ranks: Sequence[int]) -> int:
        return _COPIES * min(self.entries * max(_chain.unknowns(ranks)), self.room)


class SparseProfile(_ListedProfile):
    has_implicit_zeros = True

    def sweep_work(self, ranks: Sequence[int]) -> float:
        order, widest = len(self.shape), max(_chain.unknowns(ranks))
        return order * self.entries * widest * (_SLICE_COST + order * max(ranks))

    def sketch_entries(self, cells: int) -> int:
        return min(cells, _COPIES * len(self.shape) ** 2 * self.entries)


class MaskedProfile(_ListedProfile):
    has_gaps = True

    def sweep_work(self, ranks: Sequence[int]) -> float:
        return sum(
            self._listing_work(count) + size * count**3
            for size, count in zip(self.shape, _chain.unknowns(ranks), strict=True)
        )

    def _listing_work(self, unknowns: int) -> float:
        listed = min(self.entries, math.prod(self.shape) - self.entries)
        return 2 * listed * unknowns * (unknowns + _ROW_COST)


@dataclass(frozen=True)
class GappedProfile(MaskedProfile):
    zeroed: Profile
    """Of the data with zeros in its gaps."""
    mask_shape: tuple[int, ...]
    can_be_thinned = True

    @property
    def mixable_modes(self) -> tuple[int, ...]:
        pairs = enumerate(zip(self.mask_shape, self.shape, strict=True))
        return tuple(mode for mode, (own, size) in pairs if own < size)

    def resized(self, shape: Sequence[int]) -> Profile:
        zeroed = self.zeroed.resized(shape)
        entries = self.entries * zeroed.entries // self.zeroed.entries
        mask_shape = tuple(map(min, self.mask_shape, shape))
        return replace(
            self, shape=zeroed.shape, entries=entries, zeroed=zeroed, mask_shape=mask_shape
        )

    @property
    def is_streamed(self) -> bool:
        return self.zeroed.is_streamed

    @property
    def largest_core(self) -> int:
        return self.zeroed.largest_core

    def sweep_work(self, ranks: Sequence[int]) -> float:
        pairs = enumerate(zip(self.mask_shape, _chain.unknowns(ranks), strict=True))
        return self.zeroed.sweep_work(ranks) + sum(
            min(self._gram_works(ranks, mode)) + size * count**2 * (count + _MATRIX_COST)
            for mode, (size, count) in pairs
        )

    def lists_cells(self, ranks: Sequence[int], mode: int) -> bool:
        """Whether that gives a core's Gram matrices for less than contracting the mask would."""
        listing, contracting = self._gram_works(ranks, mode)
        return listing < contracting

    def _gram_works(self, ranks: Sequence[int], mode: int) -> tuple[float, float]:
        cells, contracting = math.prod(self.shape), contraction_work(self.mask_shape, ranks, mode)
        listing = self._listing_work(_chain.unknowns(ranks)[mode]) + _SCAN_COST * cells
        return listing if self.mask_shape == self.shape else math.inf, contracting

    def sweep_entries(self, ranks: Sequence[int]) -> int:
        return self.zeroed.sweep_entries(ranks)


PROFILES: dict[str, type[Profile]] = {
    "dense": Profile,
    "streamed": StreamedProfile,
    "sparse": SparseProfile,
    "masked": MaskedProfile,
}


def room_within(memory_limit: int, dtype: torch.dtype) -> int:
    """The entries that one large intermediate may have: several, with copies, must fit."""
    return max(1, memory_limit // (2 * _COPIES * dtype.itemsize))
