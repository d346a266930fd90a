"""What the CF conventions and netCDF say of a dataset's variables, as xarray holds them.

A variable is *raw* if its fill values and packing are still among its attributes. xarray moves them
to its `encoding` when it applies them.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchtr._extras import import_optional

NETCDF_NOTES = "_nc_torchtr"
"""The attribute for what only netCDF can say. xarray hides names that begin like this."""

_FILLS, _SCALES = ("_FillValue", "missing_value"), ("scale_factor", "add_offset")
_PACKING = ("_Unsigned", *_FILLS, *_SCALES)
# The attributes that name the variables which describe another.
_ROLES = ("bounds", "climatology", "grid_mapping", "coordinates", "cell_measures", "formula_terms")
_MEANING = ("dtype", *_PACKING, *_ROLES, "units", "calendar")  # the rest is about one file
_VALID_ENDS: dict[str, Any] = {"valid_range": (-1, 1), "valid_min": -1, "valid_max": 1}


def declared(variable: Any) -> dict[str, Any]:
    return {**variable.encoding, **variable.attrs}


def is_raw(variable: Any) -> bool:
    return any(name in variable.attrs for name in _PACKING)


def is_packed(variable: Any) -> bool:
    return any(name in declared(variable) for name in ("_Unsigned", *_SCALES))


def fills(variable: Any) -> list[Any]:
    listed = (declared(variable).get(name) for name in _FILLS)
    return [value for values in listed if values is not None for value in np.ravel(values)]


def valid_range(variable: Any) -> tuple[Any, Any]:
    attrs = variable.attrs
    ends = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    low, *_, high = np.ravel(attrs.get("valid_range", ends))
    return low, high


def unpacked(dataset: Any, names: Iterable[Any]) -> Any:
    """With these variables in physical units, and with NaN where their cells are missing."""
    if not (raw := {name for name in names if is_raw(dataset.variables[name])}):
        return dataset
    options = {"decode_times": False, "decode_timedelta": False, "decode_coords": False}
    scaled = {name: name in raw for name in dataset.variables}
    xarray = import_optional("xarray", "a whole dataset")
    return xarray.decode_cf(dataset, mask_and_scale=scaled, concat_characters=False, **options)


def measurements(dataset: Any) -> list[Any]:
    """The arrays of floats, but for times and those that describe the grid. xarray shows integers
    with missing cells as floats, and they do not count."""
    owners = dataset, *dataset.variables.values()
    describing = {
        word for it in owners for k in _ROLES for word in str(declared(it).get(k)).split()
    }

    def is_measured(variable: Any) -> bool:
        said = declared(variable)
        stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
        is_float = stored.kind in "fc" or any(name in said for name in _SCALES)
        is_array = variable.ndim and variable.dtype.kind in "iufc"
        return bool(is_float and is_array and " since " not in str(said.get("units")))

    return [k for k, it in dataset.data_vars.items() if k not in describing and is_measured(it)]


def prepare(variable: Any, *, is_bounded: bool) -> None:
    """Give a variable an encoding under which zarr holds the very values that it has."""
    if (digits := variable.encoding.get("least_significant_digit")) is not None:
        variable.attrs["least_significant_digit"] = digits
    encoding = {name: value for name, value in variable.encoding.items() if name in _MEANING}
    # JSON cannot say that a scale is a single, and xarray would unpack it to other values.
    is_single = any(np.asarray(encoding[it]).dtype != float for it in _SCALES if it in encoding)
    if is_single or (is_bounded and is_packed(variable)):  # packing would round a second time
        _unpack_valid_range(variable)
        encoding = {k: value for k, value in encoding.items() if k not in ("dtype", *_PACKING)}
    elif not (own := fills(variable)):
        if "dtype" in encoding:
            encoding["_FillValue"] = None  # or xarray would add one that the file did not have
    elif "missing_value" in encoding and len(set(own)) > 1:  # xarray writes only one
        del encoding["missing_value"]
        encoding["_FillValue"] = own[0]
    elif is_raw(variable) and "_FillValue" not in variable.attrs:
        encoding["_FillValue"] = None
    variable.encoding = encoding


def _unpack_valid_range(variable: Any) -> None:
    """Its ends move out by half a step, so that no rounding can leave a valid cell outside."""
    encoding, attrs = variable.encoding, variable.attrs
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    ends = {}
    for name in _VALID_ENDS.keys() & attrs.keys():
        if (packed := np.asarray(attrs[name])).dtype.kind in "iu":
            if encoding.get("_Unsigned") == "true":
                packed = packed.astype(f"u{np.dtype(encoding['dtype']).itemsize}")
            wider = (packed + np.multiply(_VALID_ENDS[name], 0.5)) * scale + offset
            other = {"valid_min": "valid_max", "valid_max": "valid_min"}.get(name, name)
            wider = np.sort(wider) if wider.ndim else wider
            ends[other if scale < 0 else name] = wider.astype(variable.dtype)[()]
            del attrs[name]
    attrs |= ends


def netcdf_notes(dataset: Any, source: Any) -> dict[str, Any]:
    """For a dataset that has been prepared from the `source`."""
    types = {
        str(name): {k: it.dtype.name for k, it in owner.attrs.items() if hasattr(it, "dtype")}
        for name, owner in {"": dataset, **dataset.variables}.items()
    }
    lengths = {str(k): it.encoding.get("char_dim_name") for k, it in source.variables.items()}
    return {
        "unlimited": sorted(set(source.encoding.get("unlimited_dims") or ()) & set(dataset.dims)),
        "order": list(map(str, source.variables)),
        "types": {name: it for name, it in types.items() if it},
        "characters": {name: it for name, it in lengths.items() if it},
    }


def for_netcdf(dataset: Any, path: Path) -> Any:
    """A store's dataset with what `netcdf_notes` has noted, and with no encoding of zarr's."""
    group = import_optional("zarr", "a whole dataset").open_group(str(path), mode="r")
    notes: Mapping[str, Any] = group.attrs.get(NETCDF_NOTES, {})
    for name, owner in {"": dataset, **dataset.variables}.items():
        types, attrs = notes.get("types", {}).get(name, {}), owner.attrs
        attrs |= {k: np.array(attrs[k], types[k])[()] for k in types.keys() & attrs.keys()}
    for name, variable in dataset.variables.items():
        variable.encoding = {} if "_FillValue" in variable.attrs else {"_FillValue": None}
        if variable.dtype.kind in "iuf":  # in this machine's byte order
            variable.encoding["dtype"] = np.dtype(variable.dtype.name)
        elif length := notes.get("characters", {}).get(name):
            variable.encoding["char_dim_name"] = length
    names = dict.fromkeys([*notes.get("order", ()), *dataset.variables])
    dataset = dataset[[name for name in names if name in dataset.variables]]
    dataset.encoding = {"unlimited_dims": notes.get("unlimited", ())}
    return dataset
