"""Which cells are observed: by a user's mask, and by the mask that an array carries."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr import _memory
from torchtr._arrays import as_array, as_tensor
from torchtr.sources.disk_array import layout_of
from torchtr.sources.kernels.boxes import Box, box_shape, boxes, whole
from torchtr.sources.labelled.missing_cells import MissingCells
from torchtr.sources.sparse_tensor import SparseTensor

_BYTES_TO_DECODE = 32  # of a cell: as stored, as a double, and the masks and copies between
_BLOCK_ENTRIES = 2**22  # larger blocks are read no faster


def as_mask(mask: Any, shape: tuple[int, ...]) -> Tensor:
    """A user's mask as a boolean tensor of the data's shape."""
    if isinstance(mask, str):
        raise ValueError(
            f"mask must be a boolean array or, for sparse data, 'stored'; not {mask!r}"
        )
    # A test on masked data, such as data > 0, is itself masked where the data is.
    known = mask if isinstance(mask, Tensor) else np.ma.filled(as_array(mask, "mask"), False)
    tensor = as_tensor(known, "mask")
    if tensor.dtype != torch.bool:
        raise TypeError(
            f"mask must be boolean, True where observed, not {tensor.dtype}; pass mask != 0"
        )
    fits = tensor.ndim <= len(shape) and all(
        size in (1, full) for size, full in zip(tensor.shape[::-1], shape[::-1], strict=False)
    )
    if not fits:
        raise ValueError(
            f"mask has shape {tuple(tensor.shape)}, but data has shape {shape}; a mask broadcasts "
            "as in NumPy, from the last mode"
        )
    return tensor.to_dense().expand(shape)


def missing_cells(observed: Tensor) -> MissingCells | None:
    unrepeated = observed[tuple(slice(None if step else 1) for step in observed.stride())]
    return MissingCells.from_array(~unrepeated.cpu().numpy())


def split_missing(array: Any, streamed_within: int | None = None) -> tuple[Any, Tensor | None]:
    """An array's values, and where they are observed; or None for that if none is missing.

    An array on disk is read into memory, unless it is to be streamed within so many bytes.
    """
    if isinstance(array, torch.masked.MaskedTensor):
        return array.get_data().to_dense(), array.get_mask().to_dense()
    if isinstance(array, Tensor | SparseTensor):
        return array, None
    if not isinstance(array, np.ndarray):
        if streamed_within:
            return _split_in_blocks(array, min(streamed_within // _BYTES_TO_DECODE, _BLOCK_ENTRIES))
        array = as_array(array[whole(array.shape)])
    observed = as_tensor(~np.ma.getmaskarray(array)) if np.ma.is_masked(array) else None
    return np.ma.getdata(array), observed


def _split_in_blocks(array: Any, block_entries: int) -> tuple[Any, Tensor | None]:
    shape = tuple(array.shape)
    # An empty slice costs no reading, and has the type of the others.
    if not np.ma.isMaskedArray(as_array(array[(slice(0, 0),) * len(shape)])):
        return array, None
    values, observed = _Unmasked(array), None
    fortran = values.order == "F"
    sizes = box_shape(shape, block_entries, fortran=fortran, chunks=values.chunks)
    for box in boxes(shape, sizes, fortran=fortran):
        block = as_array(array[box])
        if np.ma.is_masked(block):
            if observed is None:
                what = "the mask of the missing cells"
                _memory.require(math.prod(shape), torch.device("cpu"), what, "fit part of the data")
                observed = torch.ones(shape, dtype=torch.bool, device="cpu")
            observed[box] = as_tensor(~np.ma.getmaskarray(block))
    return values, observed


class _Unmasked:
    """An array on disk without its mask, which has been read apart."""

    passes_made = 1

    def __init__(self, array: Any) -> None:
        self._array, self.shape, self.dtype = array, tuple(array.shape), array.dtype
        self.chunks, self.order = layout_of(array)

    def __getitem__(self, box: Box) -> np.ndarray:
        return np.ma.getdata(as_array(self._array[box]))
