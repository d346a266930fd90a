"""Choosing the ranks and the model by the error on cells that are held back."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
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
_BURN_IN, _DRAWS = 6, 6  # sweeps of each trial; twice as many if they are free
_MOST_CHAINS = 4  # chains mix slowly, so several short ones are better than a long one
# A larger ring takes longer to burn in, so a short trial understates it. If its sweeps are quick it
# is taken within the first factor of the least error, and otherwise within the second.
_QUICK_FACTOR, _SLOW_FACTOR = 1.2, 0.99
_WORTHWHILE = 0.97  # times the blend's error: what a step must reach for a slow one to follow it
# Errors that leave nothing to choose: relative to the data's variation about its mean, and in ε.
_EXACT, _ROUNDING = 1e-4, 10
# Shrinkage makes spare rank harmless, so a ring whose sweeps are quick needs few observed cells for
# each parameter, and a slower one many. Seconds are by the cost model.
_QUICK_SECONDS, _SLOW_SECONDS, _MOST_SECONDS = 0.1, 0.3, 4.0
_FREE_SECONDS = 0.02  # a ring that quick is tried whatever the last one gained
_SAY = 0.98  # times the error of the other predictors' blend: what a ring must reach to matter
_FEW_CELLS, _MANY_CELLS = 1.4, 8
# The mean of n draws has about 1/n more squared error than the mean of all. So there are as many as
# fit in some seconds, within these bounds.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWING_SECONDS = 8, 100, 1.5
# Neighbouring slices are alike if their correlation is so many standard errors, or this high.
_DEVIATIONS, _CORRELATION = 3, 0.5
# Heavy tails and smoothness are kept unless they do this much harm. They guard against what few
# cells held back may not show: outliers, and nearly empty slices.
_HARM = 1.03
_KRIGING_GAIN = 0.99  # times the error, before the steps of EM that gain a few percent more
_LEAST_SHARE = 1e-3  # so that scattered cells choose the ring if only empty slices are wanted
_SHRINKING = 0.9  # of the size, until unequal ranks are affordable


class Trial(NamedTuple):
    chain: Chain
    mean: Tensor
    deviation: Tensor
    """Of its draws, in the held-back cells."""
    residuals: Tensor
    """In the training cells."""
    kriged_mode: int | None
    kriged: Tensor
    """The mean, after a quick kriging of the residuals."""
    error: float
    """Of that: relative, on the cells that are not in empty slices."""
    blended: float
    """The RMSE of its best blend with the other predictors."""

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
        """`others` has each other predictor's guesses at the `truth` in the `cells`."""
        self._whole, (self._training, self._known) = training, without_empty_slices(training)
        variation = float(energy(training.values - training.values.mean())) / (training.energy or 1)
        self._exact = max(_EXACT * math.sqrt(variation), _ROUNDING * epsilon(training.dtype))
        self._values, self._cells, self._truth = values, cells, truth
        self._roots = ((held.weights + _LEAST_SHARE / len(truth)) * is_judged).sqrt()
        self._kinds, self._weights, self._others = (
            on_host(held.kinds),
            on_host(held.weights),
            others,
        )
        self._ordered, self._seed, self._on_sweep = ordered, seed, on_sweep
        self._ringless = self._blended(torch.zeros_like(truth) + training.values.mean())
        self._judgements: list[Trial] = []
        self._trials: dict[tuple[tuple[int, ...], Model], Trial] = {}
        self._krigeable, self._has_gained = modes_to_try(self._training, training.shape), False

    def select(self, ranks: tuple[int, ...] | None) -> list[Trial]:
        """The best trial, and those that lower its error when they are averaged with it (Caruana
        and others, "Ensemble selection from libraries of models", 2004)."""
        chosen = [best := self._best(ranks)]
        rest = [it for it in self._judgements if it is not best and ranks in (None, it.ranks)]
        # A small ring lacks what is rare, and the held-back cells are too few to show that.
        rest = [it for it in rest if max(it.ranks) >= min(max(best.ranks), _NOISE_RANK)]

        def error(trials: list[Trial]) -> float:
            return self._error(torch.stack([trial.kriged for trial in trials]).mean(0))

        while rest and len(chosen) < _MOST_CHAINS and self._has_say(best):
            errors = [error([*chosen, trial]) for trial in rest]
            if min(errors) >= error(chosen):
                break
            chosen.append(rest.pop(errors.index(min(errors))))
        return chosen

    def prediction(self, chosen: list[Trial]) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of trials' draws together, in the held-back cells."""
        means = torch.stack([trial.mean for trial in chosen])
        variances = torch.stack([trial.deviation for trial in chosen]).square()
        mean, deviation = means.mean(0), (variances.mean(0) + means.var(0, correction=0)).sqrt()
        if (mode := chosen[0].kriged_mode) is not None:
            residuals = torch.stack([trial.residuals for trial in chosen]).mean(0)
            gaps = self._gaps(self._training, self._known, chosen[0].chain.cores)
            mean = mean + self._at_held_back(Kriging.fit(self._training, residuals, mode), gaps)
        return mean, deviation

    def refitted(
        self, chosen: list[Trial], whole: ObservedCells, count: int | None
    ) -> tuple[Draws, Cores, tuple[int, ...]]:
        """The draws of the trials' chains once they see all the cells, a ring near the mean of the
        first, and the modes that it takes to be smooth."""
        (data, known), best = without_empty_slices(whole), chosen[0]
        seconds = sum(sweep_seconds(data, trial.ranks) for trial in chosen) / len(chosen)
        affordable = int(_DRAWING_SECONDS / seconds) * self._has_say(best)
        count = count or max(_FEWEST_DRAWS, min(_MOST_DRAWS, affordable))
        chains, rings = [self._resumed(trial, data, known) for trial in chosen], []
        for place, chain in enumerate(chains):
            chain.burn_in(0)
            rings += [chain.draw() for _ in range(place, count, len(chains))]
        draws = Draws(rings, chains[0].posterior.noise, data.room)
        draws, residuals = self._unbiased(draws, data, whole)
        if best.kriged_mode is not None:
            draws = draws._replace(kriging=Kriging.fit(data, residuals, best.kriged_mode))
        mean = chains[0].mean()
        gaps = self._gaps(data, known, mean)
        smooth = (*best.model.ordered, *(gap.mode for gap in gaps if gap.likeness > _CORRELATION))
        return draws.with_gaps(gaps), filled_ring(mean, gaps), smooth

    def _resumed(self, trial: Trial, data: ObservedCells, known: list[Tensor]) -> Chain:
        """On data whose `known` slices are more than those of the training."""
        last = Draws([trial.chain.cores], trial.chain.posterior.noise, data.room)
        last = last.with_gaps(self._gaps(self._training, self._known, trial.chain.cores))
        start = [core[:, own] for core, own in zip(last.rings[0], known, strict=True)]
        factors = [each[own] for each, own in zip(last.noise.factors, known, strict=True)]
        seed = _random.derive(self._seed, trial.ranks, trial.model, "all cells")
        return Chain(
            data, start, trial.model, seed, self._on_sweep, last.noise._replace(factors=factors)
        )

    def _best(self, ranks: tuple[int, ...] | None) -> Trial:
        order, values = self._training.order, self._values
        ladder = [(rank,) * order for rank in _RANKS if self._is_affordable((rank,) * order)]
        if ranks:
            caps = _SMOOTHNESS_RANK, _NOISE_RANK
            ladder = list(dict.fromkeys(tuple(min(rank, cap) for rank in ranks) for cap in caps))
        elif len(ladder) > 1 and not self._is_free(ladder[1]):
            del ladder[0]  # the smallest ring is hardly quicker than the next
        ladder = ladder or [(1,) * order]
        is_skewed = values.is_often_zero | (
            values.is_amount & (values.deviations > values.means.real)
        )
        may_be_poisson = values.mode is None and bool(is_skewed)
        # Heavy tails would take all that is not zero for outliers.
        is_sparse = may_be_poisson and bool(values.is_often_zero)
        model = Model(self._ordered or (), is_robust=not is_sparse, is_poisson=is_sparse)
        best = self._climb(self._trial(ladder[0], model), ladder, _SMOOTHNESS_RANK)
        if self._ordered is None:
            cores = best.chain.cores
            modes = tuple(
                n for n in range(order) if n != values.mode and self._are_neighbours_alike(cores, n)
            )
            best = self._or_with(best, _HARM, ordered=modes)
        if may_be_poisson:
            best = self._or_with(best, 1, is_poisson=not is_sparse)
        best = self._climb(best, ladder, _NOISE_RANK)
        # Equal weights are better only for a ring that is too small to overfit.
        if best.model.is_robust and best.error < _OVERFIT * best.chain.error:
            best = self._or_with(best, 1 / _HARM, is_robust=False, is_poisson=False)
        if ranks:
            return best if ranks == best.ranks else self._trial(ranks, best.model)
        best = self._climb(best, ladder, math.inf)
        if best.error < self._exact or not (self._is_quick(best.ranks) and self._has_say(best)):
            return best
        if (unequal := self._unequal_ranks(best, best.ranks)) == best.ranks:
            return best
        other = self._trial(unequal, best.model)
        return other if _HARM * other.error < best.error else best

    def _climb(self, best: Trial, ladder: list[tuple[int, ...]], most: float) -> Trial:
        """Up the ladder from a trial, for as long as that pays, and to no rank above `most`."""
        least = best.error
        for ranks in [ranks for ranks in ladder if max(best.ranks) < max(ranks) <= most]:
            is_quick, is_large = self._is_quick(ranks), max(best.ranks) >= _NOISE_RANK
            is_promising = not is_large and (self._is_free(ranks) or self._has_say(best))
            if best.error < self._exact or not (self._has_gained or is_promising):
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
        is_moot = best.error < self._exact or not (self._has_say(best) or self._is_free(best.ranks))
        if model == best.model or (is_moot and factor <= 1):
            return best
        seed = _random.derive(self._seed, best.ranks, model)
        noise = best.chain.posterior.noise if model.is_poisson == best.model.is_poisson else None
        other = self._short(
            Chain(self._training, best.chain.cores, model, seed, self._on_sweep, noise), 0
        )
        return other if other.error < max(factor * best.error, self._exact) else best

    def _trial(self, ranks: tuple[int, ...], model: Model) -> Trial:
        if (ranks, model) not in self._trials:
            data, seed = self._training, _random.derive(self._seed, ranks)
            start = least_squares_start(data, ranks, seed, self._on_sweep)
            chain = Chain(data, start, model, seed, self._on_sweep)
            self._trials[ranks, model] = self._short(chain, _BURN_IN)
        return self._trials[ranks, model]

    def _short(self, chain: Chain, burn_in: int) -> Trial:
        # Sweeps are slow where there is much data, and there a chain also settles sooner.
        seconds = sweep_seconds(self._training, _chain.ranks_of(chain.cores))
        haste = 2 if seconds >= _SLOW_SECONDS else 1 / 2 if seconds < _FREE_SECONDS else 1
        self._judgements.append(self._judged(chain, int(burn_in / haste), int(_DRAWS / haste)))
        return self._judgements[-1]

    def _judged(self, chain: Chain, burn_in: int, count: int) -> Trial:
        chain.burn_in(burn_in)
        data, gaps = self._training, self._gaps(self._training, self._known, chain.cores)
        draws = Draws([chain.draw() for _ in range(count)], chain.posterior.noise, data.room)
        draws, residuals = self._unbiased(draws, data, self._whole)
        mean, deviation = draws.with_gaps(gaps).at(self._cells)
        mode, kriged = self._kriged(residuals, gaps, mean)
        errors = self._error(kriged), self._blended(kriged)
        return Trial(chain, mean, deviation, residuals, mode, kriged, *errors)

    def _blended(self, mean: Tensor) -> float:
        misses, total = on_host(with_ring(mean, self._others) - self._truth[:, None]), 0.0
        for is_own in (self._kinds == kind for kind in np.unique(self._kinds)):
            total += self._weights[is_own] @ abs(misses[is_own] @ stacked(misses[is_own])) ** 2
        return math.sqrt(total)

    def _has_say(self, trial: Trial) -> bool:
        """If it has none, little work goes into it."""
        return trial.blended < _SAY * self._ringless

    def _unbiased(
        self, draws: Draws, data: ObservedCells, whole: ObservedCells
    ) -> tuple[Draws, Tensor]:
        """Also gives their residuals. `whole` is the `data` with its empty slices."""
        values, residuals = self._values, draws.residuals(data)
        bias = values.bias(residuals, whole.cells)
        return draws._replace(bias=(values.mode, bias)), residuals - bias[
            values.variables(whole.cells)
        ]

    def _gaps(self, data: ObservedCells, known: list[Tensor], cores: Cores) -> list[Gaps]:
        ordered = range(data.order) if self._ordered is None else self._ordered
        return [
            Gaps.learn(data, cores, mode, known[mode], size, mode in ordered)
            for mode, size in enumerate(self._whole.shape)
            if len(known[mode]) < size
        ]

    def _kriged(
        self, residuals: Tensor, gaps: list[Gaps], mean: Tensor
    ) -> tuple[int | None, Tensor]:
        """The mode along which kriging gains most, if it gains; and the mean with that gain."""
        means = {
            n: mean + self._at_held_back(Kriging.fit(self._training, residuals, n, steps=0), gaps)
            for n in self._krigeable
        }
        errors = {mode: self._error(each) for mode, each in means.items()}
        # A mode that gains much less than another on a small ring does not overtake it later.
        least, plain = min(errors.values(), default=math.inf), self._error(mean)
        self._krigeable = [n for n in errors if errors[n] <= (least + plain) / 2]
        if least < _KRIGING_GAIN * plain:
            return (mode := min(errors, key=errors.__getitem__)), means[mode]
        return None, mean

    def _at_held_back(self, kriging: Kriging, gaps: list[Gaps]) -> Tensor:
        for gap in gaps:
            kriging = kriging.mapped(gap.mode, gap.filled)
        return kriging.at(self._cells)

    def _error(self, mean: Tensor) -> float:
        missed, truth = (self._truth - mean) * self._roots, self._truth * self._roots
        return math.sqrt(float(energy(missed)) / (float(energy(truth)) or 1))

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

    def _is_free(self, ranks: tuple[int, ...]) -> bool:
        return sweep_seconds(self._training, ranks) < _FREE_SECONDS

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
