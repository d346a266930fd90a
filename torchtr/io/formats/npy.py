"""NumPy's .npy files, and its .npz archives of them.

An archive may be one sparse array, from ``save_npz`` of SciPy or of pydata's `sparse`. SciPy reads
its own. Those of `sparse` are read here, since its reader takes only files of its own release.
"""

from __future__ import annotations

import functools
import math
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import IO

import numpy as np

from torchtr._extras import import_optional
from torchtr.io import storage
from torchtr.io.catalog import UNNAMED, Catalog, Entry
from torchtr.io.errors import ReadError
from torchtr.io.output import OutputTensor
from torchtr.sources.sparse_tensor import SparseTensor, adopt_sparse, check_pointers, with_fill

_SPARSE_INDICES = {"indptr", "row", "coords", "offsets"}


def list_arrays(path: Path) -> Catalog:
    with path.open("rb") as file:
        shape, dtype = _read_header(file)
    if not storage.is_numeric(dtype):
        found = "pickled objects, which are unsafe to load" if dtype.hasobject else f"dtype {dtype}"
        raise ReadError(f"{path} holds {found}; save a plain numeric array")
    return {UNNAMED: Entry(shape, lambda: storage.read_if_small(np.load(path, mmap_mode="r")))}


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and dtype of the array that `file` holds."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def write(path: Path, output: OutputTensor) -> None:
    packing = output.packing()
    header = {"descr": packing.dtype.newbyteorder("<").str, "fortran_order": False}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header | {"shape": output.shape})
        output.stream(file, packing)


def list_archive(path: Path) -> Catalog:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    headers[name.removesuffix(".npy")] = _read_header(member)
    is_pydata = _is_pydata(headers)
    if not is_pydata and _is_scipy(headers):
        matrix = import_optional("scipy.sparse", "reading a SciPy sparse matrix").load_npz(path)
        return {UNNAMED: Entry(matrix.shape, lambda: adopt_sparse(matrix))}
    members = {
        key: Entry(
            shape, functools.partial(_load_member, path, key, shape, dtype), is_auxiliary=is_pydata
        )
        for key, (shape, dtype) in headers.items()
        if storage.is_numeric(dtype)
    }
    return {UNNAMED: _pydata_entry(path), **members} if is_pydata else members


def _load_member(path: Path, key: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    storage.require_memory(path, shape, dtype, f"unzip it and read {key}.npy, which is streamed")
    with np.load(path) as archive:
        return storage.in_native_order(archive[key])


def _is_scipy(names: Collection[str]) -> bool:
    return {"format", "shape", "data"} <= set(names) and not _SPARSE_INDICES.isdisjoint(names)


def _is_pydata(names: Collection[str]) -> bool:
    has_indices = "coords" in names or {"indices", "indptr", "compressed_axes"} <= set(names)
    return has_indices and {"data", "shape", "fill_value"} <= set(names)


def _pydata_entry(path: Path) -> Entry:
    with np.load(path) as archive:
        shape = tuple(archive["shape"].tolist())
    return Entry(shape, lambda: _load_pydata(path, shape))


def _load_pydata(path: Path, shape: tuple[int, ...]) -> SparseTensor | np.ndarray:
    with np.load(path) as archive:
        indices = archive["coords"] if "coords" in archive else _uncompress(archive, shape)
        return with_fill(SparseTensor(indices, archive["data"], shape), archive["fill_value"][()])


def _uncompress(archive: np.lib.npyio.NpzFile, shape: tuple[int, ...]) -> np.ndarray:
    """GCXS is a matrix in compressed rows: some modes number its rows, and the rest its columns."""
    columns = archive["indices"]
    if len(shape) == 1:
        return columns[None]
    starts, row_modes = archive["indptr"], archive["compressed_axes"].tolist()
    check_pointers(starts, len(columns), math.prod(shape[mode] for mode in row_modes))
    rows = np.searchsorted(starts.astype(np.int64), np.arange(len(columns)), side="right") - 1
    column_modes = [mode for mode in range(len(shape)) if mode not in row_modes]
    indices = np.empty((len(shape), len(columns)), np.int64)
    for modes, flat in ((row_modes, rows), (column_modes, columns)):
        indices[modes] = np.unravel_index(flat, [shape[mode] for mode in modes])
    return indices
