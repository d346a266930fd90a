"""The attributes by which netCDF, HDF5 and zarr arrays declare an `Encoding`.

They are those of the CF conventions, sections 2.5.1 (missing data) and 8.1 (packed data).
"""

from __future__ import annotations

import base64
import cmath
import contextlib
import math
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchtr._checks import warn
from torchtr.sources.encoding import Box, Encoding, EncodingError, parse_number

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
_SAMPLES, _SAMPLED_CELLS = 5, 2**14  # few, since each may cost the reading of a whole chunk


def declared_encoding(attributes: Mapping[str, Any], dtype: np.dtype) -> Encoding:
    return _encoding(attributes, dtype, None)


def netcdf_encoding(variable: Any) -> Encoding:
    attributes = {name: variable.getncattr(name) for name in variable.ncattrs()}
    unwritten = _NETCDF_FILLS.get(variable.dtype.str[1:])
    return _checked(_encoding(attributes, variable.dtype, unwritten), attributes, variable)


def hdf5_encoding(dataset: Any) -> Encoding:
    # Any HDF5 dataset has a fill, usually a plain 0. Only netCDF's own means "missing".
    unwritten = _NETCDF_FILLS.get(dataset.dtype.str[1:])
    is_netcdf = "DIMENSION_LIST" in dataset.attrs and dataset.fillvalue == unwritten
    encoding = _encoding(dataset.attrs, dataset.dtype, unwritten if is_netcdf else None)
    return _checked(encoding, dataset.attrs, dataset)


def zarr_encoding(array: Any) -> Encoding:
    attributes = dict(array.attrs)
    fill = attributes.get("_FillValue")
    # xarray keeps _FillValue as the array's own fill in zarr 2, and in zarr 3 writes it in base64.
    if fill is None and "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:
        attributes["_FillValue"] = array.fill_value
    elif array.dtype.kind == "c" and isinstance(fill, list) and len(fill) == 2:
        attributes["_FillValue"] = complex(*(float(_from_base64(part)) for part in fill))
    elif fill is not None:
        attributes["_FillValue"] = _from_base64(fill)
    return _checked(_encoding(attributes, array.dtype, None), attributes, array)


def _from_base64(fill: Any) -> Any:
    is_encoded = isinstance(fill, str) and len(fill) == _BASE64_DOUBLE_LENGTH and fill.endswith("=")
    return struct.unpack("<d", base64.b64decode(fill))[0] if is_encoded else fill


def _checked(encoding: Encoding, attributes: Mapping[str, Any], stored: Any) -> Encoding:
    """Warn of bounds in other units than the data: xarray keeps the packed ones as it unpacks."""
    bounds = encoding.stored_range or encoding.value_range
    if bounds is None or not math.prod(stored.shape):
        return encoding
    views = [
        e.decoded(stored)
        for e in (encoding._replace(stored_range=None, value_range=None), encoding)
    ]
    present = valid = 0
    for box in _sample(tuple(stored.shape)):
        is_present = ~np.isnan(np.ma.filled(np.ma.asarray(views[0][box]).astype(float), np.nan))
        present += int(is_present.sum())
        valid += int((is_present & ~np.ma.getmaskarray(views[1][box])).sum())
    names = [name for name in ("valid_range", "valid_min", "valid_max") if name in attributes]
    were_packed = stored.dtype.kind == "f" and any(isinstance(bound, int) for bound in bounds)
    if valid < present and (were_packed or not valid):
        warn(
            f"{' and '.join(names)}, from {bounds[0]} to {bounds[1]}, hides "
            f"{present - valid:,} of the {present:,} values looked at; if the data was unpacked "
            "and its range was not, delete the attribute, or use read_tensor with decode=False"
        )
    return encoding


def _sample(shape: tuple[int, ...]) -> list[Box]:
    """All of a small array, or a few blocks along the diagonal of a large one."""
    if math.prod(shape) <= _SAMPLES * _SAMPLED_CELLS:
        return [tuple(slice(0, size) for size in shape)]
    side = round(_SAMPLED_CELLS ** (1 / sum(size > 1 for size in shape)))
    corners = (
        [max(size - side, 0) * n // (_SAMPLES - 1) for size in shape] for n in range(_SAMPLES)
    )
    return [tuple(slice(start, start + side) for start in corner) for corner in corners]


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
    bounds = [bound.real for bound in bounds]
    declared = [bound for bound in bounds if math.isfinite(bound)]
    valid = (bounds[0], bounds[-1]) if declared and dtype.kind != "c" else None
    # Against the conventions, some archives bound packed integers by floats in the data's units.
    bounds_values = dtype.kind in "iu" and any(isinstance(bound, float) for bound in declared)
    return Encoding(
        tuple(fill for fill in fills if dtype.kind in "fc" or cmath.isfinite(fill)),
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


def _numbers(attribute: Any) -> list[Any]:
    """The numbers in an attribute. Text such as "-999" counts, and text such as "none" does not."""
    numbers = []
    for item in np.ravel(
        np.array(attribute, object) if isinstance(attribute, list) else attribute
    ).tolist():
        with contextlib.suppress(ValueError, TypeError):
            numbers.append(parse_number(item) if isinstance(item, str | bytes) else item + 0)
    return numbers


def _factor(attributes: Mapping[str, Any], name: str, idle: int) -> np.floating:
    attribute = attributes.get(name, np.float32(idle))
    numbers = _numbers(attribute)
    if len(numbers) != 1 or isinstance(numbers[0], complex) or not math.isfinite(numbers[0]):
        raise EncodingError(
            f"the attribute {name} is {attribute!r}, not one finite number; "
            "read_tensor with decode=False gives the stored values"
        )
    return (np.float32 if np.asarray(attribute).dtype == "f4" else np.float64)(numbers[0])
