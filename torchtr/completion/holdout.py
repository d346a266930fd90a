"""Validation: holding observed cells back in the pattern of the gaps, and scoring guesses there.

A cell among observed neighbours is easier to predict than one in an empty fibre or slice, and other
methods do best there. So `WantedCells` sorts the missing cells by their kind of gap, and measures
the typical extents of each kind. `held_back` then hides boxes of those extents. For a gap at the
end of a mode, it hides as many of the last known slices. `Scores` weights the misses on the hidden
cells by the share of the wanted cells that each stands for.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr import _random
from torchtr._linalg import widen
from torchtr.completion.fibres import Fibres
from torchtr.completion.values import Values
from torchtr.sources.masked import ObservedCells

_SAMPLE = 20_000  # cells; they tell a share to within half a percent
_SPARSE = 20  # cells for each observed one, from which the missing ones are found by chance
# Empty fibres are a kind of gap if they hold this share of the wanted cells, and so many times
# what chance would give.
_LEAST_SHARE, _BEYOND_CHANCE = 0.01, 2


class GapKind(NamedTuple):
    unit: str
    """"cell", "fibre", "slice", or "end" for the slices before or after all the known ones."""
    mode: int = 0


class WantedCells:
    """The missing cells that are to be filled, known by a `sample` and an estimated `count`.

    `kinds` lists the kinds of gap that there are, with scattered cells first. `shares` has each
    one's share of the wanted cells, and `kind_of` gives places in those lists.
    """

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
        self._slices: dict[GapKind, Tensor] = {}
        for mode, counts in enumerate(data.counts):
            before = counts.cumsum(0)
            is_end = ((before == 0) | (before - counts == data.entries)) & (mode in smooth)
            self._slices[GapKind("slice", mode)] = (counts == 0) & ~is_end
            self._slices[GapKind("end", mode)] = is_end
        self.kinds = [GapKind("cell")]
        self.kinds += [kind for kind, is_empty in self._slices.items() if bool(is_empty.any())]
        for mode in sorted(range(data.order), key=data.shape.__getitem__, reverse=True):
            if self._has_empty_fibres(mode):
                self.kinds.append(GapKind("fibre", mode))
        counts = torch.bincount(self.kind_of(self.sample), minlength=len(self.kinds))
        self.shares: list[float] = (counts / max(1, self.sample.shape[1])).tolist()

    def allows(self, cells: Tensor) -> Tensor:
        """Which cells `where` lets be filled."""
        if self.where is None:
            return torch.ones_like(cells[0], dtype=torch.bool)
        return self.where.expand(self._data.shape)[tuple(cells)]

    def is_observed(self, cells: Tensor) -> Tensor:
        return self._fibres[-1].has(cells)

    def kind_of(self, cells: Tensor) -> Tensor:
        found = torch.zeros_like(cells[0])
        # A cell in gaps of several kinds gets the earliest, so that one is written last.
        for place in reversed(range(1, len(self.kinds))):
            kind = self.kinds[place]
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
            pairs = int((is_seen | is_alike).sum())
            changes = int((is_seen if is_rare else is_alike).sum())
            length = max(missing, 1 - missing) * pairs / changes if changes else size
            extents.append(min(size, max(1, round(length))) if pairs else 1)
        return extents

    def _has_empty_fibres(self, mode: int) -> bool:
        """Whether more of the wanted cells lie in empty fibres than chance would put there."""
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
    """The cells shifted along a mode, less those that leave the tensor."""
    cells = cells.clone()
    cells[mode] += by
    return cells[:, (cells[mode] >= 0) & (cells[mode] < size)]


_SHARE = 0.125  # of the observed cells, at most
_ENOUGH_CELLS, _ENOUGH_BOXES = 50_000, 400  # together, to know an error to a few percent
_LEAST_PART = 0.15  # of those, for any kind: a rare gap may hold most of the error
_FEWEST_BOXES = 16  # to choose from; with fewer, the boxes are halved
_FEWEST_CHOSEN = 4
_LONGEST_END = 0.25  # of the known slices
_LEAST_LEFT = 0.6  # of the cells, for training; a kind that would leave fewer is not validated


class HeldBack(NamedTuple):
    """The cells that are scored."""

    places: Tensor
    """Among the observed cells."""
    cells: Tensor
    truth: Tensor
    kinds: Tensor
    boxes: Tensor
    """The number of each one's box, among those of its kind."""
    weights: Tensor
    """The share of the wanted cells that each stands for."""


def held_back(
    data: ObservedCells, wanted: WantedCells, generator: torch.Generator
) -> tuple[Tensor, HeldBack]:
    """Which cells are left for training: at least one, and never all. And those to score."""
    kinds, boxes = torch.full_like(data.cells[0], -1), torch.zeros_like(data.cells[0])
    shares = wanted.shares if any(wanted.shares) else [1.0]
    roots = sum(map(math.sqrt, shares))
    # Scattered cells are always held back, to choose the ring by; and last, as they take least.
    commonest_first = sorted(range(1, len(shares)), key=shares.__getitem__, reverse=True)
    for place in [*commonest_first, 0]:
        kind, free = wanted.kinds[place], (kinds < 0).nonzero()[:, 0]
        if place and not shares[place]:
            continue
        if kind.unit == "end":
            is_held, numbers = _ends(data, kind.mode)[free], free
        else:
            if kind.unit == "slice":
                # The first and the last known slice have one neighbour, and are unlike the gaps.
                index = data.cells[kind.mode]
                free = free[((index > index.min()) & (index < index.max()))[free]]
                if not len(free):
                    continue
            part = max(_LEAST_PART, math.sqrt(shares[place]) / roots)
            extents = wanted.extents(place) if shares[place] and wanted.count else [1] * data.order
            is_held, numbers = _boxes(
                data.cells[:, free], data.shape, kind, extents, part, generator
            )
        if not place or int((kinds < 0).sum() - is_held.sum()) >= _LEAST_LEFT * data.entries:
            kinds[free[is_held]], boxes[free[is_held]] = kinds.new_full((), place), numbers[is_held]
    scored, weights = [], []
    for place, share in enumerate(shares):
        own = (kinds == place).nonzero()[:, 0]
        scored.append(own[_shuffled(len(own), generator)[:_ENOUGH_CELLS]])
        weights.append(torch.full_like(scored[-1], share, dtype=torch.float32) / len(scored[-1]))
    places = torch.cat(scored)
    held = HeldBack(
        places=places,
        cells=data.cells[:, places],
        truth=data.values[places],
        kinds=kinds[places],
        boxes=boxes[places],
        weights=torch.cat(weights),
    )
    return kinds < 0, held


def _boxes(
    cells: Tensor,
    shape: Sequence[int],
    kind: GapKind,
    extents: list[int],
    part: float,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """Which cells are in the chosen boxes, and the number of each cell's box."""
    whole = []  # the modes that each box spans
    if kind.unit == "fibre":
        whole = [kind.mode]
    elif kind.unit == "slice":
        whole = [mode for mode in range(len(shape)) if mode != kind.mode]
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
    """Which cells are in the first and last known slices, as many as are missing at that end."""
    index, size = data.cells[mode], data.shape[mode]
    first, last = (int(end) for end in index.aminmax())
    most = math.ceil(_LONGEST_END * (last - first))
    return (index < first + min(first, most)) | (index > last - min(size - 1 - last, most))


def lacks_only_an_end(data: ObservedCells, mode: int) -> bool:
    """Whether the empty slices are the last, and are few enough to be mimicked."""
    is_known = data.counts[mode] > 0
    known = int(is_known.sum())
    return 0 < len(is_known) - known <= _LONGEST_END * known and bool(is_known[:known].all())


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


class VariableScore(NamedTuple):
    """The RMSE of one variable, beside that of its best baseline."""

    variable: str
    error: float
    baseline: str
    baseline_error: float


class Scores(NamedTuple):
    """The errors of the blend and of the baselines, with an entry for each held-back cell."""

    cells: np.ndarray
    weights: np.ndarray
    squares: np.ndarray
    """Of the true values."""
    misses: np.ndarray
    """Squared."""
    baselines: Mapping[str, np.ndarray]
    """The squared misses of each."""
    unvalidated: float
    """What the kinds of gap that could not be held back add to the mean squared error."""
    scale: float

    @classmethod
    def of(
        cls,
        data: ObservedCells,
        values: Values,
        held: HeldBack,
        misses: Tensor,
        baselines: Mapping[str, Tensor],
    ) -> Scores:
        """From the misses of the blend and of the baselines, which are in the units of `data`."""
        weights = on_host(held.weights)
        return cls(
            cells=on_host(held.cells),
            weights=weights,
            squares=abs(on_host(data.values[held.places])) ** 2,
            misses=abs(on_host(misses)) ** 2,
            baselines={name: abs(on_host(each)) ** 2 for name, each in baselines.items()},
            unvalidated=round(1 - weights.sum(), 5) * (on_host(values.deviations) ** 2).mean(),
            scale=data.scale,
        )

    def relative(self, misses: np.ndarray) -> float:
        """The relative error to expect on the wanted cells, from some squared misses."""
        total = self.weights.sum() or 1
        weights = self.weights if self.weights.any() else np.ones_like(self.weights) / len(misses)
        energy = weights @ self.squares / total
        return math.sqrt((weights @ misses + self.unvalidated) / (energy or 1))

    def by_slice(self, misses: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
        """The RMSE of each slice; NaN if none of its cells was held back."""
        weights = self.weights + np.finfo(float).eps
        sums, totals = (np.bincount(index, each, size) for each in (weights * misses, weights))
        return self.scale * np.sqrt(sums / np.where(totals > 0, totals, np.nan))

    def by_variable(self, mode: int | None, names: Sequence[str]) -> Iterator[VariableScore]:
        """One for each slice of the mode of variables, if it has held-back cells."""
        if not self.baselines:
            return
        index = np.zeros_like(self.cells[0]) if mode is None else self.cells[mode]
        size = len(names)
        ours = self.by_slice(self.misses, index, size)
        theirs = {name: self.by_slice(each, index, size) for name, each in self.baselines.items()}
        for place in np.flatnonzero(~np.isnan(ours)).tolist():
            error, best = min((errors[place], name) for name, errors in theirs.items())
            yield VariableScore(names[place], float(ours[place]), best, float(error))


def on_host(tensor: Tensor) -> np.ndarray:
    """As an array, in double precision unless it holds whole numbers."""
    tensor = tensor.cpu()
    is_whole = not (tensor.is_floating_point() or tensor.is_complex())
    return (tensor if is_whole else widen(tensor)).numpy(force=True)
