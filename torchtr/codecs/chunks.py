"""One chunk of a store as an encoded file, and back.

A store marks missing cells by a value, which must come back exactly. Such cells are left out of the
encoding, and their values go into the file's attributes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchtr._boxes import whole
from torchtr._checks import plain
from torchtr._files import interpreting
from torchtr.encoding.encode import encode, the_bound
from torchtr.encoding.result import Encoded
from torchtr.sources.inputs import recognise
from torchtr.sources.screening import could_be_fill


def configuration(keep: Sequence[float], **bounds: float | None) -> dict[str, Any]:
    """A codec's arguments, checked, as JSON holds them."""
    name, limit = the_bound(**bounds)
    values = [plain(value) for value in np.atleast_1d(keep)]
    if not all(isinstance(value, int | float) for value in values):
        raise TypeError(f"keep must be a list of real numbers, not {keep!r}")
    values = list(filter(math.isfinite, values))  # the others are always kept
    return {name: limit, **({"keep": values} if values else {})}


def to_bytes(chunk: np.ndarray, config: dict[str, Any], fill: Any = None) -> bytes:
    if chunk.dtype.kind not in "biufc":
        raise TypeError(f"the torchtr codec stores numbers, not {chunk.dtype}")
    attributes: dict[str, Any] = {} if chunk.dtype.isnative else {"dtype": chunk.dtype.str}
    chunk = chunk.astype(chunk.dtype.newbyteorder("="), copy=False)
    chunk = chunk.reshape(encoded_shape(chunk.shape))
    is_exact = _exact_cells(chunk, config.get("keep", ()), fill)
    values, which = np.unique(chunk[is_exact], return_inverse=True)
    if len(values) and not (len(values) == 1 and np.isnan(values[0])):
        attributes["exact"] = values
    if len(values) > 1:
        attributes["which"] = which.astype(np.min_scalar_type(len(values)))
    given = recognise(chunk, ~is_exact if len(values) else None)
    given = replace(given, description=replace(given.description, file_attrs=attributes))
    bound = {name: limit for name, limit in config.items() if name != "keep"}
    return encode(given, **bound, seed=0, progress=False).to_bytes()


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


def _exact_cells(chunk: np.ndarray, keep: Sequence[float], fill: Any) -> np.ndarray:
    is_exact = ~np.isfinite(chunk)
    # Zero is the default fill value, and is also plain data; so it counts only as padding.
    for value in [*keep, fill] if fill else keep:
        is_exact |= chunk == value
    if fill is not None and not fill:
        for mode in range(chunk.ndim):
            is_used = chunk.any(tuple(n for n in range(chunk.ndim) if n != mode))
            end = np.flatnonzero(is_used).max(initial=-1) + 1
            is_exact[(slice(None),) * mode + (slice(end, None),)] = True
    # xarray keeps its fill value in the attributes, which a codec is not shown.
    if len(rest := chunk.real[~is_exact]):
        for end in filter(could_be_fill, (rest.min().item(), rest.max().item())):
            is_exact |= chunk == end
    return np.asarray(is_exact)
