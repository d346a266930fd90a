"""Splitting a ring's cores into factors and smaller cores."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from torchtr import _chain, _lapack
from torchtr._chain import Cores
from torchtr._linalg import widen
from torchtr.als.updates import reduced_rank, slice_directions
from torchtr.ring import FactoredRing, TensorRing
from torchtr.ring.algebra import kept_rank
from torchtr.sources.equations import ChainGram

_GIVEN_UP = 0.02  # of the squared error, which raises the error by 1%


def pays(length: int, size: int, unknowns: int) -> bool:
    """Whether a factor of `size` columns and its core have fewer entries than the whole core."""
    return size * (length + unknowns) < length * unknowns


def ring_from(cores: Cores, sizes: Sequence[int] | None) -> TensorRing:
    """A copy of the cores as a ring; with `sizes`, the most that their slices span, factored."""
    if sizes is None:
        return TensorRing(core.contiguous().clone() for core in cores)
    small: list[Tensor] = []
    factors: list[Tensor | None] = []
    for core, size in zip(cores, sizes, strict=True):
        rows, factor = _chain.as_rows(core), None
        if pays(len(rows), size, rows.shape[1]):
            left, values, right = _lapack.svd(widen(rows), full_matrices=False)
            factor, rows = left[:, :size].to(core.dtype), values[:size, None] * right[:size]
        small.append(_chain.from_rows(rows.to(core.dtype), len(core)).clone())
        factors.append(None if factor is None else factor.contiguous())
    return FactoredRing(TensorRing(small), factors)


def within_sizes(cores: Cores, sizes: Sequence[int]) -> list[Tensor]:
    """About the nearest ring whose modes span no more than so many directions."""
    cores = list(cores)
    for mode, (core, size) in enumerate(zip(cores, sizes, strict=True)):
        rows = _chain.as_rows(core)
        if size < min(rows.shape):
            cores[mode] = _chain.from_rows(reduced_rank(rows, _gram(cores, mode), size), len(core))
    return cores


def needed_sizes(cores: Cores, residual: float) -> tuple[int, ...]:
    """The directions that each mode needs, if the `residual` energy may rise just slightly."""
    allowed, sizes = math.sqrt(_GIVEN_UP * residual / len(cores)), []
    for mode, core in enumerate(cores):
        rows = _chain.as_rows(core)
        size = kept_rank(slice_directions(rows, _gram(cores, mode))[1].sqrt(), allowed)
        sizes.append(size if pays(len(rows), size, rows.shape[1]) else len(rows))
    return tuple(sizes)


def _gram(cores: Cores, mode: int) -> ChainGram:
    return ChainGram.of(cores, mode, wide=True)
