"""One chunk of a store as an encoded file, which `chunks.from_bytes` reads.

An append decodes the last chunk, adds to it and encodes it again, and the errors must not add up.
So a chunk that ends in padding is rounded to the fixed lattice of ``rewritable=True``, and so is
one that has been before. Only a chunk that is written whole gets a model.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torchtr.codecs.chunks import encoded_shape, is_plain
from torchtr.encoding.encode import encode
from torchtr.encoding.request import Request
from torchtr.sources.inputs import recognise
from torchtr.sources.screening import could_be_fill

_FILLS_AT_EACH_END = 2
_PROBED_CELLS = 256  # of a slice
_MOST_OFF_LATTICE = 8  # distinct values of a decoded chunk: the ends of its ranges, and its fills
_EARLY_SHARE = 1 / 8  # of a bound on the range, for all the writes before a chunk is whole


def to_bytes(chunk: np.ndarray, request: Request, fill: Any = None) -> bytes:
    """`fill` is the array's fill value, if the format tells it."""
    if chunk.dtype.kind not in "biufc":
        raise TypeError(f"the torchtr codec stores numbers, not {chunk.dtype}")
    attributes: dict[str, Any] = {} if chunk.dtype.isnative else {"dtype": chunk.dtype.str}
    chunk = chunk.astype(chunk.dtype.newbyteorder("="), copy=False)
    chunk = chunk.reshape(encoded_shape(chunk.shape))
    corner = chunk[(slice(-1, None),) * chunk.ndim].ravel()
    used = _unpadded_shape(chunk, corner[0] if fill is None else fill)
    if is_partial := used != chunk.shape:
        attributes |= {"padded_shape": chunk.shape, "padding": corner.copy()}
        chunk, fill = chunk[tuple(map(slice, used))], corner[0]
    # Zero is the default fill value, and is also plain data; so it counts only as padding.
    fills = [fill.real.item()] if isinstance(fill, np.number) and fill and not fill.imag else []
    keep = [*request.keep, *filter(np.isfinite, fills)]
    request = request._replace(keep=(*keep, *_likely_fills(chunk.real, keep)))
    given = recognise(chunk)
    given = replace(given, description=replace(given.description, file_attrs=attributes))
    arguments = _safe_to_append(request, chunk, is_partial).arguments()
    return encode(given, **arguments, seed=0, progress=False).to_bytes()


def _unpadded_shape(chunk: np.ndarray, fill: Any) -> tuple[int, ...]:
    """Without the slices at the end of each mode that hold only the fill; but one is left."""

    def is_fill(cells: np.ndarray) -> np.ndarray:
        return np.isnan(cells) if np.isnan(fill) else cells == fill

    sizes = []
    for mode, size in enumerate(chunk.shape):
        slices = np.moveaxis(chunk, mode, 0)
        if size > 1 and is_fill(slices[-1]).all():
            is_used = ~is_fill(slices).all(tuple(range(1, chunk.ndim)))
            size = int(np.flatnonzero(is_used).max(initial=0)) + 1
        sizes.append(size)
    return tuple(sizes)


def _likely_fills(values: np.ndarray, keep: list[float]) -> Iterator[float]:
    """xarray keeps its fill value in the attributes, which a codec is not shown. So an end of the
    range counts as one if it is customary, such as -9999, or is the only negative value."""
    low, high = values.min(), values.max()
    if not (np.isfinite(low) and np.isfinite(high)) or any(
        float(low) <= it <= float(high) for it in keep
    ):
        values = values[is_plain(values, keep)]
    for _ in range(_FILLS_AT_EACH_END if values.size else 0):
        low, high = values.min(), values.max()
        ends = [end for end in {low, high} if could_be_fill(end.item())]
        if low < 0 <= high and np.count_nonzero(values < 0) == np.count_nonzero(values == low):
            ends.append(low)
        yield from (end.item() for end in ends)
        if not (ends and (values := values[~np.isin(values, ends)]).size):
            return


def _safe_to_append(request: Request, chunk: np.ndarray, is_partial: bool) -> Request:
    bound, limit = request.bound, request.limit
    is_lossless = not limit or (
        bound == "max_abs_error" and chunk.dtype.kind in "biu" and limit < 1
    )
    if request.rewritable or is_lossless or bound in ("max_error", "max_bytes"):
        return request
    if bound == "max_range_error":  # its lattice changes with the range, and cannot be recognised
        share = _EARLY_SHARE if is_partial else 1 - _EARLY_SHARE
        return request._replace(limit=share * limit, rewritable=is_partial)
    return request._replace(rewritable=is_partial or _begins_on_lattice(chunk, request))


def _begins_on_lattice(chunk: np.ndarray, request: Request) -> bool:
    """Whether rounding leaves the first values along some mode as they are."""
    firsts = [_first_values(np.moveaxis(chunk, n, 0), request.keep) for n in range(chunk.ndim)]
    if min(map(len, firsts)) <= _MOST_OFF_LATTICE:
        return True
    values, arguments = np.concatenate(firsts), request._replace(rewritable=True).arguments()
    moved = encode(values[None], **arguments, seed=0, progress=False)[0] != values
    parts = np.split(moved, np.cumsum(list(map(len, firsts)))[:-1])
    return any(np.count_nonzero(part) <= _MOST_OFF_LATTICE for part in parts)


def _first_values(slices: np.ndarray, keep: tuple[float, ...]) -> np.ndarray:
    """Some distinct values of the first slice that has any which are not stored exactly."""
    for cells in slices:
        if len(values := cells[is_plain(cells, keep)]):
            break
    count = min(len(values), _PROBED_CELLS)
    return np.unique(np.random.default_rng(0).choice(values, count, replace=False))
