"""safetensors files."""

from __future__ import annotations

import functools
from pathlib import Path

from safetensors import safe_open
from torch import Tensor

from torchtr._tensor_files import format_of
from torchtr.io import storage
from torchtr.io.catalog import Catalog, Entry
from torchtr.io.errors import ReadError


def list_arrays(path: Path) -> Catalog:
    with safe_open(str(path), framework="pt") as file:
        keys = file.keys()
        shapes = {key: tuple(file.get_slice(key).get_shape()) for key in keys}
    if holds_ring(path):
        raise ReadError(
            f"{path} holds a tensor ring or a completion, not data; open it with torchtr.load, "
            "or expand it with `torchtr reconstruct`"
        )
    return {key: Entry(shapes[key], functools.partial(_load, path, key)) for key in keys}


def holds_ring(path: Path) -> bool:
    """Whether `torchtr.load` is what reads the file."""
    found = format_of(path)
    return found is not None and found[0] in ("ring", "checkpoint", "stream", "completion")


def _load(path: Path, key: str) -> Tensor:
    with safe_open(str(path), framework="pt") as file:
        mapped = file.get_tensor(key)
    return mapped if storage.is_large(mapped) else mapped.clone()
