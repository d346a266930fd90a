"""The error for a bad file, and the rewording of libraries' failures as that error."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchtr._checks import printable
from torchtr._limits import LimitError
from torchtr._memory import TooLargeError
from torchtr.sources.packing import EncodingError


class ReadError(ValueError):
    """A fault in a file, already worded for the user."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


@contextmanager
def blaming(path: Path, format_name: str) -> Iterator[None]:
    """Word a library's failure as a fault of the file; each has exception types of its own."""
    try:
        yield
    except (ReadError, ImportError, TooLargeError, PermissionError, BlockingIOError, Warning):
        raise
    except MemoryError as error:
        raise TooLargeError(f"{path} is damaged, or needs more memory than there is") from error
    except (EncodingError, LimitError) as error:
        raise ReadError(f"{path}: {error}") from error
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise ReadError(
            f"{path} is truncated, damaged or not in {format_name} format ({cause})"
        ) from error
