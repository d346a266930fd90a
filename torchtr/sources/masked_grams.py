"""The Gram matrix of each slice of a core, over that slice's observed cells.

It is a sum over cells of conj(a)·aᵀ, where a is the cell's row of the subchain. There are two ways
to get it, and `GappedProfile.lists_cells` says which is cheaper.

`contracted_grams` contracts the mask with a ring whose slices are Kronecker products. A mode that
the mask does not vary along shrinks to its transfer matrix. Only the first product visits every
cell of the mask, and for real data half of its columns are mirror images of the others.

`CellGrams` forms the rows of a list of cells. Where few cells are hidden, those are listed, and
their sum is taken from the Gram matrix of all cells.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchtr import _chain, _memory
from torchtr._boxes import Box, box_shape, boxes, crop, crop_all, runs
from torchtr._chain import Cores
from torchtr._linalg import epsilon, matmul
from torchtr._memory import tile
from torchtr.sources.contraction import Arc, keep_head, keep_tail
from torchtr.sources.equations import ChainGram
from torchtr.sources.masks import Mask

# Rounding could make a difference of Gram matrices indefinite, so this many times it is added.
_MARGIN = 30
_TILES = 16  # a mask is listed in at least so many tiles, so a list is smaller than the data
_SMALL = 2**16  # cells that are never worth cutting into tiles

Grams = Iterator[tuple[slice, Tensor]]
"""Runs of slices, each with a matrix for every slice or with one that they share."""

# Measured on a CPU, as the multiply-adds that take as long as one entry of...
_PAIRING_COST = 30  # ...a slice's Kronecker product,
_MOVING_COST = 150  # ...and a sum of those, on its way through the rest of the ring.

# Each tile forms the Kronecker products anew, so it has at least this size if there is room.
_LEAST_ROWS, _LEAST_COLUMNS = 128, 256
_TILE_SHARE = 4  # so many intermediates share the cache
_LONGEST_GROUP = 512  # rows; a longer product is no faster, and wastes more on padding
_GROUPS_PER_SLICE = 4  # on average, so that about an eighth of the rows is padding


def slice_grams(mask: Mask, cores: Cores, mode: int, room: int, *, lists: bool) -> Grams:
    """By listing the mask's cells if `lists`, and otherwise by contracting it."""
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
    """The Gram matrices of the first mode's slices, within one tile of the mask."""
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
    columns = max(1, tile // width, min(_LEAST_COLUMNS, room // width))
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
    """Each slice's Kronecker product with its conjugate. It is conjugated as a whole, because the
    contraction conjugates it again."""
    core = core[:, part]
    return (core[:, None, :, :, None] * core[None, :, :, None].conj()).flatten(3).flatten(0, 1)


def _paired_sum(core: Tensor) -> Tensor:
    return _chain.transfer(core.conj(), wide=False)[:, None]


class CellGrams:
    """Sums over a list of cells, for each slice of a core. `cells` has a row for each mode."""

    def __init__(self, cells: Tensor, shape: Sequence[int], room: int) -> None:
        self.cells, self._room = cells, room
        self.groups = [_SliceGroups(cells[n], size) for n, size in enumerate(shape)]

    def sums(
        self, cores: Cores, mode: int, values: Tensor | None = None, weights: Tensor | None = None
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For each run of slices, the sums over their cells of w·conj(a)·aᵀ and of w·conj(a)·y.

        Here a is a cell's row of the subchain, y is its entry in `values` and w that in `weights`.
        """
        core = cores[mode]
        size, unknowns = core.shape[1], core[:, 0].numel()
        entries = min(tile(core.device), self._room) // 2
        rows = _SubchainRows(cores, mode, min(self._room, 2 * self.cells.shape[1] * unknowns))
        step = max(1, entries // unknowns**2)
        for start in range(0, size, step):
            part = slice(start, min(start + step, size))
            grams = core.new_zeros(part.stop - start, unknowns, unknowns)
            sides = core.new_zeros(part.stop - start, unknowns)
            for owners, slots, used in self.groups[mode].batches(part, unknowns, entries):
                flat, roots = slots.flatten(), used
                if weights is not None:
                    roots = used * weights.index_select(0, flat).view_as(used).sqrt()
                design = rows.at(self.cells, flat)
                design = design.unflatten(0, slots.shape)
                design *= roots[..., None]
                grams.index_add_(0, owners, design.mH @ design)
                if values is not None:
                    targets = (values.index_select(0, flat).view_as(used) * roots).to(core.dtype)[
                        :, None
                    ]
                    sides.index_add_(0, owners, (targets @ design.conj())[:, 0])
            yield part, grams, sides


class _SliceGroups:
    """The cells of each slice, in padded groups of one length, so that one `bmm` takes many."""

    def __init__(self, index: Tensor, size: int) -> None:
        self.counts = torch.bincount(index, minlength=size)
        self._length = max(1, min(_LONGEST_GROUP, len(index) // size // _GROUPS_PER_SLICE))
        groups = (self.counts + self._length - 1) // self._length
        self._owners = torch.repeat_interleave(groups)
        self._order = torch.argsort(index, stable=True)
        ends, group_ends = self.counts.cumsum(0), groups.cumsum(0)
        rank = torch.arange(len(self._owners), device=index.device)
        rank -= (group_ends - groups)[self._owners]
        self._starts = (ends - self.counts)[self._owners] + rank * self._length
        self._ends = ends[self._owners]
        self._bounds = torch.cat([group_ends.new_zeros(1), group_ends]).cpu().numpy()

    @functools.cached_property
    def _padded(self) -> tuple[Tensor, Tensor]:
        """Each group's cells, and which are not padding. They take the place of `_order`."""
        positions = self._starts[:, None] + torch.arange(self._length, device=self._starts.device)
        used = positions < self._ends[:, None]
        slots = self._order.index_select(0, positions.mul_(used).flatten()).view_as(used)
        del self._order
        return slots, used

    def batches(
        self, part: slice, unknowns: int, entries: int
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Of each group in `part`: its slice there, its cells, and which are not padding."""
        step = max(1, entries // (unknowns * max(self._length, unknowns)))
        first, last = int(self._bounds[part.start]), int(self._bounds[part.stop])
        for start in range(first, last, step):
            batch = slice(start, min(start + step, last))
            owners, slots, used = (each[batch] for each in (self._owners, *self._padded))
            yield owners - part.start if part.start else owners, slots, used


class _SubchainRows:
    """Rows of a core's design matrix. Neighbours are merged first, while their chain is small."""

    def __init__(self, cores: Cores, mode: int, room: int) -> None:
        self._shape = _chain.shape_of(cores)
        self._runs: list[list[int]] = []
        chains: list[Tensor] = []
        for other in _chain.others(range(len(cores)), mode):
            if chains and chains[-1][..., 0].numel() * cores[other][0].numel() <= room:
                self._runs[-1].append(other)
                chains[-1] = _chain.merge([chains[-1], cores[other]])
            else:
                self._runs.append([other])
                chains.append(cores[other])
        # Stored as `gather_design` reads them.
        self._chains = [chain.permute(1, 2, 0).contiguous().permute(2, 0, 1) for chain in chains]

    def at(self, cells: Tensor, chosen: Tensor) -> Tensor:
        """The rows of the `chosen` columns of `cells`."""
        indices = []
        for run in self._runs:
            index = cells[run[0]].index_select(0, chosen)
            for mode in run[1:]:
                index = cells[mode].index_select(0, chosen).add_(index, alpha=self._shape[mode])
            indices.append(index)
        return _chain.gather_design(self._chains, indices)
