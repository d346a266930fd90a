"""Safetensors files with a version and a checksum: rings, checkpoints, streams and models."""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Mapping
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchtr._checks import printable
from torchtr._files import PathLike, interpreting, replacing
from torchtr._limits import parse_json

# Files of earlier releases have no checksum. This key of the metadata says that one is due, so a
# file that has lost its own does not pass for one of those, and those releases can still read it.
_CHECKED = "checked"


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
        "metadata": json.dumps({**metadata, _CHECKED: True}),
    }
    return safetensors.torch.save(stored, header | {"checksum": _checksum(stored, header)})


def read_tensors(
    path: PathLike, *, kind: str, version: int
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Read a file from `write_tensors`, refusing damage, other kinds and later versions."""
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
        checksum = header.pop("checksum", None)
        if checksum not in (None, _checksum(tensors, header)):
            raise ValueError("its checksum does not match its content")
        metadata = {**parse_json(header["metadata"], "its header")}
        if metadata.pop(_CHECKED, False) and checksum is None:
            raise ValueError("its checksum is missing")
        for name in parse_json(header["complex"], "its header"):
            tensors[name] = torch.view_as_complex(tensors[name])
        return tensors, metadata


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


def _checksum(tensors: Mapping[str, Tensor], header: Mapping[str, str]) -> str:
    """A CRC-32 of the content, whatever its order in the file. See docs/formats.md."""
    layout = {
        name: [str(tensor.dtype).removeprefix("torch."), list(tensor.shape)]
        for name, tensor in tensors.items()
    }
    crc = zlib.crc32(json.dumps([header, layout], sort_keys=True).encode())
    for name in sorted(tensors):
        crc = zlib.crc32(tensors[name].flatten().view(torch.uint8).numpy().data, crc)
    return f"{crc:08x}"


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
