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
from typing import Any, NamedTuple

import numpy as np

from torchtr._boxes import Box
from torchtr.coding import arrays, context, version1
from torchtr.coding.context import Modelling
from torchtr.coding.entropy import EntropyReader, EntropyWriter
from torchtr.encoding import lossless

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


def coded_cells(gaps: Any, box: Box) -> np.ndarray | None:
    """Which cells of a block are not among some `MissingCells`, or the like; unless all are not."""
    if not (gaps and (is_gap := gaps.within(box)).any()):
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
    classes: np.ndarray
    """For a cell that is stored exactly, its place in `values`, from 1. For another, 0; or -1 if it
    is negative and only its magnitude is coded."""
    values: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, is_exact: np.ndarray, is_negated: np.ndarray | bool) -> Marks:
        classes, values = is_exact.astype(np.int32), cells[is_exact]
        bits = values.view(f"V{values.itemsize}" if values.itemsize > 8 else f"u{values.itemsize}")
        if (bits == bits[:1]).all():  # the usual case, which needs no sorting
            values = values[:1]
        else:
            _, firsts, places = np.unique(bits, return_index=True, return_inverse=True)
            classes[is_exact], values = places + 1, values[firsts]
        return cls(classes - is_negated, values)

    def written(self, is_present: np.ndarray | None) -> bytes:
        def write(writer: EntropyWriter, modelling: Modelling) -> None:
            writer.bits(len(self.values), LARGEST_BLOCK.bit_length())
            if len(self.values):
                lossless.write_cells(writer, self.values[None], None, modelling)
            arrays.write_values(writer, self.classes, is_present, modelling)

        return _shortest(write, [context.QUICK]) if self.classes.any() else b""

    @classmethod
    def read(
        cls, stream: bytes, shape: tuple[int, ...], is_present: np.ndarray | None, dtype: np.dtype
    ) -> Marks:
        with _reading(stream) as reader:
            if (count := reader.bits(LARGEST_BLOCK.bit_length())) > math.prod(shape):
                raise ValueError("a block has more exact values than cells")
            values = np.empty(0, dtype)
            if count:
                values = lossless.read_cells(reader, (1, count), None, dtype)[0]
            classes = arrays.read_values(reader, shape, is_present)
        classes = classes if is_present is None else classes * is_present
        if not -1 <= classes.min() <= classes.max() <= count:
            raise ValueError("a mark is out of range")
        return cls(classes, values)

    def left_of(self, is_present: np.ndarray | None) -> np.ndarray | None:
        """The cells that the residual codes, unless it codes all."""
        is_left = self.classes <= 0 if is_present is None else is_present & (self.classes <= 0)
        return None if is_left.all() else is_left

    def put(self, classes: np.ndarray, out: np.ndarray) -> None:
        """Give the exact cells among some of these their values."""
        if len(self.values):
            values = self.values[0] if len(self.values) == 1 else self.values[classes.clip(1) - 1]
            np.copyto(out, values, where=classes > 0)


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
