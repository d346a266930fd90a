"""NumPy's .npz archives, among them those of SciPy's and pydata's `sparse.save_npz`."""

from __future__ import annotations

import functools
import zipfile
from pathlib import Path

import numpy as np

from torchtr._extras import import_optional
from torchtr.io import storage
from torchtr.io.catalog import UNNAMED, Catalog, Entry
from torchtr.io.formats.arrays import npy, sparse_npz
from torchtr.sources.sparse_tensor import adopt_sparse

_SPARSE_INDICES = {"indptr", "row", "coords", "offsets"}


def list_arrays(path: Path) -> Catalog:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    headers[name.removesuffix(".npy")] = npy.read_header(member)
    is_pydata = sparse_npz.is_pydata(headers)
    if (
        not is_pydata
        and {"format", "shape", "data"} <= set(headers)
        and _SPARSE_INDICES & set(headers)
    ):
        matrix = import_optional("scipy.sparse", "reading a SciPy sparse matrix").load_npz(path)
        return {UNNAMED: Entry(matrix.shape, lambda: adopt_sparse(matrix))}
    members = {
        key: Entry(shape, functools.partial(_load, path, key, shape, dtype), is_auxiliary=is_pydata)
        for key, (shape, dtype) in headers.items()
        if storage.is_numeric(dtype)
    }
    return {UNNAMED: sparse_npz.entry(path), **members} if is_pydata else members


def _load(path: Path, key: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    storage.require_memory(path, shape, dtype, f"unzip it and read {key}.npy, which is streamed")
    with np.load(path) as archive:
        return storage.in_native_order(archive[key])
