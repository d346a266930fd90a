"""What the observed cells along a mode tell, without any ring.

`Fibres` sorts the observed cells along one mode, so that any cell's neighbours can be looked up.
From that come the `Baselines`, which are the simple ways to fill a gap, and a mode's `smoothness`.

Smoothness is read from the variogram γ(h), the mean squared difference of observed cells that are
h apart in a fibre. It is flat if the order of the slices means nothing, low at h = 1 if they are
smooth, and dips at each multiple of a period.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from types import MethodType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._linalg import widen
from torchtr.completion.values import Values
from torchtr.sources.masked import ObservedCells


class Neighbour(NamedTuple):
    """For each of some cells, the nearest observed one on one side of it in its fibre."""

    values: Tensor
    """NaN if there is none."""
    distances: Tensor
    """Infinite if there is none."""


class Fibres:
    """The observed cells in order along one mode. Cells are given as N × count indices.

    With a `period`, a fibre has only the cells of one phase, and distances count periods.
    """

    def __init__(self, data: ObservedCells, mode: int, period: int = 1) -> None:
        self._shape, self._mode, self._period = data.shape, mode, period
        self.length = -(-data.shape[mode] // period)
        starts, places = self._located(data.cells)
        self._keys, order = (starts + places).sort()
        self._values = data.values[order]

    def has(self, cells: Tensor) -> Tensor:
        """Which of N × count cells are observed."""
        keys = torch.add(*self._located(cells))
        return (
            self._keys[torch.searchsorted(self._keys, keys).clamp(max=len(self._keys) - 1)] == keys
        )

    def at(self, cells: Tensor) -> Tensor:
        """Their values; NaN if they are missing, or beyond an end of the mode."""
        starts, places = self._located(cells)
        found = torch.searchsorted(self._keys, starts + places).clamp(max=len(self._keys) - 1)
        is_there = (self._keys[found] == starts + places) & (places >= 0) & (places < self.length)
        return self._values[found].where(is_there, torch.nan)

    def sides(self, cells: Tensor) -> tuple[Neighbour, Neighbour]:
        """The observed cell before each, and the one at or after it."""
        starts, places = self._located(cells)
        found, sides = torch.searchsorted(self._keys, starts + places), []
        for index in (found - 1, found):
            inside = index.clamp(0, len(self._keys) - 1)
            theirs = self._keys[inside] - starts
            is_there = (index == inside) & (theirs >= 0) & (theirs < self.length)
            distances = (theirs - places).abs().float().where(is_there, torch.inf)
            sides.append(Neighbour(self._values[inside].where(is_there, torch.nan), distances))
        return sides[0], sides[1]

    def line(self, cells: Tensor) -> Tensor:
        """Linear interpolation, and past a fibre's ends its nearest value."""
        before, after = self.sides(cells)
        share = (before.distances / (before.distances + after.distances)).to(before.values.dtype)
        between = before.values + share * (after.values - before.values)
        nearest = before.values.where(after.distances.isinf(), after.values)
        return nearest.where(between.isnan(), between)

    def means(self, cells: Tensor) -> Tensor:
        """The mean of each cell's fibre; NaN if that is empty."""
        starts, means = self._means
        own = self._located(cells)[0]
        index = torch.searchsorted(starts, own).clamp(max=len(starts) - 1)
        return means[index].where(starts[index] == own, torch.nan)

    def rows(self, most: int) -> tuple[Tensor, Tensor]:
        """At most so many fibres, evenly spread, with zeros in the gaps; and ones where seen."""
        numbers = self._numbered()[1]
        count = int(numbers[-1]) + 1
        step = -(-count // most) | 1  # an even step would tend to keep to some slices
        is_kept = numbers % step == 0
        places = numbers[is_kept] // step, self._keys[is_kept] % self.length
        rows = self._values.new_zeros(-(-count // step), self.length)
        seen = torch.zeros_like(rows.real)
        rows[places], seen[places] = self._values[is_kept], seen.new_ones(())
        return rows, seen

    @functools.cached_property
    def _means(self) -> tuple[Tensor, Tensor]:
        starts, numbers, counts = self._numbered()
        values = widen(self._values)
        sums = values.new_zeros(len(starts)).index_add_(0, numbers, values)
        return starts, (sums / counts).to(self._values.dtype)

    def _numbered(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each fibre that has cells, its first key; each cell's fibre; and their counts."""
        starts = self._keys - self._keys % self.length
        return starts.unique_consecutive(return_inverse=True, return_counts=True)

    def _located(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """The two parts of each cell's key: that of its fibre's start, and its place in it."""
        fibres, index = fibre_numbers(cells, self._shape, self._mode), cells[self._mode]
        if self._period > 1:
            fibres, index = fibres * self._period + index % self._period, index // self._period
        # Of a tensor with more cells than 64 bits can count, the numbers wrap round.
        return fibres % (2**62 // self.length) * self.length, index


def fibre_numbers(cells: Tensor, shape: Sequence[int], mode: int) -> Tensor:
    """For each cell, which fibre along the mode it is in."""
    numbers = torch.zeros_like(cells[0])
    for other in _chain.others(range(len(shape)), mode):
        numbers = numbers * shape[other] + cells[other]
    return numbers


_CELLS = 2**18  # of fibres that are looked at
_FEWEST_PAIRS = 20  # behind a value of γ
_SHORTEST = 4  # mode whose order can be told from chance
_ALIKE = 0.85  # γ(1) over the mean of γ, below which a mode is smooth
_DIP = 0.9  # γ at each of a period's first multiples, over its mean in the period around that
_MULTIPLES = 3
_MEDIAN_BEND = 1.65  # of the size of white noise's second differences, over its deviation
_CLEAR = 3  # such deviations are no chance; half as many are none at several multiples
_CYCLES = 3  # of a period that the mode must have
_TIE = 1.05  # a multiple of a period, such as a week of days, is taken if it is this much better


class Smoothness(NamedTuple):
    """What the variogram says of one mode."""

    roughness: float = 1.0
    """γ at the shortest lag, over its mean."""
    period: int | None = None
    is_smooth: bool = False


def smoothness(fibres: Fibres) -> Smoothness:
    if not _SHORTEST <= fibres.length <= _CELLS * 16:
        return Smoothness()
    sums, pairs = _variogram(*fibres.rows(max(1, _CELLS // fibres.length)))
    lags = (pairs >= _FEWEST_PAIRS).nonzero()[1:, 0]
    if len(lags) < 2 or not (mean := float(sums[lags].sum() / pairs[lags].sum())) > 0:
        return Smoothness()
    gamma = (sums[lags] / pairs[lags] / mean).clamp(min=torch.finfo(torch.float32).eps)
    # Few slices make γ jagged by chance. Its second differences tell how much.
    noise = float(gamma.diff(n=2).abs().median()) / _MEDIAN_BEND if len(gamma) > 2 else 0.0
    first, period = float(gamma[0]), _period(lags, gamma, fibres.length, noise)
    return Smoothness(first, period, period is not None or first < min(_ALIKE, 1 - _CLEAR * noise))


def _variogram(rows: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """For each lag from 0, the sum of squared differences and the number of pairs; on the host."""
    rows, seen, length = widen(rows), widen(seen), rows.shape[1]
    rows = rows - seen * rows.sum(1, keepdim=True) / seen.sum(1, keepdim=True)
    values, squares, ones = (
        torch.fft.fft(part, 2 * length) for part in (rows, rows.abs().square(), seen)
    )
    spectra = 2 * ((squares * ones.conj()).real - values.abs().square()), ones.abs().square()
    sums, pairs = (torch.fft.ifft(each.sum(0)).real[:length].cpu() for each in spectra)
    return sums, pairs.round()


def _period(lags: Tensor, gamma: Tensor, length: int, noise: float) -> int | None:
    """The shortest of the lags at whose multiples γ dips deepest, if it dips at any."""
    every = torch.full((length,), torch.nan, dtype=gamma.dtype).index_copy_(0, lags, gamma)
    sums, counts = every.nan_to_num().cumsum(0), every.isfinite().cumsum(0)
    multiples = torch.arange(1, _MULTIPLES + 1)[:, None] * lags
    low, high = ((multiples + way * (lags // 2)).clamp(max=length - 1) for way in (-1, 1))
    around = (sums[high] - sums[low - 1]) / (counts[high] - counts[low - 1])
    dips, is_beyond = every[multiples.clamp(max=length - 1)], multiples >= length
    is_deep = (dips < (_DIP * around).minimum(around - _CLEAR * noise / 2)) | is_beyond
    # Where γ rises, as with the weather, its own minima come before the period. These do not.
    depths = (dips / around).where(~is_beyond, torch.nan).nanmean(0)
    is_least = (depths[1:-1] <= depths[:-2]) & (depths[1:-1] <= depths[2:])
    is_possible = is_deep.all(0) & (gamma < 1) & (_CYCLES * lags <= length)
    periods = lags[1:-1][is_least & is_possible[1:-1]]
    if not len(periods):
        return None
    # A lag that fits into the mode only a few times may be low by chance, as six days often are.
    scores = every[periods] * (1 + periods / length)
    return int(periods[scores <= _TIE * scores.min()][0])


Guess = Callable[[Tensor], Tensor]
"""The values at N × count indices of missing cells; NaN where it has nothing to go by."""


class Baselines:
    """The simple ways to fill a gap, which a user would try first. `guesses` has each by name."""

    def __init__(
        self,
        data: ObservedCells,
        fibres: Sequence[Fibres],
        smooth: Mapping[int, Smoothness],
        values: Values,
        names: Sequence[Any],
    ) -> None:
        self._smooth, self._values = [fibres[mode] for mode in smooth], values
        # Pickles name these methods, so the methods must keep their names.
        self.guesses: dict[str, Guess] = {}
        for mode, found in smooth.items():
            self.guesses[f"line along {names[mode]}"] = fibres[mode].line
            if found.period:
                phases = Fibres(data, mode, found.period)
                self.guesses[f"period before along {names[mode]}"] = phases.line
                self.guesses[f"mean period along {names[mode]}"] = phases.means
        if smooth:
            self.guesses["nearest cell"] = self._nearest
        for mode in range(data.order):
            if mode != values.mode and data.shape[mode] > 1:
                self.guesses[f"mean over {names[mode]}"] = fibres[mode].means
        self.guesses["overall mean"] = self._overall

    def settings(self) -> tuple[list[int], list[tuple[str, str, int, int]]]:
        """The smooth modes; and each baseline's name, method, mode and period."""
        guesses = []
        for name, guess in self.guesses.items():
            assert isinstance(guess, MethodType)
            fibres = guess.__self__
            along = (fibres._mode, fibres._period) if isinstance(fibres, Fibres) else (0, 1)
            guesses.append((name, guess.__name__.lstrip("_"), *along))
        return [fibres._mode for fibres in self._smooth], guesses

    @classmethod
    def restored(
        cls,
        fibres: Callable[[int, int], Fibres],
        values: Values,
        smooth: Sequence[int],
        guesses: Sequence[tuple[str, str, int, int]],
    ) -> Baselines:
        """From their `settings`, and a function that gives the fibres of a mode and a period."""
        baselines = cls.__new__(cls)
        baselines._smooth, baselines.guesses = [fibres(mode, 1) for mode in smooth], {}
        baselines._values = values
        rest = {"overall": baselines._overall} | ({"nearest": baselines._nearest} if smooth else {})
        for name, method, mode, period in guesses:
            own = fibres(mode, period)
            baselines.guesses[name] = {"line": own.line, "means": own.means, **rest}[method]
        return baselines

    def clues(self, cells: Tensor) -> list[Tensor]:
        """Signs of a hard gap: how far the nearest cell is, and how much its sides differ."""
        distances, jumps = [], []
        for fibres in self._smooth:
            before, after = fibres.sides(cells)
            distances.append(before.distances.minimum(after.distances))
            jumps.append((before.values - after.values).abs().nan_to_num())
        if not distances:
            return []
        nearest = functools.reduce(torch.minimum, distances).nan_to_num(posinf=0)
        nearest = nearest.to(jumps[0].dtype)
        return [nearest.sqrt(), nearest, *jumps]

    def _overall(self, cells: Tensor) -> Tensor:
        return self._values.standard_means[self._values.variables(cells)]

    def _nearest(self, cells: Tensor) -> Tensor:
        sides = [side for fibres in self._smooth for side in fibres.sides(cells)]
        values, distances = (torch.stack(parts, 1) for parts in zip(*sides, strict=True))
        return values.gather(1, distances.argmin(1, keepdim=True))[:, 0]
