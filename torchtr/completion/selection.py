"""Choosing the ring's ranks and model, by short chains that are judged on the held-back cells:

    start with a small ring, and raise its ranks up to 4 while that lowers the error
    try an autoregression along the modes whose slices follow each other
    try quasi-Poisson noise, if the values are skewed
    raise the ranks up to 7, and try equal weights in place of heavy tails
    raise the ranks further, and try unequal ones
    add any other trials whose average with the best one is better still

`TrialRunner` runs and judges the chains, and `select_trials` decides which to run. Sweeps are
called free, quick or slow by their seconds in the cost model, never by the clock, so that a result
depends only on the arguments.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr import _chain, _random
from torchtr._chain import Cores
from torchtr._linalg import energy, epsilon, real_dot, widen
from torchtr.completion.averaging import Draws, EmptySlices, filled_ring, without_empty_slices
from torchtr.completion.blend import with_ring
from torchtr.completion.gibbs import Drawn, MarkovChain, Model, Noise, least_squares_start
from torchtr.completion.holdout import GapKind, HeldBack, on_host
from torchtr.completion.kriging import Kriging, modes_to_try
from torchtr.completion.stacking import stacked
from torchtr.completion.values import Values, levelled, slice_levels
from torchtr.fitting.costs import Costs
from torchtr.fitting.ranks.prediction import Family, Tails
from torchtr.fitting.ranks.survey import spectra_of_ring
from torchtr.sources.masked import ObservedCells

_RANKS = (2, 4, 7, 10, 14, 20, 28)  # from 7 on, each has twice the parameters of the last
# The ranks at which the ordered modes and the noise model are chosen. At a lower rank the noise
# model would take structure for noise.
_SMOOTHNESS_RANK, _NOISE_RANK = 4, 7
_SHRINKING = 0.9  # of the size, until unequal ranks are affordable

# The seconds that a sweep takes. A free ring is tried whatever the last one gained.
_FREE_SECONDS, _QUICK_SECONDS, _SLOW_SECONDS, _MOST_SECONDS = 0.02, 0.1, 0.3, 4.0
# Shrinkage makes spare rank harmless, so a quick ring needs few observed cells for each parameter,
# and a slower one many.
_FEW_CELLS, _MANY_CELLS = 1.4, 8
_BURN_IN, _DRAWS = 6, 6  # sweeps of each trial; twice as many if they are free, and half if slow
_MOST_CHAINS = 4  # chains mix slowly, so several short ones are better than a long one
# The mean of n draws has about 1/n more squared error than the mean of all. So there are as many as
# fit in some seconds, within these bounds.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWING_SECONDS = 8, 100, 1.5

# A larger ring takes longer to burn in, so a short trial understates it. If its sweeps are quick it
# is taken within the first factor of the least error, and otherwise within the second.
_QUICK_FACTOR, _SLOW_FACTOR = 1.2, 0.99
_WORTHWHILE = 0.97  # times the blend's error: what a step must reach for a slow one to follow it
_MATTERS = 0.98  # times the error of the other predictors' blend: what a ring must reach to matter
_OVERFIT = 1.2  # times the error on the cells that were fitted; chance alone gives about 1.1
# Heavy tails and smoothness are kept unless they do this much harm. They guard against what few
# cells held back may not show: outliers, and nearly empty slices.
_HARM = 1.03
_KRIGING_GAIN = 0.99  # times the error, before the steps of EM that gain a few percent more
# Errors that leave nothing to choose: relative to the data's variation about its mean, and in ε.
_EXACT, _ROUNDING = 1e-4, 10
# Neighbouring slices are alike if their correlation is so many standard errors, or this high.
_DEVIATIONS, _CORRELATION = 3, 0.5
_LEAST_SHARE = 1e-3  # so that scattered cells choose the ring if only empty slices are wanted

Ranks = tuple[int, ...]


class ChainTrial(NamedTuple):
    """A short chain, and how well its draws predict the held-back cells."""

    chain: MarkovChain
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
    def ranks(self) -> Ranks:
        return _chain.ranks_of(self.chain.cores)


class TrialRunner:
    """Runs chains on the training cells, and judges them. `trials` lists all that it has run."""

    def __init__(
        self,
        training: ObservedCells,
        values: Values,
        held: HeldBack,
        kinds: Sequence[GapKind],
        others: Tensor,
        smooth_modes: tuple[int, ...] | None,
        seed: int,
        on_sweep: Callable[[], object],
    ) -> None:
        """`others` has each other predictor's guesses in the held-back cells. `smooth_modes` are
        the user's, if any were given."""
        self.values, self.smooth_modes = values, smooth_modes
        self.trials: list[ChainTrial] = []
        # The chains see `data`, which has only the `_known` slices of the training cells.
        self._training = training
        self.data, self._known = without_empty_slices(training)
        self._held, self._others, self._seed, self._on_sweep = held, others, seed, on_sweep
        self._kinds, self._weights = on_host(held.kinds), on_host(held.weights)
        self._kriging_modes = modes_to_try(self.data, training.shape)

        # A ring hardly predicts an empty slice, so those cells do not judge it.
        is_judged = held.kinds.new_tensor([kind.unit in ("cell", "fibre") for kind in kinds])
        weights = held.weights + _LEAST_SHARE / len(held.truth)
        self._root_weights = weights.where(is_judged.bool()[held.kinds], 0).sqrt()
        mean = training.values.mean()
        variation = float(energy(training.values - mean)) / (training.energy or 1)
        self.exact_error = max(_EXACT * math.sqrt(variation), _ROUNDING * epsilon(training.dtype))
        self._error_without_ring = self._blended_error(torch.zeros_like(held.truth) + mean)

    def started(self, ranks: Ranks, model: Model) -> ChainTrial:
        """The trial of a new chain."""
        seed = _random.derive(self._seed, ranks)
        # Centring leaves a ring off by a constant, which would take one more of its rank.
        is_off = self.values.mode is None and self.values.is_centred
        data, levels = self.data, self._levels(self.data)
        start = least_squares_start(levelled(data, levels), ranks, is_off, seed, self._on_sweep)
        if levels:
            cores = [core * own[:, None] for core, own in zip(start.cores, levels, strict=True)]
            start = start._replace(cores=cores)
        return self._run(self._chain(data, start, model, seed), _BURN_IN)

    def continued(self, trial: ChainTrial, model: Model) -> ChainTrial:
        """A trial that goes on from where another ended, with another model."""
        seed = _random.derive(self._seed, trial.ranks, model)
        cores, last = trial.chain.cores, trial.chain.posterior
        noise = last.noise if model.is_poisson == trial.model.is_poisson else None
        chain = self._chain(self.data, Drawn(cores, last.offset), model, seed, noise)
        return self._run(chain, burn_in=0)

    def error(self, guesses: Tensor) -> float:
        """The relative error of guesses in the held-back cells."""
        truth, roots = self._held.truth, self._root_weights
        missed = float(energy((truth - guesses) * roots))
        return math.sqrt(missed / (float(energy(truth * roots)) or 1))

    def matters(self, trial: ChainTrial) -> bool:
        """Whether its ring improves the blend. If not, little work goes into it."""
        return trial.blended < _MATTERS * self._error_without_ring

    def prediction(self, chosen: list[ChainTrial]) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of trials' draws together, in the held-back cells."""
        means = torch.stack([trial.mean for trial in chosen])
        # The deviations must be like those after the refit, as their weight is learnt from these.
        variances = torch.stack(
            [trial.deviation.square() + self._least_variance(trial, self.data) for trial in chosen]
        )
        mean, deviation = means.mean(0), (variances.mean(0) + means.var(0, correction=0)).sqrt()
        if (mode := chosen[0].kriged_mode) is not None:
            residuals = torch.stack([trial.residuals for trial in chosen]).mean(0)
            empty = self._empty_slices(self.data, self._known, chosen[0].chain.cores)
            mean = mean + self._at_held_back(Kriging.fit(self.data, residuals, mode), empty)
        return mean, deviation

    def refitted(
        self, chosen: list[ChainTrial], observed: ObservedCells, count: int | None
    ) -> tuple[Draws, Drawn, tuple[int, ...]]:
        """`count` draws of the trials' chains once they see all `observed` cells, a ring near the
        mean of the first chain, and the modes that it takes to be smooth."""
        (data, known), best = without_empty_slices(observed), chosen[0]
        if count is None:
            seconds = sum(_sweep_seconds(data, trial.ranks) for trial in chosen) / len(chosen)
            affordable = int(_DRAWING_SECONDS / seconds) if self.matters(best) else 0
            count = max(_FEWEST_DRAWS, min(_MOST_DRAWS, affordable))
        chains, rings = [self._resumed(trial, data, known) for trial in chosen], []
        for place, chain in enumerate(chains):
            chain.burn_in(0)
            rings += chain.drawn(len(range(place, count, len(chains))))
        draws, residuals = self._averaged(rings, chains[0], data, observed)
        if best.kriged_mode is not None:
            draws = draws._replace(kriging=Kriging.fit(data, residuals, best.kriged_mode))
        mean = chains[0].mean()
        empty = self._empty_slices(data, known, mean)
        interpolated = [slices.mode for slices in empty if slices.line_weight > _CORRELATION]
        smooth = (*best.model.ordered, *interpolated)
        near = Drawn(filled_ring(mean, empty), chains[0].posterior.offset)
        return draws.with_empty_slices(empty), near, smooth

    def _run(self, chain: MarkovChain, burn_in: int) -> ChainTrial:
        seconds, count = _sweep_seconds(self.data, _chain.ranks_of(chain.cores)), _DRAWS
        if seconds < _FREE_SECONDS:
            burn_in, count = 2 * burn_in, 2 * count
        elif seconds >= _SLOW_SECONDS:  # there is much data, so the chain also settles sooner
            burn_in, count = burn_in // 2, count // 2
        chain.burn_in(burn_in)
        empty = self._empty_slices(self.data, self._known, chain.cores)
        draws, residuals = self._averaged(chain.drawn(count), chain, self.data, self._training)
        mean, deviation = draws.with_empty_slices(empty).at(self._held.cells)
        mode, kriged = self._kriged(residuals, empty, mean)
        errors = self.error(kriged), self._blended_error(kriged)
        self.trials.append(ChainTrial(chain, mean, deviation, residuals, mode, kriged, *errors))
        return self.trials[-1]

    def _resumed(self, trial: ChainTrial, data: ObservedCells, known: list[Tensor]) -> MarkovChain:
        """A trial's chain, on data whose `known` slices may be more than the training cells had."""
        empty = self._empty_slices(self.data, self._known, trial.chain.cores)
        last = Draws([trial.chain.cores], trial.chain.posterior.noise, data.room)
        last = last.with_empty_slices(empty)
        start = [core[:, own] for core, own in zip(last.rings[0], known, strict=True)]
        factors = [each[own] for each, own in zip(last.noise.factors, known, strict=True)]
        noise = last.noise._replace(factors=factors)
        seed = _random.derive(self._seed, trial.ranks, trial.model, "all cells")
        offset = trial.chain.posterior.offset
        chain = self._chain(data, Drawn(start, offset), trial.model, seed, noise)
        chain.posterior.least_variance = self._least_variance(trial, data)
        return chain

    def _least_variance(self, trial: ChainTrial, data: ObservedCells) -> float:
        """A ring with more freedom than there are cells fits them exactly. It would conclude that
        there is no noise, and swing wildly between them. The held-back misses tell better."""
        freedom = _chain.count_parameters(data.shape, trial.ranks) - sum(r * r for r in trial.ranks)
        missed = float(energy(trial.mean - self._held.truth)) / len(trial.mean)
        return missed * max(0, 1 - data.entries / max(freedom, 1))

    def _chain(
        self, data: ObservedCells, start: Drawn, model: Model, seed: int, noise: Noise | None = None
    ) -> MarkovChain:
        (cores, offset), levels = start, self._levels(data)
        return MarkovChain(data, cores, model, seed, self._on_sweep, noise, offset, levels)

    def _levels(self, data: ObservedCells) -> list[Tensor] | None:
        return None if self.values.is_centred or not data.energy else slice_levels(data)

    def _averaged(
        self, rings: list[Drawn], chain: MarkovChain, data: ObservedCells, whole: ObservedCells
    ) -> tuple[Draws, Tensor]:
        """The rings as unbiased draws, and their residuals in the `data`. `whole` is that data
        with its empty slices."""
        values, draws = self.values, Draws.of(rings, chain.posterior.noise, data.room)
        residuals = draws.residuals(data)
        bias = values.bias(residuals, whole.cells)
        residuals = residuals - bias[values.variables(whole.cells)]
        return draws._replace(bias=(values.mode, bias)), residuals

    def _blended_error(self, guesses: Tensor) -> float:
        """The RMSE of the best blend of a ring's guesses with the other predictors."""
        misses = on_host(with_ring(guesses, self._others) - self._held.truth[:, None])
        total = 0.0
        for kind in np.unique(self._kinds):
            own, weights = misses[self._kinds == kind], self._weights[self._kinds == kind]
            total += weights @ abs(own @ stacked(own)) ** 2
        return math.sqrt(total)

    def _empty_slices(
        self, data: ObservedCells, known: list[Tensor], cores: Cores
    ) -> list[EmptySlices]:
        may_be_smooth = range(data.order) if self.smooth_modes is None else self.smooth_modes
        return [
            EmptySlices.learn(data, cores, mode, known[mode], size, mode in may_be_smooth)
            for mode, size in enumerate(self._training.shape)
            if len(known[mode]) < size
        ]

    def _kriged(
        self, residuals: Tensor, empty: list[EmptySlices], mean: Tensor
    ) -> tuple[int | None, Tensor]:
        """The mode along which kriging gains most, if it gains; and the mean with that gain."""
        means = {
            mode: mean + self._at_held_back(Kriging.fit(self.data, residuals, mode, steps=0), empty)
            for mode in self._kriging_modes
        }
        errors = {mode: self.error(each) for mode, each in means.items()}
        least, plain = min(errors.values(), default=math.inf), self.error(mean)
        # A mode that gains much less than another on a small ring does not overtake it later.
        self._kriging_modes = [mode for mode in errors if errors[mode] <= (least + plain) / 2]
        if least < _KRIGING_GAIN * plain:
            best = min(errors, key=errors.__getitem__)
            return best, means[best]
        return None, mean

    def _at_held_back(self, kriging: Kriging, empty: list[EmptySlices]) -> Tensor:
        for slices in empty:
            kriging = kriging.mapped(slices.mode, slices.filled)
        return kriging.at(self._held.cells)


def select_trials(runner: TrialRunner, ranks: Ranks | None) -> list[ChainTrial]:
    """The best trial, and those that lower its error when they are averaged with it (Caruana and
    others, "Ensemble selection from libraries of models", 2004). `ranks` are the user's, if any."""
    best = _ModelSearch(runner).best(ranks)
    rest = [trial for trial in runner.trials if trial is not best]
    rest = [trial for trial in rest if ranks is None or trial.ranks == best.ranks]
    # A small ring lacks what is rare, and the held-back cells are too few to show that.
    rest = [trial for trial in rest if max(trial.ranks) >= min(max(best.ranks), _NOISE_RANK)]

    def error(trials: list[ChainTrial]) -> float:
        return runner.error(torch.stack([trial.kriged for trial in trials]).mean(0))

    chosen = [best]
    while rest and len(chosen) < _MOST_CHAINS and runner.matters(best):
        errors = [error([*chosen, trial]) for trial in rest]
        if min(errors) >= error(chosen):
            break
        chosen.append(rest.pop(errors.index(min(errors))))
    return chosen


class _ModelSearch:
    """The greedy search at the top of this module. Each step takes the best trial so far."""

    def __init__(self, runner: TrialRunner) -> None:
        self._runner, self._data, self._values = runner, runner.data, runner.values
        self._trial = functools.cache(runner.started)
        self._has_gained = False  # whether the last rise in rank improved the blend

    def best(self, ranks: Ranks | None) -> ChainTrial:
        values, ladder = self._values, self._ladder(ranks)
        is_spread = values.is_amount & (values.deviations > values.means.real)
        may_be_poisson = values.mode is None and bool(values.is_often_zero | is_spread)
        # Heavy tails would take all that is not zero for outliers.
        is_sparse = may_be_poisson and bool(values.is_often_zero)
        given = self._runner.smooth_modes
        model = Model(given or (), is_robust=not is_sparse, is_poisson=is_sparse)

        best = self._climbed(self._trial(ladder[0], model), ladder, _SMOOTHNESS_RANK)
        if given is None:
            ordered = self._modes_in_order(best.chain.cores)
            best = self._or_with(best, best.model._replace(ordered=ordered), _HARM)
        if may_be_poisson:
            best = self._or_with(best, best.model._replace(is_poisson=not is_sparse), 1)
        best = self._climbed(best, ladder, _NOISE_RANK)
        # Equal weights are better only for a ring that is too small to overfit.
        if best.model.is_robust and best.error < _OVERFIT * best.chain.error:
            unweighted = best.model._replace(is_robust=False, is_poisson=False)
            best = self._or_with(best, unweighted, 1 / _HARM)
        if ranks:
            return self._or_wider(best if ranks == best.ranks else self._trial(ranks, best.model))
        return self._or_unequal(self._climbed(best, ladder, math.inf))

    def _ladder(self, given: Ranks | None) -> list[Ranks]:
        """The ranks to try, rising. Ranks that are given are first tried cut down."""
        if given:
            caps = _SMOOTHNESS_RANK, _NOISE_RANK
            return list(dict.fromkeys(tuple(min(rank, cap) for rank in given) for cap in caps))
        order = self._data.order
        ladder = [(rank,) * order for rank in _RANKS if self._is_affordable((rank,) * order)]
        if len(ladder) > 1 and not self._is_free(ladder[1]):
            del ladder[0]  # the smallest ring is hardly quicker than the next
        return ladder or [(1,) * order]

    def _climbed(self, best: ChainTrial, ladder: list[Ranks], most: float) -> ChainTrial:
        """Up the ladder from a trial, for as long as that pays, and to no rank above `most`."""
        least = best.error
        for ranks in [ranks for ranks in ladder if max(best.ranks) < max(ranks) <= most]:
            is_quick, is_large = self._is_quick(ranks), max(best.ranks) >= _NOISE_RANK
            is_promising = not is_large and (self._is_free(ranks) or self._runner.matters(best))
            if self._is_exact(best) or not (self._has_gained or is_promising):
                break
            # Slow rings are not tried twice, so they get unequal ranks once there is a good guide.
            if is_large and not is_quick:
                ranks = self._unequal_ranks(best, ranks)
            trial = self._trial(ranks, best.model)
            self._has_gained = trial.blended < _WORTHWHILE * best.blended
            if trial.error >= (_QUICK_FACTOR if is_quick else _SLOW_FACTOR) * least:
                break
            best, least = trial, min(least, trial.error)
        return best

    def _or_with(self, best: ChainTrial, model: Model, factor: float) -> ChainTrial:
        """The trial carried on with another model, if its error is then within `factor`."""
        is_worth_trying = self._runner.matters(best) or self._is_free(best.ranks)
        is_settled = self._is_exact(best) or not is_worth_trying
        # A model that is taken unless it does harm is tried even when there is nothing to gain.
        if model == best.model or (is_settled and factor <= 1):
            return best
        other = self._runner.continued(best, model)
        return other if other.error < factor * best.error or self._is_exact(other) else best

    def _or_wider(self, best: ChainTrial) -> ChainTrial:
        """A ring with 1 more than the user's ranks, if that is clearly better. A small ring cannot
        spare the rank for the constant that centring took off, and a large constant is learnt too
        slowly."""
        if self._is_exact(best) or not self._values.is_centred or min(best.ranks) >= _NOISE_RANK:
            return best
        other = self._trial(tuple(rank + 1 for rank in best.ranks), best.model)
        return other if _HARM * other.error < best.error else best

    def _or_unequal(self, best: ChainTrial) -> ChainTrial:
        """A ring of about the same size with unequal ranks, if that is clearly better."""
        if self._is_exact(best) or not (self._is_quick(best.ranks) and self._runner.matters(best)):
            return best
        unequal = self._unequal_ranks(best, best.ranks)
        if unequal == best.ranks:
            return best
        other = self._trial(unequal, best.model)
        return other if _HARM * other.error < best.error else best

    def _unequal_ranks(self, guide: ChainTrial, equal: Ranks) -> Ranks:
        """The ranks that a ring's own spectra suggest, for about as much work as `equal` ones."""
        if guide.kriged_mode is not None:  # they would go to what kriging already predicts
            return equal
        data = self._data
        shares = spectra_of_ring(guide.chain.cores, data.peers)
        family = Family(Tails(data.shape, shares, guide.error**2 / 2))
        size = float(_chain.count_parameters(data.shape, equal))
        while size > sum(data.shape) and not self._is_affordable(family.within(size)[0].ranks):
            size *= _SHRINKING
        return family.within(size)[0].ranks

    def _modes_in_order(self, cores: Cores) -> tuple[int, ...]:
        """Those along which each slice of a ring is correlated with the next."""
        modes = []
        for mode in range(self._data.order):
            if mode == self._values.mode:
                continue
            rows = widen(_chain.as_rows(cores[mode])).contiguous()
            rows = rows - rows.mean(0)
            weighted = self._data.complete_gram(cores, mode, wide=True).times(rows)
            correlation = float(real_dot(rows[:-1], weighted[1:]) / real_dot(rows, weighted))
            if correlation > min(_CORRELATION, _DEVIATIONS / math.sqrt(len(rows))):
                modes.append(mode)
        return tuple(modes)

    def _is_exact(self, trial: ChainTrial) -> bool:
        return trial.error < self._runner.exact_error

    def _is_free(self, ranks: Ranks) -> bool:
        return _sweep_seconds(self._data, ranks) < _FREE_SECONDS

    def _is_quick(self, ranks: Ranks) -> bool:
        return _sweep_seconds(self._data, ranks) < _QUICK_SECONDS

    def _is_affordable(self, ranks: Ranks) -> bool:
        data = self._data
        cells_each = _FEW_CELLS if self._is_quick(ranks) else _MANY_CELLS
        has_cells = cells_each * _chain.count_parameters(data.shape, ranks) <= data.entries
        is_smallest = max(ranks) <= _RANKS[0]
        return _sweep_seconds(data, ranks) < _MOST_SECONDS and (has_cells or is_smallest)


def _sweep_seconds(data: ObservedCells, ranks: Ranks) -> float:
    costs = Costs(data.profile)
    return costs.seconds(costs.exact_sweep(ranks))
