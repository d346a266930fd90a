"""Files written by `torch.save`, read without running any code from them."""

from __future__ import annotations

import functools
import pickle
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchtr.io import storage
from torchtr.io.catalog import UNNAMED, Catalog, Entry, join_keys
from torchtr.io.problems import ReadError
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
        key: Entry(tuple(tensor.shape), functools.partial(_as_data, tensor), _stored(tensor))
        for key, tensor in _walk(UNNAMED, content)
    }


def _walk(key: str, content: Any) -> Iterator[tuple[str, Tensor]]:
    if isinstance(content, Tensor):
        yield key, content
    elif isinstance(content, Mapping | list | tuple):
        for name, item in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from _walk(join_keys(key, name), item)


def _stored(tensor: Tensor) -> Callable[[], Tensor] | None:
    return tensor.int_repr if tensor.is_quantized else None


def _as_data(tensor: Tensor) -> Tensor | SparseTensor:
    return tensor.dequantize() if tensor.is_quantized else adopt_sparse(tensor.detach())
