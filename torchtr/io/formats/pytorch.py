"""Files written by `torch.save`, read without running any code from them."""

from __future__ import annotations

import functools
import pickle
import re
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchtr import _limits
from torchtr.io import storage
from torchtr.io.catalog import Catalog, Entry, arrays_in
from torchtr.io.errors import ReadError
from torchtr.sources.sparse_tensor import SparseTensor, adopt_sparse


def list_arrays(path: Path) -> Catalog:
    mapped = path.stat().st_size > storage.LARGE_BYTES and zipfile.is_zipfile(path)
    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=mapped)
    except pickle.UnpicklingError as error:
        # torch's own message runs to several paragraphs, and advises turning the check off.
        named = re.search(r"GLOBAL (\S+)", str(error))
        if not named:
            raise ValueError("torch.load with weights_only=True refuses it") from error
        raise ReadError(
            f"{path} holds a pickled {named[1]}, which is unsafe to load; "
            "save a tensor or a state_dict() with torch.save"
        ) from error
    return {
        key: Entry(tuple(tensor.shape), functools.partial(_as_data, path, tensor), _stored(tensor))
        for key, tensor in arrays_in(content, _members).items()
    }


def _members(content: Any) -> Any:
    if isinstance(content, Mapping | list | tuple):
        items = content.items() if isinstance(content, Mapping) else enumerate(content)
        return ((f"/{name}", item) for name, item in items)
    has_values = isinstance(content, Tensor) and not (content.is_meta or content.is_nested)
    return None if has_values else ()


def _sparse_values(tensor: Tensor) -> Tensor:
    return tensor._values() if tensor.is_sparse else tensor.values()


def _stored(tensor: Tensor) -> Callable[[], Tensor] | None:
    return tensor.int_repr if tensor.is_quantized else None


def _as_data(path: Path, tensor: Tensor) -> Tensor | SparseTensor:
    # With strides of 0, a few stored bytes stand for any number of entries.
    if tensor.is_quantized or tensor.layout != torch.strided:
        entries = tensor.numel() if tensor.is_quantized else _sparse_values(tensor).numel()
        _limits.check_growth(8 * entries, path.stat().st_size, "its tensor")
    return tensor.dequantize() if tensor.is_quantized else adopt_sparse(tensor.detach())
