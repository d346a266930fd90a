"""The missing cells that are wanted, and the kinds of gap that they lie in.

A cell among observed neighbours is easier to predict than one in an empty fibre or slice, and other
methods do best there. So each kind of gap is validated and blended by itself.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _random
from torchtr.completion.neighbours.fibres import Fibres
from torchtr.sources.storages.masked import ObservedCells

_SAMPLE = 20_000  # cells; they tell a share to within half a percent
_SPARSE = 20  # cells for each observed one, from which the missing ones are found by chance
# Empty fibres are a kind of gap if they hold this share of the wanted cells, and so many times
# what chance would give.
_LEAST_SHARE, _BEYOND_CHANCE = 0.01, 2


class Kind(NamedTuple):
    unit: str
    """"cell", "fibre", "slice", or "end" for the slices before or after all the known ones."""
    mode: int = 0


class Wanted:
    """`kinds` lists those that there are, and `kind_of` gives places in that list."""

    def __init__(
        self,
        data: ObservedCells,
        fibres: Sequence[Fibres],
        where: Tensor | None,
        smooth: Collection[int],
        generator: torch.Generator,
    ) -> None:
        """`where` has size 1 in the modes along which it does not vary."""
        self._data, self._fibres, self.where = data, fibres, where
        self.sample, self.count = self._sampled(generator)
        self._slices: dict[Kind, Tensor] = {}
        for mode, counts in enumerate(data.counts):
            before = counts.cumsum(0)
            is_end = ((before == 0) | (before - counts == data.entries)) & (mode in smooth)
            self._slices[Kind("slice", mode)] = (counts == 0) & ~is_end
            self._slices[Kind("end", mode)] = is_end
        self.kinds = [Kind("cell"), *(kind for kind, it in self._slices.items() if bool(it.any()))]
        for mode in sorted(range(data.order), key=data.shape.__getitem__, reverse=True):
            if self._has_empty_fibres(mode):
                self.kinds.append(Kind("fibre", mode))
        counts = torch.bincount(self.kind_of(self.sample), minlength=len(self.kinds))
        self.shares: list[float] = (counts / max(1, self.sample.shape[1])).tolist()

    def allows(self, cells: Tensor) -> Tensor:
        if self.where is None:
            return torch.ones_like(cells[0], dtype=torch.bool)
        return self.where.expand(self._data.shape)[tuple(cells)]

    def is_observed(self, cells: Tensor) -> Tensor:
        return self._fibres[-1].has(cells)

    def kind_of(self, cells: Tensor) -> Tensor:
        found = torch.zeros_like(cells[0])
        for place, kind in list(enumerate(self.kinds))[:0:-1]:
            if kind.unit == "fibre":
                found.masked_fill_(self._fibres[kind.mode].means(cells).isnan(), place)
            else:
                found.masked_fill_(self._slices[kind][cells[kind.mode]], place)
        return found

    def extents(self, place: int) -> list[int]:
        """The length along each mode of a typical gap of one kind, beyond what chance gives.

        If gaps of length ℓ take a share m of the cells, then a share m/ℓ of the observed cells is
        followed by a missing one, and a share (1 − m)/ℓ of the missing ones by an observed one.
        """
        data, count = self._data, self.shares[place] * self.count
        is_rare, missing = count < data.entries, count / (count + data.entries)
        step = max(1, data.entries // _SAMPLE) | 1
        own = self.sample[:, self.kind_of(self.sample) == place]
        extents = []
        for mode, size in enumerate(data.shape):
            cells = own if is_rare else data.cells[:, ::step]
            cells = torch.cat([_moved(cells, mode, by, size) for by in (-1, 1)], 1)
            is_seen = self.is_observed(cells)
            is_alike = ~is_seen & self.allows(cells) & (self.kind_of(cells) == place)
            pairs, changes = (
                int((is_seen | is_alike).sum()),
                int((is_seen if is_rare else is_alike).sum()),
            )
            length = max(missing, 1 - missing) * pairs / changes if changes else size
            extents.append(min(size, max(1, round(length))) if pairs else 1)
        return extents

    def _has_empty_fibres(self, mode: int) -> bool:
        rest = self.sample[:, self.kind_of(self.sample) == 0]
        if not rest.shape[1] or self._data.shape[mode] == 1:
            return False
        count = self.count * rest.shape[1] / self.sample.shape[1]
        chance = (count / (count + self._data.entries)) ** (self._data.shape[mode] - 1)
        empty = int(self._fibres[mode].means(rest).isnan().sum())
        return empty > max(
            _LEAST_SHARE * self.sample.shape[1], _BEYOND_CHANCE * chance * rest.shape[1]
        )

    def _sampled(self, generator: torch.Generator) -> tuple[Tensor, float]:
        """Some of the wanted cells, drawn with replacement; and how many there are."""
        data, total = self._data, math.prod(self._data.shape)
        where = data.cells.new_ones((1,) * data.order).bool() if self.where is None else self.where
        if total <= _SPARSE * data.entries:
            where = where.expand(data.shape).clone()
            where[tuple(data.cells)] = where.new_zeros(())
        places = where.flatten().nonzero()[:, 0]
        if not len(places):
            return data.cells[:, :0], 0.0
        picked = unravelled(places[_random.integers(len(places), _SAMPLE, generator)], where.shape)
        for mode, size in enumerate(data.shape):
            if where.shape[mode] < size:
                picked[mode] = _random.integers(size, _SAMPLE, generator)
        picked = picked[:, ~self.is_observed(picked)]
        return picked, len(places) * total / where.numel() * picked.shape[1] / _SAMPLE


def unravelled(places: Tensor, shape: Sequence[int]) -> Tensor:
    """The N × count indices of places in row-major order."""
    return torch.stack([places // math.prod(shape[n + 1 :]) % size for n, size in enumerate(shape)])


def _moved(cells: Tensor, mode: int, by: int, size: int) -> Tensor:
    cells = cells.clone()
    cells[mode] += by
    return cells[:, (cells[mode] >= 0) & (cells[mode] < size)]
