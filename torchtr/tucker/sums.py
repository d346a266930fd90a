"""The sums that a pass makes: the data under maps along its modes, and the modes' Gram matrices.

A map along each mode is linear in the data, so its result is the sum of the results for any blocks
that tile the data. So is the Gram matrix of a mode that every block spans. The sums can `read` a
source, or be given one block at a time by a caller that has its own work to do in the same pass.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torchtr import _chain, _random
from torchtr._boxes import Box
from torchtr._linalg import matmul, wide_dtype, widen
from torchtr.sources.base import Source
from torchtr.sources.dense import DenseSource
from torchtr.sources.maps import Map, mapped_shape
from torchtr.sources.streamed import PiecewiseSource, add_shares, projection

_NO_LIMIT = 2**62  # bytes for the work on a block, which its reader has already sized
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
    """The data under each request's maps, in `dtype`; and Gram matrices in double precision.

    `folds` names the modes whose Gram matrices are wanted. For each it says how many fibres may be
    folded into one, which saves time and keeps the matrix right on average; 1 is exact.
    """

    def __init__(
        self,
        shape: Sequence[int],
        dtype: torch.dtype,
        device: torch.device,
        requests: Sequence[Sequence[Map]],
        folds: Mapping[int, int] | None = None,
    ) -> None:
        self.shape, self.dtype, self.device = tuple(shape), dtype, device
        self._requests, self._folds = requests, folds or {}
        self._request_places, self._request_shares = projection(requests)
        self._signs = _random.stream(0, device, "folding")
        self._totals: list[Tensor] = []

    @property
    def grams(self) -> dict[int, Tensor]:
        return dict(zip(self._folds, self._sums(), strict=False))

    @property
    def projections(self) -> list[Tensor]:
        """One for each request."""
        return self._sums()[len(self._folds) :]

    def read(self, source: Source) -> None:
        """Take the sums in one pass. Gram matrices need a source that is read in blocks."""
        if self._folds:
            assert isinstance(source, PiecewiseSource)
            self._totals = source._accumulate(self._sums(), self._places, self._shares)
        else:
            parts = source.project(self._requests)
            self._totals = [part.dense("a projection") for part in parts]

    def add(self, box: Box, block: Tensor) -> None:
        """Add the block that lies in a box of the data."""
        add_shares(self._sums(), self._places, self._shares, box, DenseSource(block, _NO_LIMIT))

    def rescale(self, factor: float) -> None:
        """Make the sums as if the blocks so far had been multiplied by a factor."""
        for gram in self.grams.values():
            gram.mul_(factor**2)
        for total in self.projections:
            total.mul_(factor)

    def _sums(self) -> list[Tensor]:
        if not self._totals:
            wide = wide_dtype(self.dtype, self.device)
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
            # A mean would swamp the rest in single precision, so it is split off.
            rows = unfolding(piece.dense("a block"), mode)
            mean = rows.mean(1, keepdim=True)
            centred, mean = self._folded(rows - mean, count), widen(mean)
            yield widen(matmul(centred, centred.mH)).addmm_(mean, mean.mH, alpha=rows.shape[1])
        yield from self._request_shares(box, piece)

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
