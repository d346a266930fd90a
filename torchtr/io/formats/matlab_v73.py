"""MATLAB v7.3 files: HDF5, with each array's axes reversed."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchtr.io import storage
from torchtr.io.catalog import Catalog, Entry
from torchtr.io.formats import hdf5
from torchtr.io.formats.matlab_v5 import NUMERIC_CLASSES
from torchtr.sources.sparse_tensor import SparseTensor

_COMPLEX_FIELDS = ("real", "imag")


def list_arrays(path: Path) -> Catalog:
    catalog: Catalog = {}
    with hdf5.open_file(path) as file:
        for name in file:
            if not name.startswith("#"):  # where MATLAB keeps the contents of cells and objects
                for key, node in _walk(name, file[name]):
                    catalog[key] = Entry(_shape(node), functools.partial(_load, path, node.ref))
    return catalog


def _walk(key: str, node: Any) -> Iterator[tuple[str, Any]]:
    """The numeric arrays in a variable, which may be a struct or a cell array."""
    if "MATLAB_sparse" in node.attrs:
        yield key, node
    elif isinstance(node, Mapping):
        for field, member in node.items():
            if _holds_references(member) and not _class_of(member):  # a struct array's field
                for number, element in _referred_to(member):
                    yield from _walk(f"{key}({number}).{field}", element)
            else:
                yield from _walk(f"{key}.{field}", member)
    elif _holds_references(node):
        for number, cell in _referred_to(node):
            yield from _walk(f"{key}{{{number}}}", cell)
    elif _holds_numbers(node):
        yield key, node


def _holds_numbers(dataset: Any) -> bool:
    # Text and objects are stored as integers too, and an empty array as its shape.
    if _class_of(dataset) not in ("", *NUMERIC_CLASSES) or dataset.attrs.get("MATLAB_empty"):
        return False
    return storage.is_numeric(dataset.dtype) or dataset.dtype.names == _COMPLEX_FIELDS


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _holds_references(node: Any) -> bool:
    return not isinstance(node, Mapping) and "ref" in (node.dtype.metadata or {})


def _referred_to(dataset: Any) -> Iterator[tuple[int, Any]]:
    """The elements of a cell or struct array, with their linear indices in MATLAB."""
    return enumerate((dataset.file[reference] for reference in dataset[...].ravel()), 1)


def _shape(node: Any) -> tuple[int, ...]:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    return node.shape[::-1]


def _load(path: Path, reference: Any) -> Any:
    node = hdf5.open_file(path)[reference]
    if "MATLAB_sparse" in node.attrs:
        return _sparse_matrix(node)
    matlab_class = _class_of(node)
    array = storage.DiskArray(
        _shape(node),
        lambda block: _decode(node[block[::-1]], matlab_class).T,
        chunks=node.chunks and node.chunks[::-1],
    )
    return storage.read_if_small(array)


def _decode(stored: np.ndarray, matlab_class: str) -> np.ndarray:
    if stored.dtype.names != _COMPLEX_FIELDS:
        return stored.astype(bool) if matlab_class == "logical" else stored
    values = stored["real"].astype(np.result_type(stored.dtype["real"], np.complex64))
    values.imag = stored["imag"]
    return values


def _sparse_matrix(group: Any) -> SparseTensor:
    """A matrix in compressed columns; one that is all zero has only its column starts."""
    counts = np.diff(group["jc"][...].astype(np.int64).ravel())
    columns = np.repeat(np.arange(len(counts)), counts)
    rows, values = (
        np.ravel(group.get(name, np.empty(0)))[: len(columns)] for name in ("ir", "data")
    )
    indices = np.stack([rows.astype(np.int64), columns])
    return SparseTensor(indices, _decode(values, _class_of(group)), _shape(group))
