"""Writing a file atomically, and blaming one whose content cannot be used."""

from __future__ import annotations

import os
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from torchtr._checks import printable

PathLike = str | os.PathLike[str]

STORE_MARKERS = ("zarr.json", ".zarray", ".zgroup")
"""A zarr store's directory has one of these files."""

_MISFITS = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


def check_writable(path: PathLike) -> None:
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a directory")
    if target.exists() and not target.is_file():  # a pipe or a device would be replaced by a file
        raise ValueError(f"cannot write {path}: it is not a regular file")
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
    with writing_to(path, scratch):
        try:
            # The new content is never open to more people than the old.
            scratch.touch(0o600 if target.exists() else 0o666)
            yield scratch
            finish(scratch, like=target)
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def replacing_all(path: Path, files: Sequence[Path], *, is_folder: bool) -> Iterator[Path]:
    """Yield a path of the same name in a scratch folder, whose files then replace the real ones."""
    targets = {each.name: Path(os.path.realpath(each)) for each in files}
    for each in files:
        check_writable(each / ".zgroup" if is_store(each) else each)
    beside = targets[path.name].parent
    folder = tempfile.TemporaryDirectory(".tmp", f".{path.name[:100]}.", beside)
    with folder as name, writing_to(path, Path(name)):
        new, old = Path(name, "new"), Path(name, "old")
        new.mkdir()
        old.mkdir()
        yield new / path.name
        for key, target in targets.items():
            # A store's folders take after the old store, and its files after the one at its top.
            top = next(filter(Path.exists, (target / marker for marker in STORE_MARKERS)), target)
            for part in (*(new / key).rglob("*"), new / key):
                finish(part, like=target if part.is_dir() else top)
        # No one call replaces a folder, or two files. So the old ones are set aside first, and are
        # put back if a move fails; a reader may find nothing, but never a mixture.
        is_single = len(targets) == 1 and not is_folder
        aside = [(t, old / k) for k, t in targets.items() if t.exists() and not is_single]
        done = []
        try:
            for move in (*aside, *((new / k, target) for k, target in targets.items())):
                os.replace(*move)
                done.append(move)
        except BaseException:
            for origin, destination in reversed(done if not is_single else []):
                os.replace(destination, origin)
            raise


@contextmanager
def updating(folder: Path, outdated: re.Pattern[str]) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` only if the block succeeds. The other
    files there stay, unless their names are `outdated`."""
    with tempfile.TemporaryDirectory(".tmp", ".", folder) as name, writing_to(folder, Path(name)):
        yield (scratch := Path(name))
        moves = {folder / it.relative_to(scratch): it for it in scratch.rglob("*") if it.is_file()}
        for target, new in moves.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            finish(new, like=target)
        for target, new in moves.items():
            os.replace(new, target)
    for old in {*folder.iterdir()} - moves.keys():
        if outdated.fullmatch(old.name):
            old.unlink()


def is_store(path: Path) -> bool:
    """Whether a directory is a zarr store, which a new one may replace."""
    return any((path / marker).is_file() for marker in STORE_MARKERS)


def finish(new: Path, like: Path) -> None:
    """Flush a file to the disk, and give it the owner and permissions of `like`, if that exists."""
    if new.is_file():
        with new.open("rb+") as file:
            os.fsync(file.fileno())
    if not like.exists():
        return
    old = like.stat()
    if hasattr(os, "chown"):
        for owner in ((-1, old.st_gid), (old.st_uid, -1)):  # the second takes privileges
            with suppress(OSError):
                os.chown(new, *owner)
    with suppress(OSError):  # some file systems have no permissions
        shutil.copystat(like, new)  # unlike copymode, it takes access lists along
        if new.stat().st_gid != old.st_gid:
            new.chmod(old.st_mode & 0o707)
        os.utime(new)


@contextmanager
def writing_to(path: PathLike, scratch: Path) -> Iterator[None]:
    """Have the system's errors, such as a full disk, name `path` and not its scratch copy."""
    try:
        yield
    except OSError as error:
        if not error.errno or not str(error.filename or scratch).startswith(str(scratch)):
            raise
        raise OSError(error.errno, os.strerror(error.errno), os.fspath(path)) from error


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
