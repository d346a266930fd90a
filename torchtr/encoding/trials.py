"""One way to encode the data, and the searches for the step at which it just meets a limit.

A `FileTrial` gives its error and its size either as estimates, which are cheap, or as measured,
which takes a pass. `just_within` tunes a step by the secant method, `cheapest` walks a ladder of
steps, and `confirmed` leads from an estimate to a measured trial in few passes.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torchtr._linalg import energy
from torchtr.coding.context import QUICK, Modelling
from torchtr.encoding import file_format
from torchtr.encoding.file_format import Contents, Residual
from torchtr.encoding.residuals import Measurement, ResidualCoder, measure
from torchtr.encoding.rounding import DRIFT, Rounded
from torchtr.encoding.target import Target
from torchtr.fitting.few_passes import FEW_PASSES
from torchtr.sources.blocks import Block

TOLERANCE = 0.003  # how far below its limit a trial may stay
FINEST_ESTIMATE = 1e-6  # below this error, a difference of two energies is mostly rounding
_MOST_TRIALS = 14
_LONGEST_MOVE = math.log(8)
_SLOPE_CHANGE = 2  # the most that one secant changes the slope by
_MOST_PREPARATIONS, _NEAR = 4, 0.15  # a step this far from the one prepared for costs under 1%


class FileTrial:
    """A model or none, and a residual whose values are `spacing` apart, or none.

    `errors` and a residual's `nbytes` take a pass over the data. The likely ones take none.
    """

    def __init__(
        self,
        target: Target,
        rounded: Rounded | None,
        spacing: float = 0,
        modellings: Sequence[Modelling] = (QUICK,),
    ) -> None:
        self.target, self.rounded, self.spacing = target, rounded, spacing
        self.model, self._modellings = rounded.model if rounded else None, modellings
        self.step = spacing or (rounded.step if rounded else 0)
        self._measured: Measurement | None = None

    @property
    def errors(self) -> tuple[float, float]:
        """The relative error and the largest one, of the cells as they will be read."""
        found = self._measurement().errors
        with np.errstate(over="ignore"):
            largest = float(np.ldexp(found.largest, self.target.data_range.exponent))
        return self._relative(found.energy, found.data_energy), largest

    @property
    def largest_share(self) -> float:
        """Of a cell's own magnitude, if logarithms are coded."""
        return self._measurement().errors.largest_share

    @property
    def error(self) -> float:
        return self.errors[0]

    @functools.cached_property
    def nbytes(self) -> int:
        return self._size(self._measurement().residual if self.spacing else None)

    @functools.cached_property
    def likely_error(self) -> float:
        if not self.spacing:
            return self._relative(self.rounded.energy if self.rounded else self.target.energy)
        return self._relative(self._sampled[0])

    @functools.cached_property
    def likely_bytes(self) -> float:
        return self._size(None) + self._sampled[1] if self.spacing else self.nbytes

    def contents(self) -> Contents:
        (error, largest), residual = self.errors, self._measurement().residual
        return self.target.contents()._replace(
            error=error, max_abs_error=largest, model=self.model, residual=residual
        )

    def _coder(self, modellings: Sequence[Modelling] = ()) -> ResidualCoder:
        return ResidualCoder(self.target, self.model, self.spacing, modellings or self._modellings)

    def _measurement(self) -> Measurement:
        measure_together([self])
        assert self._measured
        return self._measured

    def _size(self, residual: Residual | None) -> int:
        contents = self.target.contents(labelled=False)._replace(
            model=self.model, residual=residual
        )
        return file_format.size_of(contents) + self.target.label_bytes

    def _relative(self, energy: float, total: float = 0) -> float:
        return math.sqrt(energy / (total or self.target.energy)) if energy else 0.0

    @functools.cached_property
    def _sampled(self) -> tuple[float, float]:
        """The squared error and the residual's bytes, as the sample tells them.

        A model's error is uneven, and a few blocks can miss where it is large; so in those it is
        scaled to what it is known to be on average.
        """
        target, sample, coder = self.target, self.target.sample, self._coder([QUICK])
        predictions = [coder.predicted(box) for box, _ in sample]
        if self.rounded and sample.share < 1 and not target.missing:
            exact = [target.scaled(data) for _, data in sample]
            errors = [
                it - data for it, data in zip(predictions, exact, strict=True) if it is not None
            ]
            seen = float(sum(map(energy, errors))) / sample.share
            if min(seen, self.rounded.energy) > FINEST_ESTIMATE**2 * target.energy:
                scale = math.sqrt(self.rounded.energy / seen)
                predictions = [
                    it.mul_(scale).add_(data) for it, data in zip(errors, exact, strict=True)
                ]
        tallies = [
            coder.tally(box, Block(data, coded), predicted, data.shape)
            for (box, data), coded, predicted in zip(sample, sample.coded, predictions, strict=True)
        ]
        size = sum(len(stream) for it in tallies for stream in it.streams.values())
        return sum(it.errors.energy for it in tallies) / sample.share, size / sample.share


def measure_together(trials: Sequence[FileTrial]) -> None:
    """Measure those that have not been, all in one pass."""
    if wanted := [trial for trial in trials if not trial._measured]:
        codes = any(trial.spacing for trial in wanted)
        found = measure(wanted[0].target, [trial._coder() for trial in wanted], codes=codes)
        for trial, measurement in zip(wanted, found, strict=True):
            trial._measured = measurement


MakeTrial = Callable[[float], FileTrial]
"""Gives the trial for a step."""


def just_within(
    make: MakeTrial,
    share: Callable[[FileTrial], float],
    trial: FileTrial,
    *,
    slope: float,
    least: float,
) -> FileTrial | None:
    """The trial whose `share` of a limit is nearest to 1 from below, by the secant method.

    It starts from `trial`. `slope` is a guess at that of the share against the step, in logarithms.
    No step is below `least`.
    """
    if trial.rounded and not trial.spacing:
        trial = _near(make, share, trial, slope, least)
    make = functools.partial(_nearby, make, trial)
    sign, place, bottom = math.copysign(1, slope), math.log(trial.step), math.log(least)
    best, last, below, above = None, None, -math.inf, math.inf
    for count in range(_MOST_TRIALS):
        if (found := share(trial)) <= 1 and (not best or sign * (trial.step - best.step) > 0):
            best = trial
        if 1 - TOLERANCE <= found <= 1:
            break
        # Rounding makes the share jump about, so a search that keeps missing aims lower.
        aim = TOLERANCE / 2 * (1 if best else 2 ** max(0, count - 4))
        miss = math.log(max(found, 1e-9)) + aim
        below, above = (place, above) if (found <= 1) == (sign > 0) else (below, place)
        if last and abs(place - last[0]) > 10 * TOLERANCE:
            slope = _bounded_slope((miss - last[1]) / (place - last[0]), slope)
        last = place, miss
        place = max(bottom, place - _move(miss, slope))
        if not below < place < above:
            place = (below + above) / 2
        if not math.isfinite(place) or above - below < TOLERANCE:
            break
        trial = make(math.exp(place))
    return best


def _near(
    make: MakeTrial,
    share: Callable[[FileTrial], float],
    trial: FileTrial,
    slope: float,
    least: float,
) -> FileTrial:
    """A model that is near the limit with all its parts made for one step, as is best."""
    best, miss = trial, math.log(max(share(trial), 1e-9))
    nearest = abs(miss)
    for _ in range(_MOST_PREPARATIONS):
        step = max(least, trial.step * math.exp(-_move(miss, slope)))
        if abs(move := math.log(step / trial.step)) < _NEAR:
            break
        last, miss = miss, math.log(max(share(trial := make(step)), 1e-9))
        slope = _bounded_slope((miss - last) / move, slope)
        if abs(miss) < nearest:
            best, nearest = trial, abs(miss)
    return best


def _nearby(make: MakeTrial, trial: FileTrial, step: float) -> FileTrial:
    if trial.rounded and not trial.spacing and 1 / DRIFT < step / trial.step < DRIFT:
        return FileTrial(trial.target, trial.rounded.nearby(step))
    return make(step)


def _move(miss: float, slope: float) -> float:
    return min(max(miss / slope, -_LONGEST_MOVE), _LONGEST_MOVE)


def _bounded_slope(secant: float, slope: float) -> float:
    """A secant that rounding has flattened would send the search far astray."""
    return slope * min(max(secant / slope, 1 / _SLOPE_CHANGE), _SLOPE_CHANGE)


def cheapest(
    make: MakeTrial, step: float, ratio: float, cost: Callable[[FileTrial], float]
) -> FileTrial:
    """The trial of least cost on a ladder of steps, found by walking up or down it."""
    best, has_moved = make(step), False
    for direction in (1, -1):
        for rung in range(direction, direction * _MOST_TRIALS, direction):
            if cost(trial := make(step * ratio**rung)) >= cost(best):
                break
            best, has_moved = trial, True
        if has_moved:
            break
    return best


Figure = Callable[[FileTrial], float]
Solve = Callable[[Figure, FileTrial], FileTrial | None]
"""From some trial, gives the one whose share of a limit is just within 1."""

_WORTH_A_PASS = 0.02  # of the cost
_SIZE_MARGIN = 0.02  # a sample's bytes follow the whole's less closely than its error does
_BIAS_DRIFT = 1 / 8  # of the logarithm of a bias: about how far it moves from one trial to the next
_CORRECTIONS = 4


class Limit(NamedTuple):
    likely: Figure
    """A trial's share of it, by an estimate."""
    measured: Figure
    cost: Figure
    """What is to be least within it."""
    margin: float

    @classmethod
    def of_error(cls, most: float) -> Limit:
        return cls(
            lambda it: it.likely_error / most,
            lambda it: it.error / most,
            lambda it: it.likely_bytes,
            TOLERANCE,
        )

    @classmethod
    def of_size(cls, most: int, taken: int) -> Limit:
        """For residuals of a model that has `taken` so many of the bytes."""
        left = max(most - taken, 0.5)
        return cls(
            lambda it: (it.likely_bytes - taken) / left,
            lambda it: (it.nbytes - taken) / left,
            lambda it: it.likely_error,
            _SIZE_MARGIN,
        )


def confirmed(trial: FileTrial, solve: Solve, limit: Limit) -> FileTrial | None:
    """Each pass corrects the bias of the estimates, on which the search for
    the next trial is made. That aims the lower, the more the estimates have missed."""
    target, met = trial.target, None
    if not limit.likely(trial):
        return solve(limit.measured, trial)
    # Rounding can make a search stop short, and a second one takes no pass.
    trial = min(trial, solve(limit.likely, trial) or trial, key=limit.cost)
    for count in range(_CORRECTIONS):
        if (share := limit.measured(trial)) <= 1:
            met = trial
        is_dear = target.is_streamed and target.passes >= FEW_PASSES
        is_enough = met and (count or is_dear or share > 1 - 2 * limit.margin)
        if is_enough or share <= 0 or limit.likely(trial) <= 0:
            break
        bias = share / limit.likely(trial)
        scale = bias * (1 + 2**count * (limit.margin + _BIAS_DRIFT * abs(math.log(bias))))
        other = solve(_times(scale, limit.likely), trial) or trial
        if met and limit.cost(other) >= (1 - _WORTH_A_PASS) * limit.cost(met):
            break
        trial = other
    return met or solve(limit.measured, trial)


def _times(scale: float, figure: Figure) -> Figure:
    return lambda trial: scale * figure(trial)
