"""Making sure, before the work, that its result can be written and harms nothing."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import tempfile
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torchtr._files import check_writable
from torchtr.io import writing
from torchtr.io.formats import zarr_store
from torchtr.io.registry import files_behind, writer_for


def check(
    path: Path, *, force: bool, others: Iterable[Path | None] = (), is_store: bool = False
) -> None:
    """Refuse a path that cannot be written, that exists, or that `others` are read from."""
    check_unused(path, others, is_store=is_store)
    target = Path(os.path.realpath(path))
    if not is_store:
        check_writable(path)
    if target.exists():
        if not force:
            raise FileExistsError(f"{path} exists; pass --force to replace it")
        if not os.access(target, os.W_OK):
            raise PermissionError(f"cannot write {path}: it is read-only")
    try:
        # Permission bits do not tell of a full disk or a quota.
        with tempfile.TemporaryFile(dir=target.parent, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        cause = f"no file can be made in {target.parent} ({error.strerror})"
        raise OSError(f"cannot write {path}: {cause}") from error


def check_unused(path: Path, others: Iterable[Path | None], *, is_store: bool = False) -> None:
    """Refuse a path that `others` are read from."""
    target = Path(os.path.realpath(path))
    for other in itertools.chain(*map(files_behind, filter(None, others))):
        resolved = Path(os.path.realpath(other))
        is_inside = is_store and resolved.is_relative_to(target)
        if is_inside or target.is_relative_to(resolved) or _same_file(target, resolved):
            raise ValueError(f"cannot write {path}: this command also uses {other}")


def save(result: Any, noun: str, args: Namespace) -> None:
    """Save a result, and keep it elsewhere if the output has become unusable during the work."""
    try:
        check(args.output, force=args.force)
        result.save(args.output)
    except (OSError, ValueError) as error:
        if not (rescued := _rescued(result, args.output.name)):
            raise
        raise OSError(f"{error}; the {noun} was saved as {rescued} instead") from error


def _rescued(result: Any, name: str) -> Path | None:
    """Where the result was saved, if the temporary folder has room for it."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as undo:
        folder = tempfile.mkdtemp(prefix="torchtr-")
        undo.callback(os.rmdir, folder)
        result.save(path := Path(folder, name))
        undo.pop_all()
        return path
    return None


def unused_name(path: Path, tag: str) -> Path:
    """A name like ring.TAG.safetensors, beside `path`, that no file has."""
    tags = itertools.chain([tag], (f"{tag}{number}" for number in itertools.count(2)))
    names = (path.with_stem(f"{path.stem}.{each}") for each in tags)
    return next(name for name in names if not os.path.lexists(name))


def _same_file(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and first.samefile(second)


def check_tensor(path: Path, *, force: bool, others: Sequence[Path | None] = ()) -> list[Path]:
    """`check` for each file that a tensor is written as. It gives their paths."""
    files = writer_for(path).files(path)
    for each in files:
        check(each, force=force, others=others, is_store=zarr_store.is_store(each))
    return files


def write_tensor(path: Path, result: Any, args: Namespace, *, fill: bool, stored_type: bool) -> Any:
    """Write a tensor, and give the dtype that was stored."""
    # Another program may have taken the name in the meantime.
    check_again = functools.partial(check_tensor, path, force=args.force)
    return writing.write(
        path, result, fill, stored_type, False if args.quiet else None, check_again
    )
