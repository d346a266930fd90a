"""Data with missing cells, in which each slice of a core has normal equations of its own.

It has two forms. `ObservedCells` lists the cells that are observed, and suits data of which few
are. `GappedData` keeps dense data, in memory or streamed, with zeros in its gaps and a mask beside
it. The Gram matrices of both are made in `masked_grams`.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._boxes import Box, crop_all
from torchtr._chain import Cores
from torchtr._linalg import energy, narrow_dtype, widen
from torchtr.sources import base, screening
from torchtr.sources.base import Data, Source
from torchtr.sources.dense import DenseSource, gradients_of
from torchtr.sources.equations import Equations, Sweep, times
from torchtr.sources.masked_grams import CellGrams, Grams, slice_grams
from torchtr.sources.masks import (
    NOTHING_OBSERVED,
    Mask,
    copy_picked,
    count_observed,
    picked,
    tiles,
    within,
)
from torchtr.sources.profile import GappedProfile
from torchtr.sources.sparse import coalesce
from torchtr.sources.streamed import StreamedSource

_GATHER_COST = 20  # cells of the dense ring that can be had for the price of one listed entry
_BYTES_PER_INDEX, _BYTES_PER_CELL = 24, 48
# A run of Gram matrices is copied about eight times, so it is kept this much smaller than the data.
_GRAM_SHARE = 16


class MaskedData(Data):
    """What the two forms share. Neither is a `Source`, since a sketch would mix in the gaps."""

    storage = "masked"

    def as_source(self, purpose: str) -> Source:
        raise ValueError(
            f"{purpose} mixes observed and hidden entries; with a mask use method='auto' or "
            "'als', and init='auto'"
        )

    def residual_rhs(self, cores: Cores, mode: int) -> Tensor:
        rows, parts = widen(_chain.as_rows(cores[mode])), []
        for gram, rhs, _ in self.equations(cores, mode, Sweep(0, self.device)):
            parts.append(rhs - times(gram, rows[: len(rhs)]))
            rows = rows[len(rhs) :]
        return _chain.from_rows(torch.cat(parts), len(cores[mode])).to(cores[mode].dtype)


class ObservedCells(MaskedData):
    """`cells` has a row of indices for each mode, and a column for each of the `values`."""

    def __init__(
        self, cells: Tensor, values: Tensor, shape: Sequence[int], memory_limit: int
    ) -> None:
        super().__init__(shape, values.dtype, values.device, memory_limit)
        if not len(values):
            raise ValueError(NOTHING_OBSERVED)
        self.values, self.scale, self._energy = screening.survey(values)
        self.cells = cells.contiguous()
        self._grams = CellGrams(self.cells, self.shape, self.room)

    @classmethod
    def checked(
        cls, indices: Tensor, values: Tensor, shape: Sequence[int], memory_limit: int
    ) -> ObservedCells:
        """For a user's entries, which may be in any order and have duplicates."""
        screening.warn_of_fills(values)
        return cls(*coalesce(indices, values, shape), shape, memory_limit)

    @property
    def entries(self) -> int:
        return len(self.values)

    @property
    def energy(self) -> float:
        return self._energy

    @property
    def counts(self) -> list[Tensor]:
        """For each mode, the observed cells in each slice."""
        return [groups.counts for groups in self._grams.groups]

    def equations(
        self, cores: Cores, mode: int, sweep: Sweep, weights: Tensor | None = None
    ) -> Iterator[Equations]:
        """With `weights`, one for each cell, the equations of weighted least squares."""
        cores = [widen(core) for core in cores] if sweep.wide else cores
        for _, grams, sides in self._grams.sums(cores, mode, self.values, weights):
            yield Equations(grams, sides)

    def subset(self, is_kept: Tensor) -> ObservedCells:
        """Some of the cells, in the same units."""
        return self.listing(self.cells[:, is_kept], self.values[is_kept], self.shape)

    def listing(self, cells: Tensor, values: Tensor, shape: Sequence[int]) -> ObservedCells:
        """Other cells, whose values are in the units of these."""
        part = ObservedCells(cells, values, shape, self.memory_limit)
        part.values, part.scale, part._energy = values, self.scale, float(energy(values))
        return part

    def residuals(self, cores: Cores) -> Tensor:
        return self.values - entries_of(cores, self.cells, self.room)

    def residual_energy(self, cores: Cores) -> Tensor:
        return energy(self.residuals(cores))

    def narrowed(self) -> ObservedCells:
        twin = copy.copy(self)
        twin.dtype = narrow_dtype(self.dtype)
        twin.values = self.values.to(twin.dtype)
        return twin

    def fingerprint(self) -> str:
        return base.digest(self.cells, widen(self.values)) + base.digest(self.cells)


def entries_of(cores: Cores, cells: Tensor, room: int) -> Tensor:
    """A ring's entries at N × count indices, by way of the whole tensor where that is cheaper."""
    shape = _chain.shape_of(cores)
    if math.prod(shape) <= min(room, _GATHER_COST * cells.shape[1]):
        flat = cells[0]
        for index, size in zip(cells[1:], shape[1:], strict=True):
            flat = torch.add(index, flat, alpha=size)
        return _chain.to_dense(cores).flatten().index_select(0, flat)
    return _chain.entries_at(cores, list(cells), room // 2)


def listed_bytes(count: int, order: int) -> int:
    """The memory of so many listed cells: their indices, sorted for each mode, and their values."""
    return count * (_BYTES_PER_INDEX * order + _BYTES_PER_CELL)


class GappedData(MaskedData):
    """Zeros in the gaps give the right-hand sides, and the mask alone gives the Gram matrices."""

    def __init__(self, zeroed: DenseSource | StreamedSource, mask: Mask) -> None:
        super().__init__(zeroed.shape, zeroed.dtype, zeroed.device, zeroed.memory_limit)
        self.zeroed, self.mask, self.scale = zeroed, mask, zeroed.scale
        self.description = zeroed.description
        self._observed = count_observed(mask, self.shape)
        if not self._observed:
            raise ValueError(NOTHING_OBSERVED)

    @property
    def entries(self) -> int:
        return self._observed

    @property
    def energy(self) -> float:
        return self.zeroed.energy

    @property
    def passes(self) -> int | None:
        return self.zeroed.passes

    @property
    def passes_left(self) -> float:
        return self.zeroed.passes_left

    @property
    def opening_passes(self) -> int:
        return self.zeroed.opening_passes

    @property
    def zero_filled(self) -> Source:
        return self.zeroed

    @property
    def profile(self) -> GappedProfile:
        fields = self.shape, self.dtype, self.device, self.entries, self.room
        return GappedProfile(*fields, self.zeroed.profile, tuple(self.mask.shape))

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterator[Equations]:
        rhs = (self.residual_rhs if sweep.refine else self.zeroed.rhs)(cores, mode)
        rows, cores = _chain.as_rows(rhs), [widen(core) for core in cores] if sweep.wide else cores
        for part, grams in self._grams(cores, mode):
            yield Equations(grams, rows[part], sweep.refine)

    def residual_energy(self, cores: Cores) -> Tensor:
        return torch.stack([energy(residual) for *_, residual in self._residuals(cores)]).sum()

    def residual_rhs(self, cores: Cores, mode: int) -> Tensor:
        return self.residual_gradients(cores, [mode])[1]

    def residual_gradients(self, cores: Cores, modes: Sequence[int]) -> list[Tensor]:
        return gradients_of(self._residuals(cores), cores, modes)

    def shared_gram(self, cores: Cores, mode: int) -> Tensor:
        return next(self._grams([widen(core) for core in cores], mode))[1]

    def with_gaps(self, mixed: Source) -> GappedData:
        assert isinstance(mixed, DenseSource)
        return GappedData(mixed, self.mask)

    def thinned(self, requests: Sequence[Sequence[Sequence[int]]]) -> list[Data | None]:
        shapes = [tuple(map(len, picks)) for picks in requests]
        values = [torch.zeros(it, dtype=self.dtype, device=self.device) for it in shapes]
        for box, block in self.zeroed.blocks():
            for picks, total in zip(requests, values, strict=True):
                copy_picked(block, box, picks, total)
        masks = (picked(self.mask, picks).to(self.device) for picks in requests)
        return [
            GappedData(DenseSource.derived(self.zeroed, it), mask) if mask.any() else None
            for it, mask in zip(values, masks, strict=True)
        ]

    def narrowed(self) -> GappedData | None:
        narrow = self.zeroed.narrowed()
        return GappedData(narrow, self.mask) if isinstance(narrow, DenseSource) else None

    def release(self) -> None:
        self.zeroed.release()

    def fingerprint(self) -> str:
        """In memory it lists the observed or the hidden cells, whichever are fewer. Released
        checkpoints hold this digest, so it must not change."""
        if isinstance(self.zeroed, StreamedSource):
            return self.zeroed.fingerprint() + base.digest_of(tiles(self.mask))
        is_hidden = 2 * self.entries > self.zeroed.entries

        def listed() -> Iterator[tuple[Box, Tensor, Tensor]]:
            for box, block in self.zeroed.blocks():
                yield box, block, (within(self.mask, box) ^ is_hidden).expand_as(block)

        def indices() -> Iterator[Tensor]:
            for mode in range(self.order):
                yield from (
                    cells.nonzero()[:, mode] + box[mode].start for box, _, cells in listed()
                )

        values = (widen(block if is_hidden else block[cells]) for _, block, cells in listed())
        first = base.digest_of(values if is_hidden else itertools.chain(indices(), values))
        return first + base.digest_of(indices())

    def _grams(self, cores: Cores, mode: int) -> Grams:
        lists = self.profile.lists_cells(_chain.ranks_of(cores), mode)
        room = self.room if lists else min(self.room, self.zeroed.entries // _GRAM_SHARE)
        return slice_grams(self.mask, cores, mode, room, lists=lists)

    def _residuals(self, cores: Cores) -> Iterator[tuple[Box, list[Tensor], Tensor]]:
        for box, block in self.zeroed.blocks():
            cropped = crop_all(cores, box)
            model = _chain.to_dense(cropped).contiguous()
            hidden = ~within(self.mask, box).to(self.device)
            yield box, cropped, torch.sub(block, model, out=model).masked_fill_(hidden, 0)
