"""The door: recognising, once, what a user passes as data.

`recognise` takes an array of any library, with or without labels, and gives a `Given`: the values
in one of three forms, the mask in the data's order, and a description. It unwraps xarray objects
and shards, converts sparse formats, and applies what an open file says of packing and fill values.
Arrays on disk are not read here.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr._arrays import as_array, as_tensor
from torchtr._checks import warn
from torchtr.labels import interop
from torchtr.labels.description import (
    UNLIMITED,
    VARIABLE,
    Coordinate,
    Described,
    Description,
    Quantity,
    description_of,
)
from torchtr.sources import packing
from torchtr.sources.blocks import DiskArray
from torchtr.sources.masks import is_stored
from torchtr.sources.peers import Peers, Shard, peers_of
from torchtr.sources.sparse_tensor import SparseTensor, adopt_sparse, warn_of_empty_slices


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


def recognise(
    data: Any,
    mask: Any = None,
    *,
    like: Description | None = None,
    grows_along: int | str | None = None,
    completing: bool = False,
) -> Given:
    """The array, mask, shard and description of anything that a user may pass as data.

    Parameters
    ----------
    data, mask
        As the user gave them. Data that is a `Given` already is not looked at again.
    like
        Describes what the data will be paired with. Labelled data is put in the same order.
    grows_along
        For a batch of a stream, the mode along which it adds slices. The stream itself then
        compares the labels with those of `like`.
    completing
        Whether the cells that sparse data does not store are unknown, unless there is a mask.
    """
    if isinstance(data, Given):
        return data if mask is None else replace(data, mask=arranged_mask(mask, data.description))
    if shard := _as_shard(data):
        data, like = shard.data, None
    description = None
    if interop.is_xarray(data):
        if grows_along is not None:
            data = _with_mode(data, like.names[like.mode(grows_along)] if like else grows_along)
        if like:
            data = interop.arranged(data, like, "data" if grows_along is None else "batch")
        data, description = _from_xarray(data)
    array = _array_of(data, only_stored=is_stored(mask) or (completing and mask is None))
    description = description or _described_by_file(data, description_of(array))
    named = description
    if shard:
        shard = Shard(array, description.numbered(shard.dim), shard.group)
    elif like and grows_along is None:
        check_paired(like, description)
        if description.dims is None:
            named = like
    return Given(array, arranged_mask(mask, named), shard, description)


@contextmanager
def preparing(
    data: Any, mask: Any, device: torch.device | str | None, *, completing: bool = False
) -> Iterator[Given]:
    """`recognise` for a fit. A fault here or in the block is raised on every process."""
    shard = data.shard if isinstance(data, Given) else _as_shard(data)
    peers = peers_of(shard, device) if shard and not completing else Peers()
    with peers.together():
        given = recognise(data, mask, completing=completing)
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
    if not interop.is_xarray(mask):
        return mask
    mask = interop.arranged(mask, like, "mask")
    theirs = _from_xarray(mask)[1]
    for mode in like.disputed(theirs) if mask.dims == like.dims else ():
        if theirs.shape[mode] > 1:
            raise ValueError(
                f"mask and data have different labels along {like.names[mode]!r}; align them, or "
                "pass mask.values to match by position"
            )
    return mask.variable


def _as_shard(data: Any) -> Shard | None:
    """`data` as a shard, if it is one or a `DTensor`."""
    if isinstance(data, Shard):
        return data
    if not (isinstance(data, Tensor) and hasattr(data, "device_mesh")):
        return None
    tensor: Any = data
    placement = tensor.placements[0]
    if tensor.device_mesh.ndim != 1 or not placement.is_shard():
        raise ValueError(
            "a DTensor must be sharded along one dimension over a one-dimensional mesh, not "
            f"placed as {tensor.placements}; redistribute it, or pass data.full_tensor()"
        )
    return Shard(tensor.detach().to_local(), placement.dim, tensor.device_mesh.get_group())


def _array_of(data: Any, *, only_stored: bool) -> Any:
    """The data in one of the three forms of `Given.array`."""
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


def _decoded(data: Any) -> Any:
    """An array of an open file, with the meaning that its attributes give it."""
    if not isinstance(getattr(data, "dtype", None), np.dtype) or data.dtype.kind not in "iufc":
        return data
    library = type(data).__module__.partition(".")[0]
    if library == "netCDF4":  # it decodes for itself, but its dtype is the stored one
        return DiskArray.over(data, lambda box: np.ma.asarray(data[box]))
    if library == "h5py" and hasattr(data, "attrs"):
        return packing.hdf5_encoding(data).decoded(data)
    if library == "zarr":
        return packing.zarr_encoding(data).decoded(data)
    return _from_xarray(data)[0] if interop.is_xarray(data) else data


def _described_by_file(data: Any, known: Description) -> Description:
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
    quantity = packing.quantity_of(name, attrs, np.dtype(data.dtype))
    return replace(known, dims=tuple(map(str, dims)) if is_named else None, quantity=quantity)


def _with_mode(batch: Any, name: Any) -> Any:
    """One slice that was taken by its label has lost its mode, and gets it back."""
    return batch.expand_dims(name) if name in batch.coords and not batch[name].ndim else batch


def _from_xarray(data: Any) -> tuple[Any, Description]:
    """The values, masked where they are missing and read only when sliced, and the rest."""
    if hasattr(data, "data_vars"):
        return _stacked(data)
    values = _xarray_values(data.variable)
    description = Description(
        tuple(data.shape),
        values.dtype.name,
        tuple(data.dims),
        interop.coords_of(data),
        _xarray_quantity(data),
    )
    return values, description


def _xarray_values(variable: Any) -> Any:
    # `variable.data` would read a whole file, so the variable is asked what it holds.
    held = getattr(variable, "_data", None)
    if type(held).__module__.startswith("sparse"):
        return held
    if variable.dtype.kind not in "biufc":
        raise TypeError(f"data must be numeric, not of dtype {variable.dtype}")
    # xarray leaves a valid range in the attributes of what it has unpacked, where it is untrue.
    is_raw = any(name in variable.attrs for name in packing.PACKING)
    encoding = packing.declared_encoding(variable.attrs if is_raw else {}, variable.dtype)
    if isinstance(held, np.ndarray) and not is_raw:
        has_nan = held.dtype.kind in "fc" and (is_nan := np.isnan(held)).any()
        return np.ma.MaskedArray(held, is_nan) if has_nan else held
    if variable.dtype.kind in "fc":
        encoding = encoding._replace(fills=(*encoding.fills, math.nan))
    chunks = [sizes[0] for sizes in variable.chunks or ()] or [
        variable.encoding.get("preferred_chunks", {}).get(name) for name in variable.dims
    ]
    layout = tuple(chunks) if all(chunks) else None
    stored = DiskArray(variable.shape, lambda box: as_array(variable[box].data), layout, "C")
    return encoding.decoded(stored)


def _xarray_quantity(array: Any) -> Quantity:
    stored = {name: array.encoding[name] for name in packing.PACKING if name in array.encoding}
    if isinstance(mapping := array.encoding.get("grid_mapping"), str):
        stored["grid_mapping"] = mapping
    dtype = np.dtype(array.encoding.get("dtype", array.dtype))
    return packing.quantity_of(array.name, {**stored, **array.attrs}, dtype)


def _stacked(dataset: Any) -> tuple[Any, Description]:
    """The variables of a `Dataset`, side by side along a new first mode."""
    names = interop.gridded_variables(dataset)
    dataset = dataset.set_coords([name for name in dataset.data_vars if name not in names])
    dims = dataset[names[0]].dims
    parts = [_xarray_values(dataset[name].variable.transpose(*dims)) for name in names]
    dtype = np.result_type(*(part.dtype for part in parts))
    shape = (len(names), *parts[0].shape)

    def read(box: tuple[slice, ...]) -> np.ndarray:
        sizes = [len(range(size)[side]) for size, side in zip(shape, box, strict=True)]
        block = np.ma.MaskedArray(np.empty(sizes, dtype), False)
        for place, part in enumerate(parts[box[0]]):
            block[place] = part[box[1:]]
        return block

    coords: Mapping[Any, Coordinate] = {
        VARIABLE: Coordinate((VARIABLE,), np.fromiter(names, object)),
        **interop.coords_of(dataset),
    }
    description = Description(shape, dtype.name, (VARIABLE, *dims), coords)
    variables = tuple(_xarray_quantity(dataset[name]) for name in names)
    unlimited = [name for name in dims if name in (dataset.encoding.get(UNLIMITED) or ())]
    file_attrs = dict(dataset.attrs) | ({UNLIMITED: unlimited} if unlimited else {})
    description = replace(description, variables=variables, file_attrs=file_attrs)
    return DiskArray(shape, read, order="C"), description
