"""Nonzero entries in memory. Time and memory follow their number and the mode sizes.

Right-hand sides come from an `IndexTree`, in which entries with common indices share products.
The ring is cut into two arcs, and each arc is halved down to single modes. A node lists the
distinct index tuples of its arc. Products of slices go up the tree and environments come down,
once per distinct tuple; only the step across the root visits every entry, and it has no product
of slices in it.
"""

from __future__ import annotations

import copy
import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtr import _chain, _memory, _random
from torchtr._chain import Cores, arc
from torchtr._linalg import energy, epsilon, narrow_dtype, real_dot, widen
from torchtr._memory import tile
from torchtr.sources import base, screening
from torchtr.sources.base import Source
from torchtr.sources.contraction import Arc
from torchtr.sources.dense import DenseSource
from torchtr.sources.maps import (
    Fibres,
    Hash,
    Map,
    SparseMatrix,
    mapped_shape,
    sum_of,
)
from torchtr.sources.sparse_tensor import SparseTensor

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
        screening.warn_of_fills(source.values)
        source.values, source.scale, source._energy = screening.survey(source.values)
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
            total = sum_of([row[other].columns(self.indices[other]) for other in modes])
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
        self.values, self._energy = screening.divided(self.values, scale / self.scale), None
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
        shape = mapped_shape(self.shape, [m if isinstance(m, Hash) else None for m in maps])
        hashed = SparseSource(indices, values, shape, self.memory_limit)
        matrices = [item if isinstance(item, Tensor) else None for item in maps]
        if all(matrix is None for matrix in matrices):
            return hashed
        return DenseSource.derived(self, hashed._multiply(matrices))

    def _multiply(self, matrices: Sequence[Tensor | None]) -> Tensor:
        """Mode products, as the entries between two Kronecker products on the distinct tuples."""
        sizes = mapped_shape(self.shape, matrices)
        base.require_dense(self, sizes, "the sketched tensor")
        if not self.entries:
            return self.values.new_zeros(sizes)
        tree = IndexTree(self.indices, self.values, self.shape)
        near, far = sorted(tree.arcs, key=lambda node: node.count)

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
        order = torch.argsort(near.ids // run * far.count + far.ids)
        for batch in order.split(max(1, min(self.room, 8 * tile(self.device)) // max(widths))):
            (near_tuples, near_ids), (far_tuples, far_ids) = (
                torch.unique(node.ids[batch], return_inverse=True) for node in (near, far)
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


class Node:
    """An arc of modes. `ids` numbers each entry's tuple among the `count` distinct ones."""

    def __init__(self, indices: Tensor, shape: tuple[int, ...], span: Arc) -> None:
        self.modes = arc(range(len(shape)), *span)
        self.halves: list[Node] = []
        self.members: list[Tensor] = []  # for each half, its tuple in each of this node's
        if span.length == 1:
            self.ids, self.count = indices[self.modes[0]], shape[self.modes[0]]
            return
        half = span.length // 2
        head = Node(indices, shape, Arc(span.start, half))
        tail = Node(indices, shape, Arc(span.start + half, span.length - half))
        keys, self.ids = torch.unique(head.ids * tail.count + tail.ids, return_inverse=True)
        del head.ids, tail.ids
        self.count = len(keys)
        self.halves, self.members = [head, tail], [keys // tail.count, keys % tail.count]
        positions = torch.arange(self.count, device=keys.device)
        self.sums = [
            SparseMatrix(members, positions, None, (node.count, self.count))
            for node, members in zip(self.halves, self.members, strict=True)
        ]

    @property
    def products(self) -> int:
        """The products of slices that it takes to make this node's chain."""
        return self.count + sum(half.products for half in self.halves) if self.halves else 0


class IndexTree:
    """Gives right-hand sides, and keeps each product while the cores in it are unchanged."""

    def __init__(self, indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> None:
        self.arcs = [Node(indices, shape, span) for span in _cheapest_cut(indices, shape)]
        self.couplings = [
            SparseMatrix(near.ids, far.ids, values, (near.count, far.count))
            for near, far in (self.arcs, self.arcs[::-1])
        ]
        self.entries = len(values)
        self.products = sum(node.products for node in self.arcs)
        self._known: dict[tuple[str, Node], tuple[list[Tensor], Tensor]] = {}

    def clear(self) -> None:
        self._known.clear()

    def rhs(self, cores: Cores, mode: int) -> Tensor:
        side = int(mode not in self.arcs[0].modes)
        node = self.arcs[side]
        env = self._recall("environment", node, cores)
        if env is None:
            far = self._chain(self.arcs[1 - side], cores)
            env = (self.couplings[side] @ far.flatten(1)).unflatten(1, far.shape[1:])
            self._remember("environment", node, cores, env)
        while node.halves:
            side = int(mode not in node.halves[0].modes)
            parent, node = node, node.halves[side]
            known = self._recall("environment", node, cores)
            env = self._shrink(parent, side, env, cores) if known is None else known
            self._remember("environment", node, cores, env)
        return env.transpose(0, 1)

    def _chain(self, node: Node, cores: Cores) -> Tensor:
        """The conjugate transpose of the product of slices, for each tuple of a node."""
        chain = self._recall("chain", node, cores)
        if chain is None:
            if node.halves:
                head, tail = (self._chain(half, cores) for half in node.halves)
                chain = _paired_products(tail, node.members[1], head, node.members[0])
            else:
                chain = cores[node.modes[0]].permute(1, 2, 0).conj().resolve_conj().contiguous()
            self._remember("chain", node, cores, chain)
        return chain

    def _shrink(self, parent: Node, side: int, env: Tensor, cores: Cores) -> Tensor:
        other, members = self._chain(parent.halves[1 - side], cores), parent.members[1 - side]
        if side == 0:
            terms = _paired_products(env, None, other, members)
        else:
            terms = _paired_products(other, members, env, None)
        return (parent.sums[side] @ terms.flatten(1)).unflatten(1, terms.shape[1:])

    def _inputs(self, kind: str, node: Node, cores: Cores) -> list[Tensor]:
        return [core for n, core in enumerate(cores) if (n in node.modes) == (kind == "chain")]

    def _recall(self, kind: str, node: Node, cores: Cores) -> Tensor | None:
        known = self._known.get((kind, node))
        if known and all(map(operator.is_, known[0], self._inputs(kind, node, cores))):
            return known[1]
        self._known.pop((kind, node), None)
        return None

    def _remember(self, kind: str, node: Node, cores: Cores, value: Tensor) -> None:
        self._known[kind, node] = self._inputs(kind, node, cores), value


def _paired_products(
    left: Tensor, left_ids: Tensor | None, right: Tensor, right_ids: Tensor | None
) -> Tensor:
    """``left[left_ids] @ right[right_ids]``, gathered in batches that stay in cache."""
    count = len(left) if left_ids is None else len(left_ids)
    out = left.new_empty(count, left.shape[1], right.shape[2])
    step = max(1, tile(left.device) // 4 // (left.shape[1] * right.shape[2] + left.shape[2] ** 2))
    for start in range(0, count, step):
        part = slice(start, start + step)
        a = left[part] if left_ids is None else left.index_select(0, left_ids[part])
        b = right[part] if right_ids is None else right.index_select(0, right_ids[part])
        torch.bmm(a, b, out=out[part])
    return out


def _cheapest_cut(indices: Tensor, shape: tuple[int, ...]) -> tuple[Arc, Arc]:
    """The cut into equal arcs with the fewest distinct tuples, judged on a sample of entries."""
    order, half = len(shape), len(shape) // 2
    sample = indices[:, :: max(1, indices.shape[1] // 2**16)]
    starts = range(min(order if order % 2 else half, 5))
    cuts = [(Arc(start, half), Arc(start + half, order - half)) for start in starts]
    return min(cuts, key=lambda cut: sum(Node(sample, shape, span).products for span in cut))
