"""The fills: a weighted mean of the ring, the field and the baselines, and how far off it may be.

Each variable in each kind of gap is a *group*, and has its own weights. They come from stacking on
the held-back cells, with two exceptions. If a baseline still beats the blend there, the best single
predictor takes its place. And days that are missing at an end get the seasonal forecast, unless the
blend beats that by more than days differ.

A fill's variance is a nonnegative combination of squared *clues*, such as the spread of the draws
and the width of the gap, fitted to the held-back cells. Those cells also give the quantiles of the
miss over its scale, as in conformal prediction.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr._linalg import epsilon
from torchtr.completion.fibres import Baselines, Guess
from torchtr.completion.holdout import HeldBack, on_host
from torchtr.completion.seasons import Record, Seasonal
from torchtr.completion.stacking import shrunk, stacked
from torchtr.completion.values import Values

_FOLDS = 4
_FEWEST_CELLS = 40  # that give a variable weights of its own
_STANDARD_ERRORS = 2.5  # by which a baseline must win for one variable among several
_CLEAR = 2  # standard deviations among days, by which one stretch must show the blend to be better
_ROUNDING = 10  # in ε of a guess


class Predictors(NamedTuple):
    """All but the ring, in standardised units."""

    field: Tensor | None
    baselines: Baselines
    seasons: Sequence[Seasonal] = ()

    def at(self, cells: Tensor, used: Sequence[bool] | None = None) -> Tensor:
        """A column for each, with the field first; or NaN in place of those that are not `used`."""
        guesses: list[Guess] = [*self.baselines.guesses.values()]
        guesses += [each.at for each in self.seasons]
        if (field := self.field) is not None:
            guesses.insert(0, lambda cells: field[tuple(cells)])
        unused = cells.new_full(cells.shape[1:], torch.nan, dtype=torch.float32)
        columns = [
            guess(cells) if used is None or used[place] else unused
            for place, guess in enumerate(guesses)
        ]
        return torch.stack(columns, 1)

    @property
    def baseline_columns(self) -> dict[str, int]:
        """Where `at` has each baseline."""
        first = 0 if self.field is None else 1
        return {name: place for place, name in enumerate(self.baselines.guesses, first)}


class Forecast(NamedTuple):
    """The fills of some cells."""

    mean: Tensor
    scale: Tensor
    """Of each one's miss. `Uncertainty` says which multiple of it holds what share."""
    groups: Tensor
    variables: Tensor


class Blend(NamedTuple):
    """Turns the ring's guesses into fills. `ring` is always its mean and its deviation."""

    values: Values
    predictors: Predictors
    weights: Tensor
    """A row for each group, with the ring first."""
    uncertainties: list[Uncertainty]
    shifts: Tensor
    """As `Values.shifts`."""
    uses_mean: Tensor | None = None
    """For each group, whether the variable's mean stands in where a predictor has no guess.
    Otherwise the ring does."""

    @classmethod
    def fit(
        cls,
        values: Values,
        predictors: Predictors,
        kinds: int,
        held: HeldBack,
        ring: tuple[Tensor, Tensor],
        others: Tensor,
        records: Mapping[int, Record],
    ) -> tuple[Blend, Tensor, dict[str, Tensor]]:
        """From the guesses of the ring and of the `others` in the held-back cells. `records` has
        that of each seasonal forecast, by its kind of gap.

        Also gives the misses to expect in such cells, each by weights that were fitted to the
        other folds; and those of the baselines. Both are in the data's units.
        """
        variables = values.variables(held.cells)
        groups, scales = _groups(values, held.kinds, variables), values.scales[variables]
        members = _members(on_host(groups), kinds, len(values.scales))

        # The ring stands in for others only in the kinds of gap where it clearly beats the mean.
        means = values.standard_means[variables]
        gains = on_host((means - held.truth).abs().square() - (ring[0] - held.truth).abs().square())
        is_ring_poor = np.array([not _is_clear(gains[each.of_kind], 1) for each in members])
        stand_in = means.where(_like(is_ring_poor, values.is_amount)[groups], ring[0])
        guesses = with_ring(ring[0], others, stand_in)
        choice = _WeightChoice(on_host(guesses - held.truth[:, None]), on_host(held.boxes), members)
        ours, theirs = choice.try_forecasts(records, len(values.scales))

        # A baseline is scored, and fills if it wins, with no help from the ring.
        plain = with_ring(ring[0], others, means)
        plain_misses = plain - held.truth[:, None]
        places = {name: 1 + place for name, place in predictors.baseline_columns.items()}
        has_won = choice.try_baselines(on_host(plain_misses), list(places.values()))
        uses_mean = _like(is_ring_poor | has_won, values.is_amount)
        guesses = plain.where(uses_mean[groups, None], guesses)

        blended = _weighted(guesses, _like(choice.crossed, scales))
        fills = values.restored(blended, variables)
        fills = values.clipped(fills - values.shifts(fills, variables)[variables], variables)
        missed = (fills - values.restored(held.truth, variables)) * _like(ours, scales)
        clues = _clues(values, predictors.baselines, held.cells, guesses, blended, ring[1])
        # A predictor that has all the weight differs from the blend by rounding, which is no clue.
        rounding = _ROUNDING * epsilon(plain.dtype) * guesses[:, :2].abs().amax(1, keepdim=True)
        clues = clues.where(clues > rounding, 0)
        uncertainties = _uncertainties(values, members, on_host(missed / scales), on_host(clues))
        weights, no_shifts = _like(choice.weights, scales), torch.zeros_like(values.scales)
        blend = cls(values, predictors, weights, uncertainties, no_shifts, uses_mean)
        scales = scales * _like(theirs, scales)
        return blend, missed, {name: plain_misses[:, n] * scales for name, n in places.items()}

    def at(self, cells: Tensor, kinds: Tensor, ring: tuple[Tensor, Tensor | None]) -> Forecast:
        """At missing cells. Without the ring's deviations, the scales are not found either."""
        values, variables = self.values, self.values.variables(cells)
        groups = _groups(values, kinds, variables)
        guesses, blended = self._blended(cells, groups, ring[0])
        fills = values.restored(blended, variables) - self.shifts[variables]
        fills = values.clipped(fills, variables)
        if ring[1] is None:
            return Forecast(fills, torch.zeros_like(fills.real), groups, variables)
        clues = _clues(values, self.predictors.baselines, cells, guesses, blended, ring[1])
        weights = _like(np.stack([each.weights for each in self.uncertainties]), clues)
        scale = (clues.square() * weights[groups]).sum(1).sqrt() * values.scales[variables]
        return Forecast(fills, scale, groups, variables)

    def keeping_totals(self, cells: Tensor, kinds: Tensor, mean: Tensor) -> Blend:
        """With the `shifts` that a sample of the wanted cells, and the ring's mean there, need."""
        values, variables = self.values, self.values.variables(cells)
        _, blended = self._blended(cells, _groups(values, kinds, variables), mean)
        return self._replace(shifts=values.shifts(values.restored(blended, variables), variables))

    def deviation(self, forecast: Forecast) -> Tensor:
        factors = [each.deviation(forecast.mean.is_complex()) for each in self.uncertainties]
        return forecast.scale * forecast.scale.new_tensor(factors)[forecast.groups]

    def interval(self, forecast: Forecast, level: float) -> list[Tensor]:
        mean, scale, groups, variables = forecast
        reach = scale.new_tensor([each.reach(level) for each in self.uncertainties])[groups]
        ends = []
        for sign, skewed in zip((-1, 1), skewed_interval(mean, scale, reach), strict=True):
            end = skewed.where(self.values.is_often_zero[variables], mean + sign * reach * scale)
            end = end.round().where(self.values.is_count[variables], end)
            ends.append(self.values.clipped(end, variables))
        return [ends[0].minimum(mean), ends[1].maximum(mean)]

    def _blended(self, cells: Tensor, groups: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
        """Each predictor's guesses, and their weighted mean."""
        used = self.weights[:, 1:].any(0).tolist()
        used[0] = True  # even with no weight, its disagreement with the blend is a clue
        stand_in = mean
        if self.uses_mean is not None:
            means = self.values.standard_means[self.values.variables(cells)]
            stand_in = means.where(self.uses_mean[groups], mean)
        guesses = with_ring(mean, self.predictors.at(cells, used), stand_in)
        return guesses, _weighted(guesses, self.weights[groups])


def _groups(values: Values, kinds: Tensor, variables: Tensor) -> Tensor:
    return kinds * len(values.scales) + variables


class _Members(NamedTuple):
    """Places among the held-back cells."""

    own: np.ndarray
    """Those of a group."""
    of_kind: np.ndarray
    """Those of all variables in its kind of gap."""


def _members(groups: np.ndarray, kinds: int, variables: int) -> list[_Members]:
    members = []
    for kind in range(kinds):
        of_kind = np.flatnonzero(groups // variables == kind)
        own_variables = groups[of_kind] % variables
        members += [_Members(of_kind[own_variables == n], of_kind) for n in range(variables)]
    return members


def with_ring(ring: Tensor, others: Tensor, stand_in: Tensor | None = None) -> Tensor:
    """The ring comes first. By default it also stands in where another has no guess."""
    stand_in = ring if stand_in is None else stand_in
    others = others.to(ring.dtype).where(~others.isnan(), stand_in[:, None])
    return torch.cat([ring[:, None], others], 1)


def _loss(misses: np.ndarray, weights: np.ndarray) -> float:
    """The mean squared miss of a blend; 0 of no cells."""
    return float((abs((misses * weights).sum(1)) ** 2).sum() / max(len(misses), 1))


def _is_clear(gains: np.ndarray, standard_errors: float) -> bool:
    """Whether the cells' gains add up to more than so many standard errors."""
    return bool(gains.sum() > standard_errors * np.linalg.norm(gains))


def _like(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(array).to(like.dtype).to(like.device)


def _weighted(guesses: Tensor, weights: Tensor) -> Tensor:
    """As a change to the ring's guess, so that a large mean loses no digits."""
    return guesses[:, 0] + ((guesses - guesses[:, :1]) * weights).sum(1)


class _WeightChoice:
    """Chooses the `weights`, a row for each group, from a column of misses for each predictor.

    `crossed` has a row for each held-back cell: its group's weights, had they been fitted without
    that cell's fold.
    """

    def __init__(self, misses: np.ndarray, boxes: np.ndarray, members: list[_Members]) -> None:
        self._misses, self._boxes, self._members = misses, boxes, members
        self._alone = np.eye(misses.shape[1])  # the weights that give one predictor all
        self._is_forecast = np.zeros(len(members), bool)
        self.weights = self._stacked(np.ones(len(misses), bool))
        folds = [self._stacked(boxes % _FOLDS != fold) for fold in range(_FOLDS)]
        self.crossed = np.empty(misses.shape)
        for (own, _), weights in zip(members, np.stack(folds, 1), strict=True):
            self.crossed[own] = weights[boxes[own] % _FOLDS]

    def try_forecasts(
        self, records: Mapping[int, Record], variables: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give each missing end to its forecast, unless the blend is clearly better.

        The stretch that was held back may be an easy day or a hard one. So this also gives the
        factors that bring each miss to that of a typical day: the blend's, and a baseline's.
        """
        ours, theirs = np.ones((2, len(self._misses)))
        for column, (kind, record) in enumerate(records.items(), -len(records)):
            groups = slice(kind * variables, (kind + 1) * variables)
            cells, alone = self._members[groups.start].of_kind, self._alone[column]
            if not (record.spans_a_day and (loss := _loss(self._misses[cells], alone))):
                continue
            ours[cells], theirs[cells] = math.sqrt(record.loss / loss), math.sqrt(record.hardness)
            blended = _loss(self._misses[cells], self.crossed[cells])
            if loss < blended * math.exp(_CLEAR * record.unlikeness):
                self.weights[groups] = self.crossed[cells] = alone
                self._is_forecast[groups] = True
        return ours, theirs

    def try_baselines(self, misses: np.ndarray, columns: list[int]) -> np.ndarray:
        """Say in which groups a baseline, one of these `columns`, beats the crossed weights. The
        cells there are too few to blend by, so the best single predictor gets all the weight."""
        has_won = np.zeros_like(self._is_forecast)
        for group in np.flatnonzero(~self._is_forecast):
            own, of_kind = self._members[group]
            squares = abs(misses[own]) ** 2
            losses = squares.sum(0)
            best = min(columns, key=losses.__getitem__)
            gains = abs((self._misses[own] * self.crossed[own]).sum(1)) ** 2 - squares[:, best]
            # Among many variables, chance alone would let a baseline win some.
            if _is_clear(gains, _STANDARD_ERRORS if len(own) < len(of_kind) else 0):
                self.weights[group] = self.crossed[own] = self._alone[losses.argmin()]
                has_won[group] = True
        return has_won

    def _stacked(self, is_used: np.ndarray) -> np.ndarray:
        """A row for each group. With no cell to go by, the ring has all the weight."""
        misses, boxes = self._misses, self._boxes
        weights = np.tile(self._alone[0], (len(self._members), 1))
        common = {}  # the weights for each kind of gap, by its first cell
        for group, (own, of_kind) in enumerate(self._members):
            own, of_kind = own[is_used[own]], of_kind[is_used[of_kind]]
            if not len(of_kind):
                continue
            if of_kind[0] not in common:
                common[of_kind[0]] = stacked(misses[of_kind], boxes[of_kind])
            weights[group] = common[of_kind[0]]
            if _FEWEST_CELLS <= len(own) < len(of_kind):
                weights[group] = shrunk(misses[own], boxes[own], weights[group])
        return weights


_STEPS = 150  # of multiplicative updates
_CELLS_PER_CLUE = 15  # with fewer, the clues are weighted equally
_LEVEL = 0.9  # at which standard deviations are calibrated


class Uncertainty(NamedTuple):
    """How far off the fills of one group may be."""

    weights: np.ndarray
    """Of the squared clues."""
    scores: np.ndarray
    """The misses over their scales, in order; none if the scale is a true standard deviation."""

    @classmethod
    def fit(cls, misses: np.ndarray, clues: np.ndarray, is_often_zero: bool) -> Uncertainty:
        """Of a value that is often zero, the rare large misses are the variance. Of any other,
        they are outliers, and the fit is to the misses' size and not to their squares."""
        squares, misses, tiny = clues**2, abs(misses), np.finfo(float).tiny ** 0.5
        typical = squares.mean(0)
        weights = (typical > 0) * (misses**2).mean() / (len(typical) * typical + tiny)
        for _ in range(_STEPS if len(misses) >= _CELLS_PER_CLUE * len(weights) else 0):
            variances = squares @ weights + tiny
            surprises = (misses**2 / variances) ** (1 if is_often_zero else 0.5)
            weights *= (surprises / variances) @ squares / ((1 / variances) @ squares + tiny)
        scores = np.sort(misses / np.sqrt(squares @ weights + tiny))
        return cls(weights, scores[:0] if is_often_zero else scores)

    def reach(self, level: float) -> float:
        """The multiple of the scale within which this share of the misses lies."""
        if not (count := len(self.scores)):
            return _normal_reach(level)
        # Beyond the last score, the tail is taken to be normal.
        top = count / (count + 1)
        beyond = max(1, _normal_reach(level) / _normal_reach(max(top, 0.5)))
        return float(self.scores[min(count, math.ceil(level * (count + 1))) - 1] * beyond)

    def deviation(self, is_complex: bool) -> float:
        """The multiple of the scale that is given as the standard deviation."""
        normal = math.sqrt(-math.log(1 - _LEVEL)) if is_complex else _normal_reach(_LEVEL)
        return self.reach(_LEVEL) / normal if len(self.scores) else 1.0


def count_clues(smooth_modes: int) -> int:
    """The columns of `_clues`, of which the baselines give theirs only if a mode is smooth."""
    return 6 + (2 + smooth_modes if smooth_modes else 0)


def _clues(
    values: Values,
    baselines: Baselines,
    cells: Tensor,
    guesses: Tensor,
    blended: Tensor,
    deviation: Tensor,
) -> Tensor:
    """A column for each thing that a miss may grow with: a constant, the ring's `deviation`, an
    amount's level, how far the first two predictors are from the blend, and the gap's width."""
    variables = values.variables(cells)
    level = values.restored(blended, variables).real.clamp(min=0) / values.scales[variables]
    level = level.where(values.is_amount[variables], 0)
    disagreements = (guesses[:, :2] - blended[:, None]).abs().unbind(1)
    clues = [torch.ones_like(level), deviation, level.sqrt(), level, *disagreements]
    return torch.stack([*clues, *baselines.clues(cells)], 1)


def _uncertainties(
    values: Values, members: list[_Members], misses: np.ndarray, clues: np.ndarray
) -> list[Uncertainty]:
    """One for each group, from the standardised misses in the held-back cells."""
    spreads = on_host(values.deviations / values.scales)
    is_often_zero, found = values.is_often_zero.tolist(), []
    for group, (own, of_kind) in enumerate(members):
        variable = group % len(spreads)
        pool = own if len(own) >= _FEWEST_CELLS else of_kind
        if len(pool):
            found.append(Uncertainty.fit(misses[pool], clues[pool], is_often_zero[variable]))
        else:
            # In a kind of gap that was not validated, a value may be as far off as any other.
            constant = np.eye(clues.shape[1])[0] * spreads[variable] ** 2
            found.append(Uncertainty(constant, scores=np.empty(0)))
    return found


def skewed_interval(mean: Tensor, deviation: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """For a Poisson or compound Poisson value, whose square root is close to normal."""
    root = mean.clamp(min=0).sqrt() + torch.finfo(mean.dtype).eps * deviation
    scale = (deviation / (2 * root)).nan_to_num()
    centre = root - (scale.square() / (2 * root)).nan_to_num()
    low, high = ((centre + sign * reach * scale).clamp(min=0).square() for sign in (-1, 1))
    return low, high


def _normal_reach(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)
