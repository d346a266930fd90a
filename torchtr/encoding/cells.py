"""From a model's values to the cells that are read back: prediction, residual and cast.

A cell is the model's value, clipped to the data's `Range`, plus a whole number of steps, cast to
the data's dtype. Those whole numbers are coded in blocks. The encoder and the decoder both use
these functions, so the errors that are measured are those that a reader will see.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchtr.coding import arrays
from torchtr.coding.entropy import EntropyReader, EntropyWriter
from torchtr.encoding.model import Index, RingValues, TuckerValues

DTYPES = (
    *("float32", "float64", "float16", "bfloat16", "complex64", "complex128", "bool"),
    *("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
)
"""A file names its dtype by the place here."""

MOST_MODES = 30  # NumPy before version 2 stops at 32 axes, and coding adds two
LARGEST_BLOCK, LONGEST_SIDE = 2**18, 2**10
_SAFE_EXPONENT = 20  # data beyond this power of two, or its inverse, is scaled


class Range(NamedTuple):
    """What the cells can be. Real and imaginary parts share their bounds."""

    dtype: str
    low: float
    high: float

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
            least, most = self._floats.min, self._floats.max
        return least <= self.low <= self.high <= most

    @property
    def resolution(self) -> float:
        """At least the gap between neighbouring values of the dtype, in the models' units."""
        if self.is_integer:
            return 2.0**-self.exponent
        smallest = math.ldexp(self._floats.smallest_normal, -self.exponent)
        return self._floats.eps * max(self.peak, smallest)

    @property
    def _floats(self) -> torch.finfo:
        return torch.finfo(getattr(torch, self.dtype))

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

    def scaled(self, values: np.ndarray, sign: int = -1) -> np.ndarray:
        """Contiguous doubles in the models' units, or with `sign` 1 back in the data's."""
        if not self.exponent:
            return values
        return np.ldexp(values.view(float), sign * self.exponent).view(values.dtype)

    def clipped(self, values: np.ndarray) -> np.ndarray:
        np.clip(values.view(float), *self.ends, out=values.view(float))
        return values

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """In the data's units, and ready to be assigned to an array of its dtype."""
        values = self.scaled(values, 1)
        if self.dtype == "bfloat16":
            return torch.from_numpy(values).bfloat16().float().numpy()
        return np.rint(values) if self.is_integer else values

    def cast(self, values: np.ndarray) -> np.ndarray:
        return self.rounded(values).astype(self.array_dtype, copy=False)


def predicted(model: TuckerValues | RingValues | None, bounds: Range, index: Index) -> np.ndarray:
    """The model's values, brought within the data's range. With no model they start as 0."""
    if model:
        return bounds.clipped(np.ascontiguousarray(model.values(index).numpy()))
    shape = [part.stop - part.start if isinstance(part, slice) else len(part) for part in index]
    return bounds.clipped(np.zeros(shape, complex if bounds.is_complex else float))


def block_sides(shape: Sequence[int], cells: int) -> tuple[int, ...]:
    """Blocks of residuals are near cubes, so that a slice along any mode meets few of them."""
    counts = [-(-size // LONGEST_SIDE) for size in shape]
    while True:
        sides = tuple(-(-size // count) for size, count in zip(shape, counts, strict=True))
        if math.prod(sides) <= min(cells, LARGEST_BLOCK):
            return sides
        counts[sides.index(max(sides))] += 1


def rounded(residual: np.ndarray, step: float, missing: np.ndarray | None) -> np.ndarray:
    """The nearest multiples of the step, as whole numbers in the residual's dtype."""
    multiples = np.rint(residual / step)
    if missing is not None:
        multiples[missing] = 0
    return multiples


def write_block(multiples: np.ndarray, missing: np.ndarray | None) -> bytes:
    if not multiples.any():
        return b""
    writer = EntropyWriter()
    missing = missing if missing is not None and missing.any() else None
    parts = (multiples.real, multiples.imag) if np.iscomplexobj(multiples) else (multiples,)
    for part in parts:
        arrays.write_values(writer, part.astype(np.int64), None if missing is None else ~missing)
    return writer.finish()


def read_block(
    stream: bytes, shape: tuple[int, ...], missing: np.ndarray | None, is_complex: bool
) -> np.ndarray:
    reader, is_coded = (
        EntropyReader(stream),
        ~missing if missing is not None and missing.any() else None,
    )
    multiples = arrays.read_values(reader, shape, is_coded)
    if is_complex:
        multiples = multiples + 1j * arrays.read_values(reader, shape, is_coded)
    reader.finish()
    return multiples
