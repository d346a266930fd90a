"""The fills: a weighted mean of the ring, the field and the baselines, and how far off it may be.

Each variable in each kind of gap is a *group*, and has its own weights. They come from
stacking on the held-back cells, with two exceptions. If a baseline still beats the blend there, it
takes the blend's place. And days that are missing at an end get the seasonal forecast, unless the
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

from torchtr.completion.fibres import Baselines, Guess
from torchtr.completion.holdout import FOLDS, HeldBack, on_host
from torchtr.completion.seasons import Record, Seasonal
from torchtr.completion.stacking import shrunk, stacked
from torchtr.completion.values import Values

_FEWEST_CELLS = 40  # that give a variable weights of its own
_STANDARD_ERRORS = 2.5  # by which a baseline must win for one variable among several
_CLEAR = 2  # standard deviations among days, by which one stretch must show the blend to be better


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
    is_baseline: Tensor | None = None
    """For each group, whether it is one baseline as that was scored: with the variable's mean,
    and not the ring, where it has no guess."""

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
        guesses, variables = with_ring(ring[0], others), values.variables(held.cells)
        groups = on_host(_groups(values, held.kinds, variables))
        members = _members(groups, kinds, len(values.scales))
        misses, folds = on_host(guesses - held.truth[:, None]), on_host(held.folds)
        weights = _weights(misses, members, np.ones(len(misses), bool))
        crossed = np.empty(misses.shape)
        for fold in range(FOLDS):
            is_out = folds == fold
            crossed[is_out] = _weights(misses, members, ~is_out)[groups[is_out]]

        # One stretch at an end may be an easy day or a hard one, so its misses are rescaled.
        ours, theirs = np.ones((2, len(misses)))
        columns, is_forecast = np.eye(misses.shape[1]), np.zeros(len(weights), bool)
        for column, (kind, record) in enumerate(records.items(), -len(records)):
            own = np.flatnonzero(groups // len(values.scales) == kind)
            if not (record.spans_a_day and (loss := _loss(misses[own], columns[column]))):
                continue
            ours[own], theirs[own] = math.sqrt(record.loss / loss), math.sqrt(record.hardness)
            if loss < _loss(misses[own], crossed[own]) * math.exp(_CLEAR * record.unlikeness):
                weights[groups[own]] = crossed[own] = columns[column]
                is_forecast[groups[own]] = True

        plain = with_ring(ring[0], others, values.standard_means[variables])
        plain_misses = plain - held.truth[:, None]
        places = {name: 1 + place for name, place in predictors.baseline_columns.items()}
        is_baseline, scored = np.zeros_like(is_forecast), on_host(plain_misses)
        for group, (own, of_kind) in enumerate(members):
            if is_forecast[group] or not places:
                continue
            best = min(places.values(), key=lambda place: _loss(scored[own], columns[place]))
            gains = abs((misses[own] * crossed[own]).sum(1)) ** 2 - abs(scored[own, best]) ** 2
            # Among many variables, chance alone would let a baseline win some.
            margin = _STANDARD_ERRORS * np.linalg.norm(gains) if len(own) < len(of_kind) else 0
            if gains.sum() > margin:
                weights[group] = crossed[own] = columns[best]
                is_baseline[group] = True
        flags = torch.from_numpy(is_baseline).to(plain.device)
        guesses = plain.where(flags[_groups(values, held.kinds, variables), None], guesses)

        blended = _weighted(guesses, _like(crossed, ring[1]))
        fills = values.restored(blended, variables)
        fills = values.clipped(fills - values.shifts(fills, variables)[variables], variables)
        clues = _clues(values, predictors.baselines, held.cells, guesses, blended, ring[1])
        scales = values.scales[variables]
        missed = (fills - values.restored(held.truth, variables)) * _like(ours, scales)
        uncertainties = _uncertainties(values, members, on_host(missed / scales), on_host(clues))
        no_shifts = torch.zeros_like(values.scales)
        blend = cls(values, predictors, _like(weights, scales), uncertainties, no_shifts, flags)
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
        if self.is_baseline is not None:
            means = self.values.standard_means[self.values.variables(cells)]
            stand_in = means.where(self.is_baseline[groups], mean)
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


def _like(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(array).to(like.dtype).to(like.device)


def _weighted(guesses: Tensor, weights: Tensor) -> Tensor:
    """As a change to the ring's guess, so that a large mean loses no digits."""
    return guesses[:, 0] + ((guesses - guesses[:, :1]) * weights).sum(1)


def _weights(misses: np.ndarray, members: list[_Members], is_used: np.ndarray) -> np.ndarray:
    """A row for each group. With no cell to go by, the ring has all the weight."""
    weights = np.zeros((len(members), misses.shape[1]))
    weights[:, 0] = 1
    common = {}  # the weights for each kind of gap, by its first cell
    for group, (own, of_kind) in enumerate(members):
        own, of_kind = own[is_used[own]], of_kind[is_used[of_kind]]
        if not len(of_kind):
            continue
        if of_kind[0] not in common:
            common[of_kind[0]] = stacked(misses[of_kind])
        weights[group] = common[of_kind[0]]
        if _FEWEST_CELLS <= len(own) < len(of_kind):
            weights[group] = shrunk(misses[own], weights[group])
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
