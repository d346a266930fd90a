"""A check of the structure of a MATLAB v5 to v7 file, made before SciPy reads it.

SciPy's compiled reader indexes a table by each element's type, and allocates a cell array by its
declared shape, so one wrong byte can end the process. This visits the tags in the same order.
"""

from __future__ import annotations

import math
import struct
import zlib
from pathlib import Path
from typing import IO

from torchtr import _limits

_HEADER_BYTES, _BLOCK_BYTES = 128, 2**16
# The types of elements, and the classes of arrays, as "MAT-File Format" numbers them.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_IS_COMPLEX = 0x800


def check(path: Path) -> None:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if 0 in header[:4]:  # version 4, which SciPy reads in Python
            return
        order = "<" if header[-2:] == b"IM" else ">"
        while tag := file.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if kind != _COMPRESSED:
                file.seek(-len(tag), 1)
            _Variable(file, order, kind == _COMPRESSED).check_array(depth=1)
            file.seek(end)


class _Variable:
    """Bytes are skipped only once later ones are wanted, so a plain array is never unpacked."""

    def __init__(self, file: IO[bytes], order: str, is_compressed: bool) -> None:
        self._file, self._order = file, order
        self._inflater = zlib.decompressobj() if is_compressed else None
        self._buffer, self._place = b"", 0

    def check_array(self, depth: int) -> None:
        _limits.check_depth(depth, "its content")
        kind, size = self._words(2)
        if kind != _MATRIX:
            raise ValueError(f"an element of type {kind} stands where an array should")
        if size or depth == 1:
            for _ in range(self._check_elements(size)):
                self.check_array(depth + 1)

    def _check_elements(self, size: int) -> int:
        """Pass an array's own elements, and give the number of arrays that it holds."""
        flags = self._words(4)[2]
        kind, parts = flags & 0xFF, 2 if flags & _IS_COMPLEX else 1
        if kind == _OPAQUE:
            self._skip(3)
            return 1
        shape = self._integers()
        if not shape or min(shape) < 0:
            raise ValueError(f"an array has the shape {shape}")
        self._skip(2 if kind == _OBJECT else 1)  # names
        if kind in (_CELL, _STRUCT, _OBJECT, _CHAR):
            _limits.check_growth(8 * math.prod(shape), size, f"an array of shape {shape}")
        if kind in (_STRUCT, _OBJECT):
            (width,) = self._integers()
            return math.prod(shape) * (self._skip(1) // max(width, 1))
        if kind in (_CELL, _FUNCTION):
            return math.prod(shape) if kind == _CELL else 1
        self._skip({_CHAR: 1, _SPARSE: 2 + parts}.get(kind, parts))
        return 0

    def _tag(self) -> tuple[int, int]:
        """The size of the next element, with and without its padding."""
        (word,) = self._words(1)
        if word & 0xFFFF not in _PLAIN_TYPES:
            raise ValueError(f"an element has the unknown type {word & 0xFFFF}")
        if word >> 16:  # a small element shares 8 bytes with its tag
            return word >> 16, 4
        (size,) = self._words(1)
        return size, size + -size % 8

    def _skip(self, elements: int) -> int:
        for _ in range(elements):
            size, padded = self._tag()
            self._place += padded
        return size

    def _integers(self) -> tuple[int, ...]:
        size, padded = self._tag()
        _limits.check_order(size // 4, "an array")
        return struct.unpack_from(f"{self._order}{size // 4}i", self._read(padded))

    def _words(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{count}I", self._read(4 * count))

    def _read(self, size: int) -> bytes:
        while len(self._buffer) < self._place + size:
            passed = min(self._place, len(self._buffer))
            self._buffer, self._place = self._buffer[passed:] + self._block(), self._place - passed
        self._place += size
        return self._buffer[self._place - size : self._place]

    def _block(self) -> bytes:
        inflater = self._inflater
        stored = (inflater and inflater.unconsumed_tail) or self._file.read(_BLOCK_BYTES)
        is_over = inflater is not None and inflater.eof
        block = inflater.decompress(stored, _BLOCK_BYTES) if inflater and not is_over else stored
        if is_over or not (stored or block):
            raise ValueError("a variable ends too soon")
        return block
