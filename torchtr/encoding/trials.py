"""One way to encode the data, and the searches for the step at which it just meets a limit.

A `FileTrial` gives its error and its size either as estimates, which are cheap, or as measured,
which takes a pass. `just_within` tunes a step by the secant method, `cheapest` walks a ladder of
steps, and `confirmed` leads from an estimate to a measured trial in few passes.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchtr._boxes import box_shape, boxes
from torchtr.encoding import cells, file_format
from torchtr.encoding.file_format import Contents, Residual
from torchtr.encoding.rounding import DRIFT, Rounded
from torchtr.encoding.target import Target
from torchtr.fitting.few_passes import FEW_PASSES

TOLERANCE = 0.003  # how far below its limit a trial may stay
FINEST_ESTIMATE = 1e-6  # below this error, a difference of two energies is mostly rounding
_MOST_TRIALS = 14
_LONGEST_MOVE = math.log(8)
_SLOPE_CHANGE = 2  # the most that one secant changes the slope by
_MOST_PREPARATIONS, _NEAR = 4, 0.05  # a step this far from the one prepared for costs under 1%


class FileTrial:
    """A model or none, and a residual whose values are `spacing` apart, or none.

    `errors` and a residual's `nbytes` take a pass over the data. The likely ones take none.
    """

    def __init__(self, target: Target, rounded: Rounded | None, spacing: float = 0) -> None:
        self.target, self.rounded, self.spacing = target, rounded, spacing
        self.model = rounded.model if rounded else None
        self.step = spacing or (rounded.step if rounded else 0)
        self._errors: tuple[float, float] | None = None
        self._residual: Residual | None = None

    @property
    def errors(self) -> tuple[float, float]:
        """The relative error and the largest one, of the cells as they will be read."""
        return self._errors or self._measure(codes=self.target.is_streamed)

    @property
    def error(self) -> float:
        return self.errors[0]

    @functools.cached_property
    def nbytes(self) -> int:
        return self._size(self._coded())

    @functools.cached_property
    def likely_error(self) -> float:
        if not self.spacing:
            return self._relative(self.rounded.energy if self.rounded else self.target.energy)
        energy = sum(self._compare(*block)[1] for block in self._sampled())
        return self._relative(energy / self.target.sample.share)

    @functools.cached_property
    def likely_bytes(self) -> float:
        if not self.spacing:
            return self.nbytes
        blocks = ((self._compare(*block)[0], block[2]) for block in self._sampled())
        size = sum(map(len, itertools.starmap(cells.write_block, blocks)))
        return self._size(None) + size / self.target.sample.share

    def contents(self) -> Contents:
        target, residual = self.target, self._coded()
        return Contents(target.description, target.range, *self.errors, self.model, residual)

    def _size(self, residual: Residual | None) -> int:
        contents = self.target.unlabelled._replace(model=self.model, residual=residual)
        return len(file_format.to_bytes(contents)) + self.target.label_bytes

    def _relative(self, energy: float) -> float:
        return math.sqrt(energy / self.target.energy) if energy else 0.0

    def _coded(self) -> Residual | None:
        if self.spacing and not self._residual:
            self._measure(codes=True)
        return self._residual

    def _sampled(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
        """Blocks with their predictions. A model's error is uneven, and a few blocks can miss where
        it is large; so in those it is scaled to what it is known to be on average."""
        target, model = self.target, self.model.expanded() if self.model else None
        blocks = [(target.range.scaled(data), box, gaps) for box, (data, gaps) in target.sample]
        if not (model and self.rounded and target.sample.share < 1) or target.missing:
            return [(it, cells.predicted(model, target.range, box), no) for it, box, no in blocks]
        errors = [model.values(box).numpy() - data for data, box, _ in blocks]
        seen = sum(np.vdot(it, it).real for it in errors) / target.sample.share
        is_resolved = min(seen, self.rounded.energy) > FINEST_ESTIMATE**2 * target.energy
        scale = math.sqrt(self.rounded.energy / seen) if is_resolved else 1
        return [
            (data, target.range.clipped(np.ascontiguousarray(data + scale * error)), gaps)
            for (data, _, gaps), error in zip(blocks, errors, strict=True)
        ]

    def _compare(
        self, data: np.ndarray, values: np.ndarray, missing: np.ndarray | None
    ) -> tuple[np.ndarray, float, float]:
        """For a block and its prediction: the residual, the squared error and the largest."""
        bounds, multiples = self.target.range, np.empty(0)
        if self.spacing:
            multiples = cells.rounded(data - values, self.spacing, missing)
            values += self.spacing * multiples
            bounds.clipped(values)
        errors = data - bounds.scaled(bounds.cast(values).astype(data.dtype, copy=False))
        if missing is not None:
            np.copyto(errors, 0, where=missing)
        return multiples, float(np.vdot(errors, errors).real), float(np.abs(errors).max())

    def _measure(self, *, codes: bool) -> tuple[float, float]:
        target, model = self.target, self.model.expanded() if self.model else None
        codes, energy, largest, streams = codes and bool(self.spacing), 0.0, 0.0, {}
        outer = sides = target.sides
        if codes:  # each box of the pass holds whole blocks
            outer = target.box_of(max(target.room, target.block_room))
            sides = cells.block_sides(outer, target.block_room)
            outer = box_shape(
                target.shape, math.prod(outer), fortran=target.is_fortran, chunks=sides
            )
        for box in target.boxes(outer):
            data, missing = target.scaled(box)
            values = cells.predicted(model, target.range, box)
            multiples, squares, most = self._compare(data, values, missing)
            energy, largest = energy + squares, max(largest, most)
            for block in boxes(data.shape, sides) if codes else ():
                corner = tuple(a.start + b.start for a, b in zip(box, block, strict=True))
                gaps = None if missing is None else missing[block]
                streams[corner] = cells.write_block(multiples[block], gaps)
        if codes:
            self._residual = Residual(self.spacing, sides, [streams[it] for it in sorted(streams)])
        with np.errstate(over="ignore"):
            self._errors = self._relative(energy), float(np.ldexp(largest, target.range.exponent))
        return self._errors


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
    trial = (
        _near(make, share, trial, slope, least) if trial.rounded and not trial.spacing else trial
    )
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
    """Where a pass is dear, each one corrects the bias of the estimates, on which the search for
    the next trial is made. That aims the lower, the more the estimates have missed."""
    target, met = trial.target, None
    if not (target.is_streamed and limit.likely(trial)):
        return solve(limit.measured, trial)
    # Rounding can make a search stop short, and a second one takes no pass.
    trial = min(trial, solve(limit.likely, trial) or trial, key=limit.cost)
    for count in range(_CORRECTIONS):
        if (share := limit.measured(trial)) <= 1:
            met = trial
        is_enough = met and (count or target.passes >= FEW_PASSES)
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
