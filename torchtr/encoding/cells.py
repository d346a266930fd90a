"""From a model's values to the cells that are read back: prediction, residual and cast.

A cell is the model's value, clipped to the data's `Range`, plus a whole number of steps, cast to
the data's dtype. The encoder repeats these steps in torch, so the errors that it measures are
those that a reader will see.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

DTYPES = (
    *("float32", "float64", "float16", "bfloat16", "complex64", "complex128", "bool"),
    *("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
)
"""A file names its dtype by the place here."""

MOST_MODES = 30  # NumPy before version 2 stops at 32 axes, and coding adds two
_BFLOAT_EPSILON = 2.0**-7
_SAFE_EXPONENT = 20  # data beyond this power of two, or its inverse, is scaled


class Range(NamedTuple):
    """What the cells can be. Real and imaginary parts share their bounds."""

    dtype: str
    low: float
    high: float
    anchor: float | None = None
    """A point of the fixed lattice that the cells lie on, if they do, in the models' units."""
    avoided: tuple[tuple[float, float], ...] = ()
    """Values that only cells which are stored exactly may have, each with its substitute."""

    @property
    def exponent(self) -> int:
        """Models and residuals are in units of two to this power."""
        exponent = math.frexp(max(-self.low, self.high))[1]
        return exponent if abs(exponent) > _SAFE_EXPONENT else 0

    @property
    def is_complex(self) -> bool:
        return self.dtype.startswith("complex")

    @property
    def is_integer(self) -> bool:
        return not (self.is_complex or "float" in self.dtype)

    @property
    def array_dtype(self) -> np.dtype:
        return np.dtype("float32" if self.dtype == "bfloat16" else self.dtype)

    @property
    def ends(self) -> tuple[float, float]:
        return math.ldexp(self.low, -self.exponent), math.ldexp(self.high, -self.exponent)

    @property
    def peak(self) -> float:
        return max(map(abs, self.ends))

    @property
    def is_sound(self) -> bool:
        if self.is_integer:
            whole = np.iinfo("uint8" if self.dtype == "bool" else self.dtype)
            least, most = float(whole.min), float(min(whole.max, 2**53))
        else:
            least, most = -self._largest_float, self._largest_float
        substitutes = [self.low, *(substitute for _, substitute in self.avoided), self.high]
        is_inside = all(least <= self.low <= it <= self.high <= most for it in substitutes)
        return is_inside and math.isfinite(self.origin)

    @property
    def resolution(self) -> float:
        """At least the gap between neighbouring values of the dtype, in the models' units."""
        if self.is_integer:
            return 2.0**-self.exponent
        return self.epsilon * max(self.peak, math.ldexp(self.least_normal, -self.exponent))

    @property
    def epsilon(self) -> float:
        """The gap between neighbouring floats, at most, as a share of their magnitude."""
        if self.dtype == "bfloat16":
            return _BFLOAT_EPSILON
        return 0.0 if self.is_integer else float(np.finfo(self.array_dtype).eps)

    @property
    def least_normal(self) -> float:
        return 1.0 if self.is_integer else float(np.finfo(self.array_dtype).smallest_normal)

    @property
    def origin(self) -> float:
        """What a cell starts as if there is no model, in the models' units."""
        low, high = self.ends
        return min(max(0.0, low), high) if self.anchor is None else self.anchor

    @property
    def _largest_float(self) -> float:
        if self.dtype == "bfloat16":
            return (2 - _BFLOAT_EPSILON) * 2.0**127
        return float(np.finfo(self.array_dtype).max)

    def allowance(self, limit: float) -> float:
        """How far a real number may be off before the cast, for a cell to be within `limit`."""
        limit = min(limit, 4 * (self.high - self.low))
        if self.is_integer:
            return math.ldexp(math.floor(limit) + 0.5, -self.exponent)
        limit = math.ldexp(limit, -self.exponent)
        if self.is_complex:  # both parts may be off
            limit /= math.sqrt(2)
        # The true value is one that the cast could give, so it at most doubles an error.
        return max(limit - self.resolution, 0.49 * limit)

    def summed(
        self, predicted: np.ndarray | None, step: float, multiples: np.ndarray | None
    ) -> np.ndarray:
        """Model plus residual, in the data's units and in double precision.

        `multiples` has a first axis for the real and any imaginary part. Either array may be None.
        """
        parts = []
        for number, part in enumerate((np.real, np.imag) if self.is_complex else (np.real,)):
            values = np.array(self.origin) if predicted is None else part(predicted)
            if predicted is not None or multiples is None:
                values = values.clip(*self.ends)
            if multiples is not None:
                with np.errstate(over="ignore"):  # an infinity is clipped like any other value
                    corrected = multiples[number] * step
                corrected += values
                values = corrected.clip(*self.ends, out=corrected)
            parts.append(np.ldexp(values, self.exponent) if self.exponent else values)
        return np.stack(parts, -1).view(complex)[..., 0] if self.is_complex else parts[0]

    def cast(self, values: np.ndarray) -> np.ndarray:
        """Cells that are ready to be assigned to an array of the dtype."""
        if self.is_integer:
            values = np.rint(values)
        elif self.dtype == "bfloat16":
            exponents = np.frexp(np.maximum(np.abs(values), self.least_normal))[1]
            units = np.ldexp(self.epsilon, exponents - 1)
            values = np.rint(values / units) * units
        if self.avoided:
            values = np.array(values, None if self.is_integer else self.array_dtype)
            for value, substitute in self.avoided:
                values.real[values.real == value] = substitute
        return values
