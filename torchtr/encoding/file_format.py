"""The encoded file. docs/encoded-format.md specifies it.

A file is a *head*, the blocks of any residual and of any marks, and a checksum of it all. Since
version 2 the head and each block also have checksums of their own, so that part of a large file can
be read alone.
"""

from __future__ import annotations

import contextlib
import enum
import itertools
import math
import mmap
import os
import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from torchtr import _limits
from torchtr._files import PathLike
from torchtr.encoding.blocks import LARGEST_BLOCK, inner_checksum
from torchtr.encoding.cells import DTYPES, MOST_MODES, Range
from torchtr.encoding.logarithms import Logarithms
from torchtr.encoding.model import CodedModel, ModelLayout
from torchtr.encoding.request import MOST_KEPT
from torchtr.labels import serial
from torchtr.labels.description import Description

MAGIC, VERSION = b"\x89TRing", 2
_NO_MODEL, _TUCKER, _RING = range(3)
# Zeros cost next to nothing, so a short file could ask for any work. It may ask for so many of a
# model's numbers, and so many more for each byte; the writer pads a file that would ask for more.
_FREE_NUMBERS, _NUMBERS_PER_BYTE = 2**22, 2**8
_LONGEST_SIDE_1 = 2**10  # of a block of version 1

Buffer = bytes | mmap.mmap


class _Has(enum.IntFlag):
    """The optional fields of a head, and what it says of the cells."""

    RESIDUAL, MARKS, LOGARITHMS, ANCHOR, AVOIDED, BITS, ROOM_FOR_PACKING = (2**n for n in range(7))


class Residual(NamedTuple):
    """Coded blocks. Those of marks, and of cells that are stored bit for bit, have a step of 1."""

    step: float
    sides: tuple[int, ...]
    starts: Sequence[int]
    """Of each block in `streams`, in row-major order, and then their end. One of zeros is empty."""
    streams: Buffer

    @classmethod
    def of(cls, step: float, sides: tuple[int, ...], blocks: Sequence[bytes]) -> Residual:
        return cls(step, sides, [0, *itertools.accumulate(map(len, blocks))], b"".join(blocks))

    @property
    def nbytes(self) -> int:
        return self.starts[-1] - self.starts[0]

    def blocks(self, first: int, stop: int) -> bytes:
        # Reading a map beyond the end of its file would kill the process.
        if isinstance(self.streams, mmap.mmap) and self.streams.size() < len(self.streams):
            raise ValueError("it has been cut short since it was opened")
        return self.streams[self.starts[first] : self.starts[stop]]


class Contents(NamedTuple):
    description: Description
    range: Range
    error: float
    max_abs_error: float
    model: CodedModel | None
    residual: Residual | None
    version: int = VERSION
    marks: Residual | None = None
    """The cells that are stored exactly and, with `logarithms`, the signs of the others."""
    logarithms: Logarithms | None = None
    is_bits: bool = False
    """Whether the residual's blocks hold the cells themselves, bit for bit."""
    has_room_for_packing: bool = False
    """Whether the bound still holds once the cells are packed as the description says."""

    @property
    def tables(self) -> list[Residual]:
        return [table for table in (self.residual, self.marks) if table]

    @property
    def model_range(self) -> Range:
        return self.logarithms.range if self.logarithms else self.range


def is_encoded(path: PathLike) -> bool:
    if not os.path.isfile(path):  # opening a pipe would wait for a writer
        return False
    with open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def to_bytes(contents: Contents) -> bytes:
    head, blocks = _head(contents), b"".join(table.blocks(0, -1) for table in contents.tables)
    # A copy gets a new checksum, which must not vouch for blocks that nobody has checked.
    if contents.tables and isinstance(file := contents.tables[0].streams, mmap.mmap):
        with memoryview(file) as view:
            if file[-4:] != _file_checksum(view[:-4]):
                raise ValueError(
                    "the file has been damaged or changed: its checksum does not match"
                )
    return b"".join([head, blocks, struct.pack("<I", zlib.crc32(blocks, zlib.crc32(head)))])


def size_of(contents: Contents) -> int:
    """The length of `to_bytes`, for which no block is read."""
    return len(_head(contents)) + sum(table.nbytes for table in contents.tables) + 4


def _head(contents: Contents) -> bytes:
    description, bounds, error, max_abs_error, model, residual, version, marks, *_ = contents
    tail, logarithms = sum(table.nbytes for table in contents.tables), contents.logarithms
    anchor = contents.model_range.anchor
    flags = residual, marks, logarithms, anchor is not None, bounds.avoided, contents.is_bits
    has = sum(
        it for it, flag in zip(_Has, (*flags, contents.has_room_for_packing), strict=True) if flag
    )
    shape = description.shape
    labels = b"" if description.is_bare(bounds.dtype) else serial.to_bytes(description)
    kind = _NO_MODEL if not model else _RING if model.layout.is_ring else _TUCKER
    pieces = [MAGIC, _numbers(1) if version == 1 else _numbers(version, tail)]
    pieces += [_numbers(DTYPES.index(bounds.dtype), len(shape), *shape)]
    pieces += [struct.pack("<4d", bounds.low, bounds.high, error, max_abs_error)]
    pieces += [_numbers(len(labels)), labels, _numbers(kind, has)]
    if logarithms:
        pieces += [struct.pack("<3d", logarithms.knee, logarithms.range.low, logarithms.range.high)]
    if anchor is not None:
        pieces += [struct.pack("<d", anchor)]
    if bounds.avoided:
        pieces += [_numbers(len(bounds.avoided))]
        pieces += [struct.pack("<2d", *pair) for pair in bounds.avoided]
    if model:
        layout = model.layout
        modes = (2 * rank + int(it) for rank, it in zip(layout.ranks, layout.cosines, strict=True))
        stream = model.stream.ljust(_least_bytes(layout), b"\0")
        pieces += [struct.pack("<d", model.unit), _numbers(*modes, len(stream)), stream]
    if residual:
        pieces += [struct.pack("<d", residual.step)]
    if tables := contents.tables:
        pieces += [_numbers(*tables[0].sides)]
        pieces += [_numbers(*(b - a for a, b in itertools.pairwise(it.starts))) for it in tables]
    head = b"".join(pieces)
    return head + inner_checksum(head) if tail and version > 1 else head


def check(stream: Buffer, name: PathLike) -> None:
    """Check the start, the version and a checksum: that of every byte or, if the file is mapped and
    not in memory, that of its head."""
    if stream[: len(MAGIC)] != MAGIC:
        raise ValueError(f"{name} does not start as the result of torchtr.encode does")
    end, tail = len(stream), 0
    if isinstance(stream, mmap.mmap):
        with contextlib.suppress(ValueError):  # then the whole file is checked
            reader = _HeaderReader(stream, len(MAGIC))
            reader.number(VERSION, VERSION)
            tail = reader.number(1, reader.left - 4)
            end -= tail + 4
    checksum = inner_checksum if tail else _file_checksum
    if stream[end - 4 : end] != checksum(memoryview(stream)[: end - 4]):
        raise ValueError(f"{name} is truncated or damaged: its checksum does not match")
    if (version := stream[len(MAGIC)]) > VERSION:
        raise ValueError(
            f"{name} has format version {version}, newer than version {VERSION}, the latest "
            "that this torchtr reads; upgrade torchtr"
        )


def _file_checksum(stream: bytes | memoryview) -> bytes:
    return struct.pack("<I", zlib.crc32(stream))


def from_bytes(stream: Buffer) -> Contents:
    """For a stream that has passed `check`. The residual's blocks are left in it, unread."""
    reader = _HeaderReader(stream, len(MAGIC))
    version = reader.number(1, VERSION)
    tail = reader.number() if version > 1 else None
    dtype = DTYPES[reader.number(0, len(DTYPES) - 1)]
    shape = tuple(reader.number(1) for _ in range(reader.number(2, MOST_MODES)))
    _limits.check_cells(shape, 1, "its tensor")
    low, high, error, max_abs_error = struct.unpack("<4d", reader.take(32))
    labels = reader.take(reader.number())
    description = serial.from_bytes(labels, shape) if labels else Description(shape, dtype)
    if description.dtype != dtype:
        raise ValueError("it names two dtypes")
    kind, has = reader.number(0, _RING), _Has(reader.number(0, 1 if version == 1 else sum(_Has)))
    bounds, logarithms = _read_ranges(reader, Range(dtype, low, high), has)
    if not (error >= 0 and max_abs_error >= 0):
        raise ValueError("its errors are impossible")
    if has & _Has.BITS and has & ~_Has.ROOM_FOR_PACKING != _Has.BITS | _Has.RESIDUAL:
        raise ValueError("its fields contradict each other")
    model = _read_model(reader, shape, kind == _RING, bounds.is_complex, version) if kind else None
    residual, marks = _read_tables(reader, shape, version, has)
    contents = Contents(
        description, bounds, error, max_abs_error, model, residual, version,
        marks, logarithms, _Has.BITS in has, _Has.ROOM_FOR_PACKING in has,
    )  # fmt: skip
    blocks = sum(table.nbytes for table in contents.tables)
    if reader.left != blocks or tail not in (None, blocks):
        raise ValueError("it ends too soon, or goes on after its end")
    return contents


def _read_ranges(
    reader: _HeaderReader, bounds: Range, has: _Has
) -> tuple[Range, Logarithms | None]:
    scale = struct.unpack("<3d", reader.take(24)) if has & _Has.LOGARITHMS else None
    anchor = struct.unpack("<d", reader.take(8))[0] if has & _Has.ANCHOR else None
    if has & _Has.AVOIDED:
        pairs = struct.iter_unpack("<2d", reader.take(16 * reader.number(1, MOST_KEPT)))
        bounds = bounds._replace(avoided=tuple(pairs))
    logarithms = None
    if scale:
        logarithms = Logarithms(scale[0], Range("float64", scale[1], scale[2], anchor))
        if bounds.is_complex or not (0 <= logarithms.knee < 2**64 and logarithms.range.is_sound):
            raise ValueError("its logarithms are impossible")
    else:
        bounds = bounds._replace(anchor=anchor)
    if not bounds.is_sound:
        raise ValueError("its range is impossible")
    return bounds, logarithms


def _read_model(
    reader: _HeaderReader, shape: tuple[int, ...], is_ring: bool, is_complex: bool, version: int
) -> CodedModel:
    unit, modes = reader.positive(), [divmod(reader.number(), 2) for _ in shape]
    ranks, cosines = tuple(rank for rank, _ in modes), tuple(bool(it) for _, it in modes)
    layout = ModelLayout(shape, is_ring, ranks, cosines, is_complex)
    stream = reader.take(reader.number())
    if len(stream) < _least_bytes(layout) or not layout.is_codable:
        raise ValueError(f"{len(stream)} bytes cannot hold a model of ranks {ranks}")
    return CodedModel.read(layout, unit, stream.rstrip(b"\0"), version)


def _read_tables(
    reader: _HeaderReader, shape: tuple[int, ...], version: int, has: _Has
) -> tuple[Residual | None, Residual | None]:
    """The residual and the marks, whose blocks have the same sides."""
    steps = {it: 1.0 for it in (_Has.RESIDUAL, _Has.MARKS) if it in has}
    if not steps:
        return None, None
    if _Has.RESIDUAL in has:
        steps[_Has.RESIDUAL] = reader.positive()
    longest = _LONGEST_SIDE_1 if version == 1 else LARGEST_BLOCK
    sides = tuple(reader.number(1, min(size, longest)) for size in shape)
    count = math.prod(-(-size // side) for size, side in zip(shape, sides, strict=True))
    if math.prod(sides) > LARGEST_BLOCK or count > reader.left:
        raise ValueError("its blocks are too large or too many")
    lengths = [reader.number() for _ in range(count * len(steps))]
    if version > 1 and any(lengths):
        reader.take(4)  # the head's checksum
    starts = list(itertools.accumulate(lengths, initial=reader.place))
    tables = {
        name: Residual(step, sides, starts[n * count : (n + 1) * count + 1], reader.stream)
        for n, (name, step) in enumerate(steps.items())
    }
    return tables.get(_Has.RESIDUAL), tables.get(_Has.MARKS)


def _least_bytes(layout: ModelLayout) -> int:
    return -((_FREE_NUMBERS - layout.numbers) // _NUMBERS_PER_BYTE)


def _numbers(*numbers: int) -> bytes:
    """As unsigned LEB128."""
    stream = bytearray()
    for number in numbers:
        while number > 127:
            stream.append(128 | number & 127)
            number >>= 7
        stream.append(number)
    return bytes(stream)


class _HeaderReader:
    def __init__(self, stream: Buffer, place: int) -> None:
        self.stream, self.place = stream, place

    @property
    def left(self) -> int:
        """Before the last checksum."""
        return len(self.stream) - 4 - self.place

    def take(self, count: int) -> bytes:
        if count > self.left:
            raise ValueError("it ends too soon")
        self.place += count
        return self.stream[self.place - count : self.place]

    def number(self, least: int = 0, most: int = 2**48) -> int:
        number = 0
        for shift in range(0, 49, 7):
            (byte,) = self.take(1)
            number |= (byte & 127) << shift
            if byte < 128:
                break
        if byte > 127 or not least <= number <= most:
            raise ValueError(f"a number in its header is not between {least} and {most}")
        return number

    def positive(self) -> float:
        (number,) = struct.unpack("<d", self.take(8))
        if not 0 < number < math.inf:
            raise ValueError(f"it has a step of {number}")
        return float(number)
