"""Data with missing entries, held as a list of the observed cells."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import energy, narrow_dtype, widen
from torchtr.sources import base
from torchtr.sources.base import Data, Source
from torchtr.sources.equations import Equations, Sweep, times
from torchtr.sources.kernels.cell_grams import CellGrams
from torchtr.sources.storages import fills, magnitude
from torchtr.sources.storages.sparse import coalesce

_GATHER_COST = 20  # cells of the dense ring that can be had for the price of one listed entry
_BYTES_PER_INDEX, _BYTES_PER_CELL = 24, 48
NOTHING_OBSERVED = "mask hides every entry; it is True where the data is observed"


class MaskedData(Data):
    storage = "masked"

    @staticmethod
    def from_entries(
        indices: Tensor, values: Tensor, shape: Sequence[int], memory_limit: int
    ) -> ObservedCells:
        fills.check(values)
        return ObservedCells(*coalesce(indices, values, shape), shape, memory_limit)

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
    def __init__(
        self, cells: Tensor, values: Tensor, shape: Sequence[int], memory_limit: int
    ) -> None:
        super().__init__(shape, values.dtype, values.device, memory_limit)
        if not len(values):
            raise ValueError(NOTHING_OBSERVED)
        self.values, self.scale, self._energy = magnitude.survey(values)
        self.cells = cells.contiguous()
        self._grams = CellGrams(self.cells, self.shape, self.room)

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
            flat = flat * size + index
        return _chain.to_dense(cores).flatten().index_select(0, flat)
    return _chain.entries_at(cores, list(cells), room // 2)


def listed_bytes(count: int, order: int) -> int:
    """The memory of so many listed cells: their indices, sorted for each mode, and their values."""
    return count * (_BYTES_PER_INDEX * order + _BYTES_PER_CELL)
