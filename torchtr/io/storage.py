"""Arrays on disk: which are read at once, and how the others are presented.

An array of up to `LARGE_BYTES` is read into memory. A larger one stays on disk, and is read and
decoded as it is sliced.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchtr import _memory
from torchtr.io.catalog import Entry
from torchtr.labels.description import Description, Quantity, attach
from torchtr.sources.blocks import DiskArray
from torchtr.sources.packing import Encoding, packing_of

LARGE_BYTES = 64 * 10**6


class StoredArray(NamedTuple):
    """An array's numbers as they are in the file."""

    array: Any
    encoding: Callable[[], Encoding]
    close: Callable[[], None] = lambda: None


def encoded_entry(shape: Sequence[int], open_array: Callable[[], StoredArray]) -> Entry:
    """The entry for an array whose file says what its numbers mean."""

    def load(decode: bool) -> Any:
        stored = open_array()
        encoding = stored.encoding() if decode else Encoding()
        array, packing = encoding.decoded(stored.array), packing_of(encoding, stored.array.dtype)
        if not decode and hasattr(array, "attrs"):  # or decompose would decode it after all
            array = DiskArray.over(array, array.__getitem__)
        if not is_large(array):
            array = read_if_small(array)
            stored.close()
        if packing == {"dtype": array.dtype.name}:
            return array
        return attach(array, Description(tuple(array.shape), quantity=Quantity(packing=packing)))

    return Entry(tuple(map(int, shape)), lambda: load(True), lambda: load(False))


def is_numeric(dtype: Any) -> bool:
    return getattr(dtype, "kind", "O") in "biufc"


def is_large(array: Any) -> bool:
    return math.prod(array.shape) * array.dtype.itemsize > LARGE_BYTES


def read_if_small(array: Any) -> Any:
    """A NumPy array, masked if cells are missing; or a large `array` itself, to be streamed."""
    if is_large(array):
        return array
    values = array[...]
    return in_native_order(values if np.ma.is_masked(values) else np.array(values))


def in_native_order(array: np.ndarray) -> np.ndarray:
    """The array in this machine's byte order, which is all that torch takes."""
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def with_nan(values: np.ndarray) -> np.ndarray:
    """A masked array as floats, with NaN in its missing cells; any other as it is."""
    if not np.ma.isMaskedArray(values):
        return values
    return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)


def require_memory(path: Path, shape: tuple[int, ...], dtype: np.dtype, mend: str) -> None:
    """Refuse an array that must be read whole, and cannot be."""
    size = math.prod(shape) * dtype.itemsize
    _memory.require(size, torch.device("cpu"), f"reading {path}", mend)
