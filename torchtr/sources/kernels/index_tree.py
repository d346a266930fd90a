"""Contracting sparse entries with cores, so that entries with common indices share products.

The ring is cut into two arcs, and each arc is halved down to single modes. A node lists the
distinct index tuples of its arc. Products of slices go up the tree and environments come down,
once per distinct tuple; only the step across the root visits every entry, and it has no product
of slices in it.
"""

from __future__ import annotations

import operator

import torch
from torch import Tensor

from torchtr._chain import Cores, arc
from torchtr._memory import tile
from torchtr.sources.kernels.contraction import Arc
from torchtr.sources.kernels.hashing import SparseMatrix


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
