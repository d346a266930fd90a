"""The sizing of ``compress(max_bytes=)``: each weight's form and step, by rate and distortion.

A weight can be rounded as it is, or as the cores of a ring or of a low-rank product. Each form has
a `RateCurve`, which predicts its coded bytes and its damage at every water level. The point of any
curve that leaves the whole model with the least damage is made and coded. What that really gave
corrects the curve, and the choice is made again, until no other point promises a gain.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchtr._checks import check_real
from torchtr.nn.compression.allocation import (
    Allocator,
    Curve,
    WeightTrial,
    damage,
    ring_advantage,
)
from torchtr.nn.compression.sizing import Replacement, SharedBudget
from torchtr.nn.cores import Splits, WeightLayout, full_weight
from torchtr.nn.models import Weight, copy_model, is_transposed, shared
from torchtr.nn.objective import LowRank, Objective
from torchtr.nn.rate_rounding import RateRounder, zeros
from torchtr.nn.rounded import RoundedTensor, shortened
from torchtr.nn.saving.records import WeightBytes, bytes_besides
from torchtr.nn.search import RingSearch, WeightFit, largest_practical_size, practical_shapes

Floats = NDArray[np.float64]

# Water levels are 2 to the power of these, relative to a weight's energy: from all of it down to
# the rounding error of float32 in each of a billion entries.
_PER_OCTAVE = 4
_LOG_WATERS = -np.arange(80 * _PER_OCTAVE) / _PER_OCTAVE
# Levels are held in 8 bits, which leaves about so many coded bits for an entry.
_MOST_BITS = 7.2
# What a scale and its part of the coder's profile take.
_BYTES_PER_SCALE = 1
# A weight's trial gets the model's mean bits, up to these; a trial ring, so many for each entry.
_TRIAL_BITS, _TRIAL_RING_BITS = 5, 4
# The errors of cores add up, so they beat rounding only with fewer entries. These shares of the
# weight's are the most for a trial ring, and for a low-rank product.
_LARGEST_TRIAL_SHARE, _LARGEST_SHARE = 0.25, 0.75
# A weight is rounded again if that promises to undo this share of the whole model's damage.
_LEAST_GAIN = 0.002
# It is rounded at most so often. Each result that is too large doubles the margin of the next.
_ATTEMPTS, _MARGIN = 8, 0.002
# Cores are fitted again if their number of entries should change by more than this part.
_REFIT_CHANGE = 0.25
# The sizes of a form that are compared.
_SIZES_TRIED = 1000
# Batch normalisation keeps these significant bits if the weights get under 8. Its four vectors
# would otherwise take a tenth of a small file.
_NORM_BITS = 10
# A mean of more standard deviations than this keeps all its bits.
_NORM_MEAN = 8


def _gaussian(ratios: Floats) -> tuple[Floats, Floats]:
    """The bits of an entry whose energy is so many times the water level, and its squared error in
    units of that level. They are Shannon's, but smooth, as real entries vary in their spread."""
    return np.log2(1 + ratios**2) / 4, ratios / np.sqrt(1 + ratios**2)


@dataclass
class RateCurve:
    """One form of a weight: at falling water levels, its bytes and its damage.

    Without a ``layout`` it is the weight itself. With one, ``parameters`` are its cores' entries.
    """

    logs: Floats
    sizes: Floats
    damages: Floats
    layout: WeightLayout | None = None
    parameters: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of_entries(cls, rows: Tensor, columns: Tensor, overhead: int) -> "RateCurve":
        """For a matrix whose energies are the outer product of two vectors."""
        counts, top = np.ones(1), 0
        for energies in (rows, columns):
            bins = (energies.clamp(min=1e-30).log2() * _PER_OCTAVE).round().long().cpu().numpy()
            counts, top = np.convolve(counts, np.bincount(bins.max() - bins)), top + bins.max()
        logs = (top - np.arange(len(counts))) / _PER_OCTAVE
        bits, errors = (each @ counts for each in _gaussian(2 ** (logs - _LOG_WATERS[:, None])))
        kept = bits <= max(_MOST_BITS * counts.sum(), bits[0])
        damages = _damages(errors * 2**_LOG_WATERS)
        return cls(_LOG_WATERS[kept], overhead + bits[kept] / 8, damages[kept])

    @classmethod
    def of_factors(cls, low_rank: LowRank, ring: WeightFit | None, overhead: int) -> "RateCurve":
        """For the truncated SVD, or for rings like this one. Each core has such an ``overhead``."""
        layout, per_rank = low_rank.layout, low_rank.parameters_per_rank
        prices, most = np.ones(low_rank.full_rank), _LARGEST_SHARE * math.prod(layout.shape)
        if ring is not None:
            # A ring holds the SVD's directions in fewer entries, but only those that it was seen to
            # hold: in trained weights the advantage is gone a little further on.
            layout, advantage = ring.layout, ring_advantage(low_rank, ring)
            prices[: math.ceil(ring.num_parameters * advantage / per_rank)] /= advantage
            most = largest_practical_size(layout)
        prices = prices[: max(int((per_rank * prices.cumsum() <= most).sum()), 1)]
        overhead = len(layout.modes) * overhead + _BYTES_PER_SCALE * sum(layout.modes)
        tails = np.square(low_rank.errors[: len(prices) + 1])
        waters = 2 ** _LOG_WATERS[:, None]
        bits: Any = 0.0
        errors: Any = 0.0
        # Each pair of singular vectors carries its energy twice: once in each.
        for entries in np.outer(low_rank.layout.modes, prices):
            rate, error = _gaussian(np.maximum(-np.diff(tails), 0) / entries / waters)
            bits, errors = bits + entries * rate, errors + entries * error * waters
        bits, errors = np.cumsum(bits, 1), np.cumsum(errors, 1) + tails[1:]
        ranks = (errors + 2 * math.log(2) * waters * bits).argmin(1, keepdims=True)
        bits, errors = (np.take_along_axis(each, ranks, 1)[:, 0] for each in (bits, errors))
        parameters = per_rank * prices.cumsum()[ranks[:, 0]]
        kept = np.minimum.accumulate(bits <= np.maximum(_MOST_BITS * parameters, bits[0]))
        sizes, damages = overhead + bits[kept] / 8, _damages(errors[kept])
        return cls(_LOG_WATERS[kept], sizes, damages, layout, parameters[kept])

    def at(self, sizes: Any, values: Floats) -> Any:
        """One of the arrays, at these sizes. Errors fall exponentially, so it is geometric."""
        return np.exp(np.interp(sizes, self.sizes, np.log(np.maximum(values, 1e-300))))

    def water(self, size: float) -> float:
        """The water level that should give this size."""
        return float(self.at(size, 2**self.logs))

    def correct(self, water: float, size: int, harm: float) -> None:
        """Move the curve through what a water level really gave."""
        if not self.sizes[0] < size < self.sizes[-1]:
            # No level explains that, so the sizes are off.
            self.sizes = self.sizes * size / np.interp(-math.log2(water), -self.logs, self.sizes)
        self.logs = self.logs + math.log2(water / self.water(size))
        self.damages = self.damages * harm / self.at(size, self.damages)


def _damages(squared_errors: Floats) -> Floats:
    return np.array([damage(math.sqrt(each)) for each in squared_errors])


@dataclass
class _RatedTrial(WeightTrial):
    forms: list[RateCurve] = field(default_factory=list)


class _Stored(NamedTuple):
    """A way to store a weight, made and measured. Without a replacement the weight stays."""

    size: int
    damage: float
    replacement: Replacement | None

    @property
    def layout(self) -> WeightLayout | None:
        return None if self.replacement is None else self.replacement.layout


class ByBytes(SharedBudget):
    """The model's file may take ``max_bytes``.

    ``norms`` name the batch normalisations that may be rounded. Unless it is ``factorising``, every
    weight is rounded as it is, which is the benchmark's baseline.
    """

    unit = "bytes"
    remedies = ("allow more bytes",)

    def __init__(
        self,
        model: nn.Module,
        weights: Sequence[Weight],
        skipped: Mapping[str, str],
        norms: Sequence[str],
        max_bytes: Any,
        seed: int,
        factorising: bool = True,
    ) -> None:
        super().__init__(model, weights, skipped, seed)
        self._limit = limit = math.floor(check_real(max_bytes, "max_bytes", positive=True))
        self._entries = sum(weight.parameter.numel() for weight in weights)
        self._is_factorising, least = factorising, self._least(limit)
        self._norms: Sequence[str] = ()
        if norms and limit - self._fixed(limit) - least < self._entries:
            self._norms = norms
        fixed = self._fixed(limit)
        if fixed + least > limit:
            needed = fixed + least
            while (more := self._fixed(needed) + self._least(needed)) > needed:
                needed = more  # the header's numbers are longer in a larger file
            raise ValueError(
                f"max_bytes={limit:,} cannot be met: the smallest weights need {least:,} bytes "
                f"and {fixed:,} must stay (the file's header, {self._what_stays()}). Ask for at "
                f"least {needed:,}, or let more layers be compressed"
            )
        self.total = limit - fixed

    def _fixed(self, limit: int) -> int:
        model = copy_model(self.model, shared(weight.parameter for weight in self.weights))
        self._round_norms(model)
        return bytes_besides(model, [weight.within(model) for weight in self.weights], limit)

    def _least(self, limit: int) -> int:
        return sum(min(each.size for each in _extremes(w, limit)) for w in self.weights)

    @torch.no_grad()
    def _round_norms(self, model: nn.Module) -> None:
        for path in self._norms:
            norm = model.get_submodule(path)
            for tensor in (*norm.parameters(False), *norm.buffers(False)):
                if tensor.dtype not in (torch.float32, torch.float64):
                    continue
                short = shortened(tensor, _NORM_BITS)
                if tensor is norm.running_mean:  # its error counts in units of the spread
                    spread = (norm.running_var + norm.eps).sqrt()  # type: ignore[operator]
                    short = short.where(tensor.abs() <= _NORM_MEAN * spread, tensor)
                tensor.copy_(short)

    def trial(self, weight: Weight, objective: Objective) -> tuple[WeightTrial, Replacement | None]:
        maker = _Maker(weight, objective, self._limit, self.seed)
        extremes = _extremes(weight, self._limit)
        entries, overhead = weight.parameter.numel(), extremes[0].size
        share = self.total / self._entries  # of a byte, for each entry
        scales = _BYTES_PER_SCALE * sum(objective.shape[:2])
        forms = [RateCurve.of_entries(*maker.rounder.energies(), overhead + scales)]
        made = maker.make(forms[0], overhead + scales + entries * min(share, _TRIAL_BITS / 8))
        if self._is_factorising:
            search, low_rank = maker.search, maker.search.low_rank
            forms.append(RateCurve.of_factors(low_rank, None, overhead))
            size = int(entries * min(8 * share / _TRIAL_RING_BITS, _LARGEST_TRIAL_SHARE))
            ring = search.best_trial(max(size, low_rank.parameters_per_rank))
            if ring is not None and ring_advantage(low_rank, ring) > 1:
                forms.append(RateCurve.of_factors(low_rank, ring, overhead))
        return _RatedTrial(_pareto_curve(forms, extremes), [], 1.0, forms=forms), made.replacement

    def fit(self, weight: Weight, objective: Objective, allocator: Allocator) -> Replacement | None:
        trial = allocator.trials[weight.label]
        maker = _Maker(weight, objective, self._limit, self.seed)
        assert isinstance(trial, _RatedTrial)
        room, total_damage = allocator.outlook(weight.label)
        made, margin = _extremes(weight, self._limit), _MARGIN

        def ranking(stored: _Stored) -> tuple[float, int]:
            return float(total_damage(stored.size, stored.damage)), stored.size

        for _ in range(_ATTEMPTS):
            promise, form, size = math.inf, trial.forms[0], 0.0
            for each in trial.forms:
                largest = min(each.sizes[-1], room * (1 - margin))
                sizes = np.geomspace(each.sizes[0], max(largest, each.sizes[0]), _SIZES_TRIED)
                totals = total_damage(sizes, each.at(sizes, each.damages))
                if totals.min() < promise:
                    promise, form, size = totals.min(), each, sizes[totals.argmin()]
            if promise >= (1 - _LEAST_GAIN) * min(map(ranking, made))[0]:
                break
            made.append(maker.make(form, size))
            if made[-1].size > room:
                margin *= 2
        # A curve can mislead far from where it was measured. So a form that was tried, and always
        # plain rounding, gets to run at the size of a winner that has cores.
        best, tried = min(made, key=ranking), {None, *(stored.layout for stored in made)}
        for rival in trial.forms if best.layout is not None else ():
            for attempt in range(_ATTEMPTS if rival.layout in tried - {best.layout} else 0):
                made.append(maker.make(rival, best.size * (1 - _MARGIN * 2**attempt)))
                if made[-1].size <= best.size:
                    break
        best = min(made, key=ranking)
        allocator.spend(weight.label, best.size, best.damage)
        return best.replacement

    def assemble(
        self, replaced: Mapping[str, Replacement], corrected: Mapping[str, nn.Parameter]
    ) -> nn.Module:
        small = super().assemble(replaced, corrected)
        self._round_norms(small)
        return small


def _extremes(weight: Weight, max_bytes: int) -> list[_Stored]:
    """A weight as zeros, and as it is."""
    sizes, parts = WeightBytes(weight, max_bytes), [zeros(weight.parameter)]
    error, size = float(weight.parameter.any()), sizes.rounded(None, parts)
    return [
        _Stored(size, damage(error), Replacement(None, parts, error, size)),
        _Stored(sizes.unrounded(), 0.0, None),
    ]


def _pareto_curve(forms: Sequence[RateCurve], extremes: Sequence[_Stored]) -> Curve:
    """The points that have less damage than every smaller one. The first is sure to be reached."""
    points = [(each.size, each.damage) for each in extremes]
    least = min(points)[0]
    for form in forms:
        points += zip(np.maximum(form.sizes, least + 1).astype(int), form.damages, strict=True)
    front: list[tuple[int, float]] = []
    for size, harm in sorted(points):
        if not front or harm < front[-1][1]:
            front.append((size, harm))
    return Curve(*map(np.array, zip(*front, strict=True)))


class _Maker:
    """Fits, rounds and codes one weight, for a file of ``max_bytes``."""

    def __init__(self, weight: Weight, objective: Objective, max_bytes: int, seed: int) -> None:
        self._weight, self._objective = weight, objective
        self._sizes = WeightBytes(weight, max_bytes)
        self.rounder = RateRounder(objective, weight.parameter)
        self.search = RingSearch(objective, Splits(), seed)
        self._fits: dict[WeightLayout, WeightFit] = {}

    def make(self, form: RateCurve, size: float) -> _Stored:
        """The weight in this form, at about this size. The form's curve learns from it."""
        water, layout, objective = form.water(size), form.layout, self._objective
        parts: list[RoundedTensor]
        if layout is None:
            parts = [self.rounder.dense(water, transposed := is_transposed(self._weight))]
            values = parts[0]().T if transposed else parts[0]()
        else:
            fit = self._fit(layout, form.at(size, form.parameters))
            parts = self.rounder.ring(layout, fit.cores, water)
            values = full_weight([part() for part in parts], layout)
        error, coded = objective.error_of(values), self._sizes.rounded(layout, parts)
        error = error if math.isfinite(error) else math.inf  # scales can overflow half precision
        form.correct(water, coded, damage(error))
        return _Stored(coded, damage(error), Replacement(layout, parts, error, coded))

    def _fit(self, layout: WeightLayout, parameters: float) -> WeightFit:
        fit, low_rank = self._fits.get(layout), self.search.low_rank
        if layout == low_rank.layout:
            rank = max(round(parameters / low_rank.parameters_per_rank), 1)
            return self.search.finished(layout, (1, rank))
        if fit is None or abs(fit.num_parameters - parameters) > _REFIT_CHANGE * parameters:
            shapes = practical_shapes([layout], math.ceil(parameters))
            ranks = shapes[0][1] if shapes else (1,) * len(layout.modes)
            if fit is None or fit.ranks != ranks:
                fit = self._fits[layout] = self.search.finished(layout, ranks)
        return fit
