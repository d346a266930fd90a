"""What a kind of budget must do for one weight, and the budget in parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from torchtr.nn.compression.allocation import Budget, Curve, ring_advantage
from torchtr.nn.models.convert import is_transposed
from torchtr.nn.models.walk import Weight
from torchtr.nn.ring_weight.contraction import full_weight
from torchtr.nn.ring_weight.layout import Layout, Splits
from torchtr.nn.ring_weight.rounded import Part, values_of
from torchtr.nn.weight_fit.objective import Objective
from torchtr.nn.weight_fit.search import NEGLIGIBLE_ERROR, Fit, Search, largest_practical_size

# A ring's advantage shows only where the SVD loses something, so a trial at least halves a weight.
LEAST_TRIAL_COMPRESSION = 2
# A weight is fitted again if the error it reached moves its share by more than this part.
# Smaller changes gain little, since the total damage is flat around the best shares.
REFIT_CHANGE = 0.25


class Replacement(NamedTuple):
    """The cores of a ring or, without a layout, a rounded weight; and its relative error."""

    layout: Layout | None
    parts: Sequence[Part]
    error: float

    def values(self, weight: Weight) -> Tensor:
        """The tensor that stands in for ``weight``."""
        values = [values_of(part) for part in self.parts]
        if self.layout is None:
            return values[0]
        whole = full_weight(values, self.layout)
        return whole.T if is_transposed(weight) else whole


@dataclass
class Survey:
    """What a trial showed of a weight.

    Attributes
    ----------
    layouts, advantage
        The best ring's layout, if there is one, and how many parameters of the truncated SVD each
        of its own is worth.
    noise
        The squared error that rounding the cores adds, over the distortion of their bits.
    """

    curve: Curve
    layouts: list[Layout]
    advantage: float
    noise: float = 0.0


class Sizing(Protocol):
    """Makes weights of a size, in the unit of ``budget``."""

    @property
    def budget(self) -> int: ...

    def survey(self, weight: Weight, objective: Objective) -> tuple[Survey, Replacement | None]:
        """Estimate a weight's curve from a trial at the average compression, and give both."""

    def settle(
        self, weight: Weight, objective: Objective, survey: Survey, budget: Budget
    ) -> Replacement | None:
        """Spend the weight's share of ``budget``. None leaves it dense."""


@dataclass(frozen=True)
class ByParameters:
    """Shares ``budget`` parameters between weights of so many ``entries`` in all."""

    budget: int
    entries: int
    seed: int

    def survey(self, weight: Weight, objective: Objective) -> tuple[Survey, Replacement | None]:
        search = Search(objective, Splits(), self.seed)
        share = min(self.budget / self.entries, 1 / LEAST_TRIAL_COMPRESSION)
        size = max(int(share * weight.parameter.numel()), search.fewest_parameters)
        ring = search.best_trial(size)
        layouts = [] if ring is None else [ring.layout]
        advantage = 1.0 if ring is None else ring_advantage(search.low_rank, ring)
        trial = ring or search.truncated_svd(size)
        survey = Survey(_curve(search, layouts, advantage), layouts, advantage)
        return survey, None if trial is None else _replacement(search.deliver(trial), weight)

    def settle(
        self, weight: Weight, objective: Objective, survey: Survey, budget: Budget
    ) -> Replacement | None:
        search = Search(objective, Splits(), self.seed, survey.layouts)
        low_rank, entries = search.low_rank, weight.parameter.numel()
        lossless = low_rank.rank_for(NEGLIGIBLE_ERROR) * low_rank.parameters_per_rank

        def allowed(advantage: float) -> int:
            size, unwanted = budget.share(weight.label, _curve(search, survey.layouts, advantage))
            return min(size if lossless <= size else size + unwanted, entries)

        def within(size: int) -> Fit | None:
            return search.within(size) if size < entries else None

        size = allowed(survey.advantage)
        fit = within(size)
        if fit is not None:
            revised = allowed(ring_advantage(low_rank, fit))
            if abs(revised - size) > REFIT_CHANGE * size:
                fit = within(revised)
        budget.spend(weight.label, entries if fit is None else fit.num_parameters)
        return None if fit is None else _replacement(fit, weight)


def _curve(search: Search, layouts: Sequence[Layout], advantage: float) -> Curve:
    largest = max(map(largest_practical_size, layouts), default=0)
    return Curve.estimate(search.low_rank, search.fewest_parameters, advantage, largest)


def _replacement(fit: Fit, weight: Weight) -> Replacement:
    return Replacement(fit.layout, fit.parameters_like(weight.parameter), fit.error)
