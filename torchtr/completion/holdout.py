"""Holding observed cells back in the pattern of the wanted gaps.

For each kind of gap, what is held back are boxes with its extents. For a gap at the end of a mode,
it is as many of the last known slices.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _random
from torchtr.completion.wanted import Kind, Wanted
from torchtr.sources.storages.masked import ObservedCells

FOLDS = 4
_SHARE = 0.125  # of the observed cells, at most
_ENOUGH_CELLS, _ENOUGH_BOXES = 50_000, 400  # together, to know an error to a few percent
_LEAST_PART = 0.15  # of those, for any kind: a rare gap may hold most of the error
_FEWEST_BOXES = 16  # to choose from; with fewer, the boxes are halved
_FEWEST_CHOSEN = 4
_LONGEST_END = 0.25  # of the known slices
_LEAST_LEFT = 0.6  # of the cells, for training; a kind that would leave fewer is not validated


class Held(NamedTuple):
    """The cells that are scored."""

    places: Tensor
    """Among the observed cells."""
    kinds: Tensor
    folds: Tensor
    """Cells of one box share a fold."""
    weights: Tensor
    """The share of the wanted cells that each stands for."""


def held_back(
    data: ObservedCells, wanted: Wanted, generator: torch.Generator
) -> tuple[Tensor, Held]:
    """Which cells are left for training: at least one, and never all. And those to score."""
    kinds, folds = torch.full_like(data.cells[0], -1), torch.zeros_like(data.cells[0])
    shares = wanted.shares if any(wanted.shares) else [1.0]
    roots = sum(map(math.sqrt, shares))
    # Scattered cells are always held back, to choose the ring by; and last, as they take least.
    for place in [*sorted(range(1, len(shares)), key=shares.__getitem__, reverse=True), 0]:
        kind, free = wanted.kinds[place], (kinds < 0).nonzero()[:, 0]
        if place and not shares[place]:
            continue
        if kind.unit == "end":
            is_held, numbers = _ends(data, kind.mode)[free], free
        else:
            part = max(_LEAST_PART, math.sqrt(shares[place]) / roots)
            extents = wanted.extents(place) if shares[place] and wanted.count else [1] * data.order
            is_held, numbers = _boxes(
                data.cells[:, free], data.shape, kind, extents, part, generator
            )
        if not place or len(free) - int(is_held.sum()) >= _LEAST_LEFT * data.entries:
            kinds[free[is_held]], folds[free[is_held]] = kinds.new_full((), place), numbers[is_held]
    scored, weights = [], []
    for place, share in enumerate(shares):
        own = (kinds == place).nonzero()[:, 0]
        scored.append(own[_shuffled(len(own), generator)[:_ENOUGH_CELLS]])
        weights.append(torch.full_like(scored[-1], share, dtype=torch.float32) / len(scored[-1]))
    places = torch.cat(scored)
    return kinds < 0, Held(places, kinds[places], folds[places] % FOLDS, torch.cat(weights))


def _boxes(
    cells: Tensor,
    shape: Sequence[int],
    kind: Kind,
    extents: list[int],
    part: float,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """Which cells are in the chosen boxes, and the number of each cell's box."""
    whole = [n for n in range(len(shape)) if kind.unit == ("fibre" if n == kind.mode else "slice")]
    extents = [size if n in whole else extents[n] for n, size in enumerate(shape)]
    while True:
        boxes = _numbered(cells // cells.new_tensor(extents)[:, None])
        count = int(boxes.max()) + 1
        longest = max((n for n in range(len(shape)) if n not in whole), key=extents.__getitem__)
        if count >= _FEWEST_BOXES or extents[longest] == 1:
            break
        extents[longest] = math.ceil(extents[longest] / 2)
    enough = max(_ENOUGH_CELLS / cells.shape[1], _ENOUGH_BOXES / count)
    chosen = max(
        1, min(_FEWEST_CHOSEN, round(_SHARE * count)), round(count * part * min(_SHARE, enough))
    )
    numbers = _shuffled(count, generator)[boxes]
    return numbers < chosen, numbers


def _ends(data: ObservedCells, mode: int) -> Tensor:
    index, size = data.cells[mode], data.shape[mode]
    first, last = (int(end) for end in index.aminmax())
    most = math.ceil(_LONGEST_END * (last - first))
    return (index < first + min(first, most)) | (index > last - min(size - 1 - last, most))


def _shuffled(count: int, generator: torch.Generator) -> Tensor:
    return _random.normal((count,), torch.float32, generator).argsort()


def _numbered(columns: Tensor) -> Tensor:
    """For each column, its place among the distinct ones."""
    numbers, span = torch.zeros_like(columns[0]), 1
    for row, top in zip(columns, columns.amax(1).tolist(), strict=True):
        if span * (top + 1) >= 2**63:
            numbers, span = numbers.unique(return_inverse=True)[1], len(numbers)
        numbers, span = numbers * (top + 1) + row, span * (top + 1)
    places: Tensor = numbers.unique(return_inverse=True)[1]
    return places
