"""Reading data a box at a time, whatever holds it.

`BlockReader` gives the values in a box and says which of them are observed. Fitting, completion
and encoding all read through it. It is the one place that tells a tensor from an array on disk or
a list of entries, and the one that joins the array's own mask with the user's.

Packed values and fill values never reach it. The door has wrapped such an array in a `DiskArray`
that unpacks each block and masks its fills; see `packing`.
"""

from __future__ import annotations

import functools
import mmap
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr._arrays import as_array, as_tensor
from torchtr._boxes import Box, box_shape, boxes, whole
from torchtr.sources.masks import NOT_SPARSE, as_mask, is_stored
from torchtr.sources.sparse_tensor import SparseTensor

Read = Callable[[tuple[slice, ...]], np.ndarray]


class Block(NamedTuple):
    """The cells of a box. They may share the data's memory, so they must not be written to."""

    values: Tensor
    """In the data's dtype and on its device. A cell that is not observed may hold anything."""
    observed: Tensor | None
    """True where a cell is observed, with the shape of `values`. `None` says that all are."""


class BlockReader:
    """Reads the `array` of a `Given`, under its `mask`."""

    def __init__(self, array: Any, mask: Any = None) -> None:
        self.shape = tuple(map(int, array.shape))
        self._only_stored = is_stored(mask)
        if self._only_stored and not isinstance(array, SparseTensor):
            raise ValueError(NOT_SPARSE)
        self._mask = None if mask is None or self._only_stored else as_mask(mask, self.shape)
        if isinstance(array, torch.masked.MaskedTensor):  # its sparse layouts cannot be sliced
            array, own = split_missing(array)
            self._mask = _observed_by_both(own, self._mask, array.device)
        self._array = array

    @property
    def is_on_disk(self) -> bool:
        is_held = isinstance(self._array, Tensor | SparseTensor | np.ndarray)
        return isinstance(self._array, np.memmap) or not is_held

    @property
    def is_fortran(self) -> bool:
        """Whether the first mode runs fastest in storage."""
        return layout_of(self._array)[1] == "F"

    @functools.cached_property
    def may_have_gaps(self) -> bool:
        """Whether a mask could hide any cell. No cell is read to find out."""
        if self._mask is not None or self._only_stored:
            return True
        if isinstance(self._array, Tensor | SparseTensor):
            return False
        return np.ma.isMaskedArray(as_array(self._array[(slice(0, 0),) * len(self.shape)]))

    def box_shape(self, cells: int) -> tuple[int, ...]:
        """The sides of the largest box of at most so many cells that is quick to read."""
        chunks, order = layout_of(self._array)
        return box_shape(self.shape, cells, fortran=order == "F", chunks=chunks)

    def boxes(self, sides: Sequence[int]) -> Iterator[Box]:
        """Boxes with these sides that cover the data, in the order in which it is stored."""
        return boxes(self.shape, sides, fortran=self.is_fortran)

    def blocks(
        self, sides: Sequence[int], *, hides_nan: bool = False
    ) -> Iterator[tuple[Box, Block]]:
        """One pass. A block is valid until the next is asked for."""
        for box in self.boxes(sides):
            yield box, self.read(box, hides_nan=hides_nan)
            self.release()

    def read(self, box: Box | None = None, *, hides_nan: bool = False) -> Block:
        """A box, or else all of the data. With `hides_nan`, a cell of NaN is not observed."""
        box = box or whole(self.shape)
        if isinstance(self._array, SparseTensor):
            values, observed = _densified(self._array, box, self._only_stored)
        else:
            stored, observed = split_missing(self._array[box])
            values = as_tensor(stored).detach()
        if self._mask is not None:
            observed = _observed_by_both(observed, self._mask[box], values.device)
        if hides_nan and (values.is_floating_point() or values.is_complex()):
            observed = _observed_by_both(observed, values.isnan().logical_not_(), values.device)
        return Block(values, observed)

    def hold(self) -> None:
        """Read an array on disk into memory, so that later passes leave the disk alone."""
        part = self._array[whole(self.shape)]
        held = np.array(part) if isinstance(part, np.memmap) else as_array(part)
        self.release()
        self._array = held

    def release(self) -> None:
        """Unmap what was read, so that a memory map does not count as resident memory."""
        # A copy-on-write map would lose its edits.
        if isinstance(self._array, np.memmap) and self._array.mode in ("r", "r+", "w+"):
            mapping = getattr(self._array, "_mmap", None)
            if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
                mapping.madvise(mmap.MADV_DONTNEED)


def split_missing(array: Any) -> tuple[Any, Tensor | None]:
    """An array's values in memory, and where they are observed; or None if none is missing."""
    if isinstance(array, torch.masked.MaskedTensor):
        return array.get_data().to_dense(), array.get_mask().to_dense()
    if isinstance(array, Tensor | SparseTensor):
        return array, None
    if not isinstance(array, np.ndarray):
        array = as_array(array[whole(array.shape)])
    observed = as_tensor(~np.ma.getmaskarray(array)) if np.ma.is_masked(array) else None
    return np.ma.getdata(array), observed


def layout_of(array: Any) -> tuple[tuple[int, ...] | None, str]:
    """The `chunks` and `order` of any library's array."""
    if isinstance(array, np.ndarray | Tensor):
        strides = array.stride() if isinstance(array, Tensor) else array.strides
        return None, "F" if strides and abs(strides[0]) < abs(strides[-1]) else "C"
    is_netcdf = hasattr(array, "chunking")
    chunks = array.chunking() if is_netcdf else getattr(array, "chunks", None)
    is_regular = isinstance(chunks, tuple | list) and all(isinstance(n, int) for n in chunks)
    order = "C" if is_netcdf else getattr(array, "order", "C")
    return tuple(chunks or ()) if is_regular else None, order


def _observed_by_both(
    first: Tensor | None, second: Tensor | None, device: torch.device
) -> Tensor | None:
    if second is None:
        return first
    return second.to(device) if first is None else first & second.to(device)


def _densified(sparse: SparseTensor, box: Box, only_stored: bool) -> Block:
    cells, values = sparse.indices, sparse.values.detach()
    if not (values.is_floating_point() or values.is_complex()):
        values = values.long()  # torch can neither index nor add most unsigned integers
    for mode, part in enumerate(box):
        if part.stop - part.start < sparse.shape[mode]:
            is_inside = (part.start <= cells[mode]) & (cells[mode] < part.stop)
            cells, values = cells[:, is_inside], values[is_inside]
    cells = cells - cells.new_tensor([part.start for part in box])[:, None]
    dense = SparseTensor(cells, values, [part.stop - part.start for part in box]).to_dense()
    observed = None
    if only_stored:
        observed = torch.zeros_like(dense, dtype=torch.bool)
        observed[tuple(cells)] = observed.new_ones(())
    return Block(dense.to(sparse.dtype), observed)


class DiskArray:
    """A read-only array whose entries are read from disk as they are sliced.

    Parameters
    ----------
    shape
        The size of each mode.
    read
        Returns the block for a tuple of one slice per mode. If any cell may be missing, every
        block is a masked array.
    chunks
        The shape of the blocks that the file stores, if it has any.
    order
        ``"F"`` if the first axis is the fastest on disk, as in MATLAB and NIfTI; else ``"C"``.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        read: Read,
        chunks: tuple[int, ...] | None = None,
        order: str = "F",
    ) -> None:
        self.shape, self.ndim, self._read = shape, len(shape), read
        self.chunks, self.order = chunks, order
        # Reading the last entry also shows up a truncated file.
        self.dtype: np.dtype = read(tuple(slice(max(n - 1, 0), n) for n in shape)).dtype

    @classmethod
    def over(cls, stored: Any, read: Read) -> DiskArray:
        """An array with the shape of `stored`, and its layout on disk."""
        return cls(tuple(stored.shape), read, *layout_of(stored))

    def __getitem__(self, key: Any) -> Any:
        """The part selected by integers, slices with positive steps and an ellipsis."""
        items = expand_index(key, self.shape)
        block = self._read(tuple(i if isinstance(i, slice) else slice(i, i + 1) for i in items))
        return block[tuple(slice(None) if isinstance(item, slice) else 0 for item in items)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values = self[...]
        if not np.ma.is_masked(values):
            return np.asarray(values, dtype=dtype)
        # numpy.asarray drops the mask, so the missing cells must show as NaN.
        floats = values.astype(np.result_type(values.dtype, np.float32), copy=False)
        return np.ma.MaskedArray(floats.filled(np.nan), values.mask, dtype=dtype)

    def __repr__(self) -> str:
        return f"DiskArray(shape={self.shape}, dtype={self.dtype})"


def expand_index(key: Any, shape: tuple[int, ...]) -> tuple[int | slice, ...]:
    """A basic index as one item per mode, counted from the start and with no bound left open."""
    items = list(key) if isinstance(key, tuple) else [key]
    gap = next((n for n, item in enumerate(items) if item is Ellipsis), len(items))
    del items[gap : gap + 1]
    if len(items) > len(shape):
        raise IndexError(f"too many indices for an array of shape {shape}")
    items[gap:gap] = [slice(None)] * (len(shape) - len(items))
    spans = [range(size)[item] for size, item in zip(shape, items, strict=True)]
    if any(isinstance(span, range) and span.step < 0 for span in spans):
        raise IndexError("slices must have positive steps")
    return tuple(
        slice(span.start, max(span.start, span.stop), span.step)
        if isinstance(span, range)
        else span
        for span in spans
    )
