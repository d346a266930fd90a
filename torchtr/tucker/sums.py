"""The sums that a pass makes: products with maps, TensorSketches and Gram matrices.

A map along each mode is linear in the data, and so is a hash of one mode's fibres into fewer. Their
results are therefore sums over any blocks that tile the data. So is the Gram matrix of a mode that
every block spans. The sums can `read` a source, or be given one block at a time by a caller that
has its own work to do in the same pass.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torchtr import _chain, _memory, _random
from torchtr._boxes import Box, box_shape, boxes
from torchtr._linalg import matmul, wide_dtype, widen
from torchtr.sources.base import Source
from torchtr.sources.dense import DenseSource
from torchtr.sources.maps import Fibres, Hash, Map, mapped_shape, sum_of
from torchtr.sources.streamed import PiecewiseSource, add_shares, projection

_NO_LIMIT = 2**62  # bytes for the work on a block, which its reader has already sized
_FIBRES_PER_SLICE = 4  # in a run, so that adding its Gram matrix is a small part of making it
_FOLDING_COST = 128  # multiply-adds that take as long as adding a number into another fibre


def unfolding(tensor: Tensor, mode: int) -> Tensor:
    """The matrix with a row for each slice of a mode, and a column for each of its fibres."""
    return tensor.movedim(mode, 0).reshape(tensor.shape[mode], -1)


def mode_products(tensor: Tensor, matrices: Mapping[int, Tensor]) -> Tensor:
    """Multiply some modes by matrices, taking first those that shrink the tensor most."""
    for mode in sorted(matrices, key=lambda n: 1 / matrices[n].shape[1] - 1 / len(matrices[n])):
        tensor = _chain.multiply_mode(tensor, matrices[mode], mode)
    return tensor


class BlockSums:
    """The sums of one pass.

    Parameters
    ----------
    shape, dtype, device
        The data's shape, and the dtype and the device of the sums.
    requests
        Each has a map for every mode, and gives one of the `projections`.
    folds
        The modes whose `grams` are wanted, which are summed in double precision. For each, how many
        fibres may be folded into one. That saves time, and is right on average; 1 is exact.
    hashes
        The modes whose `tensor_sketches` are wanted. For each, a hash of every mode.
    """

    def __init__(
        self,
        shape: Sequence[int],
        dtype: torch.dtype,
        device: torch.device,
        requests: Sequence[Sequence[Map]] = (),
        folds: Mapping[int, int] | None = None,
        hashes: Mapping[int, Sequence[Hash]] | None = None,
    ) -> None:
        self.shape, self.dtype, self.device = tuple(shape), dtype, device
        self._requests, self._folds, self._hashes = requests, folds or {}, hashes or {}
        self._request_places, self._request_shares = projection(requests)
        self._signs = _random.stream(0, device, "folding")
        # A source allocates its own sums, so these are filled only when they are needed.
        self._totals: list[Tensor] = []
        self._hashed: dict[int, Tensor] = {}
        self._scattered: dict[int, Fibres] = {}

    @property
    def grams(self) -> dict[int, Tensor]:
        return dict(zip(self._folds, self._sums(), strict=False))

    @property
    def projections(self) -> list[Tensor]:
        """One for each request."""
        return self._sums()[len(self._folds) :]

    @property
    def tensor_sketches(self) -> Mapping[int, Fibres]:
        return self._scattered or self._hashed

    def read(self, source: Source) -> None:
        """Take the sums in one pass. A source gives TensorSketches only of all its modes and with
        no other sum, and Gram matrices only if it is read in blocks."""
        if self._hashes:
            assert len(self._hashes) == source.order and not (self._requests or self._folds)
            self._scattered = dict(enumerate(source.scatter(list(self._hashes.values()))))
        elif self._folds:
            assert isinstance(source, PiecewiseSource)
            self._totals = source._accumulate(self._sums(), self._places, self._shares)
        else:
            parts = source.project(self._requests)
            self._totals = [part.dense("a projection") for part in parts]

    def add(self, box: Box, block: Tensor) -> None:
        """Add the block that lies in a box of the data."""
        add_shares(self._sums(), self._places, self._shares, box, DenseSource(block, _NO_LIMIT))
        for mode, hashes in self._hashes.items():
            own = _hash_of_fibres(hashes, box, mode)
            if mode not in self._hashed:
                self._hashed[mode] = block.new_zeros(self.shape[mode], own.rows, dtype=self.dtype)
            fibres = unfolding(block.to(self.dtype), mode) * own.signs
            self._hashed[mode][box[mode]].index_add_(1, own.buckets, fibres)

    def rescale(self, factor: float) -> None:
        """Make the sums as if the blocks added so far had been multiplied by a factor."""
        for gram in self.grams.values():
            gram.mul_(factor**2)
        for total in [*self.projections, *self._hashed.values()]:
            total.mul_(factor)

    def _sums(self) -> list[Tensor]:
        if not self._totals:
            wide = wide_dtype(self.dtype, self.device)
            layouts: list[tuple[Sequence[int], torch.dtype]]
            layouts = [((self.shape[mode],) * 2, wide) for mode in self._folds]
            layouts += [(mapped_shape(self.shape, maps), self.dtype) for maps in self._requests]
            self._totals = [
                torch.zeros(shape, dtype=dtype, device=self.device) for shape, dtype in layouts
            ]
        return self._totals

    def _places(self, box: Box) -> list[Box]:
        return [*(() for _ in self._folds), *self._request_places(box)]

    def _shares(self, box: Box, piece: Source) -> Iterator[Tensor]:
        for mode, count in self._folds.items():
            yield self._gram(piece.dense("a block"), mode, count)
        yield from self._request_shares(box, piece)

    def _gram(self, block: Tensor, mode: int, count: int) -> Tensor:
        """It is summed over runs of fibres that fit the cache, so that the block is not copied."""
        size = block.shape[mode]
        slabs = block.reshape(math.prod(block.shape[:mode]), size, -1)
        entries = max(_memory.tile(block.device) // 8, _FIBRES_PER_SLICE * size**2) * max(count, 1)
        gram = widen(block.new_zeros(size, size))
        sections = slabs.shape[::2]
        for before, after in boxes(sections, box_shape(sections, entries // size)):
            # A mean would swamp the rest in single precision, so it is split off.
            rows = unfolding(slabs[before, :, after], 1)
            mean = rows.mean(1, keepdim=True)
            centred, mean = self._folded(rows - mean, count), widen(mean)
            gram.add_(matmul(centred, centred.mH)).addmm_(mean, mean.mH, alpha=rows.shape[1])
        return gram

    def _folded(self, fibres: Tensor, count: int) -> Tensor:
        """Sums of so many columns with random signs, which have about the same Gram matrix."""
        count = min(count, fibres.shape[1])
        if count < 2 or len(fibres) * (1 - 1 / count) < _FOLDING_COST:
            return fibres
        signs = _random.signs(fibres.shape[1], fibres.dtype, self._signs)
        parts = fibres.chunk(count, 1)
        total = torch.zeros_like(parts[0])
        for part, sign in zip(parts, signs.chunk(count), strict=True):
            total[:, : len(sign)].addcmul_(part, sign)
        return total


def _hash_of_fibres(hashes: Sequence[Hash], box: Box, mode: int) -> Hash:
    """The bucket and the sign of each fibre of a box, in the order of `unfolding`."""
    others = [hashes[n].columns(part) for n, part in enumerate(box) if n != mode]
    grid = []
    for axis, own in enumerate(others):
        view = (-1, *[1] * (len(others) - axis - 1))
        grid.append(Hash(own.buckets.view(view), own.signs.view(view), own.rows))
    total = sum_of(grid)
    return Hash(total.buckets.flatten(), total.signs.flatten(), total.rows)
