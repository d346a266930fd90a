"""Sparse data as users pass it: a list of indices and values.

The sparse formats of torch, SciPy and pydata are all turned into a `SparseTensor`. Their index
arrays are checked first, because native code follows them without looking.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr import _memory
from torchtr._arrays import as_tensor
from torchtr._checks import check_integer_tensor, check_shape, warn
from torchtr.labels.description import Described

# Every slice has its matrix in a core, so from a million on the empty ones take seconds a sweep.
_MANY_SLICES = 10**6
# Real sparse tensors have empty slices too, but not a hundred for each one that is used.
_EMPTY_PER_USED = 100


class SparseTensor(Described):
    """A tensor given by its nonzero entries. Its cell count may overflow int64.

    Parameters
    ----------
    indices
        N × nnz integers counted from 0, as in torch's COO format. Duplicates add.
    values
        One number per column of `indices`.
    shape
        The size of each mode.

    Attributes
    ----------
    indices, values, shape
        As they were given; the first two as tensors.
    labels
        If the tensor was read from a table with ``modes=``: for each mode in order, its column's
        name and an array of the label of each slice. Otherwise `None`.

    Examples
    --------
    >>> import torchtr
    >>> torchtr.SparseTensor([[0, 1], [2, 0]], [5.0, 7.0], shape=(2, 3)).to_dense().tolist()
    [[0.0, 0.0, 5.0], [7.0, 0.0, 0.0]]
    """

    def __init__(self, indices: Any, values: Any, shape: Sequence[int]) -> None:
        self.shape: tuple[int, ...] = check_shape(shape)
        self.values: Tensor = as_tensor(values, "values")
        indices = check_integer_tensor(as_tensor(indices, "indices"), "indices")
        self.indices: Tensor = indices.to(self.values.device)
        if self.values.ndim != 1:
            raise ValueError(f"values must be a vector, not of shape {tuple(self.values.shape)}")
        if self.indices.shape != (self.ndim, self.nnz):
            raise ValueError(
                f"indices must be {self.ndim} × {self.nnz}, a row per mode and a column per "
                f"value, not {tuple(self.indices.shape)}"
            )
        if self.nnz:
            bounds = torch.stack([self.indices.amin(1), self.indices.amax(1)], 1).tolist()
            for mode, (low, high) in enumerate(bounds):
                if low < 0 or high >= self.shape[mode]:
                    raise ValueError(
                        f"index {low if low < 0 else high} is out of range for mode {mode} of "
                        f"size {self.shape[mode]}; indices count from 0"
                    )

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self.shape)

    @property
    def nnz(self) -> int:
        """The number of stored entries, duplicates included."""
        return len(self.values)

    @property
    def dtype(self) -> torch.dtype:
        """The values' dtype."""
        return self.values.dtype

    @property
    def device(self) -> torch.device:
        """The values' device."""
        return self.values.device

    def to_dense(self) -> Tensor:
        """Store every cell. Raises `TooLargeError` if they cannot fit in memory.

        Returns
        -------
        Tensor
            With zeros where there is no entry.
        """
        _memory.require(
            math.prod(self.shape) * self.values.element_size(),
            self.device,
            f"a dense tensor of shape {self.shape}",
            "keep it sparse: decompose takes a SparseTensor",
        )
        # Narrow integers would wrap round when duplicates add.
        exact = self.values.is_floating_point() or self.values.is_complex()
        values = self.values if exact else self.values.long()
        return values.new_zeros(self.shape).index_put(tuple(self.indices), values, accumulate=True)

    def __repr__(self) -> str:
        return f"SparseTensor(shape={self.shape}, nnz={self.nnz}, dtype={self.dtype})"


def adopt_sparse(data: Any, *, stored_only: bool = False) -> Any:
    """A sparse tensor of torch's, SciPy's or pydata's as a `SparseTensor`; anything else as it is.

    One whose other cells are not zero becomes dense, unless only its stored entries matter.
    """
    if isinstance(data, torch.masked.MaskedTensor):
        return data
    if hasattr(data, "asformat") and hasattr(data, "fill_value"):
        listed = data.asformat("coo")
        sparse = SparseTensor(listed.coords, listed.data, listed.shape)
        return sparse if stored_only else with_fill(sparse, data.fill_value)
    if isinstance(data, Tensor) and data.layout != torch.strided:
        check_torch(data)
        entries = data.detach().to_sparse_coo()
        indices, values = entries._indices(), entries._values()
        if entries.dense_dim():
            inner = values.nonzero().T
            indices, values = torch.cat([indices[:, inner[0]], inner[1:]]), values[tuple(inner)]
        return SparseTensor(indices, values, data.shape)
    if hasattr(data, "tocoo"):
        check_scipy(data)
        matrix = data.tocoo()
        coordinates = (matrix.row, matrix.col) if matrix.ndim == 2 else matrix.coords
        return SparseTensor(np.stack(coordinates), matrix.data, matrix.shape)
    return data


def with_fill(sparse: SparseTensor, fill: Any) -> SparseTensor | np.ndarray:
    """The tensor that has `fill` where nothing is stored. A fill of NaN marks missing cells."""
    if fill == 0:
        return sparse
    values = sparse.values.numpy()
    _memory.require(
        math.prod(sparse.shape) * (values.itemsize + 1),
        sparse.device,
        f"sparse data of shape {sparse.shape} with a fill value of {fill}, being dense,",
        "subtract the fill, or pass mask='stored' if only the stored entries are observed",
    )
    dense = np.full(sparse.shape, fill, values.dtype)
    dense[tuple(sparse.indices.numpy())] = values
    return np.ma.MaskedArray(dense, np.isnan(dense)) if np.isnan(fill) else dense


def check_pointers(starts: Any, entries: int, lines: int | None = None) -> None:
    """Along its last axis, `starts` tells where each compressed row or column begins."""
    starts = np.atleast_1d(starts)
    is_whole = starts.dtype.kind in "iu" and starts.shape[-1] > 0
    if not (
        is_whole
        and lines in (None, starts.shape[-1] - 1)
        and (starts[..., 0] == 0).all()
        and (starts[..., -1] == entries).all()
        and (starts[..., :-1] <= starts[..., 1:]).all()
    ):
        raise ValueError(
            "the sparse matrix is damaged: its row or column pointers must rise from 0 to its "
            f"{entries} entries, one for each row or column"
        )


def check_scipy(matrix: Any) -> None:
    """SciPy's constructors look only at the ends of the pointers."""
    if hasattr(matrix, "indptr"):
        check_pointers(matrix.indptr, min(matrix.indptr[-1], len(matrix.indices)))


def check_torch(tensor: Tensor) -> None:
    """torch checks nothing unless it is asked to, not even in `torch.load`."""
    if tensor.layout in (torch.sparse_csr, torch.sparse_bsr):
        starts, places = tensor.crow_indices(), tensor.col_indices()
    elif tensor.layout in (torch.sparse_csc, torch.sparse_bsc):
        starts, places = tensor.ccol_indices(), tensor.row_indices()
    else:
        return
    starts, places, values = starts.cpu(), places.cpu(), tensor.detach().values().cpu()
    check_pointers(starts.numpy(), places.shape[-1] if places.ndim else -1)
    try:
        torch.sparse_compressed_tensor(
            starts, places, values, tensor.shape, layout=tensor.layout, check_invariants=True
        )
    except RuntimeError as error:
        # The last of its checks is of the order within a row, which does not matter here.
        if "sorted and distinct" not in str(error):
            raise ValueError(f"the sparse tensor is damaged: {error}") from error


_reported: weakref.WeakSet[SparseTensor] = weakref.WeakSet()


def warn_of_empty_slices(data: Any, subject: str = "data") -> None:
    """Warn, once for each sparse tensor, of a long mode that is almost all empty."""
    if not isinstance(data, SparseTensor) or data in _reported:
        return
    for mode, size in enumerate(data.shape):
        if size > _MANY_SLICES and size > _EMPTY_PER_USED * (used := _used(data, mode)):
            _reported.add(data)
            warn(
                f"{subject}: mode {mode} has {size:,} slices, of which {size - used:,} are empty, "
                "so a fit will be slow and large; if its indices are dates or ids, have them "
                "numbered by reading the table with modes= and value="
            )


def _used(data: SparseTensor, mode: int) -> int:
    return len(data.indices[mode].unique())
