"""One chunk of a store as an encoded file, which `chunks.from_bytes` reads.

The cells that must come back exactly are found and masked, and the rest is given to `encode`. Most
chunks have none, which their least and greatest values show without any mask being made.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchtr.codecs.chunks import encoded_shape
from torchtr.encoding.encode import encode
from torchtr.sources.inputs import recognise
from torchtr.sources.screening import could_be_fill


def to_bytes(chunk: np.ndarray, config: dict[str, Any], fill: Any = None) -> bytes:
    if chunk.dtype.kind not in "biufc":
        raise TypeError(f"the torchtr codec stores numbers, not {chunk.dtype}")
    attributes: dict[str, Any] = {} if chunk.dtype.isnative else {"dtype": chunk.dtype.str}
    chunk = chunk.astype(chunk.dtype.newbyteorder("="), copy=False)
    chunk = chunk.reshape(encoded_shape(chunk.shape))
    # Zero is the default fill value, and is also plain data; so it counts only as padding.
    keep = [*config.get("keep", ()), *([fill] if fill else [])]
    used = _unpadded_shape(chunk) if fill is not None and not fill else chunk.shape
    observed = None
    if used != chunk.shape or _may_have_marks(chunk, keep):
        is_exact = _exact_cells(chunk, keep, used)
        if is_exact.any():
            attributes |= _as_attributes(chunk[is_exact])
            observed = ~is_exact
    given = recognise(chunk, observed)
    given = replace(given, description=replace(given.description, file_attrs=attributes))
    options = {name: value for name, value in config.items() if name != "keep"}
    return encode(given, **options, seed=0, progress=False).to_bytes()


def _unpadded_shape(chunk: np.ndarray) -> tuple[int, ...]:
    """Without the slices of zeros at the end of each mode."""
    sizes = []
    for mode, size in enumerate(chunk.shape):
        slices = np.moveaxis(chunk, mode, 0)
        if not slices[-1:].any():
            is_used = slices.any(tuple(range(1, chunk.ndim)))
            size = int(np.flatnonzero(is_used).max(initial=-1)) + 1
        sizes.append(size)
    return tuple(sizes)


def _may_have_marks(chunk: np.ndarray, keep: Sequence[float]) -> bool:
    if chunk.dtype.kind == "c" or not chunk.size:
        return True
    ends = chunk.min(keepdims=True), chunk.max(keepdims=True)
    if any(not np.isfinite(end) or could_be_fill(end.item()) for end in ends):
        return True
    return any(ends[0] <= value <= ends[1] for value in keep)


def _exact_cells(chunk: np.ndarray, keep: Sequence[float], used: Sequence[int]) -> np.ndarray:
    is_exact = ~np.isfinite(chunk)
    for value in keep:
        is_exact |= chunk == value
    for mode, size in enumerate(used):
        np.moveaxis(is_exact, mode, 0)[size:] = True
    # xarray keeps its fill value in the attributes, which a codec is not shown.
    if len(rest := chunk.real[~is_exact]):
        for end in filter(could_be_fill, (rest.min().item(), rest.max().item())):
            is_exact |= chunk == end
    return is_exact


def _as_attributes(cells: np.ndarray) -> dict[str, np.ndarray]:
    """The distinct values of the exact cells, and which each has. NaN alone needs no mention."""
    if np.isnan(cells).all():
        return {}
    if (cells == cells[0]).all():  # the usual case, which needs no sorting
        return {"exact": cells[:1].copy()}
    values = np.unique(cells)
    # NumPy orders complex NaNs among themselves, but `unique` keeps only one.
    which = np.minimum(np.searchsorted(values, cells), len(values) - 1)
    return {"exact": values, "which": which.astype(np.min_scalar_type(len(values)))}
