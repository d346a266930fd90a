"""Choosing among a Tucker model, a plain ring and a residual, by bytes.

The Tucker model comes first, since it takes no iterations. Its size then says how many parameters a
plain ring could have and still win, which cuts that search short on data that is no ring. Steps are
tuned on estimates, which take no pass over the data; only what is likely to win is measured.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from torchtr._checks import warn
from torchtr._memory import format_bytes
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
    cheapest,
    confirmed,
    just_within,
)
from torchtr.encoding.tucker_model import StepGuess, TuckerFamily

_RING_SHARES = 0.98, 0.85  # of the error, to which rings are fitted; rounding spends the rest
_RING_BITS = 2, 6  # a parameter of a ring that wins takes 1 + log₂(1 / error), held to this range
_ABOVE_NOISE = 1.1  # a predictor with a large core has fitted a little noise, which no ring will
_MODEL_SLOPE = 0.5  # of the error against the step, in logarithms; from 0.2 to 0.9 on real data
_FIRST_EXCESS = 1.5  # a first size can be this far above the tuned one
_STEP_RATIO = 1.6  # between the steps of predictors; the size is flat near the best
_NOTABLE_LOSS = 0.5  # of the squared error, past which what a cramped core lacks costs many bytes
_ERROR_MARGIN = 1e-6  # of `max_error`, for sums in another order or precision
# Another machine adds a model's terms in another order. Its sums differ by a few times 2⁻⁵³ of the
# terms' magnitudes; the residual's own arithmetic is the same everywhere.
_MODEL_MARGIN, _RESIDUAL_MARGIN = 2.0**-46, 2.0**-50


class _StepSearch(NamedTuple):
    """The search among trials that differ only in one step."""

    make: MakeTrial
    least: float
    slope: float
    """A guess at that of the error against the step, in logarithms."""

    def to_error(self, share: Callable[[FileTrial], float], start: FileTrial) -> FileTrial | None:
        return just_within(self.make, share, start, slope=self.slope, least=self.least)

    def to_size(self, share: Callable[[FileTrial], float], start: FileTrial) -> FileTrial | None:
        return just_within(self.make, share, start, slope=-1, least=self.least)


class FileSearch:
    def __init__(self, target: Target, seed: int, report: Callable[[str], object]) -> None:
        self._target, self._report = target, report
        self._candidates, self._lost = Candidates(target, seed, report), target.energy
        bounds, self._norm = target.range, math.sqrt(target.energy)
        low, high = bounds.ends
        self._finest = max(2 * (high - low) / LARGEST, 8 * _RESIDUAL_MARGIN * bounds.peak)
        # Below these steps a model gains nothing, and a residual of integers is exact.
        self._least_step = max(self._norm / LARGEST, bounds.resolution / 16)
        self._least_spacing = max(
            self._finest, bounds.resolution / (1 if bounds.is_integer else 256)
        )

    def by_error(self, asked: float) -> FileTrial:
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

        def predicting(family: ModelFamily) -> MakeTrial:
            def make(step: float) -> FileTrial:
                search = self._residuals(self._rounded(family, step))
                return consider(search, spacing) or search.make(search.least)

            return make

        if tucker := self._tucker(lambda guess: guess.step_for_energy(energy, spacing), energy):
            if tucker.lost < energy:
                consider(self._models(tucker), tucker.step)
            if not found or tucker.lost > _NOTABLE_LOSS * energy:
                cheapest(predicting(tucker), max(tucker.step, spacing / 4), _STEP_RATIO, _bytes)
        del tucker
        if (bare := self._residuals(None)).make(spacing).likely_bytes < _FIRST_EXCESS**2 * size():
            consider(bare, spacing)
        for ring in self._rings(limit, size):
            trial = consider(self._models(ring), ring.step)
            if trial and trial.likely_bytes > _FIRST_EXCESS * size():
                break
        best = None
        for search, trial in found or [(bare, bare.make(spacing))]:
            if not best or (trial.likely_bytes < best.likely_bytes and not target.is_streamed):
                met = confirmed(trial, search.to_error, Limit.of_error(limit))
                best = min(filter(None, [best, met]), key=_bytes, default=None)
        if not best:
            raise ValueError(f"max_error={asked:.3g} is finer than this data can be encoded to")
        return self._checked(best)

    def by_size(self, limit: int) -> FileTrial:
        target, found = self._target, [FileTrial(self._target, None)]
        if (room := limit - found[0].nbytes) < 0:
            raise ValueError(
                f"max_bytes={limit} is too few: the header, labels and missing cells alone take "
                f"{found[0].nbytes}"
            )
        if target.range.low == target.range.high:
            return found[0]

        def fitting(search: _StepSearch, step: float) -> list[FileTrial]:
            trial = search.to_size(lambda it: it.likely_bytes / limit, search.make(step))
            return [trial] if trial else []

        def predicting(family: ModelFamily, spacing: float) -> MakeTrial:
            def make(step: float) -> FileTrial:
                rounded = self._rounded(family, step)
                if FileTrial(target, rounded).nbytes >= limit:
                    return found[0]
                return (fitting(self._residuals(rounded), spacing) or found)[0]

            return make

        if tucker := self._tucker(lambda guess: guess.step_for_bytes(room)):
            found += fitting(self._models(tucker), tucker.step)
            if self._is_cramped(error := min(map(_likely_error, found))):
                step = max(tucker.step, (spacing := self._spacing(error)) / 2)
                found.append(
                    cheapest(predicting(tucker, spacing), step, _STEP_RATIO, _likely_error)
                )
        del tucker
        error = min(min(map(_likely_error, found)), _RING_SHARES[0])
        for ring in self._rings(error, lambda: room):
            found += fitting(self._models(ring), ring.step)
        best = min(found, key=_likely_error)
        spacing = self._spacing(best.likely_error)
        # A model that the dtype has kept small leaves bytes over for its residual.
        has_spare = best.rounded and _FIRST_EXCESS * best.likely_bytes < limit
        for rounded in [None, best.rounded] if has_spare else [None]:
            if (search := self._residuals(rounded)).make(
                spacing
            ).likely_bytes < _FIRST_EXCESS**2 * limit:
                found += fitting(search, spacing)
        best = min(found, key=lambda trial: (trial.likely_error, trial.likely_bytes))
        if best.spacing:
            taken = FileTrial(target, best.rounded).nbytes
            fits = confirmed(
                best, self._residuals(best.rounded).to_size, Limit.of_size(limit, taken)
            )
            # A residual's size was told from a sample, which may have flattered it.
            model = min((it for it in found if not it.spacing), key=_likely_error)
            best = fits if fits and fits.error <= model.likely_error else model
        if best.error >= 1:
            raise ValueError(f"max_bytes={limit} is too few to hold anything of this data")
        return self._checked(best)

    def by_cell(self, limit: float) -> FileTrial:
        target, bounds = self._target, self._target.range
        spacing = 2 * (bounds.allowance(limit) - _RESIDUAL_MARGIN * bounds.peak)
        if spacing < self._finest:
            raise ValueError(
                f"a bound of {limit:.3g} on each cell is too fine for {bounds.dtype} values from "
                f"{bounds.low:.3g} to {bounds.high:.3g}; use a lossless codec"
            )

        def predicting(family: ModelFamily) -> MakeTrial:
            def make(step: float) -> FileTrial:
                rounded = self._rounded(family, step)
                margin = _MODEL_MARGIN * rounded.model.expanded().largest_sum()
                return (
                    FileTrial(target, rounded, spacing - 2 * margin)
                    if 8 * margin < spacing
                    else bare
                )

            return make

        best = bare = FileTrial(target, None, spacing)
        error = spacing * math.sqrt(target.numbers / 12) / self._norm
        energy = (error * self._norm) ** 2
        if tucker := self._tucker(lambda guess: guess.step_for_residual(spacing), energy):
            best = min(
                best, cheapest(predicting(tucker), tucker.step, _STEP_RATIO, _bytes), key=_bytes
            )
        del tucker
        size, alone = best.likely_bytes, FileTrial(target, best.rounded)
        if _ABOVE_NOISE * size < bare.likely_bytes:  # a ring could only replace the model
            size, error = alone.nbytes, _ABOVE_NOISE * alone.likely_error
        if ring := next(self._rings(error, lambda: size), None):
            best = min(best, cheapest(predicting(ring), ring.step, _STEP_RATIO, _bytes), key=_bytes)
        self._report("the residual")
        if not best.contents().max_abs_error <= limit:
            raise ValueError(f"max_abs_error={limit:.3g} cannot be met in {bounds.dtype}")
        return best

    def _spacing(self, error: float) -> float:
        """Of a residual that would leave this error, if its values were large."""
        return max(self._least_spacing, error * self._norm * math.sqrt(12 / self._target.numbers))

    def _tucker(
        self, first_step: Callable[[StepGuess], float], allowed: float = math.inf
    ) -> TuckerFamily | None:
        tucker = self._candidates.tucker(lambda it: max(first_step(it), self._least_step), allowed)
        self._lost = tucker.lost if tucker else self._lost
        return tucker

    def _rings(self, error: float, size: Callable[[], float]) -> Iterator[RingFamily]:
        """Ever closer rings, while they have so few parameters that they could beat `size`."""
        bits = min(max(1 - math.log2(error or 1), _RING_BITS[0]), _RING_BITS[1])
        most = 8 * size() / bits / self._target.parts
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

        return _StepSearch(make, self._least_step, _MODEL_SLOPE)

    def _residuals(self, rounded: Rounded | None) -> _StepSearch:
        def make(spacing: float) -> FileTrial:
            self._report("the residual")
            # A wider one rounds every cell to 0 alike, and a search would get lost out there.
            return FileTrial(self._target, rounded, min(spacing, 4 * self._target.range.peak))

        return _StepSearch(make, self._least_spacing, 1)

    def _is_cramped(self, error: float) -> bool:
        """Whether much of this error is what the memory limit has cut from the Tucker core."""
        lacks_much = self._lost > _NOTABLE_LOSS * error**2 * self._target.energy
        return self._candidates.is_cramped and lacks_much

    def _checked(self, best: FileTrial) -> FileTrial:
        if self._is_cramped(best.error) and not (best.model and best.model.layout.is_ring):
            warn(
                f"a memory_limit of {format_bytes(self._target.memory_limit)} kept the model "
                "small; with more, the file may be smaller for its error"
            )
        return best


def _bytes(trial: FileTrial) -> float:
    return trial.likely_bytes


def _likely_error(trial: FileTrial) -> float:
    return trial.likely_error
