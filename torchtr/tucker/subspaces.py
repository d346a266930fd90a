"""The leading directions of every mode, and its spectrum, from one pass.

The directions of a mode are the eigenvectors of its Gram matrix. Where the blocks of a pass span
the mode, that matrix can be summed. Otherwise the other modes are shrunk by random maps, which
leaves a *sketch*: a few columns that span what the mode's fibres span (Halko, Martinsson and Tropp,
"Finding structure with randomness", 2011). Sparse data is hashed by a TensorSketch (Pagh, 2013).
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
from torchtr.sources.maps import Map, as_matrix, draw_hashes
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
    sketch_error: float = 0.0
    """If k directions are kept, they miss about k times this share more than the best k would."""

    @property
    def tail(self) -> float:
        """The share of the energy that lies outside."""
        return max(0.0, 1 - math.fsum(self.shares))

    def first(self, count: int) -> Subspace:
        """That of so many leading directions."""
        return self._replace(basis=self.basis[:, :count].contiguous(), shares=self.shares[:count])


def leading_subspaces(
    source: Source,
    counts: Sequence[int],
    generator: torch.Generator,
    eigenpairs: Eigenpairs = leading_eigenpairs,
) -> list[Subspace | None]:
    """Up to `counts[n]` directions of each mode, from sketches. A count of 0 skips the mode."""
    if source.storage == "sparse":
        sizes = [
            max(count + _OVERSAMPLING, min(COLUMNS_PER_DIRECTION * count, _HASHED_ENTRIES // size))
            for count, size in zip(counts, source.shape, strict=True)
        ]
        hashed = source.scatter(draw_hashes(source.shape, sizes, source.dtype, generator))
        return [
            _of_sketch(as_matrix(it, source.dtype), count, source.peers, generator, eigenpairs)
            if count
            else None
            for it, count in zip(hashed, counts, strict=True)
        ]
    room = source.room
    if source.storage != "dense":
        room = min(room // source.order, max(source.entries // _SHRINKAGE, _SMALL))
    wanted = {mode: count for mode, count in enumerate(counts) if count}
    shapes = {mode: sketch_shape(source.shape, mode, count, room) for mode, count in wanted.items()}
    # Maps are drawn in the order given. Old checkpoints can be read only in this order.
    sketches = ModeSketches(source, dict(sorted(shapes.items(), key=lambda it: it[1])), generator)
    sketches.read(source)
    found = sketches.subspaces(wanted, eigenpairs=eigenpairs)
    return [found.get(mode) for mode in range(source.order)]


class ModeSketches(BlockSums):
    """What one pass gathers of each mode: a sketch of the given shape, or its Gram matrix.

    `like` has the data's shape, and the dtype and the room for sketches. The modes in `folds` get
    Gram matrices. Any other `requests` ride on the same pass, and come last in `projections`.
    """

    def __init__(
        self,
        like: Source,
        shapes: Mapping[int, tuple[int, ...]],
        generator: torch.Generator,
        folds: Mapping[int, int] | None = None,
        requests: Sequence[Sequence[Map]] = (),
    ) -> None:
        distinct = list(dict.fromkeys(shapes.values()))  # modes with one shape share a sketch
        maps = [random_maps(like, shape, generator) for shape in distinct]
        super().__init__(like.shape, like.dtype, generator.device, [*maps, *requests], folds)
        self._sketch_of = {mode: distinct.index(shape) for mode, shape in shapes.items()}
        self._peers, self._generator = like.peers, generator

    def subspaces(
        self,
        counts: Mapping[int, int],
        dtype: torch.dtype | None = None,
        eigenpairs: Eigenpairs = leading_eigenpairs,
    ) -> dict[int, Subspace]:
        """After the pass, up to so many directions of some modes, found in `dtype` if given."""
        found, grams, dtype = {}, self.grams, dtype or self.dtype
        for mode, count in sorted(counts.items()):
            if mode in grams:
                total = grams[mode].diagonal().real.sum()
                total = total.clamp(min=torch.finfo(total.dtype).tiny)
                pairs = eigenpairs(grams[mode] / total, None, count)
                found[mode] = _subspace(*pairs, dtype, self._peers)
                continue
            sketch = unfolding(self.projections[self._sketch_of[mode]], mode)
            subspace = _of_sketch(sketch, count, self._peers, self._generator, eigenpairs, dtype)
            fibres = math.prod(self.shape) // self.shape[mode]
            found[mode] = subspace._replace(sketch_error=1 / sketch.shape[1] - 1 / fibres)
        return found


def sketch_shape(shape: Sequence[int], mode: int, count: int, room: int) -> tuple[int, ...]:
    """That of a sketch for so many directions of a mode, in about `room` entries if it can be."""
    columns = min(COLUMNS_PER_DIRECTION * count, room // shape[mode])
    return shape_with_columns(shape, mode, max(LEAST_COLUMNS_PER_DIRECTION * count, columns), room)


def shape_with_columns(shape: Sequence[int], mode: int, columns: int, room: int) -> tuple[int, ...]:
    """The other modes are cut, longest first, to leave about so many columns. A cut by less than
    half is made only where the sketch would have more than `room` entries."""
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


def _of_sketch(
    sketch: Tensor,
    count: int,
    peers: Peers,
    generator: torch.Generator,
    eigenpairs: Eigenpairs,
    dtype: torch.dtype | None = None,
) -> Subspace:
    """The leading left singular vectors of a matrix. A tall one is first reduced to a few rows by
    one step of subspace iteration."""
    dtype = dtype or sketch.dtype
    total = _energy(sketch, dtype).clamp(min=torch.finfo(dtype).tiny)
    basis, width = None, min(count + _OVERSAMPLING, sketch.shape[1])
    if len(sketch) > _TALL * width:
        mixed = _random.normal((sketch.shape[1], width), sketch.dtype, generator)
        basis = _lapack.qr(matmul(sketch, mixed)).Q
        basis = _lapack.qr(matmul(sketch, matmul(basis.mH, sketch).mH).to(dtype)).Q
        sketch = _product(basis.mH, sketch, dtype)
    pairs = eigenpairs(_product(sketch, sketch.mH, dtype) / total, basis, count)
    return _subspace(*pairs, dtype, peers)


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


def _subspace(vectors: Tensor, shares: Tensor, dtype: torch.dtype, peers: Peers) -> Subspace:
    return Subspace(peers.agree(vectors.to(dtype)), peers.agree(shares.clamp(min=0)).tolist())
