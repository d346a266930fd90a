"""Closing in on an error: each fit corrects the scale of the prediction that proposes the next."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torchtr.fitting.ranks.dimensions import Dimensions
from torchtr.fitting.ranks.prediction import Family
from torchtr.fitting.ranks.trials import Trials
from torchtr.fitting.runtime.candidate import Candidate

_LEAST_CHANGE = 0.02  # in size that is worth another fit...
_CHANGE_GROWTH = 1.5  # ...which grows by this with each
_MOST_GROWTH = 5  # of the size in one step, since the scale drifts
_DRIFT = 0.05  # it may fall as this power of the growth in size


def close_in(
    trials: Trials,
    family: Family,
    fit: Callable[[Dimensions, Candidate], Candidate],
    last: Candidate,
    most: float,
    *,
    proportions: Sequence[float] = (),
    unconverged: float = 1.0,
) -> Candidate:
    """The least layout of a family that meets the error, each fit calibrating the next proposal.

    A `most` that is below the goal's size is the size of something else that meets it.
    The `last` fit's error is taken times `unconverged`.
    """
    goal, change, failed = trials.goal, _LEAST_CHANGE, 0.0
    met: Candidate | None = None
    is_bounded = most < goal.size
    assert goal.error
    while True:
        size: float = trials.size_of(last)
        predicted = family.predict(trials.layout_of(last))
        if goal.is_met(last.error):
            met, most, is_bounded = last, min(most, max(1, size * (1 - change))), True
        else:
            failed = max(failed, size)
        wanted = goal.error * predicted / max(unconverged * last.error, goal.floor)
        layout, proportions = family.reaching(wanted, most, proportions)
        if is_bounded and family.predict(layout) > wanted * max(1, most / size) ** _DRIFT:
            break
        size = max(min(layout.parameters, _MOST_GROWTH * size), failed * (1 + change))
        while size < most and family.scaled(proportions, size).parameters <= failed:
            size *= 1 + change
        layout = family.scaled(proportions, min(size, most))
        if not failed < layout.parameters <= most or not trials.can_fit(layout):
            break
        last, unconverged, change = fit(layout, last), 1.0, _CHANGE_GROWTH * change
        failed = max(failed, layout.parameters * (not goal.is_met(last.error)))
    return met or last
