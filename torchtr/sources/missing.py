"""Which cells are observed: by a user's mask, and by the mask that an array carries."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr._arrays import as_array, as_tensor
from torchtr.sources.gaps.mask import Mask
from torchtr.sources.kernels.boxes import whole
from torchtr.sources.labelled.missing_cells import MissingCells
from torchtr.sources.sparse_tensor import SparseTensor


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


def missing_cells(observed: Mask) -> MissingCells | None:
    """For a mask that is `unrepeated`."""
    return MissingCells.from_blocks(observed.shape, lambda box: ~observed[box].cpu().numpy())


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


def carries_mask(array: Any) -> bool:
    """Whether slices of an array may have missing cells. None is read to find out."""
    if isinstance(array, Tensor | SparseTensor):
        return isinstance(array, torch.masked.MaskedTensor)
    return np.ma.isMaskedArray(as_array(array[(slice(0, 0),) * len(array.shape)]))
