"""Products of consecutive cores.

A chain has the layout of a core, (left bond, index, right bond), and its index runs over its
modes in torch's row-major order.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import opt_einsum
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchtr import _linalg
from torchtr._linalg import kron, widen
from torchtr._memory import tile

Cores = Sequence[Tensor]
Item = TypeVar("Item")

_COPY_COST = 80  # multiply-adds that take as long as moving one entry to a distant place
_SHORT = 4  # such as a mode of colours
_LONGEST_SEARCHED = 6  # the search for an order outlasts the products of a longer chain


def is_transformed() -> bool:
    """Whether a compiler, `torch.func` or forward-mode autograd may be following this code.

    A tensor's values can then not be read, and `requires_grad` does not tell of its derivatives.
    """
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
    )


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """The tuned product where it can be used: its kernel has no rules for transforms."""
    return left @ right if is_transformed() else _linalg.matmul(left, right)


def arc(items: Sequence[Item], start: int, length: int) -> list[Item]:
    """`length` consecutive items of a ring."""
    return [items[(start + step) % len(items)] for step in range(length)]


def others(items: Sequence[Item], mode: int) -> list[Item]:
    """Every item but one, in ring order from the one after it."""
    return arc(items, mode + 1, len(items) - 1)


def shape_of(cores: Cores) -> tuple[int, ...]:
    return tuple(core.shape[1] for core in cores)


def ranks_of(cores: Cores) -> tuple[int, ...]:
    return tuple(core.shape[0] for core in cores)


def unknowns(ranks: Sequence[int]) -> list[int]:
    """The number of entries in one slice of each core."""
    return [left * right for left, right in zip(ranks, arc(ranks, 1, len(ranks)), strict=True)]


def count_parameters(shape: Sequence[int], ranks: Sequence[int]) -> int:
    return sum(size * count for size, count in zip(shape, unknowns(ranks), strict=True))


def as_rows(core: Tensor) -> Tensor:
    """A core as a matrix with one slice in each row."""
    return core.transpose(0, 1).flatten(1)


def from_rows(rows: Tensor, left_rank: int) -> Tensor:
    return rows.unflatten(1, (left_rank, -1)).transpose(0, 1).contiguous()


def merge(cores: Cores) -> Tensor:
    """The chain of consecutive cores: the paper's subchain product, in row-major order."""

    def join(left: Tensor, right: Tensor) -> Tensor:
        product = matmul(left.flatten(0, 1), right.flatten(1))
        return product.reshape(left.shape[0], left.shape[1] * right.shape[1], right.shape[2])

    return _fold(cores, join)


def _fold(links: Sequence[Tensor], join: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Join neighbours, in the cheapest order, until one is left."""
    if len(links) > _LONGEST_SEARCHED:
        half = len(links) // 2
        return join(_fold(links[:half], join), _fold(links[half:], join))
    if torch.compiler.is_compiling():  # which cannot trace the search
        return functools.reduce(join, links)
    links = list(links)
    for place in _joining_order(tuple(link.shape for link in links)):
        links[place : place + 2] = [join(links[place], links[place + 1])]
    return links[0]


@functools.lru_cache(maxsize=1024)
def _joining_order(shapes: tuple[tuple[int, ...], ...]) -> list[int]:
    """For each step of opt_einsum's path, the place in the chain of the left one of its pair."""
    if len(shapes) <= 2:
        return [0] * (len(shapes) - 1)
    symbol, count = opt_einsum.get_symbol, len(shapes)
    modes = [symbol(count + 1 + n) * (len(shape) - 2) for n, shape in enumerate(shapes)]
    terms = [symbol(n) + mode + symbol(n + 1) for n, mode in enumerate(modes)]
    equation = f"{','.join(terms)}->{symbol(0)}{''.join(modes)}{symbol(count)}"
    # The "dp" search joins only tensors that share an index, which here are neighbours.
    path, _ = opt_einsum.contract_path(equation, *shapes, shapes=True, optimize="dp")
    operands, places = list(range(count)), []  # each is named by its first link
    for pair in path:
        first = min(operands[index] for index in pair)
        places.append(sorted(operands).index(first))
        operands = [name for index, name in enumerate(operands) if index not in pair] + [first]
    return places


def balanced_split(shape: Sequence[int]) -> int:
    """Where to cut the modes so that both parts are small."""
    return min(range(1, len(shape)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))


def to_dense(cores: Cores) -> Tensor:
    """The tensor of a ring, from one product of two chains."""
    if len(cores) == 1:
        return torch.einsum("aia->i", cores[0])
    shape, order = shape_of(cores), len(cores)
    if torch.compiler.is_compiling():  # whose sizes may be symbols
        start, end = 0, order // 2
    else:
        start, end = _cheapest_cuts(shape, ranks_of(cores))
    left, right = merge(cores[start:end]), merge(arc(cores, end, order - end + start))
    # One chain must have its bonds swapped. That slow copy falls to the shorter.
    if torch.compiler.is_compiling() or right.shape[1] <= left.shape[1]:
        matrix = matmul(as_rows(left), right.permute(2, 0, 1).flatten(0, 1))
    else:
        matrix = matmul(left.permute(1, 2, 0).flatten(1), as_rows(right).T)
    # The second chain wraps round, so the modes before `start` have come last.
    turned = matrix.reshape(math.prod(shape[start:]), math.prod(shape[:start]))
    return turned.T.contiguous().view(shape) if start else matrix.reshape(shape)


@functools.lru_cache(maxsize=1024)
def _cheapest_cuts(shape: tuple[int, ...], ranks: tuple[int, ...]) -> tuple[int, int]:
    """The two bonds at which to part a ring into chains."""
    cells = math.prod(shape)

    def cost(cuts: tuple[int, int]) -> int:
        start, end = cuts
        inside = math.prod(shape[start:end])
        chains = (inside + cells // max(inside, 1)) * (max(ranks) + _COPY_COST)
        return ranks[start] * ranks[end] * (cells + chains) + _COPY_COST * cells * bool(start)

    return min(itertools.combinations(range(len(shape)), 2), key=cost)


def gather_chain(cores: Cores, indices: Sequence[Tensor]) -> Tensor:
    """The slices of a chain at given multi-indices, as (sample, left bond, right bond).

    The paper's Algorithm 2, the sampled subchain tensor:

        for each core of the chain, in order:
            gather its slices at the m indices of its mode
            multiply the m products so far by them, pair by pair
    """
    return functools.reduce(torch.bmm, map(_gather_slices, cores, indices))


def gather_design(cores: Cores, indices: Sequence[Tensor]) -> Tensor:
    """`as_design` of `gather_chain`. Transposed slices in reverse order multiply to it directly."""
    flipped = [core.permute(2, 1, 0) for core in reversed(cores)]
    return gather_chain(flipped, indices[::-1]).flatten(1)


def _gather_slices(core: Tensor, index: Tensor) -> Tensor:
    slices = core.transpose(0, 1)
    # With many draws for each slice, it pays to make each draw the copy of one run of memory.
    if (
        not torch.compiler.is_compiling()
        and len(index) <= len(slices)
        and not slices.is_contiguous()
    ):
        return slices.index_select(0, index)
    return slices.flatten(1).index_select(0, index).unflatten(1, slices.shape[1:])


def as_design(slices: Tensor) -> Tensor:
    """Slices of the chain of the other cores, as rows that pair with `as_rows` of a core."""
    return slices.transpose(1, 2).flatten(1)


def entries_at(cores: Cores, indices: Sequence[Tensor], room: int | None = None) -> Tensor:
    """The ring's entries at given multi-indices, in batches that suit the device and `room`."""
    if len(cores) == 1:
        return to_dense(cores)[indices[0]]
    half = len(cores) // 2
    # Slice-major storage makes each gather a copy of whole rows.
    cores = [core.transpose(0, 1).contiguous().transpose(0, 1) for core in cores]

    def entries(part: Sequence[Tensor]) -> Tensor:
        left = gather_chain(cores[:half], part[:half])
        return left.mul(gather_chain(cores[half:], part[half:]).mT).sum((1, 2))

    if torch.compiler.is_compiling():  # one graph is to serve any number of indices
        return entries(indices)
    most = tile(cores[0].device) // 2
    batch = max(256, (most if room is None else min(room, most)) // max(ranks_of(cores)) ** 2)
    parts = zip(*(index.split(batch) for index in indices), strict=True)
    return torch.cat([entries(part) for part in parts])


def multiply_mode(tensor: Tensor, matrix: Tensor, mode: int) -> Tensor:
    """A mode product on a view of the tensor, so that the tensor is never permuted."""
    shape = tensor.shape
    before, after = math.prod(shape[:mode]), math.prod(shape[mode + 1 :])
    if after == 1:
        product = matmul(tensor.reshape(before, shape[mode]), matrix.T)
    elif before == 1:
        product = matmul(matrix.contiguous(), tensor.reshape(shape[mode], after))
    elif (
        after <= _SHORT and after * len(matrix) <= before
    ):  # a batch of such thin products is slower than one with wasted work
        identity = torch.eye(after, dtype=matrix.dtype, device=matrix.device)
        product = matmul(tensor.reshape(before, -1), kron(matrix, identity).T)
    else:
        product = torch.bmm(matrix.expand(before, -1, -1), tensor.reshape(before, -1, after))
    return product.reshape(*shape[:mode], len(matrix), *shape[mode + 1 :])


def transfer(core: Tensor, other: Tensor | None = None, *, wide: bool = True) -> Tensor:
    """The sum over slices of conj(core) ⊗ other, by default in double precision."""
    rows = as_rows(widen(core) if wide else core)
    other_rows = rows if other is None else as_rows(widen(other))
    (a, _, b), (c, _, d) = core.shape, (core if other is None else other).shape
    return matmul(rows.mH, other_rows).reshape(a, b, c, d).transpose(1, 2).reshape(a * c, b * d)


def gram_of(transfers: Sequence[Tensor]) -> Tensor:
    """The Gram matrix of the design of a chain, from its cores' transfer matrices."""
    product = _fold(transfers, matmul)
    b, a = math.isqrt(product.shape[0]), math.isqrt(product.shape[1])
    return product.reshape(b, b, a, a).permute(2, 0, 3, 1).reshape(a * b, a * b)


def inner(cores: Cores, other_cores: Cores) -> Tensor:
    """The inner product of two rings, conjugate in the first, in double precision."""
    transfers = itertools.starmap(transfer, zip(cores, other_cores, strict=True))
    return functools.reduce(torch.matmul, transfers).diagonal().sum()


def term_energy(cores: Cores) -> Tensor:
    """The energy of the products that add up to the ring's entries, before any of them cancel."""
    sizes = [widen(core).abs().square().sum(1) for core in cores]
    return functools.reduce(torch.matmul, sizes).diagonal().sum()


class PerCore(Generic[Item]):
    """A function of (mode, core) that is evaluated again only once that core is replaced."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Tensor, Item]] = {}

    def get(self, cores: Cores, mode: int, function: Callable[[int, Tensor], Item]) -> Item:
        if mode not in self._known or self._known[mode][0] is not cores[mode]:
            self._known[mode] = cores[mode], function(mode, cores[mode])
        return self._known[mode][1]

    def others(
        self, cores: Cores, mode: int, function: Callable[[int, Tensor], Item]
    ) -> list[Item]:
        return [self.get(cores, other, function) for other in others(range(len(cores)), mode)]
