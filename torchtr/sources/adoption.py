"""Recognising, once, what a user passes as data."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr._arrays import as_array, as_tensor
from torchtr._checks import warn
from torchtr.sources import conventions
from torchtr.sources.disk_array import DiskArray
from torchtr.sources.empty_slices import warn_of_empty_slices
from torchtr.sources.labelled import xarray_in
from torchtr.sources.labelled.attributes import quantity_of
from torchtr.sources.labelled.carriers import Described, description_of
from torchtr.sources.labelled.description import Description
from torchtr.sources.peers import Peers
from torchtr.sources.shard import Shard
from torchtr.sources.sparse_tensor import SparseTensor, adopt_sparse
from torchtr.sources.storages.sharded import as_shard, peers_of


@dataclass(frozen=True)
class Given:
    """Data that has been recognised, but not read. An entry point takes one in place of data."""

    array: Any
    """A `Tensor`, a `SparseTensor`, or an array with a NumPy dtype whose slices may be masked."""
    mask: Any
    """The user's: None, ``"stored"``, or an array whose modes are in the data's order."""
    shard: Shard | None
    """If there is one, `array` and `description` are of this process's part."""
    description: Description

    def whole(self, purpose: str) -> Any:
        if self.shard:
            raise ValueError(f"sharded data cannot be {purpose}; pass the whole, on one process")
        return self.array


def recognise(data: Any, mask: Any = None, *, like: Description | None = None) -> Given:
    """The array, mask, shard and description of `data`, which is to be paired with any `like`."""
    return _recognise(data, mask, as_shard(data), like, is_stored(mask))


@contextmanager
def preparing(
    data: Any, mask: Any, device: torch.device | str | None, *, completing: bool = False
) -> Iterator[Given]:
    """`recognise` for a fit. A fault here or in the block is raised on every process."""
    shard = data.shard if isinstance(data, Given) else as_shard(data)
    with (peers_of(shard, device) if shard and not completing else Peers()).together():
        only_stored = is_stored(mask) or (completing and mask is None)
        given = _recognise(data, mask, shard, None, only_stored)
        if not shard:
            warn_of_empty_slices(given.array)
        yield given


def check_paired(mine: Description, theirs: Description) -> None:
    """Object to pairing slices by number where the numbers stand for different things."""
    for mode in mine.disputed(theirs)[:1]:
        problem = f"the labels of the mode {mine.names[mode]!r} differ"
        if mine.is_table and theirs.is_table:
            raise ValueError(
                f"{problem}, so slices of one number do not match; read all rows as one table, "
                "or set .labels = None to pair slices by number"
            )
        warn(f"{problem}, and slices are paired by number; set .labels = None if that is meant")


def arranged_mask(mask: Any, like: Description) -> Any:
    """A labelled mask with its modes and slices in the data's order; any other as it is."""
    if not xarray_in.is_xarray(mask):
        return mask
    mask = xarray_in.arranged(mask, like, "mask")
    theirs = xarray_in.unwrapped(mask)[1]
    for mode in like.disputed(theirs) if mask.dims == like.dims else ():
        if theirs.shape[mode] > 1:
            raise ValueError(
                f"mask and data have different labels along {like.names[mode]!r}; align them, or "
                "pass mask.values to match by position"
            )
    return mask.variable


def _recognise(
    data: Any, mask: Any, shard: Shard | None, like: Description | None, only_stored: bool
) -> Given:
    if isinstance(data, Given):
        return data if mask is None else replace(data, mask=arranged_mask(mask, data.description))
    data, description = shard.data if shard else data, None
    if xarray_in.is_xarray(data):
        data = xarray_in.arranged(data, like, "data") if like and not shard else data
        data, description = xarray_in.unwrapped(data)
    array = _adopt(data, only_stored)
    description = description or _declared(data, description_of(array))
    if shard:
        shard = Shard(array, description.numbered(shard.dim), shard.group)
    elif like:
        check_paired(like, description)
    named = like if like and description.dims is None and not shard else description
    return Given(array, arranged_mask(mask, named), shard, description)


def is_stored(mask: Any) -> bool:
    return isinstance(mask, str) and mask == "stored"


def _adopt(data: Any, only_stored: bool) -> Any:
    if isinstance(data, Described) and not isinstance(data, SparseTensor):
        mend = "lower its ranks with round(), or pass full()"
        raise TypeError(
            f"data is already a {type(data).__name__}; "
            f"{mend if hasattr(data, 'round') else 'pass its to_xarray()'}"
        )
    data = adopt_sparse(_decoded(data), stored_only=only_stored)
    if isinstance(data, Tensor) and data.is_quantized:
        return data.dequantize()
    is_array = hasattr(data, "shape") and isinstance(getattr(data, "dtype", None), np.dtype)
    if isinstance(data, Tensor | SparseTensor) or (is_array and hasattr(data, "__getitem__")):
        return data
    if isinstance(data, list | tuple):
        data = as_array(list(map(_decoded, data)))
    return data if np.ma.isMaskedArray(data) else as_tensor(data)


def _declared(data: Any, known: Description) -> Description:
    """With the name, attributes and modes of an array in an open file, unless more is known."""
    library = type(data).__module__.partition(".")[0]
    if library not in ("netCDF4", "h5py", "zarr") or known.quantity.is_known or known.dims:
        return known
    if library == "netCDF4":
        attrs, dims = vars(data), data.dimensions
    else:
        attrs = dict(getattr(data, "attrs", {}))
        listed = getattr(getattr(data, "metadata", None), "dimension_names", None)
        dims = attrs.get("_ARRAY_DIMENSIONS", attrs.get("DIMENSION_LABELS", listed or ()))
    if library == "h5py":  # its references mean nothing outside the file
        attrs = {k: v for k, v in attrs.items() if np.asarray(v).dtype.kind not in "OV"}
    name = (getattr(data, "name", None) or "").rpartition("/")[2] or None
    is_named = len(set(dims) - {"", None}) == len(known.shape)
    quantity = quantity_of(name, attrs, np.dtype(data.dtype))
    return replace(known, dims=tuple(map(str, dims)) if is_named else None, quantity=quantity)


def _decoded(data: Any) -> Any:
    """An array of an open file, with the meaning that its attributes give it."""
    if not isinstance(getattr(data, "dtype", None), np.dtype) or data.dtype.kind not in "iufc":
        return data
    library = type(data).__module__.partition(".")[0]
    if library == "netCDF4":  # it decodes for itself, but its dtype is the stored one
        return DiskArray.over(data, lambda box: np.ma.asarray(data[box]))
    if library == "h5py" and hasattr(data, "attrs"):
        return conventions.hdf5_encoding(data).decoded(data)
    if library == "zarr":
        return conventions.zarr_encoding(data).decoded(data)
    return xarray_in.unwrapped(data)[0] if xarray_in.is_xarray(data) else data
