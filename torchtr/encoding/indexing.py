"""NumPy's indexing, as a choice of slices along each mode and a key that finishes the job."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import torch


def runs(indices: np.ndarray, side: int) -> list[slice]:
    """The runs of rising indices that share a tile."""
    cuts = [0, *(np.flatnonzero(np.diff(indices // side)) + 1).tolist(), len(indices)]
    return list(itertools.starmap(slice, itertools.pairwise(cuts)))


def as_slice(indices: np.ndarray) -> slice | np.ndarray:
    first, last = int(indices[0]), int(indices[-1])
    return slice(first, last + 1) if last - first + 1 == len(indices) else indices


def picked(array: np.ndarray, index: Any) -> np.ndarray:
    for axis, indices in enumerate(index):
        array = array[(slice(None),) * axis + (as_slice(indices),)]
    return array


def split(key: Any, shape: tuple[int, ...]) -> tuple[list[np.ndarray], tuple[Any, ...]]:
    """The slices of each mode that a key touches, and the key that finishes the job on those."""
    items = list(map(_converted, key if isinstance(key, tuple) else (key,)))
    spare = len(shape) - sum(map(_modes_taken, items))
    if spare < 0 or sum(item is Ellipsis for item in items) > 1:
        raise IndexError(f"too many indices for data of order {len(shape)}")
    wanted: list[np.ndarray] = []
    rest: list[Any] = []
    for item in items:
        sizes = shape[len(wanted) :][: spare if item is Ellipsis else _modes_taken(item)]
        if item is Ellipsis or not sizes:
            wanted += map(np.arange, sizes)
            rest.append(item)
        elif isinstance(item, slice):
            span = range(sizes[0])[item]
            wanted.append(np.sort(np.arange(span.start, span.stop, span.step)))
            rest.append(slice(None, None, 1 if span.step > 0 else -1))
        else:
            if item.dtype == bool and item.shape != sizes:
                raise IndexError(f"a mask of shape {item.shape} cannot index modes of {sizes}")
            for index, size in zip(
                item.nonzero() if item.dtype == bool else [item], sizes, strict=True
            ):
                if len(outside := index[(index < -size) | (index >= size)]):
                    raise IndexError(
                        f"index {outside[0]} is out of range for mode {len(wanted)} of size {size}"
                    )
                unique, places = np.unique(index % size, return_inverse=True)
                wanted.append(unique)
                rest.append(places.reshape(index.shape)[()])
    return [*wanted, *map(np.arange, shape[len(wanted) :])], tuple(rest)


def _converted(item: Any) -> Any:
    if item is None or item is Ellipsis or isinstance(item, slice):
        return item
    array = item.numpy(force=True) if isinstance(item, torch.Tensor) else np.asarray(item)
    if array.size and array.dtype.kind not in "biu":
        raise IndexError(f"indices must be integers, slices or boolean masks, not {item!r}")
    return array if array.dtype == bool else array.astype(np.int64)


def _modes_taken(item: Any) -> int:
    if item is None or item is Ellipsis:
        return 0
    return item.ndim if isinstance(item, np.ndarray) and item.dtype == bool else 1
