"""How readers tell the user about a bad file or a guess."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchtr._checks import warn
from torchtr.sources.encoding import EncodingError

__all__ = ["ReadError", "blaming", "warn"]


class ReadError(ValueError):
    """A fault in a file, already worded for the user."""


@contextmanager
def blaming(path: Path, format_name: str) -> Iterator[None]:
    """Word a library's failure as a fault of the file; each has exception types of its own."""
    try:
        yield
    except (ReadError, ImportError, MemoryError, PermissionError, BlockingIOError, Warning):
        raise
    except EncodingError as error:
        raise ReadError(f"{path}: {error}") from error
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise ReadError(
            f"{path} is truncated, damaged or not in {format_name} format ({cause})"
        ) from error
