"""Versioned safetensors files, written atomically."""

from __future__ import annotations

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchtr._checks import printable
from torchtr._limits import parse_json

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


def write_tensors(
    path: PathLike,
    tensors: Mapping[str, Tensor],
    *,
    kind: str,
    version: int,
    metadata: Mapping[str, Any],
) -> None:
    """Save tensors and JSON metadata as version `version` of the format `torchtr.<kind>`."""
    with replacing(path) as scratch:
        scratch.write_bytes(serialized(tensors, kind=kind, version=version, metadata=metadata))


def serialized(
    tensors: Mapping[str, Tensor], *, kind: str, version: int, metadata: Mapping[str, Any]
) -> bytes:
    """The file that `write_tensors` writes."""
    # safetensors has no complex128, so every complex tensor is stored as pairs of reals.
    stored = {name: _storable(tensor) for name, tensor in tensors.items()}
    header = {
        "format": f"torchtr.{kind}",
        "version": str(version),
        "complex": json.dumps([name for name, tensor in tensors.items() if tensor.is_complex()]),
        "metadata": json.dumps(metadata),
    }
    return safetensors.torch.save(stored, header)


def read_tensors(
    path: PathLike, *, kind: str, version: int
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Read a file from `write_tensors`, refusing other kinds and versions after `version`."""
    with open(path, "rb"):  # raises the usual errors for a missing file or a directory
        pass
    try:
        with safetensors.safe_open(os.fspath(path), framework="pt", device="cpu") as file:
            header = file.metadata() or {}
            _check_header(path, header, kind, version)
            # Cloned, so that nothing keeps the file mapped.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated, damaged or not a torchtr {kind} file ({printable(str(error))})"
        ) from error
    with interpreting(path):
        for name in parse_json(header["complex"], "its header"):
            tensors[name] = torch.view_as_complex(tensors[name])
        return tensors, {**parse_json(header["metadata"], "its header")}


@contextmanager
def interpreting(path: PathLike) -> Iterator[None]:
    """Blame the file if its content, which may be any JSON and any tensors, cannot be used."""
    try:
        yield
    except (torch.OutOfMemoryError, MemoryError):
        raise
    except _MISFITS as error:
        cause = str(error) if isinstance(error, ValueError) else repr(error)
        raise ValueError(f"{path} is damaged: {printable(cause)}") from error


def format_of(path: PathLike) -> tuple[str, int] | None:
    """The kind and version of a file from `write_tensors`; `None` for anything else."""
    if not os.path.isfile(path):  # opening a pipe would wait for a writer
        return None
    try:
        with safetensors.safe_open(os.fspath(path), framework="pt") as file:
            header = file.metadata() or {}
    except (safetensors.SafetensorError, OSError):
        return None
    library, _, kind = header.get("format", "").partition(".")
    version = header.get("version", "")
    return (kind, int(version) if version.isdecimal() else 0) if library == "torchtr" else None


def _storable(tensor: Tensor) -> Tensor:
    copy = tensor.detach().resolve_conj().to("cpu").clone(memory_format=torch.contiguous_format)
    return torch.view_as_real(copy) if copy.is_complex() else copy


def _check_header(path: PathLike, header: Mapping[str, str], kind: str, version: int) -> None:
    found = header.get("format", "")
    if found != f"torchtr.{kind}":
        holds = f"a {found.replace('.', ' ')}" if found.startswith("torchtr.") else "other tensors"
        raise ValueError(f"{path} is not a torchtr {kind} file: it holds {printable(holds)}")
    written = header.get("version", "")
    if not written.isdecimal() or int(written) < 1:
        raise ValueError(f"{path} is damaged: its format version is {written!r}")
    if int(written) > version:
        raise ValueError(
            f"{path} has format version {written}, newer than version {version}, the latest "
            "that this torchtr reads; upgrade torchtr"
        )
