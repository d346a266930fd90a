"""For each mode, a short, wide matrix whose columns span what that mode's fibres span."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchtr import _chain
from torchtr.sources.base import Source, as_matrix
from torchtr.sources.kernels.hashing import draw_hashes
from torchtr.sources.kernels.probe import random_maps, shrink_evenly

OVERSAMPLING = 10  # columns beyond the directions wanted (Halko, Martinsson and Tropp, 2011)
COLUMNS_PER_DIRECTION = 100  # a basis then misses about 1% more energy than the best one
_FEWEST_ROWS = 8  # of a random map: fewer could lose directions that few slices hold
_HASHED_ENTRIES = 2**23  # the most in one mode's sketch of sparse data
_SHRINKAGE, _SMALL = 16, 2**12  # sketches of data that is not in memory are far smaller, or small


def mode_sketches(
    source: Source, counts: Sequence[int], generator: torch.Generator
) -> Iterator[Tensor | None]:
    """In one pass, what it takes to find `counts[n]` directions of mode n; nothing for 0."""
    if source.storage == "sparse":
        sizes = [
            max(count + OVERSAMPLING, min(COLUMNS_PER_DIRECTION * count, _HASHED_ENTRIES // size))
            for count, size in zip(counts, source.shape, strict=True)
        ]
        hashed = source.scatter(draw_hashes(source.shape, sizes, source.dtype, generator))
        for fibres, count in zip(hashed, counts, strict=True):
            yield as_matrix(fibres, source.dtype) if count else None
        return
    room = source.room
    if source.storage != "dense":
        room = min(room // source.order, max(source.entries // _SHRINKAGE, _SMALL))
    shapes = [
        sketch_shape(source.shape, n, count, room) if count else ()
        for n, count in enumerate(counts)
    ]
    distinct = sorted({shape for shape in shapes if shape})
    parts = source.project([random_maps(source, shape, generator) for shape in distinct])
    for mode, shape in enumerate(shapes):
        tensor = parts[distinct.index(shape)].dense("a sketch") if shape else None
        yield None if tensor is None else tensor.movedim(mode, 0).flatten(1)


def sketch_shape(shape: Sequence[int], mode: int, count: int, room: int) -> tuple[int, ...]:
    """The sizes to which the other modes are cut, longest first, to find one mode's directions."""
    columns = max(2 * count, min(COLUMNS_PER_DIRECTION * count, room // shape[mode]))
    sizes = list(shape)
    for other in sorted(_chain.others(range(len(shape)), mode), key=lambda n: (-shape[n], n)):
        rest = math.prod(sizes) // (shape[mode] * shape[other])
        size = max(min(_FEWEST_ROWS, math.isqrt(columns)), columns // rest)
        if 2 * size <= shape[other] or math.prod(sizes) > room:
            sizes[other] = min(size, shape[other])
    if math.prod(sizes) > 2 * max(room, columns * shape[mode]):  # there are many short modes
        cut = shrink_evenly([*sizes[:mode], *sizes[mode + 1 :]], max(columns, room // shape[mode]))
        sizes = [*cut[:mode], shape[mode], *cut[mode:]]
    return tuple(sizes)
