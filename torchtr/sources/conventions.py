"""The attributes by which netCDF, HDF5 and zarr arrays declare an `Encoding`.

They are those of the CF conventions, sections 2.5.1 (missing data) and 8.1 (packed data).
"""

from __future__ import annotations

import base64
import contextlib
import math
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchtr.sources.encoding import Encoding, EncodingError

# What netCDF leaves in cells that were never written. Bytes have no value to spare for it.
_NETCDF_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_BASE64_DOUBLE_LENGTH = 12


def declared_encoding(attributes: Mapping[str, Any], dtype: np.dtype) -> Encoding:
    return _encoding(attributes, dtype, None)


def netcdf_encoding(variable: Any) -> Encoding:
    attributes = {name: variable.getncattr(name) for name in variable.ncattrs()}
    return _encoding(attributes, variable.dtype, _NETCDF_FILLS.get(variable.dtype.str[1:]))


def hdf5_encoding(dataset: Any) -> Encoding:
    # Any HDF5 dataset has a fill, usually a plain 0. Only netCDF's own means "missing".
    unwritten = _NETCDF_FILLS.get(dataset.dtype.str[1:])
    is_netcdf = "DIMENSION_LIST" in dataset.attrs and dataset.fillvalue == unwritten
    return _encoding(dataset.attrs, dataset.dtype, unwritten if is_netcdf else None)


def zarr_encoding(array: Any) -> Encoding:
    attributes = dict(array.attrs)
    fill = attributes.get("_FillValue")
    # xarray keeps _FillValue as the array's own fill in zarr 2, and in zarr 3 writes it in base64.
    if fill is None and "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:
        attributes["_FillValue"] = array.fill_value
    elif isinstance(fill, str) and len(fill) == _BASE64_DOUBLE_LENGTH and fill.endswith("="):
        (attributes["_FillValue"],) = struct.unpack("<d", base64.b64decode(fill))
    return _encoding(attributes, array.dtype, None)


def _encoding(attributes: Mapping[str, Any], dtype: np.dtype, unwritten: float | None) -> Encoding:
    kind = _integer_kind(attributes, dtype)

    def numbers(name: str) -> list[float]:
        return [_reinterpreted(n, dtype, kind) for n in _numbers(attributes.get(name, ()))]

    fills = [*numbers("_FillValue"), *numbers("missing_value")]
    if fills and dtype.kind in "fc":
        fills.append(math.nan)
    if unwritten is not None and "_FillValue" not in attributes and not kind:
        fills.append(unwritten)
    scale, offset = _factor(attributes, "scale_factor", 1), _factor(attributes, "add_offset", 0)

    bounds = numbers("valid_range")
    if len(bounds) != 2:
        bounds = [*(numbers("valid_min") or [-math.inf]), *(numbers("valid_max") or [math.inf])]
    declared = [bound for bound in bounds if math.isfinite(bound)]
    valid = (bounds[0], bounds[-1]) if declared and dtype.kind != "c" else None
    # Against the conventions, some archives bound packed integers by floats in the data's units.
    bounds_values = dtype.kind in "iu" and any(isinstance(bound, float) for bound in declared)
    return Encoding(
        tuple(fill for fill in fills if dtype.kind in "fc" or math.isfinite(fill)),
        stored_range=None if bounds_values else valid,
        value_range=valid if bounds_values else None,
        scale=scale,
        offset=offset,
        integer_kind=kind,
    )


def _integer_kind(attributes: Mapping[str, Any], dtype: np.dtype) -> str | None:
    """netCDF-3 has only signed integers, so ``_Unsigned`` says what was meant."""
    flag = "".join(np.ravel(attributes.get("_Unsigned", "")).astype(str)).lower()
    return {("i", "true"): "u", ("u", "false"): "i"}.get((dtype.kind, flag))


def _reinterpreted(number: float, dtype: np.dtype, kind: str | None) -> float:
    """An attribute that has the array's type is as wrongly signed as the array."""
    if kind and isinstance(number, int) and np.iinfo(dtype).min <= number <= np.iinfo(dtype).max:
        return np.array(number, dtype.str[1:]).view(f"{kind}{dtype.itemsize}").item()
    return number


def _numbers(attribute: Any) -> list[float]:
    """The numbers in an attribute. Text such as "-999" counts, and text such as "none" does not."""
    numbers = []
    for item in np.ravel(attribute).tolist():
        with contextlib.suppress(ValueError, TypeError):
            numbers.append(item if isinstance(item, int) else float(item))
    return numbers


def _factor(attributes: Mapping[str, Any], name: str, idle: int) -> np.floating:
    attribute = attributes.get(name, np.float32(idle))
    numbers = _numbers(attribute)
    if len(numbers) != 1 or not math.isfinite(numbers[0]):
        raise EncodingError(
            f"the attribute {name} is {attribute!r}, not one finite number; "
            "read_tensor with decode=False gives the stored values"
        )
    return (np.float32 if np.asarray(attribute).dtype == "f4" else np.float64)(numbers[0])
