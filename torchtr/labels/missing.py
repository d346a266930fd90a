"""Which cells of a dataset were missing, in space that grows with their outline.

Modes along which nothing changes are left out, so a land mask is held once for all time steps.
Along other modes each slice may be replaced by its difference from the one before, which leaves
the edges of a region. The cells that are still marked are listed by the gaps between them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchtr import _memory
from torchtr._boxes import Box, box_shape, boxes, collapsed, narrowed, unpacked, whole

_BLOCK_CELLS = 2**20


@dataclass(frozen=True, eq=False)
class MissingCells:
    shape: tuple[int, ...]
    """The data's, but 1 along the modes where nothing changes."""
    gaps: np.ndarray
    """Between the row-major positions of the marked cells, the first being counted from 0."""
    differenced: tuple[int, ...] = ()
    """The modes along which each slice was replaced by its difference from the one before."""
    marks_observed: bool = False
    """Whether the observed cells were marked in place of the missing ones, being fewer."""

    @classmethod
    def from_array(cls, missing: np.ndarray) -> MissingCells | None:
        """From a boolean array that is True where a cell is missing; None if none is."""
        missing = collapsed(missing)
        return cls.from_blocks(missing.shape, missing.__getitem__)

    @classmethod
    def from_blocks(
        cls, shape: Sequence[int], read: Callable[[Box], np.ndarray]
    ) -> MissingCells | None:
        """The same for an array that is read a box at a time, and so need not fit in memory."""
        sizes, cells = box_shape(shape, _BLOCK_CELLS), math.prod(shape)

        def marks(flipped: bool, modes: Sequence[int]) -> Iterator[np.ndarray]:
            for box in boxes(shape, sizes):
                # A difference needs the slice before the box too, if there is one.
                wider = tuple(
                    slice(max(part.start - 1, 0), part.stop) if mode in modes else part
                    for mode, part in enumerate(box)
                )
                block = read(wider) ^ flipped
                for mode in modes:
                    if box[mode].start:
                        block = np.diff(block, axis=mode)
                    else:
                        block = np.diff(block, axis=mode, prepend=False)
                yield block

        if not (count := sum(map(np.count_nonzero, marks(False, ())))):
            return None
        flipped, count = bool(2 * count > cells), min(count, cells - count)
        modes: list[int] = []
        for mode in (n for n, size in enumerate(shape) if size > 1):
            if (fewer := sum(map(np.count_nonzero, marks(flipped, [*modes, mode])))) < count:
                count = fewer
                modes.append(mode)
        gaps, start, last = [], 0, 0
        for block in marks(flipped, modes):
            positions = start + np.flatnonzero(block)
            gaps.append(_gaps(positions - last))
            start, last = start + block.size, positions[-1] if len(positions) else last
        return cls(tuple(shape), np.concatenate(gaps), tuple(modes), flipped)

    @classmethod
    def all_but(cls, observed: Sequence[np.ndarray], shape: Sequence[int]) -> MissingCells | None:
        """From the N × K indices of the observed cells. None too if int64 cannot number them."""
        if math.prod(shape) >= 2**63:
            return None
        positions = np.sort(_positions(observed, shape))
        positions = positions[np.diff(positions, prepend=-1) > 0]
        is_complete = len(positions) == math.prod(shape)
        return None if is_complete else cls(tuple(shape), _gaps(positions), marks_observed=True)

    def array(self) -> np.ndarray:
        """A boolean array that broadcasts to the data, and is True where a cell is missing."""
        _require(math.prod(self.shape))
        return self._unpacked(whole(self.shape))

    def within(self, box: Box) -> np.ndarray:
        """The same for a box of the data."""
        box = narrowed(box, self.shape)
        if not self._is_list:
            return self._unpacked(box)
        wanted = _positions(np.ogrid[box], self.shape)
        found = np.searchsorted(self._marked, wanted)
        return self._marked.take(found, mode="clip") != wanted

    def throughout(self, modes: Sequence[int]) -> MissingCells | None:
        """The cells that are missing all along these modes, which get size 1."""
        if not self._is_list:
            return self.from_array(np.asarray(self.array().all(tuple(modes), keepdims=True)))
        cells = np.unravel_index(self._marked, self.shape)
        shape = [1 if mode in modes else size for mode, size in enumerate(self.shape)]
        return self.all_but([i % size for i, size in zip(cells, shape, strict=True)], shape)

    def of_modes(self, modes: Sequence[int]) -> MissingCells:
        """With these modes in this order. The others must have size 1."""
        cells = np.unravel_index(self._marked, self.shape)
        shape = tuple(self.shape[mode] for mode in modes)
        positions = np.sort(_positions([cells[mode] for mode in modes], shape))
        differenced = tuple(n for n, mode in enumerate(modes) if mode in self.differenced)
        return MissingCells(shape, _gaps(positions), differenced, self.marks_observed)

    def union(self, other: MissingCells) -> MissingCells | None:
        if self._is_list and other._is_list and self.shape == other.shape:
            both = np.intersect1d(self._marked, other._marked)
            return MissingCells(self.shape, _gaps(both), marks_observed=True)
        return self if other is self else self.from_array(self.array() | other.array())

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @property
    def _is_list(self) -> bool:
        """Whether it lists the observed cells, as for sparse data, which may be vast."""
        return self.marks_observed and not self.differenced and len(self.gaps) > 0

    @functools.cached_property
    def _marked(self) -> np.ndarray:
        return np.cumsum(self.gaps, dtype=np.int64)

    def _unpacked(self, box: Box) -> np.ndarray:
        return np.ascontiguousarray(unpacked(self._bits, box))

    @functools.cached_property
    def _bits(self) -> np.ndarray:
        """The missing cells, eight to a byte along the last mode."""
        *leading, length = self.shape
        shape, last = (math.prod(leading), -(-length // 8)), 0
        _require(math.prod(shape))
        bits = np.zeros(shape, np.uint8)
        for start in range(0, len(self.gaps), _BLOCK_CELLS):
            marked = last + np.cumsum(self.gaps[start : start + _BLOCK_CELLS], dtype=np.int64)
            (rows, columns), last = np.divmod(marked, length), marked[-1]
            np.bitwise_or.at(bits, (rows, columns >> 3), (128 >> (columns & 7)).astype(np.uint8))
        if len(leading) in self.differenced:
            for part in np.array_split(bits, min(len(bits), 1 + bits.size // _BLOCK_CELLS)):
                part[:] = np.packbits(np.bitwise_xor.accumulate(np.unpackbits(part, 1), 1), 1)
        bits = bits.reshape(*leading, -1)
        for mode in (mode for mode in self.differenced if mode < len(leading)):
            np.bitwise_xor.accumulate(bits, axis=mode, out=bits)
        return np.invert(bits, out=bits) if self.marks_observed else bits


def _positions(cells: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    positions = np.zeros((), np.int64)
    for index, size in zip(cells, shape, strict=True):
        positions = positions * size + index
    return positions


def _gaps(positions: np.ndarray) -> np.ndarray:
    gaps = np.diff(positions, prepend=0)
    return gaps.astype(np.min_scalar_type(gaps.max(initial=0)))


def _require(size: int) -> None:
    _memory.require(size, "cpu", "the mask of the missing cells", "pass fill=True")
