"""The budget in bytes: a ring, a truncated SVD or plain rounding for each weight, and its bits."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchtr.nn.compression.allocation import Budget, Curve, damage, ring_advantage
from torchtr.nn.compression.sizing import LEAST_TRIAL_COMPRESSION, REFIT_CHANGE, Replacement, Survey
from torchtr.nn.models.convert import is_transposed, oriented
from torchtr.nn.models.walk import Weight
from torchtr.nn.ring_weight.layout import Layout, Ranks, Splits
from torchtr.nn.ring_weight.rounded import BITS
from torchtr.nn.rounding.tensors import DISTORTION
from torchtr.nn.rounding.weights import Rounding, bits_of_cores
from torchtr.nn.saving.sizes import WeightBytes
from torchtr.nn.weight_fit.objective import Objective
from torchtr.nn.weight_fit.search import Fit, Search, practical_shapes

# The bits of a trial's cores: the most common choice on trained networks.
_TRIAL_BITS = 4
# Each size of cores on offer is this many times the last.
_SIZE_RATIO = 1.05


class _Choice(NamedTuple):
    """A way to store a weight. With no layout it is dense, and with no bits it is not rounded."""

    size: int
    error: float
    bits: int | None
    layout: Layout | None = None
    ranks: Ranks = ()


def fewest_bytes(weight: Weight, max_bytes: int) -> int:
    """The size of the smallest way to store ``weight``."""
    sizes, shape = WeightBytes(weight, max_bytes), tuple(oriented(weight).shape)
    pair = Layout(shape, shape[:1], shape[1:2])
    factors = (sizes.ring(pair, (1, 1), bits_of_cores(pair, (1, 1), bits)) for bits in BITS)
    return min(sizes.dense(None), *map(sizes.dense, BITS), *factors)


@dataclass(frozen=True)
class ByBytes:
    """Shares ``budget`` bytes of a file of ``max_bytes`` between weights of so many ``entries``."""

    budget: int
    entries: int
    max_bytes: int
    seed: int

    def survey(self, weight: Weight, objective: Objective) -> tuple[Survey, Replacement | None]:
        search = Search(objective, Splits(), self.seed)
        menu = _Menu(weight, objective, search, self.max_bytes, self.seed)
        share = min(8 * self.budget / _TRIAL_BITS / self.entries, 1 / LEAST_TRIAL_COMPRESSION)
        size = max(int(share * weight.parameter.numel()), search.low_rank.parameters_per_rank)
        ring = search.best_trial(size)
        fit = ring or search.truncated_svd(size)
        assert fit is not None
        fit = search.deliver(fit)
        trial = menu.rounded(fit, _TRIAL_BITS)
        layouts = [] if ring is None else [ring.layout]
        advantage = ring_advantage(search.low_rank, fit)
        # Solving the first core again can gain more than rounding loses, which hides the noise.
        exact = menu.rounded(fit, BITS[-1]).error
        noise = max(trial.error**2 - exact**2, 0) / DISTORTION[_TRIAL_BITS]
        curve = _curve(menu.choices(layouts, advantage, noise))
        return Survey(curve, layouts, advantage, noise), trial

    def settle(
        self, weight: Weight, objective: Objective, survey: Survey, budget: Budget
    ) -> Replacement | None:
        search = Search(objective, Splits(), self.seed, survey.layouts)
        menu = _Menu(weight, objective, search, self.max_bytes, self.seed)

        def choose(choices: Sequence[_Choice]) -> _Choice:
            size, unwanted = budget.share(weight.label, _curve(choices))
            return min((c for c in choices if c.size <= size + unwanted), key=_by_error)

        choices = menu.choices(survey.layouts, survey.advantage, survey.noise)
        choice = choose(choices)
        made = menu.make(choice)
        if made is not None and choice.layout is not None and choice.error:
            # Cores may miss their estimate. Then others of their kind will too.
            ratio, kind = made.error / choice.error, choice.layout
            other = choose(
                [c._replace(error=c.error * ratio) if c.layout == kind else c for c in choices]
            )
            is_far = abs(other.size - choice.size) > REFIT_CHANGE * choice.size
            if is_far or other.layout != kind:
                again = menu.make(other)
                if again is None or again.error < made.error or other.size < choice.size:
                    choice, made = other, again
        budget.spend(weight.label, choice.size)
        return made


def _by_error(choice: _Choice) -> tuple[float, int]:
    return choice.error, choice.size


def _curve(choices: Sequence[_Choice]) -> Curve:
    """That of the choices which no smaller one matches."""
    front: list[_Choice] = []
    for choice in sorted(choices, key=lambda choice: choice[:2]):
        if not front or choice.error < front[-1].error:
            front.append(choice)
    return Curve(np.array([c.size for c in front]), np.array([damage(c.error) for c in front]))


class _Menu:
    """The ways to store one weight."""

    def __init__(
        self, weight: Weight, objective: Objective, search: Search, max_bytes: int, seed: int
    ) -> None:
        self._weight, self._objective, self._search = weight, objective, search
        self._sizes = WeightBytes(weight, max_bytes)
        self._rounding = Rounding(objective, weight.parameter, seed)

    def choices(self, layouts: Sequence[Layout], advantage: float, noise: float) -> list[_Choice]:
        """Each way, with its exact size and an estimate of its error."""
        choices = [_Choice(self._sizes.dense(None), 0.0, None)]
        for bits, error in self._rounding.dense_errors().items():
            choices.append(_Choice(self._sizes.dense(bits), error, bits))
        low_rank = self._search.low_rank
        errors, per_rank = np.array(low_rank.errors), low_rank.parameters_per_rank
        for layout, ranks in dict.fromkeys(self._shapes(layouts)):
            worth = layout.num_parameters(ranks) * (1 if layout == low_rank.layout else advantage)
            cut = float(np.interp(worth / per_rank, np.arange(len(errors)), errors))
            for bits in BITS:
                size = self._sizes.ring(layout, ranks, bits_of_cores(layout, ranks, bits))
                error = math.sqrt(cut**2 + noise * DISTORTION[bits])
                choices.append(_Choice(size, error, bits, layout, ranks))
        return choices

    def _shapes(self, layouts: Sequence[Layout]) -> Iterator[tuple[Layout, Ranks]]:
        low_rank = self._search.low_rank
        size, entries = low_rank.parameters_per_rank, self._objective.matrix.numel()
        yield low_rank.layout, (1, 1)
        while (size := math.ceil(size * _SIZE_RATIO)) < entries:
            yield low_rank.layout, (1, size // low_rank.parameters_per_rank)
            yield from practical_shapes(layouts, size, shrink=False)

    def make(self, choice: _Choice) -> Replacement | None:
        if choice.bits is None:
            return None
        if choice.layout is not None:
            return self.rounded(self._search.finished(choice.layout, choice.ranks), choice.bits)
        part = self._rounding.dense(choice.bits, is_transposed(self._weight))
        return Replacement(None, [part.to(self._weight.parameter.device)], choice.error)

    def rounded(self, fit: Fit, bits: int) -> Replacement:
        parts = self._rounding.ring(
            fit.layout, fit.cores, bits_of_cores(fit.layout, fit.ranks, bits)
        )
        error = self._objective.stored_error([part() for part in parts], fit.layout)
        return Replacement(fit.layout, [p.to(self._weight.parameter.device) for p in parts], error)
