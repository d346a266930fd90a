"""The three ways to say how small a model must be, and what each makes of one weight.

=============== ====================== ==========================================================
`ByParameters`  ``compress(ratio)``    a ring or a truncated SVD within the weight's share
`ByBytes`       ``compress(bytes)``    the best of those or the weight, rounded; in `by_bytes`
`ByBits`        ``quantize``           the weight or the cores that it has, rounded
=============== ====================== ==========================================================

The driver hands a sizing one weight at a time, with the objective to minimise. The first two share
a budget between the weights, so they also make the trial fits by which it is allocated.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchtr.nn.compression.allocation import (
    Allocator,
    Curve,
    WeightTrial,
    ring_advantage,
)
from torchtr.nn.compression.selection import bytes_saved, roundable, too_small_to_matter
from torchtr.nn.cores import Splits, WeightLayout, full_weight
from torchtr.nn.goal import check_compression
from torchtr.nn.models import (
    ComputedWeight,
    Weight,
    convert,
    copy_model,
    count_bytes,
    count_parameters,
    dense_copy,
    distinct,
    find_computed,
    find_weights,
    install,
    is_transposed,
    layer_type,
    oriented,
    shared,
)
from torchtr.nn.objective import Objective
from torchtr.nn.rounded import Part, RoundedTensor, values_of
from torchtr.nn.rounding import WeightRounder, rounded
from torchtr.nn.search import (
    NEGLIGIBLE_ERROR,
    RingSearch,
    WeightFit,
    fewest_parameters,
    largest_practical_size,
)

# A ring's advantage shows only where the SVD loses something, so a trial at least halves a weight.
_LARGEST_TRIAL_SHARE = 0.5
# A weight is fitted again if the error it reached moves its share by more than this part.
# Smaller changes gain little, since the total damage is flat around the best shares.
_REFIT_CHANGE = 0.25
# A message lists no more weights than this.
_NAMES_SHOWN = 5


class Replacement(NamedTuple):
    """The cores of a ring or, without a layout, a rounded weight; its relative error; and what it
    adds to a file, if that was measured."""

    layout: WeightLayout | None
    parts: Sequence[Part]
    error: float
    file_bytes: int | None = None

    def values(self, weight: Weight) -> Tensor:
        """The tensor that stands in for ``weight``."""
        values = [values_of(part) for part in self.parts]
        if self.layout is None:
            return values[0]
        whole = full_weight(values, self.layout)
        return whole.T if is_transposed(weight) else whole


class Sizing(ABC):
    """What the driver needs to know of a request.

    Attributes
    ----------
    model
        The user's model, which is not changed.
    dense_model, weights
        The model to calibrate, and its weights that are to be fitted.
    kept_dense
        The labels of those that are only corrected for the errors of earlier layers.
    remedies
        What a warning about a poor result advises. The first needs no calibration.
    """

    remedies: ClassVar[tuple[str, ...]]
    kept_dense: Collection[str] = ()

    def __init__(self, model: nn.Module, weights: Sequence[Weight], seed: int) -> None:
        self.model = self.dense_model = model
        self.weights, self.seed = weights, seed

    @abstractmethod
    def fit(self, weight: Weight, objective: Objective, allocator: Allocator) -> Replacement | None:
        """Fit and round a weight, within its share of any budget. None leaves it dense."""

    def assemble(
        self, replaced: Mapping[str, Replacement], corrected: Mapping[str, nn.Parameter]
    ) -> nn.Module:
        """The compressed copy. The dense weights that it replaces are never copied."""
        weights = [weight for weight in self.weights if weight.label in replaced]
        stand_ins = shared(weight.parameter for weight in weights)
        for weight in self.weights:
            if weight.label in corrected:
                stand_ins[id(weight.parameter)] = corrected[weight.label]
        small = copy_model(self.model, stand_ins)
        for weight in weights:
            layout, parts, *_ = replaced[weight.label]
            convert(weight.within(small), layout, parts)
        return small


class SharedBudget(Sizing):
    """A ``total``, in some ``unit``, for the weights to share. It is refused if it cannot be met.

    ``skipped`` says why each of the model's other weights has no part in it.
    """

    unit: ClassVar[str]
    total: int

    def __init__(
        self, model: nn.Module, weights: Sequence[Weight], skipped: Mapping[str, str], seed: int
    ) -> None:
        super().__init__(model, weights, seed)
        self.skipped = skipped

    @abstractmethod
    def trial(self, weight: Weight, objective: Objective) -> tuple[WeightTrial, Replacement | None]:
        """What a fit at the average compression shows of a weight, and that fit."""

    def _what_stays(self) -> str:
        reasons = [f"{name} {reason}" for name, reason in self.skipped.items()]
        vectors = "biases and other vectors"
        return f"{vectors}; {listed(reasons, '; ')}" if reasons else vectors


def listed(items: Sequence[str], separator: str) -> str:
    """The first few items, for a message."""
    return separator.join([*items[:_NAMES_SHOWN], "..."] if len(items) > _NAMES_SHOWN else items)


class ByParameters(SharedBudget):
    """The model's total number of parameters must fall by the ratio ``compression``."""

    unit = "parameters"
    remedies = "compress less", "fine-tune (distill needs no labels)", "or give max_bytes instead"

    def __init__(
        self,
        model: nn.Module,
        weights: Sequence[Weight],
        skipped: Mapping[str, str],
        compression: Any,
        seed: int,
    ) -> None:
        super().__init__(model, weights, skipped, seed)
        ratio, before = check_compression(compression), count_parameters(model)
        fixed = before - sum(weight.parameter.numel() for weight in weights)
        least = fixed + sum(fewest_parameters(oriented(weight).shape) for weight in weights)
        allowed = math.floor(before / ratio)
        if least > allowed:
            raise ValueError(
                f"compression={ratio:g} cannot be met: it allows {allowed:,} of {before:,} "
                f"parameters, but the smallest rings need {least - fixed:,} and {fixed:,} must "
                f"stay ({self._what_stays()}). Ask for at most "
                f"{math.floor(100 * before / least) / 100:g}, or let more layers be compressed"
            )
        self.kept_dense = too_small_to_matter(weights, allowed - fixed)
        self._entries = sum(w.parameter.numel() for w in weights if w.label not in self.kept_dense)
        self.total = allowed - (before - self._entries)

    def trial(self, weight: Weight, objective: Objective) -> tuple[WeightTrial, Replacement | None]:
        search = RingSearch(objective, Splits(), self.seed)
        share = min(self.total / self._entries, _LARGEST_TRIAL_SHARE)
        size = max(int(share * weight.parameter.numel()), search.fewest_parameters)
        ring = search.best_trial(size)
        layouts = [] if ring is None else [ring.layout]
        advantage = 1.0 if ring is None else ring_advantage(search.low_rank, ring)
        fit = ring or search.truncated_svd(size)
        trial = WeightTrial(self._curve(search, layouts, advantage), layouts, advantage)
        return trial, None if fit is None else self._replacement(search.unscaled(fit), weight)

    def fit(self, weight: Weight, objective: Objective, allocator: Allocator) -> Replacement | None:
        trial = allocator.trials[weight.label]
        search = RingSearch(objective, Splits(), self.seed, trial.layouts)
        low_rank, entries = search.low_rank, weight.parameter.numel()
        lossless = low_rank.rank_for(NEGLIGIBLE_ERROR) * low_rank.parameters_per_rank

        def allowed(advantage: float) -> int:
            curve = self._curve(search, trial.layouts, advantage)
            size, unwanted = allocator.share(weight.label, curve)
            return min(size if lossless <= size else size + unwanted, entries)

        def within(size: int) -> WeightFit | None:
            return search.within(size) if size < entries else None

        size = allowed(trial.advantage)
        fit = within(size)
        if fit is not None:
            revised = allowed(ring_advantage(low_rank, fit))
            if abs(revised - size) > _REFIT_CHANGE * size:
                fit = within(revised)
        allocator.spend(weight.label, entries if fit is None else fit.num_parameters)
        return None if fit is None else self._replacement(fit, weight)

    @staticmethod
    def _curve(search: RingSearch, layouts: Sequence[WeightLayout], advantage: float) -> Curve:
        largest = max(map(largest_practical_size, layouts), default=0)
        return Curve.estimate(search.low_rank, search.fewest_parameters, advantage, largest)

    @staticmethod
    def _replacement(fit: WeightFit, weight: Weight) -> Replacement:
        return Replacement(fit.layout, fit.parameters_like(weight.parameter), fit.error)


def _beside(weight: Weight, parts: Sequence[RoundedTensor]) -> list[RoundedTensor]:
    """The parts, moved from where they were fitted to the weight's device."""
    return [part.to(weight.parameter.device) for part in parts]


class ByBits(Sizing):
    """Every weight keeps its form, and is rounded to ``bits``."""

    remedies = ("use more bits",)

    def __init__(self, model: nn.Module, bits: int, is_calibrated: bool, seed: int) -> None:
        super().__init__(model, [], seed)
        self._bits, self._roundable = bits, roundable(model, bits)
        for source in self._roundable:
            if not all(tensor.isfinite().all() for tensor in source.floats):
                raise ValueError(f"{source.sites[0].label} holds NaN or infinite values")
        # By its label in the dense model, what each weight is made of in the user's.
        self._sources: dict[str, ComputedWeight] = {}
        if bits == 8 and not is_calibrated:
            return  # the nearest levels are good enough, so nothing needs a fit

        if find_computed(model):  # calibration sees only dense weights
            self.dense_model = dense_copy(model)
        # A core of two rings cannot be changed to suit one of them.
        owners = Counter(id(part) for source in self._roundable for part in source.parts)
        by_name = {
            source.sites[0].full_name: source
            for source in self._roundable
            if all(owners[id(part)] == 1 for part in source.parts)
        }
        weights = find_weights(self.dense_model)
        for weight in weights:
            for site in weight.sites:
                if site.full_name in by_name:
                    self._sources[weight.label] = by_name[site.full_name]
        self.weights = [weight for weight in weights if weight.label in self._sources]

    def fit(self, weight: Weight, objective: Objective, allocator: Allocator) -> Replacement:
        source = self._sources[weight.label]
        rounder = WeightRounder(objective, weight.parameter, self.seed)
        if source.layout is None:
            parts = [rounder.dense(self._bits, is_transposed(weight))]
        else:
            parts = rounder.ring(source.layout, source.floats, self._bits)
        # No budget depends on the error, so it is not measured.
        return Replacement(source.layout, _beside(weight, parts), math.nan)

    def assemble(
        self, replaced: Mapping[str, Replacement], corrected: Mapping[str, nn.Parameter]
    ) -> nn.Module:
        """The copy, in which what had no fit goes to the nearest levels. Shared cores stay so."""
        tensors = shared(tensor for source in self._roundable for tensor in source.floats)
        parts: dict[int, Part] = {}
        for label, source in self._sources.items():
            parts |= zip(map(id, source.parts), replaced[label].parts, strict=True)
        parts |= {key: self._nearest(each) for key, each in tensors.items() if key not in parts}

        small = copy_model(self.model, tensors)
        for source in self._roundable:
            for site in (site.within(small) for site in distinct(source.sites)):
                kind = layer_type(site) if site.is_ring_layer else None
                install(site, kind, source.layout, [parts[id(part)] for part in source.parts])
        return small

    def _nearest(self, tensor: Tensor) -> RoundedTensor:
        if self._bits == 8:
            return RoundedTensor.nearest(tensor)
        wide = tensor.to(torch.promote_types(tensor.dtype, torch.float32))
        return rounded(wide, self._bits, tensor)


def quantized_bytes(model: nn.Module) -> int:
    """The bytes that `quantize` would leave of ``model``, in 8 bits."""
    tensors = shared(tensor for source in roundable(model, 8) for tensor in source.floats)
    return count_bytes(model) - sum(bytes_saved(tensor, 8) for tensor in tensors.values())
