"""Choosing the ranks and the model by the error on cells that are held back."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _random
from torchtr._chain import Cores
from torchtr._linalg import energy, epsilon, real_dot, widen
from torchtr.completion.chain import Chain, least_squares_start
from torchtr.completion.draws import Draws
from torchtr.completion.holdout import held_back
from torchtr.completion.kriging import Kriging, modes_to_try
from torchtr.completion.posterior import Model
from torchtr.fitting.costs import Costs
from torchtr.fitting.ranks.prediction import Family, Tails
from torchtr.fitting.ranks.survey import spectra_of_ring
from torchtr.sources.storages.masked import ObservedCells

_RANKS = (2, 4, 7, 10, 14, 20, 28)  # from 7 on, each has twice the parameters of the last
# The ranks at which the ordered modes and the noise model are chosen. At a lower rank the noise
# model would take structure for noise.
_SMOOTHNESS_RANK, _NOISE_RANK = 4, 7
_OVERFIT = 1.2  # times the error on the cells that were fitted; chance alone gives about 1.1
_BURN_IN, _DRAWS = 12, 8  # sweeps of each trial
# A larger ring takes longer to burn in, so a short trial understates it. If its sweeps are quick it
# is taken within the first factor of the least error, and otherwise within the second.
_QUICK_FACTOR, _SLOW_FACTOR = 1.1, 0.99
# Errors that leave nothing to choose: relative to the data's variation about its mean, and in ε.
_EXACT, _ROUNDING = 1e-4, 10
# Shrinkage makes spare rank harmless, so a ring whose sweeps are quick needs few observed cells for
# each parameter, and a slower one many. Seconds are by the cost model.
_QUICK_SECONDS, _SLOW_SECONDS, _MOST_SECONDS = 0.1, 0.3, 4.0
_FEW_CELLS, _MANY_CELLS = 1.4, 8
# Neighbouring slices are alike if their correlation is so many standard errors, or this high.
_DEVIATIONS, _CORRELATION = 3, 0.5
# Heavy tails and smoothness are kept unless they do this much harm. They guard against what few
# cells held back may not show: outliers, and nearly empty slices. Kriging must gain as much.
_HARM = 1.03
_SHRINKING = 0.9  # of the size, until unequal ranks are affordable
_COVERAGE, _NORMAL_QUANTILE = 0.9, 1.645


class Trial(NamedTuple):
    chain: Chain
    error: float
    """Relative, on the cells held back."""
    scores: Tensor
    """Their residuals over their predicted standard deviations."""
    kriged_mode: int | None
    overfits: bool

    @property
    def model(self) -> Model:
        return self.chain.posterior.model

    @property
    def ranks(self) -> tuple[int, ...]:
        return _chain.ranks_of(self.chain.cores)


class Validation:
    def __init__(
        self, data: ObservedCells, whole: tuple[int, ...], seed: int, on_sweep: Callable[[], object]
    ) -> None:
        """`whole` is the data's shape with its empty slices."""
        variation = math.sqrt(float(energy(data.values - data.values.mean())) / data.energy)
        self._exact = max(_EXACT * variation, _ROUNDING * epsilon(data.dtype))
        is_held = held_back(data.cells, data.shape, _random.stream(seed, data.device, "held back"))
        self._cells, self._values = data.cells[:, is_held], data.values[is_held]
        self._training = data.subset(~is_held)
        self._whole, self._seed, self._on_sweep = whole, seed, on_sweep
        self._trials: dict[tuple[tuple[int, ...], Model], Trial] = {}

    def select(self, ranks: tuple[int, ...] | None, ordered: tuple[int, ...] | None) -> Trial:
        """The best trial. What is `None` is chosen."""
        order = self._training.order
        ladder = [(rank,) * order for rank in _RANKS if self._is_affordable((rank,) * order)]
        if ranks:
            caps = _SMOOTHNESS_RANK, _NOISE_RANK
            ladder = list(dict.fromkeys(tuple(min(rank, cap) for rank in ranks) for cap in caps))
        ladder = ladder or [(1,) * order]
        best = self._climb(self._trial(ladder[0], Model(ordered or ())), ladder, _SMOOTHNESS_RANK)
        if ordered is None:
            best = self._with_smooth_modes(best)
        best = self._with_noise_model(self._climb(best, ladder, _NOISE_RANK))
        if ranks:
            return self._trial(ranks, best.model)
        best = self._climb(best, ladder, math.inf)
        if best.error < self._exact or not self._is_quick(best.ranks):
            return best
        other = self._trial(self._unequal_ranks(best, best.ranks), best.model)
        return min(best, other, key=lambda trial: trial.error)

    def _climb(self, best: Trial, ladder: list[tuple[int, ...]], most: float) -> Trial:
        """Up the ladder from a trial, for as long as that pays, and to no rank above `most`."""
        least = best.error
        for ranks in [ranks for ranks in ladder if max(best.ranks) < max(ranks) <= most]:
            if best.error < self._exact:
                break
            is_quick = self._is_quick(ranks)
            # Slow rings are not tried twice, so they get unequal ranks once there is a good guide.
            if not is_quick and max(best.ranks) >= _NOISE_RANK:
                ranks = self._unequal_ranks(best, ranks)
            trial = self._trial(ranks, best.model)
            if trial.error >= (_QUICK_FACTOR if is_quick else _SLOW_FACTOR) * least:
                break
            best, least = trial, min(least, trial.error)
        return best

    def _with_smooth_modes(self, best: Trial) -> Trial:
        cores = best.chain.cores
        modes = tuple(n for n in range(len(cores)) if self._are_neighbours_alike(cores, n))
        smooth = self._trial(best.ranks, best.model._replace(ordered=modes))
        return smooth if smooth.error < max(_HARM * best.error, self._exact) else best

    def _with_noise_model(self, best: Trial) -> Trial:
        """Equal weights are better only for a ring that is too small to overfit."""
        if best.error < self._exact:
            return best
        equal = self._trial(best.ranks, best.model._replace(is_robust=False))
        return equal if _HARM * equal.error < best.error and not equal.overfits else best

    def prolonged(self, trial: Trial, sweeps: int) -> Trial:
        """A trial after more burn-in, and judged anew on the second half of that."""
        if sweep_seconds(self._training, trial.ranks) >= _SLOW_SECONDS:
            return trial
        return self._judged(trial.chain, sweeps // 2, max(_DRAWS, sweeps // 2))

    def _trial(self, ranks: tuple[int, ...], model: Model) -> Trial:
        if (ranks, model) in self._trials:
            return self._trials[ranks, model]
        data, seed = self._training, _random.derive(self._seed, ranks)
        start = least_squares_start(data, ranks, seed, self._on_sweep)
        chain = Chain(data, start, model, seed, self._on_sweep)
        # Sweeps are slow where there is much data, and there a chain also settles sooner.
        haste = 1 if sweep_seconds(data, ranks) < _SLOW_SECONDS else 2
        self._trials[ranks, model] = self._judged(chain, _BURN_IN // haste**2, _DRAWS // haste)
        return self._trials[ranks, model]

    def _judged(self, chain: Chain, burn_in: int, count: int) -> Trial:
        chain.burn_in(burn_in)
        rings = [chain.draw() for _ in range(count)]
        draws = Draws(rings, chain.posterior.noise, self._training.room)
        mean, deviation = draws.at(self._cells)
        missed = self._values - mean
        overfits = self._error(missed) > _OVERFIT * chain.error
        mode, missed = self._kriged(draws, missed)
        return Trial(chain, self._error(missed), missed.abs() / deviation, mode, overfits)

    def _kriged(self, draws: Draws, missed: Tensor) -> tuple[int | None, Tensor]:
        """The mode along which kriging gains most, if it gains; and what is then missed."""
        data = self._training
        if not (modes := modes_to_try(data, self._whole)):
            return None, missed
        fit = functools.partial(Kriging.fit, data, draws.residuals(data))
        errors = {n: self._error(missed - fit(n, steps=0).at(self._cells)) for n in modes}
        mode = min(errors, key=errors.__getitem__)
        if errors[mode] < self._error(missed):
            less = missed - fit(mode).at(self._cells)
            if _HARM * self._error(less) < self._error(missed):
                return mode, less
        return None, missed

    def _error(self, missed: Tensor) -> float:
        return math.sqrt(float(energy(missed)) / (float(energy(self._values)) or 1))

    def _are_neighbours_alike(self, cores: Cores, mode: int) -> bool:
        is_seen = self._training.counts[mode] > 0
        rows = widen(_chain.as_rows(cores[mode]))[is_seen]
        rows = rows - rows.mean(0)
        weighted = self._training.complete_gram(cores, mode, wide=True).times(rows)
        correlation = float(real_dot(rows[:-1], weighted[1:]) / real_dot(rows, weighted))
        return correlation > min(_CORRELATION, _DEVIATIONS / math.sqrt(len(rows)))

    def _unequal_ranks(self, guide: Trial, equal: tuple[int, ...]) -> tuple[int, ...]:
        """The ranks that a ring's own spectra suggest, for about as much work as `equal` ones."""
        if guide.kriged_mode is not None:  # they would go to what kriging already predicts
            return equal
        data = self._training
        shares = spectra_of_ring(guide.chain.cores, data.peers)
        family = Family(Tails(data.shape, shares, guide.error**2 / 2))
        size = float(_chain.count_parameters(data.shape, equal))
        while size > sum(data.shape) and not self._is_affordable(family.within(size)[0].ranks):
            size *= _SHRINKING
        return family.within(size)[0].ranks

    def _is_quick(self, ranks: tuple[int, ...]) -> bool:
        return sweep_seconds(self._training, ranks) < _QUICK_SECONDS

    def _is_affordable(self, ranks: tuple[int, ...]) -> bool:
        data, seconds = self._training, sweep_seconds(self._training, ranks)
        parameters = _chain.count_parameters(data.shape, ranks)
        cells = _FEW_CELLS if seconds < _QUICK_SECONDS else _MANY_CELLS
        return seconds < _MOST_SECONDS and (
            cells * parameters <= data.entries or max(ranks) <= _RANKS[0]
        )


def sweep_seconds(data: ObservedCells, ranks: tuple[int, ...]) -> float:
    costs = Costs(data.profile)
    return costs.seconds(costs.exact_sweep(ranks))


def calibration(scores: Tensor, dtype: torch.dtype) -> float:
    """The factor on standard deviations by which 90% of the scores fall in the 90% interval."""
    rank = min(len(scores), math.ceil(_COVERAGE * (len(scores) + 1)))  # as in conformal prediction
    normal = math.sqrt(-math.log(1 - _COVERAGE)) if dtype.is_complex else _NORMAL_QUANTILE
    return float(scores.sort().values[rank - 1]) / normal
