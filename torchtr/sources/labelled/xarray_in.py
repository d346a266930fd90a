"""An xarray object as values and their description."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchtr._arrays import as_array
from torchtr._checks import warn
from torchtr._extras import import_optional
from torchtr.sources import conventions
from torchtr.sources.disk_array import DiskArray
from torchtr.sources.labelled.attributes import PACKING, quantity_of
from torchtr.sources.labelled.description import (
    VARIABLE,
    Coordinate,
    Description,
    Quantity,
    same_labels,
)
from torchtr.sources.labelled.xarray_out import TIME_ZONE


def is_xarray(data: Any) -> bool:
    return hasattr(data, "dims") and hasattr(data, "coords") and hasattr(data, "isel")


def unwrapped(data: Any) -> tuple[Any, Description]:
    """The values, masked where they are missing and read only when sliced, and the rest."""
    if hasattr(data, "data_vars"):
        return _stacked(data)
    values = _values(data.variable)
    description = Description(
        tuple(data.shape), values.dtype.name, tuple(data.dims), _coords(data), _quantity(data)
    )
    return values, description


def arranged(array: Any, like: Description, what: str) -> Any:
    """A `DataArray` with the modes of `like` in their order, and its slices in theirs.

    It gets size 1 along a mode that it lacks. Names that `like` lacks are matched by position.
    """
    if hasattr(array, "data_vars"):
        array = array[_on_one_grid(array)].to_dataarray(VARIABLE) if what == "mask" else array
    if like.dims is None or hasattr(array, "data_vars"):
        return array
    if not set(array.dims) <= set(like.dims):
        pairs = zip(array.dims[::-1], like.dims[::-1], strict=False)
        differing = [mine for mine, theirs in pairs if mine != theirs]
        problem = f"{what} has the modes {array.dims}, which are not all among {like.dims}"
        if any(name in like.dims for name in differing):
            raise ValueError(f"{problem}; rename them, or pass {what}.values to match by position")
        if not all(str(name).startswith("dim_") for name in (*differing,) or like.dims):
            warn(f"{problem}, so they are matched by position")
        return array
    for name, wanted in (like.labels or {}).items():
        if name in array.indexes and like.has_labels(name):
            array = _reordered(array, name, wanted)
    absent = [name for name in like.dims if name not in array.dims]
    array = array.drop_vars(absent, errors="ignore")
    return array.expand_dims(absent).transpose(*like.dims)


def _reordered(array: Any, name: Any, wanted: np.ndarray) -> Any:
    """With its slices in the order of the labels, if it has just those."""
    mine = _coordinate(array[name].variable).decoded()[0]
    if len(mine) != len(wanted) or same_labels(mine, wanted):
        return array
    try:
        order = np.argsort(mine)[np.argsort(np.argsort(wanted))]
    except TypeError:
        return array
    return array.isel({name: order}) if same_labels(mine[order], wanted) else array


def _values(variable: Any) -> Any:
    # `variable.data` would read a whole file, so the variable is asked what it holds.
    held = getattr(variable, "_data", None)
    if type(held).__module__.startswith("sparse"):
        return held
    if variable.dtype.kind not in "biufc":
        raise TypeError(f"data must be numeric, not of dtype {variable.dtype}")
    # xarray leaves a valid range in the attributes of what it has unpacked, where it is untrue.
    is_raw = any(name in variable.attrs for name in PACKING)
    encoding = conventions.declared_encoding(variable.attrs if is_raw else {}, variable.dtype)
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


def _quantity(array: Any) -> Quantity:
    stored = {name: array.encoding[name] for name in PACKING if name in array.encoding}
    if isinstance(mapping := array.encoding.get("grid_mapping"), str):
        stored["grid_mapping"] = mapping
    dtype = np.dtype(array.encoding.get("dtype", array.dtype))
    return quantity_of(array.name, {**stored, **array.attrs}, dtype)


def _coords(data: Any) -> dict[Any, Coordinate]:
    stacked = [k for k in data.dims if getattr(data.indexes.get(k), "nlevels", 1) > 1]
    return {k: _coordinate(each.variable) for k, each in data.coords.items() if k not in stacked}


def _coordinate(variable: Any) -> Coordinate:
    if (zone := getattr(variable.dtype, "tz", None)) is not None:
        times = import_optional("pandas", "times in a zone").DatetimeIndex(variable.data)
        attrs = {**variable.attrs, TIME_ZONE: str(zone)}
        return Coordinate(variable.dims, np.array(times.tz_convert(None)), attrs)
    if variable.dtype == object and variable.size and hasattr(variable.values.flat[0], "calendar"):
        coder = import_optional("xarray.coding.times", "labelled data").CFDatetimeCoder()
        variable = coder.encode(variable.to_base_variable())
    return Coordinate(variable.dims, np.array(variable.values), dict(variable.attrs))


def _on_one_grid(dataset: Any) -> list[Any]:
    """The names of a Dataset's variables, but for those that only describe the others."""
    describing = {
        {**each.encoding, **each.attrs}.get(role)
        for each in dataset.variables.values()
        for role in ("bounds", "climatology", "grid_mapping")
    }
    names = [k for k, each in dataset.data_vars.items() if each.ndim and k not in describing]
    if len({frozenset(dataset[name].dims) for name in names}) != 1:
        found = {name: dataset[name].dims for name in names}
        raise ValueError(
            f"the variables of a Dataset must have the same modes, but these have {found}; "
            "choose some, as in data[['u', 'v']]"
        )
    if VARIABLE in dataset.dims:
        raise ValueError(f"the Dataset has a mode named {VARIABLE!r} already; rename it")
    return names


def _stacked(dataset: Any) -> tuple[Any, Description]:
    names = _on_one_grid(dataset)
    dataset = dataset.set_coords([name for name in dataset.data_vars if name not in names])
    dims = dataset[names[0]].dims
    parts = [_values(dataset[name].variable.transpose(*dims)) for name in names]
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
        **_coords(dataset),
    }
    description = Description(shape, dtype.name, (VARIABLE, *dims), coords)
    variables = tuple(_quantity(dataset[name]) for name in names)
    description = replace(description, variables=variables, file_attrs=dict(dataset.attrs))
    return DiskArray(shape, read, order="C"), description
