"""Nonzero entries in memory. Time and memory follow their number and the mode sizes."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtr import _chain, _memory, _random
from torchtr._chain import Cores
from torchtr._linalg import energy, epsilon, narrow_dtype, real_dot, widen
from torchtr._memory import tile
from torchtr.sources import base
from torchtr.sources.base import Fibres, Map, Source
from torchtr.sources.kernels import hashing
from torchtr.sources.kernels.hashing import Hash, SparseMatrix
from torchtr.sources.kernels.index_tree import IndexTree, Node
from torchtr.sources.sparse_tensor import SparseTensor
from torchtr.sources.storages import fills, magnitude
from torchtr.sources.storages.dense import DenseSource

SMALL = 2**24
"""A sparse tensor of at most this many cells may be made dense."""


class SparseSource(Source):
    storage = "sparse"

    def __init__(
        self, indices: Tensor, values: Tensor, shape: Sequence[int], memory_limit: int
    ) -> None:
        super().__init__(shape, values.dtype, values.device, memory_limit)
        self.indices, self.values = coalesce(indices, values, self.shape)
        self._energy: float | None = None
        self._trees: list[IndexTree] = []
        self._sorted_fibres: dict[int, tuple[Tensor, Tensor]] = {}

    @classmethod
    def checked(
        cls, indices: Tensor, values: Tensor, shape: Sequence[int], memory_limit: int
    ) -> SparseSource:
        source = cls(indices, values, shape, memory_limit)
        fills.check(source.values)
        source.values, source.scale, source._energy = magnitude.survey(source.values)
        return source

    @property
    def entries(self) -> int:
        return len(self.values)

    @property
    def energy(self) -> float:
        if self._energy is None:
            self._energy = float(energy(self.values))
        return self._energy

    def rhs(self, cores: Cores, mode: int, sweep: int | None = None) -> Tensor:
        slice_entries = max(_chain.ranks_of(cores)) ** 2
        trees = self._trees_for(slice_entries)
        can_keep = (
            sum(tree.products + sum(self.shape) for tree in trees) * slice_entries <= self.room
        )
        total = torch.zeros_like(cores[mode])
        for tree in trees:
            total += tree.rhs(cores, mode)
            if not can_keep:
                tree.clear()
        return total

    def residual_rhs(self, cores: Cores, mode: int) -> Tensor:
        return base.residual_rhs_by_difference(self, cores, mode)

    def residual_energy(self, cores: Cores) -> Tensor:
        # The cells that are not stored can only be counted through the ring's norm, which
        # cancels against the data's; double precision keeps that to an error of 1e-8.
        wide = [widen(core) for core in cores]
        if self.dtype == wide[0].dtype and math.prod(self.shape) <= 64 * self.entries <= SMALL:
            return DenseSource(self.dense("the error"), self.memory_limit).residual_energy(cores)
        overlap = real_dot(wide[0], self.rhs(wide, 0))
        total = self.energy - 2 * overlap + _chain.inner(wide, wide).real
        return total.clamp(min=epsilon(total.dtype) * self.energy)

    def slice_energies(self) -> list[Tensor]:
        squares = self.values.abs().square()
        return [
            squares.new_zeros(size).index_put_((index,), squares, accumulate=True)
            for size, index in zip(self.shape, self.indices, strict=True)
        ]

    def gather(self, mode: int, indices: Tensor) -> Fibres:
        if mode not in self._sorted_fibres:
            keys, order = torch.sort(self._fibre_keys(self.indices, mode))
            self._sorted_fibres[mode] = keys, order
        keys, order = self._sorted_fibres[mode]
        wanted = self._fibre_keys(indices.T, mode)
        first = torch.searchsorted(keys, wanted)
        counts = torch.searchsorted(keys, wanted, right=True) - first
        samples = torch.repeat_interleave(counts)
        offsets = first + counts - counts.cumsum(0)
        hits = order[offsets[samples] + torch.arange(len(samples), device=self.device)]
        agrees = self.indices[:, hits] == indices.T[:, samples]
        agrees[mode] = True
        values = self.values[hits] * agrees.all(0)  # keys of different fibres can collide
        shape = self.shape[mode], len(indices)
        return SparseMatrix(self.indices[mode, hits], samples, values, shape)

    def scatter(self, hashes: Sequence[Sequence[Hash]]) -> list[Fibres]:
        sketches: list[Fibres] = []
        for mode, row in enumerate(hashes):
            modes = _chain.others(range(self.order), mode)
            total = hashing.sum_of([row[other].columns(self.indices[other]) for other in modes])
            shape = self.shape[mode], total.rows
            sketch = SparseMatrix(
                self.indices[mode], total.buckets, self.values * total.signs, shape
            )
            is_full = math.prod(shape) <= min(8 * self.entries, self.room)
            sketches.append(sketch.to_dense(self.dtype) if is_full else sketch)
        return sketches

    def project(self, requests: Sequence[Sequence[Map]]) -> list[Source]:
        return [self._project(maps) for maps in requests]

    def dense(self, purpose: str) -> Tensor:
        cells = math.prod(self.shape)
        if cells > max(SMALL, 8 * self.entries):
            raise _memory.TooLargeError(
                f"{purpose} needs dense data, and this sparse tensor would take "
                f"{_memory.format_bytes(cells * self.dtype.itemsize)} as such; use method='auto', "
                "'als', 'sampled', 'tensorsketch', 'countsketch' or 'tucker', which keep it sparse"
            )
        return SparseTensor(self.indices, self.values, self.shape).to_dense()

    def rescale(self, scale: float) -> None:
        self.values, self._energy = magnitude.divided(self.values, scale / self.scale), None
        self.scale, self._trees = scale, []

    def fingerprint(self) -> str:
        return base.digest(self.indices, self.values)

    def narrowed(self) -> SparseSource:
        twin = copy.copy(self)
        twin.dtype = narrow_dtype(self.dtype)
        twin.values, twin._trees = self.values.to(twin.dtype), []
        return twin

    def release(self) -> None:
        for tree in self._trees:
            tree.clear()

    def _trees_for(self, slice_entries: int) -> list[IndexTree]:
        """One tree where entries share many products; else several, each small enough for cache."""
        most = min(
            max(2 * tile(self.device) // slice_entries, *self.shape), self.room // slice_entries
        )
        most = max(most, 1024)
        if not self._trees and self.entries:
            self._trees = [IndexTree(self.indices, self.values, self.shape)]

        def is_too_large(tree: IndexTree) -> bool:
            shares_much = (
                3 * tree.products < tree.entries and tree.products * slice_entries < self.room
            )
            return tree.entries > 2 * most and not shares_much

        if any(map(is_too_large, self._trees)):
            parts = zip(self.indices.split(most, 1), self.values.split(most), strict=True)
            self._trees = [IndexTree(indices, values, self.shape) for indices, values in parts]
        return self._trees

    def _fibre_keys(self, indices: Tensor, mode: int) -> Tensor:
        """A 64-bit hash of each fibre's position, which itself may not fit in 64 bits."""
        keys = torch.zeros_like(indices[0])
        for other in _chain.others(range(self.order), mode):
            keys += indices[other] * (_random.derive(other) | 1)
        return keys

    def _project(self, maps: Sequence[Map]) -> Source:
        indices, values = self.indices.clone(), self.values
        for mode, item in enumerate(maps):
            if isinstance(item, Hash):
                picked = item.columns(indices[mode])
                indices[mode], values = picked.buckets, values * picked.signs
        shape = base.mapped_shape(self.shape, [m if isinstance(m, Hash) else None for m in maps])
        hashed = SparseSource(indices, values, shape, self.memory_limit)
        matrices = [item if isinstance(item, Tensor) else None for item in maps]
        if all(matrix is None for matrix in matrices):
            return hashed
        return DenseSource.derived(self, hashed._multiply(matrices))

    def _multiply(self, matrices: Sequence[Tensor | None]) -> Tensor:
        """Mode products, as the entries between two Kronecker products on the distinct tuples."""
        sizes = base.mapped_shape(self.shape, matrices)
        base.require_dense(self, sizes, "the sketched tensor")
        if not self.entries:
            return self.values.new_zeros(sizes)
        tree = IndexTree(self.indices, self.values, self.shape)
        near, far = sorted(tree.arcs, key=lambda node: node.count)
        ids = {node: node.ids for node in tree.arcs}

        def rows(node: Node, tuples: Tensor) -> Tensor:
            if node.halves:
                head, tail = map(rows, node.halves, (m[tuples] for m in node.members))
                return (head[:, :, None] * tail[:, None]).flatten(1)
            matrix = matrices[node.modes[0]]
            if matrix is None:
                return torch.nn.functional.one_hot(tuples, node.count).to(self.dtype)
            return matrix.T[tuples].to(self.dtype)

        widths = [math.prod(sizes[mode] for mode in node.modes) for node in (near, far)]
        total = self.values.new_zeros(widths)
        # Sorted by the arc with fewer tuples, a batch meets few of them, so its GEMM is thin.
        run = max(1, 2 * tile(self.device) // max(widths))
        order = torch.argsort(ids[near] // run * far.count + ids[far])
        for batch in order.split(max(1, min(self.room, 8 * tile(self.device)) // max(widths))):
            (near_tuples, near_ids), (far_tuples, far_ids) = (
                torch.unique(ids[node][batch], return_inverse=True) for node in (near, far)
            )
            counts = len(near_tuples), len(far_tuples)
            coupling = SparseMatrix(near_ids, far_ids, self.values[batch], counts)
            total.addmm_(rows(near, near_tuples).T, coupling @ rows(far, far_tuples))
        modes = near.modes + far.modes
        total = total.view([sizes[mode] for mode in modes])
        return total.permute([modes.index(mode) for mode in range(self.order)])


def coalesce(indices: Tensor, values: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Entries in row-major order, with duplicates added."""
    if not len(values):
        return indices, values
    keys, span = indices[0], shape[0]
    for index, size in zip(indices[1:], shape[1:], strict=True):
        if span * size >= 2**63:
            distinct, keys = torch.unique(keys, return_inverse=True)
            span = len(distinct)
        keys, span = keys * size + index, span * size
    distinct, ids = torch.unique(keys, return_inverse=True)
    merged = indices.new_empty(len(shape), len(distinct))
    merged[:, ids] = indices
    sums = widen(values.new_zeros(len(distinct))).index_put_((ids,), widen(values), accumulate=True)
    return merged, sums.to(values.dtype)
