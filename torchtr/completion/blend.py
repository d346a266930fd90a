"""Predictions: a blend of the ring, the field and the baselines, for each variable in each kind of
gap. Such a pair is a *group*."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr._linalg import widen
from torchtr.completion.holdout import FOLDS, Held
from torchtr.completion.neighbours.baselines import Baselines, Guess
from torchtr.completion.stacking import shrunk, stacked
from torchtr.completion.uncertainty import Uncertainty, skewed_interval
from torchtr.completion.values import Values

_FEWEST_CELLS = 40  # that give a variable weights of its own

Members = tuple[np.ndarray, np.ndarray]
"""The held-back cells of a group, and those of all variables in its kind of gap."""


class Predictors(NamedTuple):
    """All but the ring, in standardised units."""

    field: Tensor | None
    baselines: Baselines

    @property
    def guesses(self) -> list[Guess]:
        field = self.field
        kriged = [] if field is None else [lambda cells: field[tuple(cells)]]
        return [*kriged, *self.baselines.guesses.values()]

    def at(self, cells: Tensor, used: Sequence[bool] | None = None) -> Tensor:
        """A column for each, or NaN in place of those that are not `used`."""
        unused = cells.new_full(cells.shape[1:], torch.nan, dtype=torch.float32)
        columns = [
            guess(cells) if used is None or used[place] else unused
            for place, guess in enumerate(self.guesses)
        ]
        return torch.stack(columns, 1)


class Forecast(NamedTuple):
    """For some cells."""

    mean: Tensor
    scale: Tensor
    groups: Tensor
    variables: Tensor


class Blend(NamedTuple):
    values: Values
    predictors: Predictors
    weights: Tensor
    """A row for each group, with the ring first."""
    uncertainties: list[Uncertainty]
    shifts: Tensor
    """As `Values.shifts`."""

    @classmethod
    def fit(
        cls,
        values: Values,
        predictors: Predictors,
        kinds: int,
        held: Held,
        cells: Tensor,
        truth: Tensor,
        ring: tuple[Tensor, Tensor],
    ) -> tuple[Blend, Tensor]:
        """From the standardised `truth` in the held-back cells, and the ring's mean and deviation
        there. Also gives their predictions, each by weights that were fitted to the other folds."""
        guesses, variables = with_ring(ring[0], predictors.at(cells)), values.variables(cells)
        misses, folds = on_host(guesses - truth[:, None]), on_host(held.folds)
        count = len(values.scales)
        members = _members(on_host(held.kinds), on_host(variables), kinds, count)
        weights = _weights(misses, members, np.ones(len(truth), bool))
        crossed = np.empty(misses.shape)
        groups = on_host(held.kinds * count + variables)
        for is_out in (folds == fold for fold in range(FOLDS)):
            crossed[is_out] = _weights(misses, members, ~is_out)[groups[is_out]]
        blend = cls(
            values, predictors, _like(weights, ring[1]), [], torch.zeros_like(values.scales)
        )
        blended = _weighted(guesses, _like(crossed, ring[1]))
        fills = values.restored(blended, variables)
        fills = values.clipped(fills - values.shifts(fills, variables)[variables], variables)
        clues = on_host(blend._clues(cells, guesses, blended, ring[1]))
        missed = on_host((fills - values.restored(truth, variables)) / values.scales[variables])
        spreads = on_host(values.deviations / values.scales)
        is_often_zero = values.is_often_zero.tolist()
        for group, (own, whole) in enumerate(members):
            pool = own if len(own) >= _FEWEST_CELLS else whole
            # In a kind of gap that was not validated, a value may be as far off as any other.
            unknown = Uncertainty(
                np.eye(clues.shape[1])[0] * spreads[group % count] ** 2, spreads[:0]
            )
            blend.uncertainties.append(
                Uncertainty.fit(missed[pool], clues[pool], is_often_zero[group % count])
                if len(pool)
                else unknown
            )
        return blend, fills

    def at(self, cells: Tensor, kinds: Tensor, ring: tuple[Tensor, Tensor | None]) -> Forecast:
        """At missing cells. Without the ring's deviations, the scales are not found either."""
        values, variables = self.values, self.values.variables(cells)
        groups, (guesses, blended) = (
            self._groups(kinds, variables),
            self._blended(cells, kinds, ring[0]),
        )
        mean = values.clipped(
            values.restored(blended, variables) - self.shifts[variables], variables
        )
        if ring[1] is None:
            return Forecast(mean, torch.zeros_like(mean.real), groups, variables)
        scale = self._scale(self._clues(cells, guesses, blended, ring[1]), groups, variables)
        return Forecast(mean, scale, groups, variables)

    def keeping_totals(self, cells: Tensor, kinds: Tensor, ring: Tensor) -> Blend:
        """From a sample of the wanted cells."""
        variables = self.values.variables(cells)
        fills = self.values.restored(self._blended(cells, kinds, ring)[1], variables)
        return self._replace(shifts=self.values.shifts(fills, variables))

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

    def _scale(self, clues: Tensor, groups: Tensor, variables: Tensor) -> Tensor:
        weights = _like(np.stack([each.weights for each in self.uncertainties]), clues)
        return (clues.square() * weights[groups]).sum(1).sqrt() * self.values.scales[variables]

    def _groups(self, kinds: Tensor, variables: Tensor) -> Tensor:
        return kinds * len(self.values.scales) + variables

    def _blended(self, cells: Tensor, kinds: Tensor, ring: Tensor) -> tuple[Tensor, Tensor]:
        used = self.weights.any(0).tolist()
        guesses = with_ring(ring, self.predictors.at(cells, [True, *used[2:]]))
        weights = self.weights[self._groups(kinds, self.values.variables(cells))]
        return guesses, _weighted(guesses, weights)

    def _clues(self, cells: Tensor, guesses: Tensor, blended: Tensor, deviation: Tensor) -> Tensor:
        """A column for each thing that a miss may grow with. The first is constant."""
        values, variables = self.values, self.values.variables(cells)
        level = values.restored(blended, variables).real.clamp(min=0) / values.scales[variables]
        level = level * values.is_amount[variables]
        disagreements = (guesses[:, :2] - blended[:, None]).abs().unbind(1)
        clues = [deviation, level.sqrt(), level, *disagreements]
        return torch.stack(
            [torch.ones_like(level), *clues, *self.predictors.baselines.clues(cells)], 1
        )


def with_ring(ring: Tensor, others: Tensor) -> Tensor:
    """The ring comes first, and stands in where another has no guess."""
    return torch.cat(
        [ring[:, None], others.to(ring.dtype).where(~others.isnan(), ring[:, None])], 1
    )


def on_host(tensor: Tensor) -> np.ndarray:
    tensor = tensor.cpu()
    is_whole = not (tensor.is_floating_point() or tensor.is_complex())
    return (tensor if is_whole else widen(tensor)).numpy(force=True)


def _like(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(array).to(like.dtype).to(like.device)


def _weighted(guesses: Tensor, weights: Tensor) -> Tensor:
    """As a change to the ring's guess, so that a large mean loses no digits."""
    return guesses[:, 0] + ((guesses - guesses[:, :1]) * weights).sum(1)


def _weights(misses: np.ndarray, members: list[Members], is_used: np.ndarray) -> np.ndarray:
    """A row for each group. With no cell to go by, the ring has all the weight."""
    weights, common = np.eye(misses.shape[1])[np.zeros(len(members), int)], {}
    for group, (own, whole) in enumerate(members):
        if not is_used[whole].any():
            continue
        if whole[0] not in common:
            common[whole[0]] = stacked(misses[whole[is_used[whole]]])
        weights[group] = common[whole[0]]
        if _FEWEST_CELLS <= is_used[own].sum() < is_used[whole].sum():
            weights[group] = shrunk(misses[own[is_used[own]]], weights[group])
    return weights


def _members(
    kinds: np.ndarray, variables: np.ndarray, kind_count: int, variable_count: int
) -> list[Members]:
    wholes = (np.flatnonzero(kinds == kind) for kind in range(kind_count))
    return [(it[variables[it] == n], it) for it in wholes for n in range(variable_count)]
