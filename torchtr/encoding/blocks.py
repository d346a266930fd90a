"""The data that is to be encoded, as the encoder reads it: in double precision, on the host."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch

from torchtr import _limits, _memory
from torchtr._boxes import Box
from torchtr.encoding.cells import DTYPES, LARGEST_BLOCK, MOST_MODES
from torchtr.labels.description import dtype_name
from torchtr.sources.blocks import BlockReader
from torchtr.sources.inputs import Given
from torchtr.sources.opening import Outline, Placement, outline

Doubles = tuple[np.ndarray, np.ndarray | None]
"""A copy of the values, with 0 in the missing cells; and those cells, if there are any."""

_BOX_BYTES = 192  # bytes that the work on a box takes for each number, in its several copies
_LEAST_BOX, _LARGEST_BOX = 2**12, 2**22  # numbers: fewer are all overhead, and more no faster
_ROUNDING_BYTES = 128  # for each number of a Tucker core that is rounded and coded
_SMALL_CORE = 2**20  # numbers: such a core must fit the limit, but the work on it need not
_LARGEST_CORE = 2**25  # numbers, which take several seconds to round and to decode
_HELD_SHARE = 8  # data on disk is read only once if the memory limit is so many times its size
_MOST_SPARSE_CELLS = 2**32  # every cell is visited, which for so many takes several minutes


class Blocks:
    """The data as NumPy doubles, a box at a time, and the sizes that the memory limit allows."""

    def __init__(self, given: Given, placement: Placement) -> None:
        array = given.whole("encoded")
        found = outline(array, placement)
        _check_encodable(found)
        self.given, self.dtype = given, dtype_name(array.dtype)
        self.shape, self.device, self.memory_limit = found.shape, found.device, found.memory_limit
        self.cells, self.is_complex = math.prod(self.shape), found.dtype.is_complex
        self.parts = 2 if self.is_complex else 1
        """The real numbers in a cell."""
        self.passes = 0
        self._reader = reader = BlockReader(array, given.mask)
        size = self.cells * array.dtype.itemsize
        if reader.is_on_disk and _HELD_SHARE * size <= self.memory_limit:
            reader.hold()
        self.is_streamed, self.is_fortran = reader.is_on_disk, reader.is_fortran
        numbers = min(_LARGEST_BOX, max(_LEAST_BOX, self.memory_limit // _BOX_BYTES))
        self.room = numbers // self.parts
        self.sides = self.box_of(self.room)

    def box_of(self, cells: int) -> tuple[int, ...]:
        """The sides of a box that is quick to read."""
        return self._reader.box_shape(cells)

    @property
    def block_room(self) -> int:
        """The cells of a block of the residual. As with a small core, the work on it need not fit
        the limit: each block's code is learnt afresh, so small ones cost many bytes."""
        return max(1, min(LARGEST_BLOCK, self.core_room()))

    def core_room(self, bytes_each: int = _ROUNDING_BYTES) -> int:
        """The cells of a Tucker core, if work on it takes so much of the limit for each number."""
        small = min(_SMALL_CORE, self.memory_limit // np.dtype(float).itemsize)
        numbers = max(small, self.memory_limit // bytes_each)
        return min(_LARGEST_CORE, numbers) // self.parts

    @property
    def is_cramped(self) -> bool:
        """Whether more memory would allow a larger Tucker core."""
        return self.core_room() < min(self.cells, _LARGEST_CORE // self.parts)

    def boxes(self, sides: tuple[int, ...] | None = None) -> Iterator[Box]:
        """One pass, in the storage's order."""
        self.passes += 1
        return self._reader.boxes(sides or self.sides)

    def read(self, box: Box, *, looks_for_nan: bool = True) -> Doubles:
        stored, observed = self._reader.read(box, hides_nan=looks_for_nan)
        if stored.dtype == torch.bfloat16:  # which NumPy lacks
            stored = stored.float()
        values = np.array(
            stored.numpy(force=True), complex if self.is_complex else float, order="C"
        )
        self._reader.release()
        if observed is None or (is_observed := observed.numpy(force=True)).all():
            return values, None
        missing = np.logical_not(is_observed, order="C")
        np.copyto(values, 0, where=missing)
        return values, missing


def _check_encodable(found: Outline) -> None:
    stored, cells = found.array.dtype, math.prod(found.shape)
    if (dtype := dtype_name(stored)) not in DTYPES:
        raise TypeError(f"data of dtype {dtype} cannot be encoded; convert it to float64")
    if len(found.shape) > MOST_MODES:
        raise ValueError(f"data of order {len(found.shape)} cannot be encoded; merge some modes")
    if found.storage == "sparse" and cells > _MOST_SPARSE_CELLS:
        raise _memory.TooLargeError(
            f"encode visits every cell, and this sparse tensor has {cells:.3g}, over the "
            f"limit of {_MOST_SPARSE_CELLS:.3g}; use decompose, or store its entries"
        )
    _limits.check_cells(found.shape, stored.itemsize, "the data")
