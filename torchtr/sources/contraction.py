"""Contracting a dense tensor with cores: the right-hand sides of exact ALS.

The *environment* of an arc of modes is the data contracted with the conjugates of all the other
cores. It has the layout of the arc's chain, so shrinking it to a shorter arc is one GEMM on a
view, and the environment of a single mode is that core's right-hand side.

`schedule` chooses the arcs of a sweep by their cost, `environment` makes one in a pass over the
data, and `EnvironmentTree` halves it down to each mode and keeps the halves that are still valid.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr._chain import Cores, arc, merge, ranks_of
from torchtr._linalg import is_by_onednn, matmul
from torchtr._memory import tile

_COPY_COST = 40  # multiply-adds that take as long as moving one entry

_LEAST_SHARE = 1 / 16  # an environment that is a smaller share of the data is cheap to transpose
_LEAST_FAST = 16  # products with fewer columns, as of colours or taps, run several times slower


class Arc(NamedTuple):
    """Consecutive modes, which may wrap round the ring."""

    start: int
    length: int


def environment_entries(shape: tuple[int, ...], ranks: tuple[int, ...], span: Arc) -> int:
    bonds = ranks[span.start] * ranks[(span.start + span.length) % len(shape)]
    return bonds * math.prod(arc(shape, *span))


def arc_entries(shape: tuple[int, ...], ranks: tuple[int, ...], span: Arc) -> int:
    """The entries of an arc's environment, and of the chain and its copy that go to make it."""
    end = span.start + span.length
    chain = environment_entries(shape, ranks, Arc(end % len(shape), len(shape) - span.length))
    return environment_entries(shape, ranks, span) + 2 * chain


def arc_cost(shape: tuple[int, ...], ranks: tuple[int, ...], span: Arc) -> float:
    """The multiply-adds to make an arc's environment and shrink it to each of its modes."""
    cells, order, end = math.prod(shape), len(shape), span.start + span.length
    kept = math.prod(arc(shape, *span))
    bonds = ranks[span.start] * ranks[end % order]
    narrow = 10 + sum(ranks) / order  # narrow GEMMs are bound by memory
    is_slow = end > order  # wrapping round needs a `bmm`
    if order == 3 and span.length == 2 and bonds >= _LEAST_SHARE * cells / kept:
        is_slow = span.start == 1  # every pair does, and this one's slices are strided
    cost = cells * (bonds + 10) * (1.2 if is_slow else 1)
    cost += _COPY_COST * arc_entries(shape, ranks, span)
    if span.length > 1:  # the environment is shrunk
        cost += 2 * kept * bonds * narrow
    if span.length < order - 1:  # the other cores are merged
        cost += cells // kept * bonds * 2 * narrow
    if span.start > 0 and end < order:  # the data is reordered
        cost += _COPY_COST * cells
    return cost


@functools.lru_cache(maxsize=256)
def schedule(
    shape: tuple[int, ...], ranks: tuple[int, ...], room: int, carry: bool
) -> tuple[Arc, ...]:
    """The arc that serves each core update, over a whole number of sweeps.

    An arc is one pass over the data. With `carry`, arcs may run on into the next sweep, so that
    a sweep takes as little as N / (N - 1) passes. `room` is a soft bound on `arc_entries`.
    """
    order = len(shape)

    def cost(span: Arc) -> float:
        excess = max(1.0, arc_entries(shape, ranks, span) / room)
        return arc_cost(shape, ranks, span) * excess**2

    costs = {Arc(s, n): cost(Arc(s, n)) for s in range(order) for n in range(1, order)}
    # cheapest[k] serves the first k updates; an arc may take in a mode more than it serves.
    sweeps = order - 1 if carry and order <= 5 else 1
    cheapest: list[tuple[float, tuple[Arc, ...]]] = [(0.0, ())]
    for end in range(1, sweeps * order + 1):
        options = []
        for served in range(1, min(end, order - 1) + 1):
            spent, arcs = cheapest[end - served]
            start = (end - served) % order
            spans = [
                Arc(start, served),
                Arc(start, served + 1),
                Arc((start - 1) % order, served + 1),
            ]
            options += [(spent + costs[s], arcs + (s,) * served) for s in spans if s in costs]
        cheapest.append(min(options))
    best = min(range(1, sweeps + 1), key=lambda count: cheapest[count * order][0] / count)
    return cheapest[best * order][1]


def environment(data: Tensor, cores: Cores, span: Arc, buffer: Tensor | None = None) -> Tensor:
    """The environment of an arc: one pass over contiguous `data`, written into `buffer`."""
    order, end = data.ndim, span.start + span.length
    chain = merge(arc(cores, end, order - span.length)).conj()
    sizes = chain.shape[2], math.prod(arc(data.shape, *span)), chain.shape[0]
    out = data.new_empty(sizes) if buffer is None else buffer[: math.prod(sizes)].view(sizes)
    if span.start > 0 and end < order:
        _contract_both_ends(
            data.view(math.prod(data.shape[: span.start]), sizes[1], -1), chain, out
        )
    else:
        # The chain ends in the bond that the environment begins with, so one of the two must have
        # its bonds swapped. That is a slow kind of copy, which falls to the smaller.
        is_chain_swapped = chain.numel() <= out.numel()
        weights = chain.permute(1, 2, 0) if is_chain_swapped else chain.transpose(0, 1)
        target = out.transpose(0, 1) if is_chain_swapped else out.permute(1, 2, 0)
        blocks = data.view(math.prod(data.shape[: end % order]), weights.shape[0], -1)
        if len(blocks) == 1 and blocks.shape[2] > 1:  # or `matmul` would copy them again
            weights = weights.permute(1, 2, 0).contiguous().permute(2, 0, 1)
        else:
            weights = weights.contiguous()
        _contract_middle(blocks, weights.resolve_conj().flatten(1), target)
    return out


def _contract_both_ends(blocks: Tensor, chain: Tensor, out: Tensor) -> None:
    left, kept, right = out.shape
    weights = chain.unflatten(1, (-1, len(blocks))).permute(2, 1, 3, 0)
    step = max(1, tile(blocks.device) // blocks[0].numel())
    total = blocks.new_zeros(kept, left * right)
    for block, weight in zip(blocks.split(step), weights.split(step), strict=True):
        total += matmul(block.transpose(0, 1).flatten(1), weight.reshape(-1, left * right))
    out.copy_(total.view(kept, left, right).transpose(0, 1))


def _contract_middle(blocks: Tensor, weights: Tensor, out: Tensor) -> None:
    """Contract the middle axis of `blocks`; each tile is reordered while it is still in cache."""
    (before, length, after), width = blocks.shape, weights.shape[1]
    is_small = out.numel() <= tile(blocks.device)
    rows = max(1, tile(blocks.device) // (width * (1 if is_small else 4)))
    if after == 1 or before == 1:
        matrix = blocks[:, :, 0] if after == 1 else blocks[0].T
        for part, place in _in_runs(rows, matrix, out):
            # A transposed factor gives a transposed product; again the smaller one is copied.
            product = matmul(part.contiguous() if length < 2 * width else part, weights)
            place.copy_(product.view(place.shape))
        return
    target, step = out.unflatten(0, (after, before)).transpose(0, 1), max(1, rows // after)
    for part, place in _in_runs(step, blocks, target):
        place.copy_(torch.bmm(part.mT, weights.expand(len(part), -1, -1)).view(place.shape))


def _in_runs(step: int, first: Tensor, second: Tensor) -> Iterable[tuple[Tensor, Tensor]]:
    if step >= first.shape[0]:
        return [(first, second)]
    return zip(first.split(step), second.split(step), strict=True)


def keep_head(env: Tensor, tail: Cores) -> Tensor:
    """Shrink an environment by the last cores of its arc."""
    if env.ndim == 4:
        return _keep_first(env, *tail)
    chain = merge(tail).flatten(1)
    return matmul(env.reshape(-1, chain.shape[1]), chain.mH).reshape(len(env), -1, len(chain))


def keep_tail(env: Tensor, head: Cores) -> Tensor:
    """Shrink an environment by the first cores of its arc."""
    if env.ndim == 4:
        return _keep_second(env, *head)
    chain = merge(head).flatten(0, 1)
    product = matmul(chain.mH.contiguous(), env.reshape(len(chain), -1))
    return product.view(chain.shape[1], -1, env.shape[2])


def contract_once(data: Tensor, cores: Cores, span: Arc) -> Tensor:
    """The environment of an arc, by way of whichever longer arc is cheapest to make."""
    order = len(cores)
    cover = cheapest_cover(tuple(data.shape), ranks_of(cores), span)
    env = environment(data, cores, cover)
    if head := (span.start - cover.start) % order:
        env = keep_tail(env, arc(cores, cover.start, head))
    if tail := cover.length - head - span.length:
        env = keep_head(env, arc(cores, span.start + span.length, tail))
    return env


@functools.lru_cache(maxsize=256)
def cheapest_cover(shape: tuple[int, ...], ranks: tuple[int, ...], span: Arc) -> Arc:
    order = len(shape)
    covers = [
        Arc((span.start - head) % order, length)
        for length in range(span.length, order)
        for head in range(length - span.length + 1)
    ]
    return min(covers, key=lambda cover: arc_cost(shape, ranks, cover))


class EnvironmentTree:
    """The nested environments that lead to a core, each kept while the cores in it are unchanged.

    What is kept changes the time taken and never the result, so a resumed run repeats exactly.
    """

    keep_head, keep_tail = staticmethod(keep_head), staticmethod(keep_tail)

    def __init__(self) -> None:
        self._levels: list[tuple[Arc, list[Tensor], Tensor]] = []

    def clear(self) -> None:
        self._levels.clear()

    def descend(
        self, cores: Cores, mode: int, span: Arc, make: Callable[[Cores, Arc], Tensor]
    ) -> Tensor:
        """The right-hand side of `mode`; `make` gives the environment of the arc `span`."""
        env = self._level(0, cores, span, functools.partial(make, cores, span))
        depth = 0
        while span.length > 1:
            depth += 1
            half = span.length // 2
            head, tail = Arc(span.start, half), Arc(span.start + half, span.length - half)
            if (mode - span.start) % len(cores) < half:
                span, shrink = head, functools.partial(self.keep_head, env, arc(cores, *tail))
            else:
                span, shrink = tail, functools.partial(self.keep_tail, env, arc(cores, *head))
            env = self._level(depth, cores, span, shrink)
        return env

    def _level(self, depth: int, cores: Cores, span: Arc, make: Callable[[], Tensor]) -> Tensor:
        outside = arc(cores, span.start + span.length, len(cores) - span.length)
        if depth < len(self._levels):
            known_span, known_outside, env = self._levels[depth]
            if known_span == span and all(map(operator.is_, known_outside, outside)):
                return env
            del self._levels[depth:], env
        self._levels.append((span, outside, make()))
        return self._levels[-1][2]


def pair_pays(data: Tensor, core: Tensor, mode: int, most: int) -> bool:
    """Whether contracting `mode` with its core is best done by `pair_environment`."""
    if data.ndim != 3:
        return False
    length, fast = data.shape[mode], data.shape[1 if mode == 2 else 2]
    bonds = core.shape[0] * core.shape[2]
    is_large = bonds >= _LEAST_SHARE * length
    return is_large and fast >= _LEAST_FAST and max(bonds, length) * fast <= most


def pair_environment(data: Tensor, core: Tensor, mode: int, buffer: Tensor) -> Tensor:
    """The data contracted along `mode`, as (first index, left bond, right bond, second index).

    This is for a tensor of order 3, whose environment of two modes may be larger than the data. In
    a chain's layout the last bond runs fastest, so the product would have to be transposed entry by
    entry. This layout is what a product with each slice of the data gives, and either core's
    right-hand side is still one GEMM.
    """
    slices = data.permute(((1, 0, 2), (0, 1, 2), (0, 2, 1))[mode])
    slow, _, fast = slices.shape
    wraps = mode == 1  # then the pair's first mode is the one that runs fastest in memory
    turned = core.permute((0, 2, 1) if wraps else (2, 0, 1)).conj()
    (a, b, _), weights = turned.shape, turned.resolve_conj().flatten(0, 1)
    out = buffer[: slow * a * b * fast].view(slow, a * b, fast)
    torch.bmm(weights.expand(slow, -1, -1), slices, out=out)
    out = out.view(slow, a, b, fast)
    return out.permute(3, 2, 1, 0) if wraps else out


def _keep_first(env: Tensor, second: Tensor) -> Tensor:
    """The right-hand side of the pair's first core."""
    if not env.is_contiguous():
        env = env.permute(3, 2, 1, 0)
        if is_by_onednn(env, env.numel() * len(second)):
            return _mirrored(_keep_second(env, _mirrored(second)))
        # A product for each index of the bond leaves the result as ALS wants it, with no copy.
        adjoint = second.flatten(1).conj().expand(env.shape[2], -1, -1)
        return torch.bmm(adjoint, env.flatten(0, 1).transpose(0, 1)).mT
    product = matmul(_as_matrix(env), second.mT.flatten(1).mH)
    return product.view(*env.shape[:2], -1).transpose(0, 1)


def _keep_second(env: Tensor, first: Tensor) -> Tensor:
    if not env.is_contiguous():
        return _mirrored(_keep_first(env.permute(3, 2, 1, 0), _mirrored(first)))
    adjoint = first.transpose(0, 1).flatten(0, 1).mH
    if is_by_onednn(env, env.numel() * first.shape[2]):
        adjoint = adjoint.contiguous()
    return matmul(adjoint, _as_matrix(env)).view(-1, *env.shape[2:]).mT


def _as_matrix(env: Tensor) -> Tensor:
    return env.view(env.shape[0] * env.shape[1], -1)


def _mirrored(core: Tensor) -> Tensor:
    """As in the ring that runs the other way round."""
    return core.permute(2, 1, 0)
