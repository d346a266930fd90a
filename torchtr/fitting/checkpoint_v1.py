"""Getting the best ring out of a checkpoint of version 1.

Such a file holds each run's cores in the coordinates of its stage, and not those coordinates. They
are found again here by a frozen copy of that version's Tucker compression, so the steps and numbers
in this file must not change. A ring is accepted once its error on the data is about what the file
records.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtr import _chain, _lapack, _random
from torchtr._chain import Cores
from torchtr._linalg import energy, epsilon, matmul, widen
from torchtr.ring.file_format import cores_named
from torchtr.sketches.ksrft import Mixing
from torchtr.sources.base import Data, Source
from torchtr.sources.distance import measure
from torchtr.sources.maps import Hash, Map, as_matrix, draw_hashes, map_core

_AGREEMENT = 1.25  # a sketched run's recorded error is an estimate
_SEARCH_DIRECTIONS = 400
# Seeds were numbered in the order of asking. These are the numbers that set-up drew.
_SEARCH_DRAW, _AUTO_DRAW = 1, 2
_PREPARE_DRAWS = {"tucker": 2, "ksrft-full": 2, "ksrft-premix": 3}

Lift = Callable[[Cores], Iterator[Cores]]


def best_ring(data: Data, tensors: dict[str, Tensor], metadata: dict[str, Any]) -> Cores | None:
    lift: Lift | None = None

    def agrees(cores: Cores, error: float) -> bool:
        limit = _AGREEMENT * error + epsilon(data.dtype) ** 0.5
        return _chain.shape_of(cores) == data.shape and measure(data, cores) <= limit

    for number, run in sorted(enumerate(metadata["runs"]), key=lambda item: item[1]["error"]):
        cores = cores_named(tensors, f"{number}.best", data.device)
        if agrees(cores, run["error"]):
            return cores
        if data.profile.has_gaps:
            continue
        lift = lift or _coordinates(data.as_source("a checkpoint"), metadata)
        for lifted in lift(cores):
            if agrees(lifted, run["error"]):
                return lifted
    return None


def _coordinates(source: Source, metadata: dict[str, Any]) -> Lift:
    identity, shape = metadata["identity"], source.shape
    method, ranks = identity["method"], identity["rank"]

    def generator(draw: int, *name: str) -> torch.Generator:
        return _random.stream(_random.derive(metadata["seed"], draw), source.device, *name)

    if method == "auto":
        most = [_SEARCH_DIRECTIONS] * len(shape)
        if ranks:
            most = [count + min(10, 2 + count // 4) for count in _chain.unknowns(ranks)]
        entries = source.entries
        if not source.profile.is_resident:
            entries = max(1, min(2 * source.room, entries // 8))
        counts = _shrunk(list(map(min, most, shape)), entries)
        return _tucker(source, counts, generator(_AUTO_DRAW if ranks else _SEARCH_DRAW))
    if method not in _PREPARE_DRAWS or not ranks:
        return lambda _: iter(())
    drawn = generator(_PREPARE_DRAWS[method], "prepare")
    if method == "tucker":
        sizes = _sizes_in(metadata["runs"][0]["label"])
        return _tucker(
            source, [k if k < n else 0 for k, n in zip(sizes, shape, strict=True)], drawn
        )
    mixing = Mixing(source, drawn, hartley=not source.dtype.is_complex)
    return lambda cores: iter([mixing.unmix_all(cores)] if _chain.shape_of(cores) == shape else [])


def _sizes_in(label: str) -> list[int]:
    """The mode sizes in a label such as ``tucker [(2, 7, 2), (2, 7, 2)] digest``."""
    return [int(core.split(",")[1]) for core in label.split("(")[1:]]


def _tucker(source: Source, counts: Sequence[int], generator: torch.Generator) -> Lift:
    whole = [
        None if sketch is None else _basis(source, sketch, count, generator)
        for sketch, count in zip(_sketches(source, counts, generator), counts, strict=True)
    ]

    def lift(cores: Cores) -> Iterator[Cores]:
        sizes = _chain.shape_of(cores)
        bases = [None if b is None else b[:, :size] for b, size in zip(whole, sizes, strict=True)]
        if any(b is not None and b.shape[1] != size for b, size in zip(bases, sizes, strict=True)):
            return
        # A mode that kept every direction was left as it is by some stages, and rotated by others.
        unrotated = [None if b is None or b.shape[0] == b.shape[1] else b for b in bases]
        for choice in (unrotated, bases):
            yield list(map(map_core, cores, choice))

    return lift


def _basis(source: Source, sketch: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """The leading directions of a sketch's columns."""
    total = energy(sketch).clamp(min=torch.finfo(sketch.dtype).tiny)
    span, width = None, min(count + 10, sketch.shape[1])
    if len(sketch) > 3 * width:
        mixed = _random.normal((sketch.shape[1], width), sketch.dtype, generator)
        span = _lapack.qr(matmul(sketch, mixed)).Q
        span = _lapack.qr(matmul(sketch, matmul(span.mH, sketch).mH)).Q
        sketch = matmul(span.mH, sketch)
    vectors = _lapack.eigh(widen(matmul(sketch, sketch.mH) / total))[1].flip(1)[:, :count]
    if span is not None:
        vectors = _lapack.qr(widen(span) @ vectors).Q
    return source.peers.agree(vectors.to(sketch.dtype))


def _sketches(
    source: Source, counts: Sequence[int], generator: torch.Generator
) -> list[Tensor | None]:
    """For each mode with a count, a short, wide matrix that spans what its fibres span."""
    if source.profile.has_implicit_zeros:
        pairs = zip(counts, source.shape, strict=True)
        columns = [max(count + 10, min(100 * count, 2**23 // size)) for count, size in pairs]
        hashed = source.scatter(draw_hashes(source.shape, columns, source.dtype, generator))
        return [
            as_matrix(it, source.dtype) if k else None for it, k in zip(hashed, counts, strict=True)
        ]
    room = source.room
    if not source.profile.is_resident:
        room = min(room // source.order, max(source.entries // 16, 2**12))
    shapes = {n: _sketch_shape(source.shape, n, k, room) for n, k in enumerate(counts) if k}
    distinct = sorted(set(shapes.values()))
    parts = source.project([_maps(source, shape, generator) for shape in distinct])
    tensors = {n: parts[distinct.index(shape)].dense("a sketch") for n, shape in shapes.items()}
    return [tensors[n].movedim(n, 0).flatten(1) if k else None for n, k in enumerate(counts)]


def _sketch_shape(shape: Sequence[int], mode: int, count: int, room: int) -> tuple[int, ...]:
    columns, sizes = max(2 * count, min(100 * count, room // shape[mode])), list(shape)
    for other in sorted(_chain.others(range(len(shape)), mode), key=lambda n: (-shape[n], n)):
        rest = math.prod(sizes) // (shape[mode] * shape[other])
        size = max(min(8, math.isqrt(columns)), columns // rest)
        if 2 * size <= shape[other] or math.prod(sizes) > room:
            sizes[other] = min(size, shape[other])
    if math.prod(sizes) > 2 * max(room, columns * shape[mode]):
        cut = _shrunk([*sizes[:mode], *sizes[mode + 1 :]], max(columns, room // shape[mode]))
        sizes = [*cut[:mode], shape[mode], *cut[mode:]]
    return tuple(sizes)


def _maps(source: Source, sizes: Sequence[int], generator: torch.Generator) -> list[Map]:
    maps: list[Map] = []
    for rows, size in zip(sizes, source.shape, strict=True):
        if rows >= size:
            maps.append(None)
        elif rows * size > min(2**19, source.room):
            maps.append(Hash.draw(rows, size, source.dtype, generator))
        else:
            basis = _lapack.qr(_random.normal((size, rows), source.dtype, generator)).Q
            maps.append(source.peers.agree(basis.T.contiguous() * math.sqrt(size / rows)))
    return maps


def _shrunk(sizes: list[int], entries: int) -> list[int]:
    while math.prod(sizes) > entries:
        sizes[sizes.index(max(sizes))] -= max(1, max(sizes) // 8)
    return sizes
