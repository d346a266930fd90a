"""Choosing the ranks and the model by the error on cells that are held back."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchtr import _chain, _random
from torchtr._chain import Cores
from torchtr._linalg import energy, epsilon, real_dot, widen
from torchtr.completion.blend import on_host, with_ring
from torchtr.completion.holdout import Held
from torchtr.completion.sampling.chain import Chain, least_squares_start
from torchtr.completion.sampling.draws import Draws
from torchtr.completion.sampling.gaps import Gaps, filled_ring, without_empty_slices
from torchtr.completion.sampling.kriging import Kriging, modes_to_try
from torchtr.completion.sampling.posterior import Model
from torchtr.completion.stacking import stacked
from torchtr.completion.values import Values
from torchtr.fitting.costs import Costs
from torchtr.fitting.ranks.prediction import Family, Tails
from torchtr.fitting.ranks.survey import spectra_of_ring
from torchtr.sources.storages.masked import ObservedCells

_RANKS = (2, 4, 7, 10, 14, 20, 28)  # from 7 on, each has twice the parameters of the last
# The ranks at which the ordered modes and the noise model are chosen. At a lower rank the noise
# model would take structure for noise.
_SMOOTHNESS_RANK, _NOISE_RANK = 4, 7
_OVERFIT = 1.2  # times the error on the cells that were fitted; chance alone gives about 1.1
_BURN_IN, _DRAWS = 6, 6  # sweeps of each trial
# A larger ring takes longer to burn in, so a short trial understates it. If its sweeps are quick it
# is taken within the first factor of the least error, and otherwise within the second.
_QUICK_FACTOR, _SLOW_FACTOR = 1.1, 0.99
_WORTHWHILE = 0.97  # times the blend's error: what a step must reach for a slow one to follow it
# Errors that leave nothing to choose: relative to the data's variation about its mean, and in ε.
_EXACT, _ROUNDING = 1e-4, 10
# Shrinkage makes spare rank harmless, so a ring whose sweeps are quick needs few observed cells for
# each parameter, and a slower one many. Seconds are by the cost model.
_QUICK_SECONDS, _SLOW_SECONDS, _MOST_SECONDS = 0.1, 0.3, 4.0
_FEW_CELLS, _MANY_CELLS = 1.4, 8
# The mean of n draws has about 1/n more squared error than the mean of all. So there are as many as
# fit in some seconds, within these bounds.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWING_SECONDS = 8, 60, 1.5
# Burn-in, for each draw. Most is made without the cells held back, so that it is validated too.
_VALIDATED_BURN_IN, _FINAL_BURN_IN = 0.3, 0.05
# Neighbouring slices are alike if their correlation is so many standard errors, or this high.
_DEVIATIONS, _CORRELATION = 3, 0.5
# Heavy tails and smoothness are kept unless they do this much harm. They guard against what few
# cells held back may not show: outliers, and nearly empty slices. Kriging must gain as much.
_HARM = 1.03
_SHRINKING = 0.9  # of the size, until unequal ranks are affordable


class Trial(NamedTuple):
    chain: Chain
    held_back: tuple[Tensor, Tensor]
    """Its mean and standard deviation there."""
    error: float
    """Relative, on those cells that are not in empty slices."""
    blended: float
    """The RMSE of its best blend with the other predictors."""
    kriged_mode: int | None

    @property
    def model(self) -> Model:
        return self.chain.posterior.model

    @property
    def ranks(self) -> tuple[int, ...]:
        return _chain.ranks_of(self.chain.cores)


class Validation:
    def __init__(
        self,
        training: ObservedCells,
        values: Values,
        cells: Tensor,
        truth: Tensor,
        held: Held,
        is_judged: Tensor,
        others: Tensor,
        ordered: tuple[int, ...] | None,
        seed: int,
        on_sweep: Callable[[], object],
    ) -> None:
        """`others` has a column of guesses at the `truth` in the `cells` for each other predictor."""
        self._whole, (self._training, self._known) = training, without_empty_slices(training)
        variation = float(energy(training.values - training.values.mean())) / (training.energy or 1)
        self._exact = max(_EXACT * math.sqrt(variation), _ROUNDING * epsilon(training.dtype))
        self._values, self._cells, self._truth, self._is_judged = values, cells, truth, is_judged
        self._kinds, self._weights, self._others = on_host(held.kinds), on_host(held.weights), others
        self._ordered, self._seed, self._on_sweep = ordered, seed, on_sweep
        self._krigeable, self._has_gained = modes_to_try(self._training, training.shape), True

    def select(self, ranks: tuple[int, ...] | None, draws: int | None) -> Trial:
        """The best trial, after more burn-in. Ranks that are `None` are chosen."""
        best = self._best(ranks)
        if sweep_seconds(self._training, best.ranks) >= _SLOW_SECONDS:
            return best
        count = int(_VALIDATED_BURN_IN * (draws or _affordable_draws(self._training, best.ranks)))
        return self._judged(best.chain, 0, max(_DRAWS, count))

    def refitted(
        self, best: Trial, whole: ObservedCells, count: int | None
    ) -> tuple[Draws, Cores, tuple[int, ...]]:
        """The draws of a trial's chain once it sees all the cells, a ring near their mean, and the
        modes that it takes to be smooth."""
        (data, known), chain = without_empty_slices(whole), best.chain
        last = Draws([chain.cores], chain.posterior.noise, data.room)
        last = last.with_gaps(self._gaps(self._training, self._known, chain.cores))
        start = [core[:, own] for core, own in zip(last.rings[0], known, strict=True)]
        factors = [each[own] for each, own in zip(last.noise.factors, known, strict=True)]
        seed, noise = _random.derive(self._seed, "all cells"), last.noise._replace(factors=factors)
        chain = Chain(data, start, best.model, seed, self._on_sweep, noise)
        count = count or _affordable_draws(data, best.ranks)
        chain.burn_in(int(_FINAL_BURN_IN * count))
        draws = Draws([chain.draw() for _ in range(count)], chain.posterior.noise, data.room)
        draws, residuals = self._unbiased(draws, data, whole)
        if best.kriged_mode is not None:
            draws = draws._replace(kriging=Kriging.fit(data, residuals, best.kriged_mode))
        mean = chain.mean()
        gaps = self._gaps(data, known, mean)
        smooth = (*best.model.ordered, *(gap.mode for gap in gaps if gap.likeness > _CORRELATION))
        return draws.with_gaps(gaps), filled_ring(mean, gaps), smooth

    def _best(self, ranks: tuple[int, ...] | None) -> Trial:
        order, values = self._training.order, self._values
        ladder = [(rank,) * order for rank in _RANKS if self._is_affordable((rank,) * order)]
        if ranks:
            caps = _SMOOTHNESS_RANK, _NOISE_RANK
            ladder = list(dict.fromkeys(tuple(min(rank, cap) for rank in ranks) for cap in caps))
        ladder = ladder or [(1,) * order]
        may_be_poisson = values.mode is None and bool(values.is_amount) and self._training.energy > 0
        # Heavy tails would take all that is not zero for outliers.
        is_sparse = may_be_poisson and bool(values.is_often_zero)
        model = Model(self._ordered or (), is_robust=not is_sparse, is_poisson=is_sparse)
        best = self._climb(self._trial(ladder[0], model), ladder, _SMOOTHNESS_RANK)
        if self._ordered is None:
            cores = best.chain.cores
            modes = tuple(n for n in range(order) if n != values.mode and self._are_neighbours_alike(cores, n))
            best = self._or_with(best, _HARM, ordered=modes)
        if may_be_poisson:
            best = self._or_with(best, 1, is_poisson=not is_sparse)
        best = self._climb(best, ladder, _NOISE_RANK)
        # Equal weights are better only for a ring that is too small to overfit.
        if best.model.is_robust and best.error < _OVERFIT * best.chain.error:
            best = self._or_with(best, 1 / _HARM, is_robust=False)
        if ranks:
            return best if ranks == best.ranks else self._trial(ranks, best.model)
        best = self._climb(best, ladder, math.inf)
        unequal = self._unequal_ranks(best, best.ranks)
        if best.error < self._exact or not self._is_quick(best.ranks) or unequal == best.ranks:
            return best
        return min(best, self._trial(unequal, best.model), key=lambda trial: trial.error)

    def _climb(self, best: Trial, ladder: list[tuple[int, ...]], most: float) -> Trial:
        """Up the ladder from a trial, for as long as that pays, and to no rank above `most`."""
        least = best.error
        for ranks in [ranks for ranks in ladder if max(best.ranks) < max(ranks) <= most]:
            is_quick, is_large = self._is_quick(ranks), max(best.ranks) >= _NOISE_RANK
            if best.error < self._exact or (is_large and not self._has_gained):
                break
            # Slow rings are not tried twice, so they get unequal ranks once there is a good guide.
            if not is_quick and is_large:
                ranks = self._unequal_ranks(best, ranks)
            trial = self._trial(ranks, best.model)
            self._has_gained = trial.blended < _WORTHWHILE * best.blended
            if trial.error >= (_QUICK_FACTOR if is_quick else _SLOW_FACTOR) * least:
                break
            best, least = trial, min(least, trial.error)
        return best

    def _or_with(self, best: Trial, factor: float, **changes: Any) -> Trial:
        """The trial carried on with another model, if its error is then within `factor`."""
        model = best.model._replace(**changes)
        if model == best.model or (best.error < self._exact and factor <= 1):
            return best
        seed = _random.derive(self._seed, best.ranks, model)
        noise = best.chain.posterior.noise if model.is_poisson == best.model.is_poisson else None
        other = self._short(Chain(self._training, best.chain.cores, model, seed, self._on_sweep, noise), 0)
        return other if other.error < max(factor * best.error, self._exact) else best

    def _trial(self, ranks: tuple[int, ...], model: Model) -> Trial:
        data, seed = self._training, _random.derive(self._seed, ranks)
        start = least_squares_start(data, ranks, seed, self._on_sweep)
        return self._short(Chain(data, start, model, seed, self._on_sweep), _BURN_IN)

    def _short(self, chain: Chain, burn_in: int) -> Trial:
        # Sweeps are slow where there is much data, and there a chain also settles sooner.
        is_slow = sweep_seconds(self._training, _chain.ranks_of(chain.cores)) >= _SLOW_SECONDS
        return self._judged(chain, burn_in // (1 + 2 * is_slow), _DRAWS // (1 + is_slow))

    def _judged(self, chain: Chain, burn_in: int, count: int) -> Trial:
        chain.burn_in(burn_in)
        data, gaps = self._training, self._gaps(self._training, self._known, chain.cores)
        draws = Draws([chain.draw() for _ in range(count)], chain.posterior.noise, data.room)
        draws, residuals = self._unbiased(draws, data, self._whole)
        mean, deviation = draws.with_gaps(gaps).at(self._cells)
        mode, mean = self._kriged(residuals, gaps, mean)
        misses, total = on_host(with_ring(mean, self._others) - self._truth[:, None]), 0.0
        for is_own in (self._kinds == kind for kind in np.unique(self._kinds)):
            total += self._weights[is_own] @ abs(misses[is_own] @ stacked(misses[is_own])) ** 2
        return Trial(chain, (mean, deviation), self._error(mean), math.sqrt(total), mode)

    def _unbiased(self, draws: Draws, data: ObservedCells, whole: ObservedCells) -> tuple[Draws, Tensor]:
        """Also gives their residuals. `whole` is the `data` with its empty slices."""
        values, residuals = self._values, draws.residuals(data)
        bias = values.bias(residuals, whole.cells)
        return draws._replace(bias=(values.mode, bias)), residuals - bias[values.variables(whole.cells)]

    def _gaps(self, data: ObservedCells, known: list[Tensor], cores: Cores) -> list[Gaps]:
        ordered = range(data.order) if self._ordered is None else self._ordered
        return [
            Gaps.learn(data, cores, mode, known[mode], size, mode in ordered)
            for mode, size in enumerate(self._whole.shape)
            if len(known[mode]) < size
        ]

    def _kriged(self, residuals: Tensor, gaps: list[Gaps], mean: Tensor) -> tuple[int | None, Tensor]:
        """The mode along which kriging gains most, if it gains; and the mean with that gain."""

        def kriged(mode: int, **options: int) -> Tensor:
            kriging = Kriging.fit(self._training, residuals, mode, **options)
            for gap in gaps:
                kriging = kriging.mapped(gap.mode, gap.filled)
            return mean + kriging.at(self._cells)

        errors = {n: self._error(kriged(n, steps=0)) for n in self._krigeable}
        # A mode that gains nothing on a small ring gains less on a larger one.
        self._krigeable = sorted(n for n in errors if errors[n] < self._error(mean))
        if self._krigeable:
            better = kriged(mode := min(errors, key=errors.__getitem__))
            if _HARM * self._error(better) < self._error(mean):
                return mode, better
        return None, mean

    def _error(self, mean: Tensor) -> float:
        truth = self._truth[self._is_judged]
        return math.sqrt(float(energy(truth - mean[self._is_judged])) / (float(energy(truth)) or 1))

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


def _affordable_draws(data: ObservedCells, ranks: tuple[int, ...]) -> int:
    return max(_FEWEST_DRAWS, min(_MOST_DRAWS, int(_DRAWING_SECONDS / sweep_seconds(data, ranks))))
