"""The coordinate format that users pass sparse data in."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr import _memory
from torchtr._arrays import as_tensor
from torchtr._checks import check_integer_tensor, check_shape
from torchtr.sources.labelled.carriers import Described
from torchtr.sources.sparse_checks import check_scipy, check_torch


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
