"""From a model's values to the cells that are read back: prediction, residual and cast.

A cell is the model's value, clipped to the data's `Range`, plus a whole number of steps, cast to
the data's dtype. Those whole numbers are coded in blocks. The encoder repeats these steps in
torch, so the errors that it measures are those that a reader will see.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchtr._boxes import Box
from torchtr.coding import arrays, context, version1
from torchtr.coding.context import Modelling
from torchtr.coding.entropy import EntropyReader, EntropyWriter
from torchtr.labels.missing import MissingCells

DTYPES = (
    *("float32", "float64", "float16", "bfloat16", "complex64", "complex128", "bool"),
    *("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
)
"""A file names its dtype by the place here."""

MOST_MODES = 30  # NumPy before version 2 stops at 32 axes, and coding adds two
LARGEST_BLOCK = 2**18
_ROW_STRETCH = 3  # a block is so much longer along its rows, each of which takes time to start
_BFLOAT_EPSILON = 2.0**-7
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
            least, most = -self._largest_float, self._largest_float
        return least <= self.low <= self.high <= most

    @property
    def resolution(self) -> float:
        """At least the gap between neighbouring values of the dtype, in the models' units."""
        if self.is_integer:
            return 2.0**-self.exponent
        floats = np.finfo(self.array_dtype)
        smallest = math.ldexp(float(floats.smallest_normal), -self.exponent)
        return (_BFLOAT_EPSILON if self.dtype == "bfloat16" else float(floats.eps)) * max(
            self.peak, smallest
        )

    @property
    def origin(self) -> float:
        """What a cell starts as if there is no model, in the models' units."""
        low, high = self.ends
        return min(max(0.0, low), high)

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

    def restored(
        self, predicted: np.ndarray | None, step: float, multiples: np.ndarray | None
    ) -> np.ndarray:
        """Cells in the data's units, ready to be assigned to an array of its dtype.

        `multiples` has a first axis for the real and any imaginary part. Either array may be None.
        """
        parts = []
        for number, part in enumerate((np.real, np.imag) if self.is_complex else (np.real,)):
            values = (
                np.array(self.origin) if predicted is None else part(predicted).clip(*self.ends)
            )
            if multiples is not None:
                with np.errstate(over="ignore"):  # an infinity is clipped like any other value
                    corrected = multiples[number] * step
                corrected += values
                values = corrected.clip(*self.ends, out=corrected)
            parts.append(np.ldexp(values, self.exponent) if self.exponent else values)
        if self.is_complex:
            return np.stack(parts, -1).view(complex)[..., 0]
        if self.dtype == "bfloat16":
            return _as_bfloat16(parts[0])
        return np.rint(parts[0]) if self.is_integer else parts[0]


def _as_bfloat16(values: np.ndarray) -> np.ndarray:
    """In float32, rounded to its upper 16 bits with ties to even."""
    bits = np.asarray(values, np.float32).view(np.uint32)
    rounded = (bits + (bits >> 16 & 1) + np.uint32(0x7FFF)) & np.uint32(0xFFFF0000)
    return rounded.astype(np.uint32).view(np.float32)


def block_sides(shape: Sequence[int], cells: int) -> tuple[int, ...]:
    """Blocks of residuals are near cubes, so that a slice along any mode meets few of them."""
    counts, rows = [1] * len(shape), context.coding_order(shape)[-1]
    while True:
        sides = [-(-size // count) for size, count in zip(shape, counts, strict=True)]
        if math.prod(sides) <= min(cells, LARGEST_BLOCK):
            return tuple(sides)
        lengths = [(side - 1) / (_ROW_STRETCH if n == rows else 1) for n, side in enumerate(sides)]
        longest = lengths.index(max(lengths))
        counts[longest] += 1 + counts[longest] // 16


def inner_checksum(stream: bytes | memoryview) -> bytes:
    """Of a block or a head. It is big-endian because the file's own checksum would be the same for
    any bytes that their little-endian CRC follows."""
    return struct.pack(">I", zlib.crc32(stream))


def write_block(
    multiples: np.ndarray, is_coded: np.ndarray | None, modellings: Sequence[Modelling]
) -> bytes:
    """The shortest of the streams that some modellings give, and its checksum."""
    if not multiples.any():
        return b""
    streams = []
    for modelling in modellings:
        writer = EntropyWriter()
        for part in multiples:
            arrays.write_values(writer, part, is_coded, modelling)
        streams.append(writer.finish())
    stream = min(streams, key=len)
    return stream + inner_checksum(stream)


def read_block(
    stream: bytes, shape: tuple[int, ...], is_coded: np.ndarray | None, count: int, version: int
) -> np.ndarray:
    """The whole numbers of `count` parts, real and imaginary. Cells that are not coded have 0."""
    if version == 1:
        old = version1.Version1Reader(stream)
        parts = [version1.read_values(old, shape, is_coded) for _ in range(count)]
        old.finish()
    else:
        if stream[-4:] != inner_checksum(stream[:-4]):
            raise ValueError("the checksum of a block does not match")
        reader = EntropyReader(stream[:-4])
        parts = [arrays.read_values(reader, shape, is_coded) for _ in range(count)]
        reader.finish()
    multiples = parts[0][None] if count == 1 else np.stack(parts)
    return multiples if is_coded is None else multiples * is_coded


def coded_cells(missing: MissingCells | None, box: Box) -> np.ndarray | None:
    """Which cells of a block are coded, unless all are."""
    if not (missing and (gaps := missing.within(box)).any()):
        return None
    return np.broadcast_to(~gaps, [part.stop - part.start for part in box])
