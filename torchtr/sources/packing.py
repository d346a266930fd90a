"""What stored numbers mean: which of them mark missing cells, and how the others are unpacked.

An `Encoding` holds the rules, and wraps a stored array in a view that applies them to each block
that is sliced from it. So the rest of the library sees only true values, in masked arrays.

netCDF, HDF5 and zarr arrays declare their rules in the attributes of the CF conventions, sections
2.5.1 (missing data) and 8.1 (packed data). The other attributes go into the data's description.
"""

from __future__ import annotations

import base64
import cmath
import contextlib
import math
import struct
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchtr._boxes import Box
from torchtr._checks import warn
from torchtr.labels.description import RANGES, Quantity
from torchtr.sources.blocks import DiskArray

Hider = Callable[[Any, np.ndarray, Box], np.ndarray]
"""Given the stored array, a block of it and that block's box: True in further missing cells."""

_FEWEST_DIGITS = 6  # that C's %g prints of a fill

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

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_BOOKKEEPING = (
    *("coordinates", "_ARRAY_DIMENSIONS", "_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates"),
    *("_Encoding", "CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"),
)


class EncodingError(ValueError):
    """A sound file declares a meaning for its numbers that cannot be applied."""


class Encoding(NamedTuple):
    """A value is ``stored * scale + offset``, unless it is missing."""

    fills: tuple[float, ...] = ()
    """Stored numbers that mark a missing cell. NaN may be among them."""
    stored_range: tuple[float, float] | None = None
    """A stored number outside these bounds marks a missing cell."""
    value_range: tuple[float, float] | None = None
    """The same for unpacked values."""
    scale: Any = np.float32(1)
    """A NumPy number, or an array that broadcasts to the data. Its dtype sets the precision."""
    offset: Any = np.float32(0)
    integer_kind: str | None = None
    """``"u"`` or ``"i"``, if the stored integers are to be taken as unsigned or as signed."""
    hiders: tuple[Hider, ...] = ()

    @property
    def is_packed(self) -> bool:
        return bool(np.any(self.scale != 1) or np.any(self.offset != 0))

    @property
    def can_hide(self) -> bool:
        return bool(self.fills or self.stored_range or self.value_range or self.hiders)

    def decoded(self, stored: Any) -> Any:
        """A view that decodes what is sliced from it; or `stored`, if that would change nothing."""
        if not (self.is_packed or self.can_hide or self.integer_kind):
            return stored
        return DiskArray.over(stored, lambda box: self._decode(stored, box))

    def _decode(self, array: Any, box: Box) -> np.ndarray:
        def part(numbers: Any) -> np.ndarray:
            return np.broadcast_to(numbers, tuple(array.shape))[box]

        block = array[box]
        values = stored = np.array(block, dtype=block.dtype.newbyteorder("="))
        if self.integer_kind:
            values = stored = stored.view(f"{self.integer_kind}{stored.itemsize}")
        if self.is_packed:
            values = stored.astype(np.result_type(stored.dtype, self.scale, self.offset, "f4"))
            with np.errstate(over="ignore"):  # a fill may be the largest float
                values *= part(self.scale)
                values += part(self.offset)
        if not self.can_hide:
            return values
        missing = np.zeros(stored.shape, bool)
        for hider in self.hiders:
            missing |= hider(array, stored, box)
        for fill in self.fills:
            missing |= equal_to(stored, fill)
        for numbers, bounds in ((stored, self.stored_range), (values, self.value_range)):
            if bounds:
                missing |= _outside(numbers, *bounds)
        if values.dtype.kind in "fc":
            values[missing] = np.nan  # so that code that drops the mask cannot use the fill
        return np.ma.MaskedArray(values, missing)


def parse_number(text: str | bytes) -> float:
    """A whole number stays an int, since a double cannot hold every 64-bit one."""
    try:
        return int(text)
    except ValueError:
        return float(text)


def equal_to(stored: np.ndarray, fill: complex) -> np.ndarray:
    """The cells that are `fill`, which may have been rounded on its way into the header."""
    if cmath.isnan(fill):
        return np.isnan(stored)
    is_float = stored.dtype.kind in "fc"
    equal = np.zeros(stored.shape, bool)
    for number in (_floats_meant if is_float else _integers_meant)(fill, stored.dtype):
        equal |= stored == number
    return equal


def _integers_meant(fill: complex, dtype: np.dtype) -> set[Any]:
    limits = np.iinfo(dtype if dtype.kind in "iu" else np.uint8)
    meant = {int(fill.real)} if cmath.isfinite(fill) and fill == int(fill.real) else set()
    if not isinstance(fill, int):
        roundings = [
            (end, n) for end in (limits.min, limits.max) for n in range(_FEWEST_DIGITS, 18)
        ]
        meant |= {end for end, digits in roundings if float(f"{end:.{digits}g}") == fill}
    return {limits.dtype.type(n) for n in meant if limits.min <= n <= limits.max}


def _floats_meant(fill: complex, dtype: np.dtype) -> set[Any]:
    meant = {fill if dtype.kind == "c" else fill.real}
    if not fill.imag and fill and math.isfinite(number := float(fill.real)):
        # The fill, or the data, may have passed through single precision.
        single = _rounded(number, np.dtype("f4"))
        twins = (float(single), float(str(single)))
        meant |= {twin for twin in twins if math.isclose(twin, number, rel_tol=2**-23)}
        # No measurement is the largest float, which headers shorten as far as -3.4e38.
        ends = (math.copysign(np.finfo(kind).max, number) for kind in (dtype, "f4"))
        meant |= {end for end in ends if 0.5 < number / end < 2}
    return {_rounded(each, dtype) for each in meant}


def _outside(numbers: np.ndarray, low: float, high: float) -> np.ndarray:
    if numbers.dtype.kind == "f":
        low, high = _rounded(low, numbers.dtype), _rounded(high, numbers.dtype)
    return (numbers < low) | (numbers > high)


def _rounded(number: complex, dtype: np.dtype) -> Any:
    with np.errstate(over="ignore"):
        return dtype.type(number)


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


def meaningful(attributes: Mapping[str, Any], *, of_values: bool = False) -> dict[str, Any]:
    """The attributes that say what values mean, without those that say how they were stored."""
    # A ring's values may stray outside a range, and other programs would then hide them.
    # The range of anything that was packed is in other units than its values.
    is_packed = any(name in attributes for name in ("scale_factor", "add_offset", "_Unsigned"))
    left_out = (*PACKING, *_BOOKKEEPING, *(RANGES if of_values or is_packed else ()))
    return {
        name: value.decode(errors="replace") if isinstance(value, bytes) else value
        for name, value in attributes.items()
        if name not in left_out
    }


def quantity_of(name: Any, attributes: Mapping[str, Any], stored: np.dtype) -> Quantity:
    """For a variable whose attributes follow the CF conventions."""
    try:
        packing = packing_of(declared_encoding(attributes, stored), stored)
    except EncodingError:
        packing = {}
    return Quantity(name, meaningful(attributes, of_values=True), packing)


def packing_of(encoding: Encoding, stored: np.dtype) -> dict[str, Any]:
    """How to store values as they were. Of floats it has only a declared fill, if any.

    The scale is NaN if no one scale and offset served for all cells.
    """
    scales, offsets = np.unique(encoding.scale), np.unique(encoding.offset)
    # NaN is among the fills of floats only if one was declared.
    if stored.kind == "f" and not encoding.is_packed and any(map(cmath.isnan, encoding.fills)):
        fills = (_rounded(fill.real, stored) for fill in encoding.fills)
        return next(({"_FillValue": fill} for fill in fills if np.isfinite(fill)), {})
    if stored.kind not in "iu":
        return {}
    if len(scales) > 1 or len(offsets) > 1 or not scales[0]:
        return {"dtype": stored.name, "scale_factor": np.nan}
    dtype = np.dtype(f"{encoding.integer_kind or stored.kind}{stored.itemsize}")
    packing: dict[str, Any] = {"dtype": dtype.name}
    if encoding.is_packed:
        packing |= {"scale_factor": scales[0], "add_offset": offsets[0]}
    limits = np.iinfo(dtype)
    for fill in encoding.fills:
        if limits.min <= fill <= limits.max and fill == int(fill):
            return packing | {"_FillValue": int(fill)}
    return packing
