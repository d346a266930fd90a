"""The blocks of a file, each a stream with a checksum, which can be read without the others.

A block holds the whole numbers of a residual; or marks, which say what cells are stored exactly;
or the cells themselves, bit for bit. An empty block is all zeros.
"""

from __future__ import annotations

import contextlib
import math
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchtr._boxes import Box
from torchtr.coding import arrays, context, flags, version1
from torchtr.coding.context import Modelling
from torchtr.coding.entropy import EntropyReader, EntropyWriter
from torchtr.encoding import lossless
from torchtr.labels.missing import MissingCells

LARGEST_BLOCK = 2**18
_ROW_STRETCH = 3  # a block is so much longer along its rows, each of which takes time to start


def block_sides(shape: Sequence[int], cells: int) -> tuple[int, ...]:
    """Blocks are near cubes, so that a slice along any mode meets few of them."""
    counts, rows = [1] * len(shape), context.coding_order(shape)[-1]
    while True:
        sides = [-(-size // count) for size, count in zip(shape, counts, strict=True)]
        if math.prod(sides) <= cells:
            return tuple(sides)
        lengths = [(side - 1) / (_ROW_STRETCH if n == rows else 1) for n, side in enumerate(sides)]
        longest = lengths.index(max(lengths))
        counts[longest] += 1 + counts[longest] // 16


def inner_checksum(stream: bytes | memoryview) -> bytes:
    """Of a block or a head. It is big-endian because the file's own checksum would be the same for
    any bytes that their little-endian CRC follows."""
    return struct.pack(">I", zlib.crc32(stream))


def present_cells(missing: MissingCells | None, box: Box) -> np.ndarray | None:
    """Which cells of a box are not missing, unless none is."""
    if not (missing and (is_gap := missing.within(box)).any()):
        return None
    return np.broadcast_to(~is_gap, [part.stop - part.start for part in box])


def write_multiples(
    multiples: np.ndarray, is_coded: np.ndarray | None, modellings: Sequence[Modelling]
) -> bytes:
    def write(writer: EntropyWriter, modelling: Modelling) -> None:
        for part in multiples:
            arrays.write_values(writer, part, is_coded, modelling)

    return _shortest(write, modellings) if multiples.any() else b""


def read_multiples(
    stream: bytes, shape: tuple[int, ...], is_coded: np.ndarray | None, count: int, version: int
) -> np.ndarray:
    """The whole numbers of `count` parts, real and imaginary. Cells that are not coded have 0."""
    if version == 1:
        old = version1.Version1Reader(stream)
        parts = [version1.read_values(old, shape, is_coded) for _ in range(count)]
        old.finish()
    else:
        with _reading(stream) as reader:
            parts = [arrays.read_values(reader, shape, is_coded) for _ in range(count)]
    multiples = parts[0][None] if count == 1 else np.stack(parts)
    return multiples if is_coded is None else multiples * is_coded


def write_bits(
    cells: np.ndarray, is_coded: np.ndarray | None, modellings: Sequence[Modelling]
) -> bytes:
    return _shortest(lambda to, it: lossless.write_cells(to, cells, is_coded, it), modellings)


def read_bits(
    stream: bytes, shape: tuple[int, ...], is_coded: np.ndarray | None, dtype: np.dtype
) -> np.ndarray:
    with _reading(stream) as reader:
        return lossless.read_cells(reader, shape, is_coded, dtype)


class Marks(NamedTuple):
    is_exact: np.ndarray
    is_negated: np.ndarray
    """Of the other cells, if only their magnitudes are coded."""
    values: np.ndarray
    """Those of the exact cells, in an array of the block's shape."""

    def written(self, is_present: np.ndarray | None) -> bytes:
        def write(writer: EntropyWriter, modelling: Modelling) -> None:
            flags.write_flags(writer, self.is_exact, is_present)
            flags.write_flags(writer, self.is_negated, lossless.without(is_present, self.is_exact))
            if len(values := self.values[self.is_exact]):
                distinct, places = _distinct(values)
                writer.bits(len(distinct), LARGEST_BLOCK.bit_length())
                lossless.write_cells(writer, distinct[None], None, modelling)
                if len(distinct) > 1:
                    arrays.write_values(writer, places[None], None, modelling)

        is_empty = not (self.is_exact.any() or self.is_negated.any())
        return b"" if is_empty else _shortest(write, [context.QUICK])

    @classmethod
    def read(
        cls, stream: bytes, shape: tuple[int, ...], is_present: np.ndarray | None, dtype: np.dtype
    ) -> Marks:
        values = np.zeros(shape, dtype)
        with _reading(stream) as reader:
            is_exact = flags.read_flags(reader, shape, is_present)
            is_negated = flags.read_flags(reader, shape, lossless.without(is_present, is_exact))
            if cells := int(np.count_nonzero(is_exact)):
                if not 1 <= (count := reader.bits(LARGEST_BLOCK.bit_length())) <= cells:
                    raise ValueError("a block has an impossible number of exact values")
                distinct = lossless.read_cells(reader, (1, count), None, dtype)[0]
                places = arrays.read_values(reader, (1, cells), None)[0] if count > 1 else [0]
                if not 0 <= np.min(places) <= np.max(places) < count:
                    raise ValueError("an exact value is out of range")
                values[is_exact] = distinct[places]
        return cls(is_exact, is_negated, values)


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that differ in any bit, and which of them each value is."""
    bits = values.view(f"V{values.itemsize}" if values.itemsize > 8 else f"u{values.itemsize}")
    if (bits == bits[0]).all():  # the usual case, which needs no sorting
        return values[:1], np.zeros(len(values), np.int64)
    _, firsts, places = np.unique(bits, return_index=True, return_inverse=True)
    return values[firsts], places


def _shortest(
    write: Callable[[EntropyWriter, Modelling], None], modellings: Sequence[Modelling]
) -> bytes:
    streams = []
    for modelling in modellings:
        write(writer := EntropyWriter(), modelling)
        streams.append(writer.finish())
    stream = min(streams, key=len)
    return stream + inner_checksum(stream)


@contextlib.contextmanager
def _reading(stream: bytes) -> Iterator[EntropyReader]:
    if stream[-4:] != inner_checksum(stream[:-4]):
        raise ValueError("the checksum of a block does not match")
    yield (reader := EntropyReader(stream[:-4]))
    reader.finish()
