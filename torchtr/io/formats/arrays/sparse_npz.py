"""The .npz archives of pydata's `sparse.save_npz`, whose own reader reads only its release's."""

from __future__ import annotations

import math
from collections.abc import Collection
from pathlib import Path

import numpy as np

from torchtr.io.catalog import Entry
from torchtr.sources.sparse_checks import check_pointers
from torchtr.sources.sparse_tensor import SparseTensor, with_fill


def is_pydata(names: Collection[str]) -> bool:
    has_indices = "coords" in names or {"indices", "indptr", "compressed_axes"} <= set(names)
    return has_indices and {"data", "shape", "fill_value"} <= set(names)


def entry(path: Path) -> Entry:
    with np.load(path) as archive:
        shape = tuple(archive["shape"].tolist())
    return Entry(shape, lambda: _load(path, shape))


def _load(path: Path, shape: tuple[int, ...]) -> SparseTensor | np.ndarray:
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
