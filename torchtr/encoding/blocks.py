"""Reading any storage box by box, in double precision."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchtr import _limits, _memory
from torchtr._arrays import as_array
from torchtr.encoding.cells import DTYPES, LARGEST_BLOCK, MOST_MODES
from torchtr.sources.adoption import Given, is_stored
from torchtr.sources.disk_array import layout_of
from torchtr.sources.kernels.boxes import Box, box_shape, boxes, whole
from torchtr.sources.labelled.carriers import dtype_name
from torchtr.sources.missing import as_mask
from torchtr.sources.opening import Placement, outline
from torchtr.sources.sparse_tensor import SparseTensor
from torchtr.sources.storages.streamed import drop_pages

Block = tuple[np.ndarray, np.ndarray | None]
"""A copy of the values, with 0 in the missing cells; and those cells, if there are any."""

_BOX_BYTES = 192  # of the memory limit for each number of a box, which has several copies
_LEAST_BOX, _LARGEST_BOX = 2**12, 2**22  # numbers: fewer are all overhead, and more no faster
_ROUNDING_BYTES = 128  # for each number of a Tucker core that is rounded and coded
_SMALL_CORE = 2**20  # numbers: such a core must fit the limit, but the work on it need not
_LARGEST_CORE = 2**25  # numbers, which take several seconds to round and to decode
_HELD_SHARE = 8  # data on disk is read only once if the memory limit is so many times its size
_MOST_SPARSE_CELLS = 2**32  # every cell is visited, which for so many takes several minutes


class Blocks:
    def __init__(self, given: Given, placement: Placement) -> None:
        self.given, self._array = given, given.whole("encoded")
        found = outline(array := self._array, placement)
        self.shape, self.device, self.memory_limit = found.shape, found.device, found.memory_limit
        self.cells, self.is_complex = math.prod(self.shape), found.dtype.is_complex
        self.dtype = dtype_name(array.dtype)
        self.passes = 0
        self._check()
        has_mask = given.mask is not None and not is_stored(given.mask)
        self._mask = as_mask(given.mask, self.shape) if has_mask else None
        is_held = isinstance(array, Tensor | SparseTensor | np.ndarray)
        self.is_streamed = isinstance(array, np.memmap) or not is_held
        if (
            self.is_streamed
            and _HELD_SHARE * self.cells * array.dtype.itemsize <= found.memory_limit
        ):
            self._array, self.is_streamed = self._stored(whole(self.shape)), False
        self._chunks, order = layout_of(self._array)
        numbers = min(_LARGEST_BOX, max(_LEAST_BOX, self.memory_limit // _BOX_BYTES))
        self.room = numbers // (1 + self.is_complex)
        self.is_fortran = order == "F"
        self.sides = self.box_of(self.room)

    def _check(self) -> None:
        is_sparse = isinstance(self._array, SparseTensor)
        if self.dtype not in DTYPES:
            raise TypeError(f"data of dtype {self.dtype} cannot be encoded; convert it to float64")
        if len(self.shape) > MOST_MODES:
            raise ValueError(f"data of order {len(self.shape)} cannot be encoded; merge some modes")
        if is_stored(self.given.mask) and not is_sparse:
            raise ValueError("mask='stored' needs sparse data; for dense data pass a boolean mask")
        if is_sparse and self.cells > _MOST_SPARSE_CELLS:
            raise _memory.TooLargeError(
                f"encode visits every cell, and this sparse tensor has {self.cells:.3g}, over the "
                f"limit of {_MOST_SPARSE_CELLS:.3g}; use decompose, or store its entries"
            )
        _limits.check_cells(self.shape, self._array.dtype.itemsize, "the data")

    def box_of(self, cells: int) -> tuple[int, ...]:
        """The sides of a box that is quick to read."""
        return box_shape(self.shape, cells, fortran=self.is_fortran, chunks=self._chunks)

    @property
    def block_room(self) -> int:
        """The cells of a block of the residual. As with a small core, the work on it need not fit
        the limit: each block's code is learnt afresh, so small ones cost many bytes."""
        return max(1, min(LARGEST_BLOCK, self.core_room()))

    def core_room(self, bytes_each: int = _ROUNDING_BYTES) -> int:
        """The cells of a Tucker core, if work on it takes so much of the limit for each number."""
        small = min(_SMALL_CORE, self.memory_limit // np.dtype(float).itemsize)
        numbers = max(small, self.memory_limit // bytes_each)
        return min(_LARGEST_CORE, numbers) // (1 + self.is_complex)

    @property
    def is_cramped(self) -> bool:
        """Whether more memory would allow a larger Tucker core."""
        return self.core_room() < min(self.cells, _LARGEST_CORE // (1 + self.is_complex))

    def boxes(self, sides: tuple[int, ...] | None = None) -> Iterator[Box]:
        """One pass, in the storage's order."""
        self.passes += 1
        return boxes(self.shape, sides or self.sides, fortran=self.is_fortran)

    def read(self, box: Box, *, looks_for_nan: bool = True) -> Block:
        block = self._stored(box)
        values = np.array(np.ma.getdata(block), complex if self.is_complex else float, order="C")
        missing = np.ma.getmask(block)
        if looks_for_nan:
            missing = missing | np.isnan(values)
        if self._mask is not None:
            missing = missing | ~self._mask[box].numpy(force=True)
        if not np.any(missing):
            return values, None
        np.copyto(values, 0, where=missing)
        return values, np.ascontiguousarray(missing)

    def _stored(self, box: Box) -> np.ndarray:
        array = self._array
        if isinstance(array, SparseTensor):
            return _densified(array, box, is_stored(self.given.mask))
        if isinstance(array, torch.masked.MaskedTensor):
            observed = array.get_mask().to_dense()[box].numpy(force=True)
            return np.ma.MaskedArray(_on_host(array.get_data().to_dense()[box]), ~observed)
        if isinstance(array, Tensor):
            return _on_host(array[box])
        return _copied(array, box) if isinstance(array, np.memmap) else as_array(array[box])


def _on_host(tensor: Tensor) -> np.ndarray:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def _copied(array: np.memmap, box: Box) -> np.ndarray:
    block = np.array(array[box])
    drop_pages(array)
    return block


def _densified(sparse: SparseTensor, box: Box, only_stored: bool) -> np.ndarray:
    cells, values = sparse.indices.numpy(force=True), _on_host(sparse.values)
    for mode, part in enumerate(box):
        if part.stop - part.start < sparse.shape[mode]:
            is_inside = (part.start <= cells[mode]) & (cells[mode] < part.stop)
            cells, values = cells[:, is_inside], values[is_inside]
    places = tuple(index - part.start for index, part in zip(cells, box, strict=True))
    block = np.zeros([part.stop - part.start for part in box], values.dtype)
    np.add.at(block, places, values)
    if not only_stored:
        return block
    missing = np.ones(block.shape, bool)
    missing[places] = False
    return np.ma.MaskedArray(block, missing)
