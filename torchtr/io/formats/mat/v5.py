"""MATLAB files up to version 7, through SciPy."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchtr._extras import import_optional
from torchtr.io import storage
from torchtr.io.catalog import Catalog, Entry
from torchtr.io.formats.mat import v5_layout
from torchtr.sources.sparse_tensor import adopt_sparse

NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def list_arrays(path: Path) -> Catalog:
    v5_layout.check(path)
    catalog: Catalog = {}
    for name, shape, matlab_class in _variables(path):
        if name.startswith("__"):  # the header, and the workspace of functions and objects
            continue
        if matlab_class in NUMERIC_CLASSES:
            catalog[name] = Entry(tuple(map(int, shape)), functools.partial(_load, path, name))
        else:
            catalog.update(_walk(name, _read_variable(path, name)))
    return catalog


def _scipy_io() -> Any:
    return import_optional("scipy.io", "reading MATLAB files")


def _variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """The name of each variable, with its shape and class if its header gives them."""
    try:
        return _scipy_io().whosmat(str(path))
    except TypeError:  # SciPy cannot list a file that has a string, a table or another object
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Duplicate variable name")  # objects have none
            return [(name, (), "") for name in _scipy_io().loadmat(str(path))]


def _read_variable(path: Path, name: str) -> Any:
    read = functools.partial(_scipy_io().loadmat, str(path), variable_names=[name])
    # MATLAB stores whole doubles as narrow integers. mat_dtype restores their class, but it
    # also drops imaginary parts, with a warning.
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Casting complex values to real")
            return read(mat_dtype=True)[name]
    except RuntimeWarning:
        return read()[name]


def _load(path: Path, name: str) -> Any:
    return _as_data(_read_variable(path, name))


def _as_data(array: Any) -> Any:
    return storage.in_native_order(array) if isinstance(array, np.ndarray) else adopt_sparse(array)


def _walk(key: str, value: Any) -> Iterator[tuple[str, Entry]]:
    """The numeric arrays in a value, which may be a struct or a cell array."""
    if value is None or type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        return
    if storage.is_numeric(value.dtype):
        yield key, Entry(tuple(map(int, value.shape)), lambda: _as_data(value))
    elif value.dtype.names:
        for number, record in enumerate(value.ravel(order="F"), 1):
            owner = key if value.size == 1 else f"{key}({number})"
            for field in value.dtype.names:
                yield from _walk(f"{owner}.{field}", record[field])
    elif value.dtype.hasobject:
        for number, cell in enumerate(value.ravel(order="F"), 1):
            yield from _walk(f"{key}{{{number}}}", cell)
