"""Choosing a model, a step and a residual for a bound, by prediction and not by trial.

The sizes of the entries of the Tucker core predict the step, the error and the bytes of a model. A
sample of blocks tells what a residual costs. Neither takes a pass over the data, so only what is
likely to win is measured. A ring is fitted only if the core looks like a ring's or, at the best
effort, in place of a model that has no residual.

A higher effort considers all that a lower one does, and more.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torchtr._checks import warn
from torchtr._memory import format_bytes
from torchtr.coding.context import QUICK, THOROUGH, Modelling
from torchtr.coding.entropy import LARGEST
from torchtr.encoding.candidates import Candidates
from torchtr.encoding.ring_model import RingFamily
from torchtr.encoding.rounding import ModelFamily, Rounded
from torchtr.encoding.target import Target
from torchtr.encoding.trials import (
    FINEST_ESTIMATE,
    FileTrial,
    Limit,
    MakeTrial,
    Solve,
    cheapest,
    confirmed,
    just_within,
    measure_together,
)
from torchtr.encoding.tucker_model import StepGuess, TuckerFamily

_RING_SHARES = 0.98, 0.85  # of the error, to which rings are fitted; rounding spends the rest
_RING_BITS = 2, 6  # a parameter of a ring that wins takes 1 + log₂(1 / error), held to this range
_ABOVE_NOISE = 1.1  # a predictor with a large core has fitted a little noise, which no ring will
_RING_SLOPES = 0.5, -1  # of the error and of the bytes against the step, in logarithms
_FIRST_EXCESS = 1.5  # a first size can be this far above the tuned one
_CLOSE_CALL = 1.25  # a sample can misjudge two sizes by this ratio, so both are then coded
_PREDICTOR_RATIO = 1.3  # the best step of a predictor, over that for a residual of white noise
_LEAST_PROMISE = 0.97  # of the bytes without a model; one that promises no less is not made
_STEP_RATIO = 1.6  # between the steps of predictors; the size is flat near the best
_NOTABLE_LOSS = 0.5  # of the squared error, past which what a cramped core lacks costs many bytes
_CAST_SHARE = 1 / 16  # of the bound, which a fixed lattice leaves for the cast to a float
_ERROR_MARGIN = 1e-6  # of `max_error`, for sums in another order or precision
# Another machine adds a model's terms in another order. Its sums differ by a few times 2⁻⁵³ of the
# terms' magnitudes; the residual's own arithmetic is the same everywhere.
_MODEL_MARGIN, _RESIDUAL_MARGIN = 2.0**-46, 2.0**-50


class _StepSearch(NamedTuple):
    """The search among trials that differ only in one step."""

    make: MakeTrial
    least: float
    slopes: tuple[float, float]
    """Guesses at those of the error and of the bytes against the step, in logarithms."""

    def to_error(self, share: Callable[[FileTrial], float], start: FileTrial) -> FileTrial | None:
        return just_within(self.make, share, start, slope=self.slopes[0], least=self.least)

    def to_size(self, share: Callable[[FileTrial], float], start: FileTrial) -> FileTrial | None:
        return just_within(self.make, share, start, slope=self.slopes[1], least=self.least)


class FileSearch:
    def __init__(
        self, target: Target, effort: str, seed: int, report: Callable[[str], object]
    ) -> None:
        self._target, self._effort, self._report = target, effort, report
        self._suspects_ring = effort != "fast"
        self._candidates, self._lost = Candidates(target, effort, seed, report), target.energy
        bounds, self._norm = target.range, math.sqrt(target.energy)
        low, high = bounds.ends
        self._finest = max(2 * (high - low) / LARGEST, 8 * _RESIDUAL_MARGIN * bounds.peak)
        # Below these steps a model gains nothing, and a residual of integers is exact.
        self._least_step = max(self._norm / LARGEST, bounds.resolution / 16)
        self._least_spacing = max(
            self._finest, bounds.resolution / (1 if bounds.is_integer else 256)
        )

    def by_error(self, asked: float) -> FileTrial | None:
        """None if no step is fine enough, here and below."""
        target, limit = self._target, asked * (1 - _ERROR_MARGIN)
        energy, spacing = limit**2 * target.energy, self._spacing(limit)
        found: list[tuple[_StepSearch, FileTrial]] = []

        def share(trial: FileTrial) -> float:
            return (trial.likely_error if limit > FINEST_ESTIMATE else trial.error) / limit

        def consider(search: _StepSearch, step: float) -> FileTrial | None:
            if trial := search.to_error(share, search.make(step)):
                found.append((search, trial))
                found.sort(key=lambda pair: pair[1].likely_bytes)
                del found[2:]
            return trial

        def size() -> float:
            return found[0][1].likely_bytes if found else math.inf

        if tucker := self._tucker(lambda guess: guess.step_for_energy(energy, spacing), energy):
            if tucker.lost < energy:
                consider(self._models(tucker), tucker.step)
            if not found or tucker.lost > _NOTABLE_LOSS * energy:
                rounded = self._rounded(tucker, max(tucker.step, _PREDICTOR_RATIO * spacing / 2))
                consider(self._residuals(rounded), spacing)
        del tucker
        bare = self._residuals(None)
        if bare.make(spacing).likely_bytes < _FIRST_EXCESS**2 * size():
            consider(bare, spacing)
        for ring in self._rings(limit, size):
            trial = consider(self._models(ring), ring.step)
            if trial and trial.likely_bytes > _FIRST_EXCESS * size():
                break
        best = None
        for search, trial in found or [(bare, bare.make(spacing))]:
            if not best or (trial.likely_bytes < best.likely_bytes and not target.is_streamed):
                met = self._confirmed(trial, search.to_error, Limit.of_error(limit))
                best = min(filter(None, [best, met]), key=_bytes, default=None)
        return best and self._checked(best)

    def by_size(self, limit: int) -> FileTrial:
        target, found = self._target, [FileTrial(self._target, None)]
        if (room := limit - found[0].nbytes) < 0:
            raise ValueError(
                f"max_bytes={limit} is too few: the header, labels, missing and exact cells "
                f"alone take {found[0].nbytes}"
            )
        if target.range.low == target.range.high:
            return found[0]

        def fitting(search: _StepSearch, step: float) -> list[FileTrial]:
            trial = search.to_size(lambda it: it.likely_bytes / limit, search.make(step))
            # A model's estimate counts its error in the missing cells, which can be most of it.
            if trial and target.missing and not (trial.spacing or target.is_streamed):
                trial.likely_error = trial.error
            return [trial] if trial else []

        if tucker := self._tucker(lambda guess: guess.step_for_bytes(room)):
            found += fitting(self._models(tucker), tucker.step)
            if self._lacks_much(error := min(map(_likely_error, found))):
                spacing = self._spacing(error)
                rounded = self._rounded(tucker, max(tucker.step, _PREDICTOR_RATIO * spacing / 2))
                if FileTrial(target, rounded).nbytes < limit:
                    found += fitting(self._residuals(rounded), spacing)
        del tucker
        error = min(min(map(_likely_error, found)), _RING_SHARES[0])
        for ring in self._rings(error, lambda: room):
            found += fitting(self._models(ring), ring.step)
        best = min(found, key=_likely_error)
        spacing = self._spacing(best.likely_error)
        # A model that the dtype has kept small leaves bytes over for its residual.
        has_spare = best.rounded and _FIRST_EXCESS * best.likely_bytes < limit
        predictors = [best.rounded] if has_spare else []
        for search in map(self._residuals, [None, *predictors]):
            if search.make(spacing).likely_bytes < _FIRST_EXCESS**2 * limit:
                found += fitting(search, spacing)
        best = min(found, key=lambda trial: (trial.likely_error, trial.likely_bytes))
        if best.spacing:
            taken = FileTrial(target, best.rounded).nbytes
            fits = self._confirmed(
                best, self._residuals(best.rounded).to_size, Limit.of_size(limit, taken)
            )
            # A residual's size was told from a sample, which may have flattered it.
            model = min((it for it in found if not it.spacing), key=_likely_error)
            best = fits if fits and fits.error <= model.likely_error else model
        if best.error >= 1:
            raise ValueError(f"max_bytes={limit} is too few to hold anything of this data")
        return self._checked(best)

    def by_cell(self, limit: float) -> FileTrial | None:
        target, bounds = self._target, self._target.range
        spacing = 2 * (bounds.allowance(limit) - _RESIDUAL_MARGIN * bounds.peak)
        if (plain := self._at_least_whole(spacing)) < self._finest:
            return None
        finalists = [FileTrial(target, None, plain)]
        if self._effort != "fast" and spacing >= self._finest:
            finalists = self._with_predictors(finalists[0], spacing)
        if self._effort == "best":
            both = self.modellings
            finalists = [FileTrial(target, it.rounded, it.spacing, both) for it in finalists]
        self._report("the residual")
        measure_together(finalists)
        return min(finalists, key=_measured_bytes)

    def on_lattice(self, limit: float) -> FileTrial | None:
        """With no model, and on a lattice that depends on nothing but the limit and the dtype.

        A decoded cell is its lattice point or, at an end of the range, lies between that and its
        first value. So it is rounded to the same point however often it is encoded again.
        """
        target, bounds = self._target, self._target.range
        limit = min(limit, 8 * max(-bounds.low, bounds.high))  # then every cell is rounded to 0
        if bounds.is_integer:
            spacing = math.ldexp(2 * math.floor(limit) + 1, -bounds.exponent)
        else:
            room = math.ldexp(limit, -bounds.exponent) / math.sqrt(target.budget.parts)
            # The cast takes half a unit, and a step away from a kept value one for each.
            spare = bounds.resolution * (0.5 + len(target.data_range.avoided))
            spacing = 2 * room * (1 - _CAST_SHARE) if spare <= _CAST_SHARE * room else 0
        if (spacing := self._at_least_whole(spacing)) < self._finest:
            return None
        target.range = bounds._replace(anchor=spacing * round(bounds.origin / spacing))
        self._report("the residual")
        return FileTrial(target, None, spacing, self.modellings)

    @property
    def modellings(self) -> tuple[Modelling, ...]:
        return (QUICK, THOROUGH) if self._effort == "best" else (QUICK,)

    def _at_least_whole(self, spacing: float) -> float:
        """Whole numbers are kept exactly by a spacing of 1, so a finer one only wastes bits."""
        target = self._target
        return max(spacing, 2.0**-target.range.exponent) if target.is_whole else spacing

    def _with_predictors(self, bare: FileTrial, spacing: float) -> list[FileTrial]:
        """The trials for a bound on each cell that may be smallest, with a model or without."""
        target, is_best, trials = self._target, self._effort == "best", [bare]

        def predicting(family: ModelFamily) -> MakeTrial:
            @functools.cache
            def make(step: float) -> FileTrial:
                rounded = self._rounded(family, step)
                margin = _MODEL_MARGIN * rounded.model.expanded.largest_sum()
                return (
                    FileTrial(target, rounded, spacing - 2 * margin)
                    if 8 * margin < spacing
                    else bare
                )

            return make

        error = spacing * math.sqrt(target.numbers / 12) / self._norm
        tucker = self._tucker(
            lambda guess: _PREDICTOR_RATIO * guess.step_for_residual(spacing),
            (error * self._norm) ** 2,
        )
        if tucker:
            make = predicting(tucker)
            if tucker.guess.bytes_with_residual(spacing) < _LEAST_PROMISE * bare.likely_bytes:
                trials.append(make(tucker.step))
        trials = _close_calls(trials, _bytes)
        # The best effort has the time to measure, unless that takes passes over a disk.
        cost = _measured_bytes if is_best and not target.is_streamed else _bytes
        if tucker and is_best:
            trials.append(cheapest(make, tucker.step, _STEP_RATIO, cost))
        best = min(trials, key=_bytes)
        size = best.likely_bytes
        if _ABOVE_NOISE * size < bare.likely_bytes:  # a ring could only replace the model
            alone = FileTrial(target, best.rounded)
            size, error = alone.nbytes, _ABOVE_NOISE * alone.likely_error
        if self._suspects_ring and (ring := next(self._rings(error, lambda: size), None)):
            trials.append(cheapest(predicting(ring), ring.step, _STEP_RATIO, cost))
        trials = list(dict.fromkeys(trials))
        return _close_calls(trials, cost)

    def _confirmed(self, trial: FileTrial, solve: Solve, limit: Limit) -> FileTrial | None:
        met = confirmed(trial, solve, limit)
        if met and self._effort == "best" and not self._target.is_streamed:
            return min(met, solve(limit.measured, met) or met, key=limit.cost)
        return met

    def _spacing(self, error: float) -> float:
        """Of a residual that would leave this error, if its values were large."""
        return max(self._least_spacing, error * self._norm * math.sqrt(12 / self._target.numbers))

    def _tucker(
        self, first_step: Callable[[StepGuess], float], allowed: float = math.inf
    ) -> TuckerFamily | None:
        tucker = self._candidates.tucker(lambda it: max(first_step(it), self._least_step), allowed)
        if tucker:
            self._lost = tucker.lost
            self._suspects_ring = self._suspects_ring and tucker.looks_like_ring()
        return tucker

    def _rings(self, error: float, size: Callable[[], float]) -> Iterator[RingFamily]:
        """Ever closer rings, while they have so few parameters that they could beat `size`."""
        if not (self._suspects_ring or self._effort == "best"):
            return
        bits = min(max(1 - math.log2(error or 1), _RING_BITS[0]), _RING_BITS[1])
        most = 8 * size() / bits / self._target.budget.parts
        reached = math.inf
        for share in _RING_SHARES:
            if reached > share * error:
                if not (ring := self._candidates.ring(error, share * error, most / share**4)):
                    return
                reached = math.sqrt(ring.lost) / self._norm
                yield ring

    def _rounded(self, family: ModelFamily, step: float) -> Rounded:
        self._report("rounding")
        return family(max(step, self._least_step))

    def _models(self, family: ModelFamily) -> _StepSearch:
        def make(step: float) -> FileTrial:
            return FileTrial(self._target, self._rounded(family, step))

        slopes = (
            family.guess.slopes(family.step) if isinstance(family, TuckerFamily) else _RING_SLOPES
        )
        return _StepSearch(make, self._least_step, slopes)

    def _residuals(self, rounded: Rounded | None) -> _StepSearch:
        def make(spacing: float) -> FileTrial:
            self._report("the residual")
            # A wider one rounds every cell to 0 alike, and a search would get lost out there.
            return FileTrial(self._target, rounded, min(spacing, 4 * self._target.range.peak))

        return _StepSearch(make, self._least_spacing, (1, -1))

    def _lacks_much(self, error: float) -> bool:
        """Whether much of this error is what has been cut from the Tucker core."""
        return self._lost > _NOTABLE_LOSS * error**2 * self._target.energy

    def _checked(self, best: FileTrial) -> FileTrial:
        is_ring = best.model and best.model.layout.is_ring
        if self._candidates.is_cramped and self._lacks_much(best.error) and not is_ring:
            warn(
                f"a memory_limit of {format_bytes(self._target.budget.memory_limit)} kept the "
                "model small; with more, the file may be smaller for its error"
            )
        return best


def _close_calls(trials: list[FileTrial], size: Callable[[FileTrial], float]) -> list[FileTrial]:
    if len(trials) == 1:
        return trials
    least = min(map(size, trials))
    return [trial for trial in trials if size(trial) <= _CLOSE_CALL * least]


def _bytes(trial: FileTrial) -> float:
    return trial.likely_bytes


def _measured_bytes(trial: FileTrial) -> float:
    return trial.nbytes


def _likely_error(trial: FileTrial) -> float:
    return trial.likely_error
