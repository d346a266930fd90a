"""Checks on the index arrays of sparse matrices, which native code follows without looking."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor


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
