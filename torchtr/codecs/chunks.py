"""Reading a chunk of a store, which is an encoded file.

`writing` makes one. It needs torch, so the codecs import it only when they write.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchtr import _limits, _memory
from torchtr._boxes import whole
from torchtr._files import interpreting
from torchtr.encoding.result import Encoded


def from_bytes(stream: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    encoded = Encoded.from_bytes(stream)
    attributes = encoded.description.file_attrs
    with interpreting("a chunk"):
        padded = tuple(map(operator.index, attributes.get("padded_shape", encoded.shape)))
        _limits.check_cells(padded, encoded.dtype.itemsize, "its tensor")
    if shape is not None and padded != encoded_shape(shape):
        raise ValueError(f"a chunk has the shape {padded}, but its store says {shape}")
    chunk = encoded._block(used := whole(encoded.shape))
    with interpreting("a chunk"):
        if missing := encoded.description.missing:
            # Version 1 had no marks, and listed the values of its exact cells here.
            values = np.asarray(attributes.get("exact", [math.nan]))[attributes.get("which", 0)]
            chunk[np.broadcast_to(missing.array(), chunk.shape)] = values
        if padded != chunk.shape:
            _memory.require(
                math.prod(padded) * chunk.itemsize, "cpu", "a chunk", "use smaller ones"
            )
            cells, chunk = chunk, np.full(padded, attributes["padding"][0], chunk.dtype)
            chunk[used] = cells
        if "dtype" in attributes:
            chunk = chunk.astype(attributes["dtype"], casting="equiv")
    return chunk if shape is None else chunk.reshape(shape)


def encoded_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape, 1, 1)[: max(2, len(shape))]


def is_plain(cells: np.ndarray, keep: Sequence[float]) -> np.ndarray:
    """Which cells are not stored exactly."""
    found = np.isfinite(cells)
    with np.errstate(over="ignore"):  # a value that the dtype cannot hold is in no cell
        for value in keep:
            found &= cells != value
    return found
