"""MATLAB files of any version, with keys and axes as MATLAB has them."""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np

from torchtr.io import compression
from torchtr.io.catalog import Catalog, Entry
from torchtr.io.formats import hdf5, matlab_v5, matlab_v73
from torchtr.sources.sparse_tensor import SparseTensor

_HEADER_BYTES = 512  # before the HDF5 part of a v7.3 file
_SPTENSOR_FIELDS = ("subs", "vals", "size")


def list_arrays(path: Path) -> Catalog:
    start = compression.first_bytes(path)
    is_hdf5 = any(start.startswith(hdf5.SIGNATURE, offset) for offset in (0, _HEADER_BYTES))
    catalog = (matlab_v73 if is_hdf5 else matlab_v5).list_arrays(path)
    # The Tensor Toolbox saves an sptensor as three fields.
    for name in [key.removesuffix(".subs") for key in catalog if key.endswith(".subs")]:
        keys = [f"{name}.{field}" for field in _SPTENSOR_FIELDS]
        if all(key in catalog for key in keys):
            subs, vals, size = map(catalog.pop, keys)
            shape = tuple(_whole(size, keys[2]).ravel().tolist())
            catalog[name] = Entry(shape, functools.partial(_sptensor, subs, vals, shape))
    return catalog


def _whole(field: Entry, name: str) -> np.ndarray:
    numbers = np.asarray(field.load())
    with np.errstate(invalid="ignore"):
        if ((integers := numbers.real.astype(np.int64)) != numbers).any():
            raise ValueError(f"{name} of an sptensor holds other than whole numbers")
    return integers


def _sptensor(subs: Entry, vals: Entry, shape: tuple[int, ...]) -> SparseTensor:
    indices = _whole(subs, "subs").T - 1
    return SparseTensor(indices, np.ravel(vals.load()), shape)
