"""The Gram matrix of each slice of a core over its observed cells, by contracting the mask.

It is a sum over cells of conj(a)·aᵀ, where a is the cell's row of the subchain. That is the mask
contracted with a ring whose slices are Kronecker products, in which a mode that the mask does not
vary along shrinks to its transfer matrix. Only the first product visits every cell of the mask,
and for real data half of its columns are mirror images of the others.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchtr import _chain, _memory
from torchtr._chain import Cores
from torchtr._linalg import matmul
from torchtr.sources.kernels.boxes import Box, box_shape, boxes, crop, runs
from torchtr.sources.kernels.contraction import Arc, keep_head, keep_tail

# Measured on a CPU, as the multiply-adds that take as long as one entry of...
_PAIRING_COST = 30  # ...a slice's Kronecker product,
_MOVING_COST = 150  # ...and a sum of those, on its way through the rest of the ring.
_LEAST_ROWS = 128  # of a tile, if there is room, since each tile forms the products anew
_COLUMNS = 256  # at least, in one product
_TILE_SHARE = 4  # of a tile, for each of the several intermediates


def contracted_grams(
    read: Callable[[Box], Tensor], shape: tuple[int, ...], cores: Cores, mode: int, room: int
) -> Iterator[tuple[slice, Tensor]]:
    """For runs of the slices of a mask of this `shape`, which varies along some other mode."""
    like, order, ranks = cores[mode], len(cores), _chain.ranks_of(cores)
    span = _first_arc(shape, ranks, mode)[1]
    inner = _chain.arc(range(order), *span)
    outer = _chain.arc(range(order), span.start + span.length, order - span.length)
    left, right, place = ranks[inner[0]], ranks[outer[0]], outer.index(mode)
    tile, (a, _, b) = _memory.tile(like.device) // _TILE_SHARE, like.shape
    width = max(left * right, a * b) ** 2
    rows = max(1, tile // width, min(_LEAST_ROWS, room // width))
    columns = max(1, tile // width, min(_COLUMNS, room // width))
    sizes = dict(zip(outer, box_shape([shape[n] for n in outer], rows), strict=True))
    inner_shape = [shape[n] for n in inner]
    inner_boxes = list(boxes(inner_shape, box_shape(inner_shape, columns)))
    constant = {n: _paired_sum(cores[n]) for n in outer if n != mode and shape[n] == 1}

    def environment(box: Box) -> Tensor:
        total = None
        for parts in inner_boxes:
            own = dict(zip(inner, parts, strict=True))
            observed = read(tuple(own.get(n, part) for n, part in enumerate(box)))
            pairs = _pairs(_chain.merge([crop(cores[n], own[n]) for n in inner]))
            weights = observed.to(like.device).permute(*outer, *inner).reshape(-1, len(pairs))
            sums = matmul(weights.to(like.dtype).contiguous(), pairs)
            total = sums if total is None else total.add_(sums)
        assert total is not None
        places = _places(left, right, like.is_complex(), like.device)
        return total.index_select(1, places).view(-1, right**2, left**2).transpose(0, 1)

    for part, run in runs(shape, [sizes.get(n, size) for n, size in enumerate(shape)], mode):
        grams = None
        for box in run:
            sums = environment(box)
            for n in outer[:place]:
                sums = keep_tail(
                    sums, [constant[n] if n in constant else _paired(cores[n], box[n])]
                )
            for n in outer[:place:-1]:
                sums = keep_head(
                    sums, [constant[n] if n in constant else _paired(cores[n], box[n])]
                )
            grams = sums if grams is None else grams + sums
        assert grams is not None
        yield part, grams.reshape(a, a, -1, b, b).permute(2, 0, 3, 1, 4).reshape(-1, a * b, a * b)


def contraction_work(shape: Sequence[int], ranks: Sequence[int], mode: int) -> float:
    """The multiply-adds of `contracted_grams`."""
    if math.prod(shape) == shape[mode]:
        return 0.0
    return _first_arc(tuple(shape), tuple(ranks), mode)[0]


@functools.lru_cache(maxsize=256)
def _first_arc(shape: tuple[int, ...], ranks: tuple[int, ...], mode: int) -> tuple[float, Arc]:
    """The modes that are cheapest to contract first, and the work in all. The mask varies along
    each of them."""
    order, cells, options = len(shape), math.prod(shape), []
    for offset in range(1, order):
        for length in range(1, order - offset + 1):
            span = Arc((mode + offset) % order, length)
            if min(sizes := _chain.arc(shape, *span)) > 1:
                width = (ranks[span.start] * ranks[(span.start + length) % order]) ** 2
                rest = cells / math.prod(sizes) * (_MOVING_COST + max(ranks) ** 2)
                options.append(
                    (width * (cells / 2 + _PAIRING_COST * math.prod(sizes) + rest), span)
                )
    return min(options)


def _pairs(chain: Tensor) -> Tensor:
    """For each slice, the products of each entry with those that follow it round a circle: all of
    them, or half if they are real."""
    rows = _chain.as_rows(chain)
    count = rows.shape[1]
    following = rows.repeat(1, 2).unfold(1, count, 1)[:, : _offsets(count, rows.is_complex())]
    pairs = rows.new_empty(following.shape)
    return torch.mul(rows.conj().resolve_conj()[:, None], following, out=pairs).flatten(1)


def _offsets(count: int, is_complex: bool) -> int:
    return count if is_complex else count // 2 + 1


@functools.lru_cache(maxsize=16)
def _places(left: int, right: int, is_complex: bool, device: torch.device) -> Tensor:
    """Where `_pairs` has the product of entries (i, j) and (k, l), in the order j, l, i, k."""
    count = left * right
    entries = torch.arange(count, device=device).view(left, right).T
    first, second = entries[:, None, :, None], entries[None, :, None, :]
    offset = (second - first) % count
    is_kept = offset < _offsets(count, is_complex)
    return torch.where(is_kept, offset * count + first, (count - offset) * count + second).flatten()


def _paired(core: Tensor, part: slice) -> Tensor:
    """Conjugated, as the contraction conjugates it again."""
    core = core[:, part]
    return (core[:, None, :, :, None] * core[None, :, :, None].conj()).flatten(3).flatten(0, 1)


def _paired_sum(core: Tensor) -> Tensor:
    return _chain.transfer(core.conj(), wide=False)[:, None]
