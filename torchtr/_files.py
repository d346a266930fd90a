"""Writing a file atomically, and blaming one whose content cannot be used."""

from __future__ import annotations

import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchtr._checks import printable

PathLike = str | os.PathLike[str]

_MISFITS = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


def check_writable(path: PathLike) -> None:
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a directory")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no directory {target.parent}")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: the directory {target.parent} is read-only")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block succeeds."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def interpreting(path: PathLike) -> Iterator[None]:
    """Blame the file if its content, which may be any JSON and any tensors, cannot be used."""
    try:
        yield
    except MemoryError:
        raise
    except _MISFITS as error:
        # Only a torch that has been imported can have run out of memory.
        if isinstance(error, getattr(sys.modules.get("torch"), "OutOfMemoryError", ())):
            raise
        cause = str(error) if isinstance(error, ValueError) else repr(error)
        raise ValueError(f"{path} is damaged: {printable(cause)}") from error
