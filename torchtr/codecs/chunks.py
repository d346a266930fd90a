"""A codec's configuration, and the reading of a chunk, which is an encoded file.

A store marks missing cells by a value, which must come back exactly. Such cells are left out of the
encoding, and their values go into the file's attributes. `writing` does that. It needs torch, so
the codecs import it only when they write.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchtr._boxes import whole
from torchtr._checks import plain
from torchtr._files import interpreting
from torchtr.encoding.request import check_effort, the_bound
from torchtr.encoding.result import Encoded


def configuration(keep: Sequence[float], effort: str, **bounds: float | None) -> dict[str, Any]:
    """A codec's arguments, checked, as JSON holds them. Defaults are left out."""
    name, limit = the_bound(**bounds)
    values = [plain(value) for value in np.atleast_1d(keep)]
    if not all(isinstance(value, int | float) for value in values):
        raise TypeError(f"keep must be a list of real numbers, not {keep!r}")
    values = list(filter(math.isfinite, values))  # the others are always kept
    config: dict[str, Any] = {name: limit}
    if values:
        config["keep"] = values
    if check_effort(effort) != "balanced":
        config["effort"] = effort
    return config


def from_bytes(stream: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    encoded = Encoded.from_bytes(stream)
    if shape is not None and encoded.shape != encoded_shape(shape):
        raise ValueError(f"a chunk has the shape {encoded.shape}, but its store says {shape}")
    chunk, attributes = encoded._block(whole(encoded.shape)), encoded.description.file_attrs
    with interpreting("a chunk"):
        if missing := encoded.description.missing:
            values = np.asarray(attributes.get("exact", [math.nan]))[attributes.get("which", 0)]
            chunk[np.broadcast_to(missing.array(), chunk.shape)] = values
        if "dtype" in attributes:
            chunk = chunk.astype(attributes["dtype"], casting="equiv")
    return chunk if shape is None else chunk.reshape(shape)


def encoded_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape, 1, 1)[: max(2, len(shape))]
