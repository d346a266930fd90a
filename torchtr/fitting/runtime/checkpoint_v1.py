"""Getting the best ring out of a checkpoint of version 1.

Such a file holds each run's cores in the coordinates of its stage, and not those coordinates. They
are found again here as that version found them, so the numbers in this file must not change. A
ring is accepted once its error on the data is about what the file records.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtr import _chain, _lapack, _random
from torchtr._chain import Cores
from torchtr._linalg import epsilon, widen
from torchtr.fitting.runtime.journal import cores_named
from torchtr.sketches.ksrft import Mixing
from torchtr.sketches.subspaces import leading_subspaces
from torchtr.sketches.tucker import useful_sizes
from torchtr.sources.base import Data, Source, map_core
from torchtr.sources.distance import measure
from torchtr.sources.kernels.probe import shrink_evenly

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
        most = useful_sizes(shape, ranks) if ranks else [min(n, _SEARCH_DIRECTIONS) for n in shape]
        counts = shrink_evenly(list(most), source.profile.largest_core)
        return _tucker(source, counts, generator(_AUTO_DRAW if ranks else _SEARCH_DRAW))
    if method not in _PREPARE_DRAWS or not ranks:
        return lambda _: iter(())
    drawn = generator(_PREPARE_DRAWS[method], "prepare")
    if method == "tucker":
        sizes = _sizes_in(metadata["runs"][0]["label"])
        return _tucker(source, [k * (k < n) for k, n in zip(sizes, shape, strict=True)], drawn)
    mixing = Mixing(source, drawn, hartley=not source.dtype.is_complex)
    return lambda cores: iter([mixing.unmix_all(cores)] * (_chain.shape_of(cores) == shape))


def _sizes_in(label: str) -> list[int]:
    """The mode sizes in a label such as ``tucker [(2, 7, 2), (2, 7, 2)] digest``."""
    return [int(core.split(",")[1]) for core in label.split("(")[1:]]


def _tucker(source: Source, counts: Sequence[int], generator: torch.Generator) -> Lift:
    subspaces = leading_subspaces(source, counts, generator, _eigenpairs)

    def lift(cores: Cores) -> Iterator[Cores]:
        sizes = _chain.shape_of(cores)
        bases = [
            found and found.basis[:, :size] for found, size in zip(subspaces, sizes, strict=True)
        ]
        if any(b is not None and b.shape[1] != size for b, size in zip(bases, sizes, strict=True)):
            return
        # A mode that kept every direction was left as it is by some stages, and rotated by others.
        unrotated = [None if b is None or b.shape[0] == b.shape[1] else b for b in bases]
        for choice in (unrotated, bases):
            yield list(map(map_core, cores, choice))

    return lift


def _eigenpairs(gram: Tensor, basis: Tensor | None, count: int) -> tuple[Tensor, Tensor]:
    values, vectors = _lapack.eigh(widen(gram))
    values, vectors = values.flip(0)[:count], vectors.flip(1)[:, :count]
    return vectors if basis is None else _lapack.qr(widen(basis) @ vectors).Q, values
