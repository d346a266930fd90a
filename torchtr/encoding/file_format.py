"""The encoded file. docs/formats.md specifies it."""

from __future__ import annotations

import math
import os
import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from torchtr import _limits
from torchtr._files import PathLike
from torchtr.encoding.cells import DTYPES, LARGEST_BLOCK, LONGEST_SIDE, MOST_MODES, Range
from torchtr.encoding.model import CodedModel, ModelLayout
from torchtr.labels import serial
from torchtr.labels.description import Description

MAGIC, VERSION = b"\x89TRing", 1
_NO_MODEL, _TUCKER, _RING = range(3)
# Zeros cost next to nothing, so a short file could ask for any work. It may ask for so many of a
# model's numbers, and so many more for each byte; the writer pads a file that would ask for more.
_FREE_NUMBERS, _NUMBERS_PER_BYTE = 2**22, 2**8


class Residual(NamedTuple):
    step: float
    sides: tuple[int, ...]
    blocks: Sequence[bytes]
    """In row-major order. One that is all zero is empty."""


class Contents(NamedTuple):
    description: Description
    range: Range
    error: float
    max_abs_error: float
    model: CodedModel | None
    residual: Residual | None


def is_encoded(path: PathLike) -> bool:
    if not os.path.isfile(path):  # opening a pipe would wait for a writer
        return False
    with open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def to_bytes(contents: Contents) -> bytes:
    description, bounds, error, max_abs_error, model, residual = contents
    shape = description.shape
    labels = b"" if description.is_bare(bounds.dtype) else serial.to_bytes(description)
    kind = _NO_MODEL if not model else _RING if model.layout.is_ring else _TUCKER
    pieces = [MAGIC, _numbers(VERSION, DTYPES.index(bounds.dtype), len(shape), *shape)]
    pieces += [struct.pack("<4d", bounds.low, bounds.high, error, max_abs_error)]
    pieces += [_numbers(len(labels)), labels, _numbers(kind, bool(residual))]
    if model:
        layout = model.layout
        modes = (2 * rank + int(it) for rank, it in zip(layout.ranks, layout.cosines, strict=True))
        stream = model.stream.ljust(_least_bytes(layout), b"\0")
        pieces += [struct.pack("<d", model.unit), _numbers(*modes, len(stream)), stream]
    if residual:
        pieces += [struct.pack("<d", residual.step), _numbers(*residual.sides)]
        pieces += [_numbers(*map(len, residual.blocks)), *residual.blocks]
    body = b"".join(pieces)
    return body + struct.pack("<I", zlib.crc32(body))


def check(stream: bytes, name: PathLike) -> None:
    """What holds in every version: the start, the version and the checksum."""
    if not stream.startswith(MAGIC):
        raise ValueError(f"{name} does not start as the result of torchtr.encode does")
    if stream[-4:] != struct.pack("<I", zlib.crc32(memoryview(stream)[:-4])):
        raise ValueError(f"{name} is truncated or damaged: its checksum does not match")
    if (version := stream[len(MAGIC)]) > VERSION:
        raise ValueError(
            f"{name} has format version {version}, newer than version {VERSION}, the latest "
            "that this torchtr reads; upgrade torchtr"
        )


def from_bytes(stream: bytes) -> Contents:
    """For a stream that has passed `check`."""
    reader = _HeaderReader(memoryview(stream)[len(MAGIC) : -4])
    reader.number(1, VERSION)
    dtype = DTYPES[reader.number(0, len(DTYPES) - 1)]
    shape = tuple(reader.number(1) for _ in range(reader.number(2, MOST_MODES)))
    _limits.check_cells(shape, 1, "its tensor")
    low, high, error, max_abs_error = struct.unpack("<4d", reader.take(32))
    bounds = Range(dtype, low, high)
    if not (bounds.is_sound and error >= 0 and max_abs_error >= 0):
        raise ValueError("its range or its errors are impossible")
    labels = reader.take(reader.number())
    description = serial.from_bytes(labels, shape) if labels else Description(shape, dtype)
    if description.dtype != dtype:
        raise ValueError("it names two dtypes")
    kind, has_residual = reader.number(0, _RING), reader.number(0, 1)
    model = _read_model(reader, shape, kind == _RING, bounds.is_complex) if kind else None
    residual = _read_residual(reader, shape) if has_residual else None
    if reader.left:
        raise ValueError("it goes on after its end")
    return Contents(description, bounds, error, max_abs_error, model, residual)


def _read_model(
    reader: _HeaderReader, shape: tuple[int, ...], is_ring: bool, is_complex: bool
) -> CodedModel:
    unit, modes = reader.positive(), [divmod(reader.number(), 2) for _ in shape]
    ranks, cosines = tuple(rank for rank, _ in modes), tuple(bool(it) for _, it in modes)
    layout, stream = (
        ModelLayout(shape, is_ring, ranks, cosines, is_complex),
        reader.take(reader.number()),
    )
    if len(stream) < _least_bytes(layout) or not layout.is_codable:
        raise ValueError(f"{len(stream)} bytes cannot hold a model of ranks {ranks}")
    return CodedModel.read(layout, unit, stream.rstrip(b"\0"))


def _read_residual(reader: _HeaderReader, shape: tuple[int, ...]) -> Residual:
    step = reader.positive()
    sides = tuple(reader.number(1, min(size, LONGEST_SIDE)) for size in shape)
    count = math.prod(-(-size // side) for size, side in zip(shape, sides, strict=True))
    if math.prod(sides) > LARGEST_BLOCK or count > reader.left:
        raise ValueError("its blocks are too large or too many")
    lengths = [reader.number() for _ in range(count)]
    return Residual(step, sides, list(map(reader.take, lengths)))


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
    def __init__(self, stream: memoryview) -> None:
        self._rest = stream

    @property
    def left(self) -> int:
        return len(self._rest)

    def take(self, count: int) -> bytes:
        if count > self.left:
            raise ValueError("it ends too soon")
        taken, self._rest = self._rest[:count], self._rest[count:]
        return bytes(taken)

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
