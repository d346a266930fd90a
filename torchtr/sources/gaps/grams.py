"""The Gram matrix of each slice of a core, over that slice's observed cells.

They come from contracting the mask. Where few cells are observed, or few are hidden, those are
listed instead, a tile at a time.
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
from torchtr.sources.kernels.boxes import box_shape, boxes, crop_all, runs
from torchtr.sources.kernels.cell_grams import CellGrams
from torchtr.sources.kernels.chain_gram import ChainGram
from torchtr.sources.kernels.mask_grams import contracted_grams

_MARGIN = 30  # times the rounding in a difference of Gram matrices, which could be negative
_TILES = 16  # at least; the lists of one then take less memory than the data
_SMALL = 2**16  # cells that are never worth cutting into tiles

Grams = Iterator[tuple[slice, Tensor]]
"""Runs of slices, each with a matrix for every slice or with one that they share."""


def slice_grams(mask: Mask, cores: Cores, mode: int, room: int, *, lists: bool) -> Grams:
    shape, size = tuple(mask.shape), cores[mode].shape[1]
    if lists:
        yield from _listed_grams(mask, cores, mode, room)
    elif math.prod(shape) == shape[mode]:
        complete = ChainGram.of(cores, mode, wide=False).formed()
        for (part,) in boxes([size], [max(1, _memory.tile(complete.device) // complete.numel())]):
            observed = mask[tuple(part if n == mode else slice(0, 1) for n in range(len(shape)))]
            yield part, observed.to(complete.device).reshape(-1, 1, 1) * complete
    else:
        for part, grams in contracted_grams(mask.__getitem__, shape, cores, mode, room):
            yield (part, grams) if shape[mode] == size else (slice(0, size), grams[0])


def _listed_grams(mask: Mask, cores: Cores, mode: int, room: int) -> Grams:
    like, shape, order = cores[mode], tuple(mask.shape), len(cores)
    unknowns, tile = like[:, 0].numel(), _memory.tile(like.device)
    cells = min(tile, max(_SMALL, min(room // 4, math.prod(shape) // _TILES)))
    turned = _chain.arc(shape, mode, order)
    turned[0] = max(1, min(turned[0], tile // unknowns**2))
    sizes = _chain.arc(box_shape(turned, cells), -mode, order)
    for part, run in runs(shape, sizes, mode):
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
