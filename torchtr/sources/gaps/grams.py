"""The Gram matrix of each slice of a core, over that slice's observed cells.

It is a sum over cells of conj(a)·aᵀ, where a is the cell's row of the subchain. That is the mask
contracted with a ring whose slices are Kronecker products, in which a mode that the mask does not
vary along shrinks to its transfer matrix. Where that saves nothing, cells are listed, a tile at a
time: the observed ones, or the hidden ones if they are fewer.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchtr import _chain, _memory
from torchtr._chain import Cores
from torchtr._linalg import epsilon
from torchtr.sources.gaps.mask import Mask
from torchtr.sources.kernels import contraction
from torchtr.sources.kernels.boxes import Box, box_shape, boxes, crop_all
from torchtr.sources.kernels.cell_grams import CellGrams
from torchtr.sources.kernels.chain_gram import ChainGram
from torchtr.sources.kernels.contraction import Arc
from torchtr.sources.kernels.probe import shrink_evenly

_MARGIN = 30  # times the rounding in a difference of Gram matrices, which could be negative
_TILES = 16  # at least; the lists of one then take less memory than the data
_CONTRACTED_TILES = 4, 32  # the least and most room; each cut repeats work of the order of R⁶
_SMALL = 2**16  # cells that are never worth cutting into tiles

Grams = Iterator[tuple[slice, Tensor]]
"""Runs of slices, each with a matrix for every slice or with one that they share."""


def slice_grams(mask: Mask, cores: Cores, mode: int, room: int) -> Grams:
    if tuple(mask.shape) == _chain.shape_of(cores):
        return _listed_grams(mask, cores, mode, room)
    return _contracted_grams(mask, cores, mode, room)


def _contracted_grams(mask: Mask, cores: Cores, mode: int, room: int) -> Grams:
    like, span = cores[mode], Arc(mode, 1)
    (a, size, b), ranks = like.shape, tuple(len(core) ** 2 for core in cores)
    least, most = (count * _memory.tile(like.device) for count in _CONTRACTED_TILES)
    sizes = _tile_shape(tuple(mask.shape), ranks, span, min(max(room, least), most))

    def paired(n: int, part: slice) -> Tensor:
        """Conjugated, as the contraction conjugates it again."""
        if n == mode:
            return like.new_empty(a * a, 0, b * b)
        if mask.shape[n] == 1:
            return _chain.transfer(cores[n].conj(), wide=False)[:, None]
        core = cores[n][:, part]
        return (core[:, None, :, :, None] * core[None, :, :, None].conj()).flatten(3).flatten(0, 1)

    for part, run in _runs(mask, sizes, mode):
        total = like.new_zeros(part.stop - part.start, a, b, a, b)
        for box in run:
            weights = mask[box].to(like.device).to(like.dtype).contiguous()
            sums = contraction.contract_once(weights, [paired(*it) for it in enumerate(box)], span)
            total += sums.reshape(a, a, -1, b, b).permute(2, 0, 3, 1, 4)
        grams = total.view(-1, a * b, a * b)
        yield (slice(0, size), grams[0]) if mask.shape[mode] == 1 else (part, grams)


def _tile_shape(
    shape: tuple[int, ...], ranks: tuple[int, ...], span: Arc, room: int
) -> tuple[int, ...]:
    def entries(sizes: tuple[int, ...]) -> int:
        cover = contraction.cheapest_cover(sizes, ranks, span)
        cores = _chain.count_parameters(sizes, ranks)
        return math.prod(sizes) + cores + contraction.arc_entries(sizes, ranks, cover)

    while math.prod(shape) > 1 and entries(shape) > room:
        shape = tuple(shrink_evenly(list(shape), math.prod(shape) // 2))
    return shape


def _listed_grams(mask: Mask, cores: Cores, mode: int, room: int) -> Grams:
    like, shape, order = cores[mode], tuple(mask.shape), len(cores)
    unknowns, tile = like[:, 0].numel(), _memory.tile(like.device)
    cells = min(tile, max(_SMALL, min(room // 4, math.prod(shape) // _TILES)))
    turned = _chain.arc(shape, mode, order)
    turned[0] = max(1, min(turned[0], tile // unknowns**2))
    sizes = _chain.arc(box_shape(turned, cells), -mode, order)
    for part, run in _runs(mask, tuple(sizes), mode):
        total = like.new_zeros(part.stop - part.start, unknowns, unknowns)
        for box in run:
            observed = mask[box].to(like.device).permute(_chain.arc(range(order), mode, order))
            total += _tile_grams(observed, _chain.arc(crop_all(cores, box), mode, order), room)
        yield part, total


def _tile_grams(observed: Tensor, cores: Cores, room: int) -> Tensor:
    """For the first mode."""
    lists_hidden = 2 * int(observed.count_nonzero()) > observed.numel()
    cells = (observed ^ lists_hidden).nonzero().T.contiguous()
    listed = CellGrams(cells, observed.shape[:1], room)
    grams = torch.cat([sums for _, sums, _ in listed.sums(cores, 0)])
    if not lists_hidden:
        return grams
    complete = ChainGram.of(cores, 0, wide=False).formed()
    complete = complete + torch.diag(_MARGIN * epsilon(complete.dtype) * complete.diagonal())
    is_seen = listed.groups[0].counts < observed[0].numel()
    return torch.sub(complete, grams, out=grams).mul_(is_seen[:, None, None])


def _runs(mask: Mask, sizes: tuple[int, ...], mode: int) -> Iterator[tuple[slice, list[Box]]]:
    """Each run of a mode's slices, with the tiles that cover it."""
    section = (*mask.shape[:mode], 1, *mask.shape[mode + 1 :])
    for (part,) in boxes(mask.shape[mode : mode + 1], sizes[mode : mode + 1]):
        yield part, [(*box[:mode], part, *box[mode + 1 :]) for box in boxes(section, sizes)]
