"""Fitting a ring to one weight or layer, for `from_dense` and `parametrize`.

Given ranks are fitted as they are. A compression is a budget for the search. For an error, the
budget is bisected. With calibration batches, the error is that of the layer's output.
"""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchtr._checks import check_ranks, check_real
from torchtr._linalg import energy, full_precision
from torchtr._random import resolve_seed
from torchtr.nn.batches import Batch
from torchtr.nn.cores import Splits, full_weight
from torchtr.nn.objective import Objective, fitting_device
from torchtr.nn.search import RingSearch, WeightFit
from torchtr.nn.statistics import Statistics
from torchtr.nn.uses import HookedWeights, Use, WeightHook

# The search for an error stops once it knows the least budget to within this factor.
_BUDGET_PRECISION = 1.1
# A budget that misses the error grows by this factor, up to so many times that of a full SVD,
# beyond which rounding, not size, is what limits the error.
_BUDGET_GROWTH = 1.25
_LARGEST_BUDGET = 4


@dataclass(frozen=True)
class WeightGoal:
    """What a fit must achieve; one of the first three is set.

    ``other_parameters`` count towards the compression without being compressed, as a bias does.
    """

    rank: int | Sequence[int] | None = None
    compression: float | None = None
    max_error: float | None = None
    other_parameters: int = 0

    @classmethod
    def checked(
        cls, rank: Any, compression: Any, max_error: Any, other_parameters: int = 0
    ) -> "WeightGoal":
        """A goal from a user's arguments."""
        if sum(value is not None for value in (rank, compression, max_error)) != 1:
            raise ValueError(
                "give exactly one of rank, compression and max_error, not "
                f"rank={rank!r}, compression={compression!r}, max_error={max_error!r}"
            )
        if compression is not None:
            compression = check_compression(compression)
        if max_error is not None:
            max_error = check_real(max_error, "max_error", positive=True)
            if max_error >= 1:
                raise ValueError(f"max_error is relative and must be below 1, not {max_error}")
        return cls(rank, compression, max_error, other_parameters)


def check_compression(compression: Any) -> float:
    """The ``compression`` argument as a float."""
    ratio = check_real(compression, "compression", positive=True)
    if ratio < 1:
        raise ValueError(
            f"compression is parameters before ÷ after and must be at least 1, not {compression}; "
            f"to keep that share of them, pass {1 / ratio:.3g}"
        )
    return ratio


def why_not_plain(weight: Tensor) -> str | None:
    """Why ``weight`` is not a dense matrix or kernel of real numbers, if it is not."""
    if nn.parameter.is_lazy(weight):
        return "is not initialised yet; run the model once first"
    if weight.is_meta:
        return "is on the meta device and has no values"
    # Tensors that are made of other tensors say so by this method.
    if weight.layout != torch.strided or hasattr(weight, "__tensor_flatten__"):
        return "is sparse, sharded or quantised"
    if weight.dtype not in (torch.float16, torch.bfloat16, torch.float32, torch.float64):
        return f"has dtype {weight.dtype}, not a real floating-point type of 16 bits or more"
    if weight.ndim < 2 or weight.numel() == 0:
        return f"has shape {tuple(weight.shape)}, not two or more non-empty dimensions"
    if not weight.isfinite().all():
        return "holds NaN or infinite values"
    return None


def check_weight(name: str, weight: Any) -> Tensor:
    """``weight``, if a ring can be fitted to it."""
    if reason := why_not_plain(weight):
        raise ValueError(f"no ring can be fitted to {name}: it {reason}")
    return weight


@contextlib.contextmanager
def fitting_mode() -> Iterator[None]:
    """Undo a caller's autocast and inference mode, so that fits are exact and can be trained."""
    with torch.inference_mode(False), full_precision():
        yield


def fit_weight(
    weight: Tensor, goal: WeightGoal, splits: Splits, statistics: Statistics | None, seed: int
) -> WeightFit:
    """The ring for ``weight`` that meets ``goal``."""
    with fitting_mode():
        search = RingSearch(Objective(weight, statistics), splits, resolve_seed(seed))
        if goal.max_error is not None:
            return _smallest_within_error(search, goal.max_error, weight)
        if goal.compression is not None:
            return search.within(_budget(search, goal.compression, weight, goal.other_parameters))
        layout = splits.default_layout(weight.shape)
        return search.at_ranks(layout, check_ranks(goal.rank, len(layout.modes)))


def _budget(search: RingSearch, compression: float, weight: Tensor, others: int) -> int:
    total = weight.numel() + others
    budget = math.floor(total / compression) - others
    if budget < search.fewest_parameters:
        smallest = search.fewest_parameters + others
        raise ValueError(
            f"compression={compression:g} is out of reach: the smallest ring leaves {smallest} of "
            f"{total} parameters, bias included, so ask for at most "
            f"{math.floor(100 * total / smallest) / 100:g}"
        )
    return budget


def _smallest_within_error(search: RingSearch, max_error: float, weight: Tensor) -> WeightFit:
    low_rank = search.low_rank
    budget = low_rank.rank_for(max_error) * low_rank.parameters_per_rank
    budget = max(budget, search.fewest_parameters)
    limit = _LARGEST_BUDGET * low_rank.full_rank * low_rank.parameters_per_rank
    # The SVD's budget is enough, unless shapes were given or rounding tips it over.
    while (best := search.within(budget, enough=max_error)).error > max_error:
        if budget >= limit:
            raise ValueError(
                f"max_error={max_error:g} is out of reach for this {weight.dtype} weight, where "
                f"the search ended at {best.error:.2g}: allow more, or give no shapes"
            )
        budget = max(budget + low_rank.parameters_per_rank, math.ceil(budget * _BUDGET_GROWTH))

    too_few, enough = search.fewest_parameters - 1, best.num_parameters
    while enough > _BUDGET_PRECISION * too_few + 1:
        budget = max(math.isqrt(too_few * enough), too_few + 1)
        fit = search.within(budget, enough=max_error)
        if fit.error <= max_error:
            best, enough = fit, fit.num_parameters
        else:
            too_few = budget
    return best


def fit_layer(
    layer: nn.Module, batches: Sequence[Batch], goal: WeightGoal, splits: Splits, seed: int
) -> WeightFit:
    """The ring for the ``weight`` of a dense layer that meets ``goal``."""
    weight = layer.get_parameter("weight")
    hooked = HookedWeights({"": weight})
    statistics = Statistics(weight, fitting_device(weight), len(batches), seed)
    for batch in batches:
        uses: list[Use] = []
        with torch.no_grad(), WeightHook(hooked, uses.append):
            batch.run(layer)
        for use in uses:
            statistics.add(use, batch.padding)
    if not statistics.is_wide:
        return fit_weight(weight, goal, splits, statistics, seed)

    # An approximate covariance can mislead, so it bounds no error, and must beat having none.
    plain = fit_weight(weight, goal, splits, None, seed)
    if goal.max_error is not None:
        warnings.warn(
            "this convolution is too wide for an exact covariance of its inputs, so max_error "
            "bounds the error of its weight: pass compression or rank to use the calibration",
            stacklevel=4,
        )
        return plain

    def output_error(fit: WeightFit) -> float:
        values, total = full_weight(fit.cores, fit.layout).to(weight), 0.0
        for batch in batches:
            with WeightHook(hooked, lambda use: None, lambda name: values):
                output = batch.run(layer)
            total += float(energy(output - batch.run(layer)))
        return total

    with fitting_mode():
        return min(fit_weight(weight, goal, splits, statistics, seed), plain, key=output_error)
