"""Predicting the error of a layout from the spectra of the unfoldings, and choosing one by that.

Two things limit a ring. Each cut loses its spectrum's tail beyond the product of its two ranks.
And the ring has only so many parameters in the directions that matter: if each mode needs Jₙ
directions to lose no more than t, those are Σ Jₙ·Rₙ·Rₙ₊₁, and they do about as well as a Tucker
core of half as many entries. That fixes t. A train has no such second limit.

The prediction ranks layouts well, but its scale is only roughly right. A search calibrates that.
"""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchtr import _chain
from torchtr.fitting import spectra
from torchtr.fitting.factoring import pays
from torchtr.sources.contraction import Arc

# Chosen on a few hundred fits of the corpus, on which they mostly pick ranks within 1% of the best.
_CORE_SHARE, _CORE_WEIGHT = 0.5, 2.0
_LEVELS = [10 ** (-step / 8) for step in range(8 * 30)]  # the tails t that are tabulated
_STEPS = (2.0, 1.4, 1.15, 1.06)  # factors by which the pattern search changes one proportion
_SLACK = 1.3  # entries of a factored ring's core for each parameter; 1 to 1.7 do almost as well
_HASTE = 0.02  # an exponent: halving the solves' work is worth 1.4% more error
_QUICK_SOLVES = 10**9  # multiply-adds that nobody waits for
_SHARE_STEP = 0.95  # between the least shares that are tried for a Tucker core
_LEAST_REST = 0.06  # a fitted ring understates a mode's weak directions; about this on the corpus
_BISECTIONS = 14  # of a logarithm, which leave it known to about 0.1%


class Dimensions(NamedTuple):
    """The layout of a ring, plain or factored."""

    shape: tuple[int, ...]
    ranks: tuple[int, ...]
    sizes: tuple[int, ...]
    """The columns of each mode's factor; the mode's length where it has none."""

    @classmethod
    def of(
        cls, shape: Sequence[int], ranks: Sequence[int], sizes: Sequence[int] = ()
    ) -> Dimensions:
        """A layout with only those factors that save parameters."""
        modes = zip(shape, sizes or shape, _chain.unknowns(ranks), strict=True)
        kept = (size if pays(length, size, count) else length for length, size, count in modes)
        return cls(tuple(shape), tuple(ranks), tuple(kept))

    @property
    def parameters(self) -> int:
        pairs = zip(self.shape, self.sizes, strict=True)
        factors = sum(length * size for length, size in pairs if size < length)
        return factors + _chain.count_parameters(self.sizes, self.ranks)


@dataclass(frozen=True)
class SearchGoal:
    """The least error within `size`; or, if `error` is given, the least size that reaches it."""

    size: int
    error: float | None
    floor: float
    """An error that is as good as zero."""

    def is_met(self, error: float) -> bool:
        return error <= max(self.error or 0, self.floor)

    def score(self, size: int, error: float) -> tuple[float, ...]:
        """Lower is better."""
        excess = 0 if self.error else max(0, size - self.size)
        return excess, 0 if self.is_met(error) else error, size, error

    def ceiling(self, size: int, error: float) -> float:
        """The most parameters that could do better than this."""
        return size - 1 if self.is_met(error) else math.inf


class Tails:
    """For each cut whose spectrum is known, the share of the energy beyond so many directions."""

    def __init__(self, shape: tuple[int, ...], shares: dict[Arc, list[float]], rest: float) -> None:
        """A spectrum that ends early goes on as 1/k. If it is a fitted ring's, it lacks nothing;
        by that law the data has as much beyond it as is in its second half, up to `rest`."""
        self.shape = shape
        self.is_complete = len(shares) == len(spectra.cuts(len(shape)))
        self._tails: dict[Arc, list[float]] = {}
        self._full = {cut: spectra.full_rank(shape, cut) for cut in shares}
        for cut, values in shares.items():
            unseen = min(rest, max(_LEAST_REST * rest, math.fsum(values[len(values) // 2 :])))
            beyond = max(unseen, 1 - math.fsum(values)) if len(values) < self._full[cut] else 0.0
            self._tails[cut] = list(itertools.accumulate(values[::-1], initial=beyond))[::-1]
        self.cuts = list(shares)
        self.modes = [spectra.mode_cut(mode, len(shape)) for mode in range(len(shape))]
        self.needs = [[self._need(cut, level) for cut in self.modes] for level in _LEVELS]
        """At each of `_LEVELS`, the directions that each mode needs."""

    def beyond(self, cut: Arc, rank: int) -> float:
        tails = self._tails[cut]
        if rank >= self._full[cut]:
            return 0.0
        return tails[rank] if rank < len(tails) else tails[-1] * (len(tails) - 1) / rank

    def tucker_sizes(self, entries: float) -> list[int]:
        """The sizes of a Tucker core of so many entries that keeps the strongest directions."""

        def kept(cut: Arc, least: float) -> int:
            def is_weak(rank: int) -> bool:
                return self.beyond(cut, rank) - self.beyond(cut, rank + 1) < least

            return max(1, bisect.bisect_left(range(self._full[cut]), True, key=is_weak))

        def sizes(step: int) -> list[int]:
            return [kept(cut, _SHARE_STEP**step) for cut in self.modes]

        steps = range(round(math.log(_LEVELS[-1], _SHARE_STEP)))
        return sizes(bisect.bisect_left(steps, entries, key=lambda step: math.prod(sizes(step))))

    def _need(self, cut: Arc, level: float) -> float:
        ranks = range(1, min(self._full[cut], 2**62) + 1)
        rank = 1 + bisect.bisect_left(ranks, -level, key=lambda k: -self.beyond(cut, k))
        above, below = self.beyond(cut, rank - 1), self.beyond(cut, rank)
        is_between = rank > 1 and 0 < below < above
        return rank - (math.log(level / below) / math.log(above / below) if is_between else 0)


@dataclass(frozen=True)
class Family:
    """The layouts of rings or, if bond `opening` is held at 1, of trains.

    A layout is named by *proportions*: a number for each rank and, in a factored train, for each
    mode size. A factored ring's sizes follow from its size. Its proportions are not searched, since
    the prediction is poor for it.
    """

    tails: Tails
    is_factored: bool = False
    opening: int | None = None

    def predict(self, layout: Dimensions) -> float:
        tails, ranks, order = self.tails, layout.ranks, len(layout.ranks)
        limits = {cut: ranks[cut.start] * ranks[cut.start + cut.length] for cut in tails.cuts}
        if self.opening is not None:  # TT-SVD's bound
            limits = {
                c: k for c, k in limits.items() if self.opening in (c.start, c.start + c.length)
            }
        for cut, size, length in zip(tails.modes, layout.sizes, layout.shape, strict=True):
            limits[cut] = min(size if size < length else length, limits.get(cut, length))
        lost = sum(tails.beyond(cut, rank) for cut, rank in limits.items())
        is_ring = self.opening is None and order > 2
        return math.sqrt(lost + (_CORE_WEIGHT * self._core_tail(layout) if is_ring else 0))

    def within(
        self,
        size: float,
        proportions: Sequence[float] = (),
        judge: Callable[[Dimensions], float] | None = None,
    ) -> tuple[Dimensions, list[float]]:
        """The most promising layout within a size, by a pattern search, and its proportions."""
        steps = _STEPS[-2:] if proportions else _STEPS
        best = list(proportions or self.even(size))
        layout = self.scaled(best, size)
        judge = judge or self._merit
        least = judge(layout)
        # Unequal ranks could starve a cut whose spectrum is not known.
        is_searched = self.tails.is_complete and not (self.is_factored and self.opening is None)
        moves = [
            (i, sign) for i, part in enumerate(best) if part and is_searched for sign in (1, -1)
        ]
        for step in steps:
            has_moved = True
            while has_moved:
                has_moved = False
                for index, sign in moves:
                    trial = [*best[:index], best[index] * step**sign, *best[index + 1 :]]
                    other = self.scaled(trial, size)
                    if (error := judge(other)) < least:
                        best, layout, least, has_moved = trial, other, error, True
        return layout, best

    def reaching(
        self, error: float, most: float, proportions: Sequence[float] = ()
    ) -> tuple[Dimensions, list[float]]:
        """About the least layout predicted to reach an error, or else the best within `most`."""
        size = self._least_size(error, most, proportions or self.even(math.sqrt(most)))
        if not proportions:  # the best proportions depend on the size, and the size on them
            size = self._least_size(error, most, self.within(size)[1])
        proportions = self.within(size, proportions)[1]
        return self.scaled(proportions, self._least_size(error, most, proportions)), proportions

    def scaled(self, proportions: Sequence[float], size: float) -> Dimensions:
        """The largest layout of about these proportions within a size."""
        shape = self.tails.shape
        order, has_core = len(shape), self.is_factored and self.opening is None
        fixed = self.tails.tucker_sizes(_SLACK * size) if has_core else []
        caps = [*[math.inf] * order, *shape]

        def at(scale: float) -> list[int]:
            pairs = zip(proportions, caps, strict=False)
            return [int(max(1, min(part * scale, cap))) for part, cap in pairs] + fixed

        low, high = 1 / max(proportions), size / max(proportions[:order])
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if self._parameters(at(middle)) <= size else (low, middle)
        numbers = at(low)
        behind = [((numbers[n] + 1) / part, n) for n, part in enumerate(proportions) if part]
        for _, index in sorted(behind):
            numbers[index] += 1
            if numbers[index] > caps[index] or self._parameters(numbers) > size:
                numbers[index] -= 1
        ranks, sizes = numbers[:order], numbers[order:]
        return Dimensions.of(shape, useful_ranks(sizes or shape, ranks), sizes)

    def proportions_of(self, layout: Dimensions) -> list[float]:
        return self._proportions(layout.ranks, layout.sizes)

    def _proportions(self, ranks: Sequence[float], sizes: Sequence[float]) -> list[float]:
        parts = [0 if bond == self.opening else rank for bond, rank in enumerate(ranks)]
        return [*parts, *(sizes if self.is_factored and self.opening is not None else ())]

    def even(self, size: float) -> list[float]:
        """Equal ranks, and the mode sizes of a Tucker core of this size."""
        shape, sizes = self.tails.shape, self.tails.tucker_sizes(size)
        rank = math.sqrt(size / sum(sizes if self.is_factored else shape))
        return self._proportions([rank] * len(shape), sizes)

    def _parameters(self, numbers: Sequence[int]) -> int:
        """`Dimensions.parameters`, without making a layout: this is the search's inner loop."""
        shape, total = self.tails.shape, 0
        order = len(shape)
        for mode, length in enumerate(shape):
            count = numbers[mode] * numbers[(mode + 1) % order]
            factored = numbers[order + mode] * (length + count) if self.is_factored else math.inf
            total += int(min(length * count, factored))
        return total

    def _least_size(self, error: float, most: float, proportions: Sequence[float]) -> float:
        low, high = 1.0, most
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low * high)
            is_enough = self.predict(self.scaled(proportions, middle)) <= error
            low, high = (low, middle) if is_enough else (middle, high)
        return high

    def _merit(self, layout: Dimensions) -> float:
        """The prediction, with a slight penalty on ranks that would make a ring's solves slow."""
        work = _QUICK_SOLVES + sum(count**3 for count in _chain.unknowns(layout.ranks))
        return float(self.predict(layout) * (work**_HASTE if self.opening is None else 1))

    def _core_tail(self, layout: Dimensions) -> float:
        """The t at which a Tucker core is as large as the ring's parameters in it allow."""
        counts = _chain.unknowns(layout.ranks)

        def excess(level: int) -> float:
            needs = list(map(min, self.tails.needs[level], layout.sizes))
            useful = sum(need * count for need, count in zip(needs, counts, strict=True))
            return sum(map(math.log, needs)) - math.log(_CORE_SHARE * useful)

        level = bisect.bisect_left(range(len(_LEVELS)), 0.0, key=excess)
        if level in (0, len(_LEVELS)):
            return 1.0 if level == 0 else 0.0
        before, after = excess(level - 1), excess(level)
        return float(_LEVELS[level - 1] * _LEVELS[1] ** (before / (before - after)))


def useful_ranks(sizes: Sequence[int], ranks: Sequence[int]) -> tuple[int, ...]:
    """The ranks, cut to what the cores on both sides of each bond can use."""
    cut, order = list(ranks), len(ranks)
    for bond in [*range(order), *reversed(range(order))]:
        before, after = cut[bond - 1] * sizes[bond - 1], sizes[bond] * cut[(bond + 1) % order]
        cut[bond] = min(cut[bond], before, after)
    return tuple(cut)
