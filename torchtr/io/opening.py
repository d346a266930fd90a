"""Opening a file as bytes or as text, whether or not it is compressed."""

from __future__ import annotations

import importlib
import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TextIO

SUFFIXES = (".gz", ".bz2", ".xz")

# Modules are named, not imported, as some builds of Python lack the last two.
_MODULES = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1024)


def is_compressed(path: Path) -> bool:
    return first_bytes(path).startswith(tuple(_MODULES))


def open_decompressed(path: Path) -> IO[bytes]:
    """Open a file by its content, since browsers unpack downloads and keep their names."""
    start = first_bytes(path)
    for signature, module in _MODULES.items():
        if start.startswith(signature):
            return importlib.import_module(module).open(path, "rb")
    return path.open("rb")


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """A file's text, in UTF-8, UTF-16 or UTF-32. Bytes of a legacy code page become U+FFFD."""
    with open_decompressed(path) as binary:
        # Nothing in this function is particular to JSON: it reads byte-order marks and zero bytes.
        encoding = json.detect_encoding(binary.read(4))
        binary.seek(0)
        with io.TextIOWrapper(binary, encoding, errors="replace") as file:
            yield file
