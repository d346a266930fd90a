"""Noticing dates and ids that were taken for positions."""

from __future__ import annotations

import weakref
from typing import Any

from torchtr._checks import warn
from torchtr.sources.sparse_tensor import SparseTensor

# Every slice has its matrix in a core, so from a million on the empty ones take seconds a sweep.
_MANY_SLICES = 10**6
# Real sparse tensors have empty slices too, but not a hundred for each one that is used.
_EMPTY_PER_USED = 100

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
