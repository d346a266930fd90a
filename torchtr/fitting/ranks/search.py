"""Finding ranks for `max_error` or `compression`.

The spectra of the unfoldings predict which layout is best, so few are fitted: a true ring's own
ranks if the spectra show them, a ring of the predicted ranks, and the best tensor train. For
`max_error`, each fit calibrates the prediction for the next.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

from torchtr._chain import Cores, ranks_of
from torchtr.fitting import factoring, spectra
from torchtr.fitting.monitor import Candidate
from torchtr.fitting.pipeline import Fit, Planner, Stage
from torchtr.fitting.ranks import trains
from torchtr.fitting.ranks.prediction import Dimensions, Family, SearchGoal, Tails
from torchtr.fitting.ranks.survey import likely_ranks, noise_floor, spectra_of_ring, survey
from torchtr.fitting.ranks.trials import Trials, close_in, close_in_at_once
from torchtr.fitting.session import AllZero, Session
from torchtr.fitting.settings import ERROR_MARGIN
from torchtr.sources.contraction import Arc

_NEAR_FLOOR = 10  # times the rounding: an error that more parameters could not lower
_THOROUGHNESS = 2.5  # a search's fits leave this many times less to gain than a default fit
_USEFUL_RANK = 20  # that a ring of data with few entries in long modes may still need
_LARGEST_SIZE = 10**15  # beyond any memory, and still exact as a float

_GUESSES, _MOST_GUESSES = 12, 64  # at a true ring's ranks: in turn, and as a batch
_GUESS_SHARE = 2 / 3  # of the train's size; a true ring is far smaller than its train

_RING_SCALE = 0.5  # a ring's error over its prediction, typically
_PILOT_SHARE, _PILOT_SWEEPS = 0.4, 20  # a first fit of this share of the size calibrates cheaply
_UNCONVERGED = 0.85  # and its error is this much lower once it is larger and has converged
_PILOT_RANKS = (2, 4, 8)  # of the fits that supply spectra where the data has none
_SIZE_STEP = 0.8  # between the sizes that are tried when one is too dear to fit
_FIRST_SWEEPS = 12  # of a factored ring, which is then taken further...
_HOPELESS = 1.2  # ...unless its error is still this many times the plain ring's


@dataclass(frozen=True, kw_only=True)
class ChooseRanks(Stage):
    """Search for ranks. Each choice is fitted by the stages that the planner gives for it."""

    planner: Planner

    def run(self, fit: Fit) -> Fit:
        session = replace(fit.session, left_to_gain=fit.session.left_to_gain / _THOROUGHNESS)
        goal = _goal(session)
        trials = Trials(session, goal, survey(session, goal, fit.compression), self.planner)
        if not session.data.energy:
            raise AllZero
        return replace(fit, best=_search(trials, fit.start))


def _search(trials: Trials, start: Cores | None) -> Candidate:
    settings, data, goal = trials.session.settings, trials.session.data, trials.goal
    has_trains = settings.name == "auto" and not settings.ridge
    last = trials.fit(_affordable(trials, start), start) if start else None
    if trials.survey:
        shares, rest = trials.survey.shares, 0.0
    else:
        last = last or _pilot(trials)
        shares, rest = spectra_of_ring(last.cores, data.peers), last.error**2 / 2
    tails = Tails(data.shape, shares, rest)
    limit = trains.size_to_beat(trials, tails) if has_trains and trials.survey else math.inf
    if not _guess_true_ring(trials, shares, limit):
        _search_plain(trials, tails, last, limit)
    if settings.factored:
        _search_factored(trials, tails)
    if has_trains and trials.survey and tails.is_complete:
        for is_factored in {False, settings.factored}:
            trains.search_trains(trials, tails, is_factored=is_factored)
        trains.try_tucker_models(trials, tails)
    assert trials.best
    if has_trains and goal.error and not goal.is_met(trials.best.error):
        trains.plain_svd(trials)
    return trials.best


def _goal(session: Session) -> SearchGoal:
    settings, data = session.settings, session.data
    # Past its entries a ring is no summary of the data, but the cores of sparse data are dense.
    rank = _USEFUL_RANK if data.profile.has_implicit_zeros else 2
    size = max(data.entries, rank**2 * sum(data.shape))
    floor = max(session.good_enough, _NEAR_FLOOR * session.rounding)
    if settings.max_error:
        error = ERROR_MARGIN * settings.max_error
        return SearchGoal(size, error, min(floor, max(error, session.rounding)))
    assert settings.compression
    budget = min(math.prod(data.shape), _LARGEST_SIZE) / settings.compression
    return SearchGoal(max(1, int(min(size, budget))), None, floor)


def _affordable(trials: Trials, start: Cores) -> Dimensions:
    """The layout of a given start, shrunk to any size that was asked for."""
    layout = Dimensions.of(trials.session.data.shape, ranks_of(start))
    while not trials.goal.error and layout.parameters > trials.goal.size and max(layout.ranks) > 1:
        layout = Dimensions.of(layout.shape, [min(r, max(layout.ranks) - 1) for r in layout.ranks])
    return layout


def _guess_true_ring(trials: Trials, shares: dict[Arc, list[float]], limit: float) -> bool:
    data, goal, found = trials.session.data, trials.goal, trials.survey
    most = min(trials.ceiling, _GUESS_SHARE * limit)
    if found and trials.best and goal.is_met(trials.best.error):
        most = _GUESS_SHARE * trials.ceiling
    # The spectra of a pilot that is good enough are a ring's, whatever they look like.
    is_ring = not found and trials.best is not None and goal.is_met(trials.best.error)
    is_certain = found and goal.error and len(shares) == data.order * (data.order - 1) // 2
    resolved = spectra.resolution(data.dtype, wide=not found or found.is_wide)
    error = goal.error or max(goal.floor, noise_floor(shares, resolved) if found else 0)
    guesses = likely_ranks(data.shape, shares, error, resolved, most, is_ring=is_ring)
    layouts = itertools.takewhile(trials.can_fit, (Dimensions.of(data.shape, it) for it in guesses))
    if (first := next(layouts, None)) is None:
        return False
    if goal.is_met(trials.fit(first).error):
        return True
    if not is_certain:
        return False
    others = trials.promising(list(itertools.islice(layouts, _MOST_GUESSES)), _GUESSES - 1)
    return any(goal.is_met(trials.fit(*guess).error) for guess in others)


def _pilot(trials: Trials) -> Candidate:
    """A ring whose spectra stand in for those of data that has none to give."""
    shape, goal = trials.session.data.shape, trials.goal
    layouts = [Dimensions.of(shape, [rank] * len(shape)) for rank in _PILOT_RANKS]
    layouts = [
        it for it in layouts if it.parameters <= _PILOT_SHARE * goal.size and trials.can_fit(it)
    ]
    # Low ranks hide what each bond could use. Very sparse data is better served by them even so.
    if not goal.error and trials.session.data.profile.has_gaps:
        even = Dimensions.of(shape, [max(1, math.isqrt(goal.size // sum(shape)))] * len(shape))
        layouts = [*layouts[:1], even] if even not in layouts and trials.can_fit(even) else layouts
    for layout in layouts or [Dimensions.of(shape, [1] * len(shape))]:
        if goal.is_met((found := trials.fit(layout)).error):
            break
    return found


def _search_plain(trials: Trials, tails: Tails, last: Candidate | None, limit: float) -> None:
    goal, family = trials.goal, Family(tails)
    most = _affordable_size(trials, family, min(trials.ceiling, limit))
    if not goal.error:
        if not (trials.best and goal.is_met(trials.best.error)):
            trials.refit(family.within(most)[0], last)
        return
    if last is None:
        size = family.reaching(goal.error / _RING_SCALE, most)[0].parameters
        if not (last := close_in_at_once(trials, family, size, most)):
            last = trials.fit(family.within(_PILOT_SHARE * size)[0], most=_PILOT_SWEEPS)
            last = close_in(trials, family, trials.refit, last, most, unconverged=_UNCONVERGED)
    else:
        last = close_in(trials, family, trials.refit, last, most)
    # On a Tucker core the largest ring is cheap, and a train or more passes would be the price.
    is_open = not goal.is_met(last.error) and trials.size_of(last) < _SIZE_STEP * most < limit
    if trials.session.summary and is_open:
        largest, proportions = family.within(most)
        if goal.is_met((last := trials.fit(largest)).error):
            close_in(trials, family, trials.refit, last, most, proportions=proportions)


def _search_factored(trials: Trials, tails: Tails) -> None:
    plain = trials.best
    assert plain
    if trials.goal.error:  # directions that the plain ring hardly uses are given up at no cost
        data = trials.session.data
        sizes = factoring.needed_sizes(plain.cores, plain.error**2 * data.energy)
        layout = Dimensions.of(data.shape, plain.ranks, data.peers.gather(sizes)[0])
        if layout.parameters < trials.size_of(plain):
            trials.fit(layout, plain.cores)
    family = Family(tails, is_factored=True)
    size = _affordable_size(trials, family, trials.ceiling)
    layout = family.scaled(family.even(size), size)
    if layout.sizes == layout.shape or not trials.can_fit(layout):
        return
    if (fit := trials.fit(layout, most=_FIRST_SWEEPS)).error < _HOPELESS * plain.error:
        fit = trials.refit(trials.layout_of(fit), fit)
        if trials.goal.error:
            close_in(trials, family, trials.refit, fit, size, proportions=fit.ranks)


def _affordable_size(trials: Trials, family: Family, size: float) -> float:
    """The largest size up to this one that can be fitted, to within a step."""
    while size > sum(family.tails.shape) and not trials.can_fit(family.within(size)[0]):
        size *= _SIZE_STEP
    return size
