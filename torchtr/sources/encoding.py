"""What stored numbers mean: which of them mark missing cells, and how the others are unpacked."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchtr.sources.disk_array import DiskArray

Box = tuple[slice, ...]
Hider = Callable[[Any, np.ndarray, Box], np.ndarray]
"""Given the stored array, a block of it and that block's box: True in further missing cells."""

_FEWEST_DIGITS = 6  # that C's %g prints of a fill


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
