"""From a trial that is likely to meet a limit to one that is measured to, in few passes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from torchtr.encoding.trials import TOLERANCE, Trial
from torchtr.fitting.strategy.plan import FEW_PASSES

Figure = Callable[[Trial], float]
Solve = Callable[[Figure, Trial], Trial | None]
"""From some trial, gives the one whose share of a limit is just within 1."""

_WORTH_A_PASS = 0.02  # of the cost
_SIZE_MARGIN = 0.02  # a sample's bytes follow the whole's less closely than its error does
_DRIFT = 1 / 8  # of the logarithm of a bias: about how far it moves from one trial to the next
_CORRECTIONS = 4


class Limit(NamedTuple):
    likely: Figure
    """A trial's share of it, by an estimate."""
    measured: Figure
    cost: Figure
    """What is to be least within it."""
    margin: float

    @classmethod
    def of_error(cls, most: float) -> Limit:
        return cls(
            lambda it: it.likely_error / most,
            lambda it: it.error / most,
            lambda it: it.likely_bytes,
            TOLERANCE,
        )

    @classmethod
    def of_size(cls, most: int, taken: int) -> Limit:
        """For residuals of a model that has `taken` so many of the bytes."""
        left = max(most - taken, 0.5)
        return cls(
            lambda it: (it.likely_bytes - taken) / left,
            lambda it: (it.nbytes - taken) / left,
            lambda it: it.likely_error,
            _SIZE_MARGIN,
        )


def settled(trial: Trial, solve: Solve, limit: Limit) -> Trial | None:
    """Where a pass is dear, each one corrects the bias of the estimates, on which the search for
    the next trial is made. That aims the lower, the more the estimates have missed."""
    target, met = trial.target, None
    if not (target.is_streamed and limit.likely(trial)):
        return solve(limit.measured, trial)
    # Rounding can make a search stop short, and a second one takes no pass.
    trial = min(trial, solve(limit.likely, trial) or trial, key=limit.cost)
    for count in range(_CORRECTIONS):
        if (share := limit.measured(trial)) <= 1:
            met = trial
        is_enough = met and (count or target.passes >= FEW_PASSES)
        if is_enough or share <= 0 or limit.likely(trial) <= 0:
            break
        bias = share / limit.likely(trial)
        scale = bias * (1 + 2**count * (limit.margin + _DRIFT * abs(math.log(bias))))
        other = solve(_times(scale, limit.likely), trial) or trial
        if met and limit.cost(other) >= (1 - _WORTH_A_PASS) * limit.cost(met):
            break
        trial = other
    return met or solve(limit.measured, trial)


def _times(scale: float, figure: Figure) -> Figure:
    return lambda trial: scale * figure(trial)
