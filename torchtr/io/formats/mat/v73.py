"""MATLAB v7.3 files: HDF5, with each array's axes reversed."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchtr import _limits
from torchtr.io import storage
from torchtr.io.catalog import Catalog, Entry
from torchtr.io.formats import hdf5
from torchtr.io.formats.mat.v5 import NUMERIC_CLASSES
from torchtr.io.nesting import arrays_in
from torchtr.sources.sparse_checks import check_pointers
from torchtr.sources.sparse_tensor import SparseTensor

_COMPLEX_FIELDS = ("real", "imag")


def list_arrays(path: Path) -> Catalog:
    with hdf5.open_file(path) as file:
        return {
            key: Entry(_shape(node), functools.partial(_load, path, node.ref))
            for key, node in arrays_in(file["/"], _members, lambda node: node.id).items()
        }


def _members(node: Any) -> Any:
    """The variables of the file, the fields of a struct or the cells of a cell array."""
    if "MATLAB_sparse" in node.attrs:
        return None
    if isinstance(node, Mapping):
        return _fields(node)
    if _holds_references(node):
        return ((f"{{{number}}}", cell) for number, cell in _referred_to(node))
    return None if _holds_numbers(node) else ()


def _fields(group: Any) -> Iterator[tuple[str, Any]]:
    is_root = group == group.file["/"]
    for name in group:
        if is_root:
            if not name.startswith("#"):  # where MATLAB keeps the contents of cells and objects
                yield name, group[name]
        elif _holds_references(member := group[name]) and not _class_of(member):  # a struct array
            yield from ((f"({n}).{name}", element) for n, element in _referred_to(member))
        else:
            yield f".{name}", member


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
    references = _read_whole(dataset)
    yield from enumerate((dataset.file[reference] for reference in references), 1)


def _read_whole(dataset: Any) -> np.ndarray:
    hdf5.check_dataset(path := Path(dataset.file.filename), dataset)
    _limits.check_growth(dataset.size * dataset.dtype.itemsize, path.stat().st_size, dataset.name)
    return dataset[...].ravel()


def _shape(node: Any) -> tuple[int, ...]:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    return node.shape[::-1]


def _load(path: Path, reference: Any) -> Any:
    node = hdf5.open_file(path)[reference]
    if "MATLAB_sparse" in node.attrs:
        return _sparse_matrix(node)
    hdf5.check_dataset(path, node)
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
    starts, rows, values = (
        _read_whole(group[name]) if name in group else np.empty(0) for name in ("jc", "ir", "data")
    )
    check_pointers(starts, min(starts[-1], len(rows), len(values)))
    columns = np.repeat(np.arange(len(starts) - 1), np.diff(starts).astype(np.int64))
    rows, values = rows[: len(columns)], values[: len(columns)]
    indices = np.stack([rows.astype(np.int64), columns])
    return SparseTensor(indices, _decode(values, _class_of(group)), _shape(group))
