"""The leading directions of every mode, and its spectrum, from one pass.

The directions of a mode are the eigenvectors of its Gram matrix. Where the blocks of a pass span
the mode, that matrix can be summed. Otherwise a *sketch* stands in for the mode's fibres: a few
random sums of them (Halko, Martinsson and Tropp, "Finding structure with randomness", 2011).

A sketch is made in one of two ways. Shrinking the other modes by random maps takes only matrix
products, and is best when few directions are wanted. A TensorSketch (Pagh, 2013) hashes the fibres,
which suits sparse data, and loses less when there are only a few columns for each direction.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _lapack, _random
from torchtr._linalg import energy, leading_eigenpairs, matmul
from torchtr.sources.base import Source
from torchtr.sources.maps import Hash, Map, as_matrix, draw_hashes
from torchtr.sources.peers import Peers
from torchtr.sources.probe import random_maps, shrink_evenly
from torchtr.tucker.sums import BlockSums, unfolding

COLUMNS_PER_DIRECTION = 100  # of a sketch; a basis then misses about 1% more energy than the best
LEAST_COLUMNS_PER_DIRECTION = 2  # with fewer, a sketch cannot tell the directions apart
_OVERSAMPLING = 10  # columns beyond the directions wanted
_TALL = 3  # with this many rows for each direction, subspace iteration beats the whole Gram matrix
_FEWEST_ROWS = 8  # of a random map: fewer could lose directions that few slices hold
_HASHED_ENTRIES = 2**23  # the most in one mode's sketch of sparse data
_SHRINKAGE, _SMALL = 16, 2**12  # sketches of data that is not in memory are far smaller, or small
_WIDENED = 2**11  # rows or columns of a sketch that are copied to a wider dtype at a time

Eigenpairs = Callable[[Tensor, Tensor | None, int], tuple[Tensor, Tensor]]
"""From a Gram matrix and the basis that it is written in, so many leading vectors and values."""


class Subspace(NamedTuple):
    basis: Tensor
    """Orthonormal columns, the strongest first."""
    shares: list[float]
    """The mode's spectrum: the share of the data's energy along each column."""
    tail: float
    """The share that lies outside the basis."""
    sketch_error: float
    """If k directions are kept, they miss about k times this share more than the best k would."""

    def first(self, count: int) -> Subspace:
        """That of so many leading directions."""
        basis, tail = self.basis[:, :count].contiguous(), self.tail + sum(self.shares[count:])
        return Subspace(basis, self.shares[:count], tail, self.sketch_error)


def leading_subspaces(
    source: Source,
    counts: Sequence[int],
    generator: torch.Generator,
    eigenpairs: Eigenpairs = leading_eigenpairs,
) -> list[Subspace | None]:
    """Up to `counts[n]` directions of each mode, from sketches. A count of 0 skips the mode."""
    shape, wanted = source.shape, {mode: count for mode, count in enumerate(counts) if count}
    if source.storage == "sparse":
        columns = [
            max(count + _OVERSAMPLING, min(COLUMNS_PER_DIRECTION * count, _HASHED_ENTRIES // size))
            for count, size in zip(counts, shape, strict=True)
        ]
        hashes = dict(enumerate(draw_hashes(shape, columns, source.dtype, generator)))
        sketches = ModeSketches(shape, source.dtype, generator, maps={}, hashes=hashes)
    else:
        room = source.room
        if source.storage != "dense":
            room = min(room // source.order, max(source.entries // _SHRINKAGE, _SMALL))
        shapes = [(mode, sketch_shape(shape, mode, count, room)) for mode, count in wanted.items()]
        # Old checkpoints can be read only if the maps are drawn in this order.
        maps = maps_for(source, dict(sorted(shapes, key=lambda pair: pair[1])), generator)
        sketches = ModeSketches(shape, source.dtype, generator, maps=maps)
    sketches.read(source)
    found = sketches.subspaces(wanted, eigenpairs=eigenpairs)
    return [found.get(mode) for mode in range(source.order)]


class ModeSketches(BlockSums):
    """What one pass gathers of each mode, and the directions that follow from it.

    A mode is named in one of `maps`, which shrink the other modes; `hashes`; and `folds`. Modes
    that are given the same list of maps share their sketch. Any other `requests` ride on the same
    pass, and come last in `projections`.
    """

    def __init__(
        self,
        shape: Sequence[int],
        dtype: torch.dtype,
        generator: torch.Generator,
        *,
        maps: Mapping[int, Sequence[Map]],
        hashes: Mapping[int, Sequence[Hash]] | None = None,
        folds: Mapping[int, int] | None = None,
        requests: Sequence[Sequence[Map]] = (),
    ) -> None:
        distinct = {id(own): own for own in maps.values()}
        requests = [*distinct.values(), *requests]
        super().__init__(shape, dtype, generator.device, requests, folds, hashes)
        self._request_of = {mode: list(distinct).index(id(own)) for mode, own in maps.items()}
        self._generator, self._peers = generator, Peers()

    def read(self, source: Source) -> None:
        super().read(source)
        self._peers = source.peers

    def subspaces(
        self,
        counts: Mapping[int, int],
        *,
        dtype: torch.dtype | None = None,
        total: float = 0.0,
        eigenpairs: Eigenpairs = leading_eigenpairs,
    ) -> dict[int, Subspace]:
        """After the pass, up to so many directions of some modes, found in `dtype` if given.

        Shares are of the data's `total` energy, if that is given. Otherwise they are of each
        sketch's own, which can be far off if the sketch is narrow and a mean dominates.
        """
        found, dtype = {}, dtype or self.dtype
        for mode, count in sorted(counts.items()):
            if (gram := self.grams.get(mode)) is not None:
                seen = gram.diagonal().real.sum().clamp(min=torch.finfo(gram.dtype).tiny)
                (vectors, values), error = eigenpairs(gram / seen, None, count), 0.0
            else:
                sketch = self._sketch(mode)
                seen = _energy(sketch, dtype).clamp(min=torch.finfo(dtype).tiny)
                gram, span = _gram_of_sketch(sketch, count, dtype, self._generator)
                vectors, values = eigenpairs(gram / seen, span, count)
                fibres = math.prod(self.shape) // self.shape[mode]
                error = max(0.0, 1 / sketch.shape[1] - 1 / fibres)
            basis, whole = self._peers.agree(vectors.to(dtype)), float(seen) / total if total else 1
            shares = self._peers.agree(whole * values.clamp(min=0)).tolist()
            found[mode] = Subspace(basis, shares, max(0.0, whole - math.fsum(shares)), error)
        return found

    def _sketch(self, mode: int) -> Tensor:
        if mode in self._request_of:
            return unfolding(self.projections[self._request_of[mode]], mode)
        return as_matrix(self.tensor_sketches[mode], self.dtype)


def maps_for(
    source: Source, shapes: Mapping[int, tuple[int, ...]], generator: torch.Generator
) -> dict[int, list[Map]]:
    """Random maps to the shape of each mode's sketch. Modes with one shape share their maps."""
    maps = {it: random_maps(source, it, generator) for it in dict.fromkeys(shapes.values())}
    return {mode: maps[shape] for mode, shape in shapes.items()}


def sketch_shape(shape: Sequence[int], mode: int, count: int, room: int) -> tuple[int, ...]:
    """The sizes to which the other modes are cut, longest first, to find one mode's directions."""
    columns = min(COLUMNS_PER_DIRECTION * count, room // shape[mode])
    sizes, columns = list(shape), max(LEAST_COLUMNS_PER_DIRECTION * count, columns)
    for other in sorted(_chain.others(range(len(shape)), mode), key=lambda n: (-shape[n], n)):
        rest = math.prod(sizes) // (shape[mode] * shape[other])
        size = max(min(_FEWEST_ROWS, math.isqrt(columns)), columns // rest)
        if 2 * size <= shape[other] or math.prod(sizes) > room:
            sizes[other] = min(size, shape[other])
    if math.prod(sizes) > 2 * max(room, columns * shape[mode]):  # there are many short modes
        cut = shrink_evenly([*sizes[:mode], *sizes[mode + 1 :]], max(columns, room // shape[mode]))
        sizes = [*cut[:mode], shape[mode], *cut[mode:]]
    return tuple(sizes)


def _gram_of_sketch(
    sketch: Tensor, count: int, dtype: torch.dtype, generator: torch.Generator
) -> tuple[Tensor, Tensor | None]:
    """The Gram matrix of a sketch's rows, and the basis that it is written in, if any. One step of
    subspace iteration finds a small basis for the leading directions of a tall sketch."""
    basis, width = None, min(count + _OVERSAMPLING, sketch.shape[1])
    if len(sketch) > _TALL * width:
        mixed = _random.normal((sketch.shape[1], width), sketch.dtype, generator)
        basis = _lapack.qr(matmul(sketch, mixed)).Q
        basis = _lapack.qr(matmul(sketch, matmul(basis.mH, sketch).mH).to(dtype)).Q
        sketch = _product(basis.mH, sketch, dtype)
    return _product(sketch, sketch.mH, dtype), basis


def _energy(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """The squared norm in a dtype that may be wider, without a wide copy of the matrix."""
    if matrix.dtype == dtype:
        return energy(matrix)
    longest = matrix.shape.index(max(matrix.shape))
    return torch.stack([energy(part.to(dtype)) for part in matrix.split(_WIDENED, longest)]).sum()


def _product(left: Tensor, right: Tensor, dtype: torch.dtype) -> Tensor:
    """A matrix product in a dtype that may be wider, without a wide copy of either matrix."""
    if left.dtype == right.dtype == dtype:
        return matmul(left, right)
    total = left.new_zeros(len(left), right.shape[1], dtype=dtype)
    for columns, rows in zip(left.split(_WIDENED, 1), right.split(_WIDENED), strict=True):
        total.addmm_(columns.to(dtype), rows.to(dtype))
    return total
