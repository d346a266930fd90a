"""Fitting the layouts that a search proposes, and keeping the best answer.

To close in on an error, each fit corrects the scale of the prediction that proposes the next.
Where launches are most of a sweep's cost, one batch of many sizes takes the place of those fits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from torchtr._chain import Cores
from torchtr._memory import MODEL_BYTES
from torchtr.als.problem import ExactProblem
from torchtr.als.stopping import MOST_SWEEPS, TYPICAL_SWEEPS, Stopping
from torchtr.fitting import factoring, starts
from torchtr.fitting.costs import Costs, core_suffices
from torchtr.fitting.monitor import Candidate
from torchtr.fitting.pipeline import Fit, Planner, run
from torchtr.fitting.ranks.prediction import Dimensions, Family, SearchGoal
from torchtr.fitting.ranks.survey import Survey
from torchtr.fitting.session import Method, Session
from torchtr.fitting.stages import WINDOW

Ranks = tuple[int, ...]

_STARTS = 2  # for each layout in a batch, since one may stick
_NEAR = 1.12  # ranks within this factor, and a step of 1, start from the last fit
_SWEEP_SECONDS, _SWEEP_FACTOR = 3.0, 100  # the most, unless within this factor of rank 1's
_LEAST_CHANGE = 0.02  # in size that is worth another fit...
_CHANGE_GROWTH = 1.5  # ...which grows by this with each
_MOST_GROWTH = 5  # of the size in one step, since the scale drifts
_DRIFT = 0.05  # it may fall as this power of the growth in size
_RUNGS = [0.7 * 1.05**step for step in range(22)]  # times the predicted size; on the corpus, enough
_FITS_IN_TURN = 4  # that closing in typically takes
# It takes fewer where there are few layouts to choose from, or where a train may well be smaller.
_FEWEST_RUNGS, _CLEAR_LEAD = 10, 1.5
_FINISHED = 0.98  # of its error in such a batch, what a finished fit typically has


class Trials:
    def __init__(
        self, session: Session, goal: SearchGoal, survey: Survey | None, stages: Planner
    ) -> None:
        self._stages = stages
        self.session, self.goal, self.survey = session, goal, survey
        self._count, session.monitor.answer = 0, None

    @property
    def best(self) -> Candidate | None:
        return self.session.monitor.answer

    @property
    def ceiling(self) -> float:
        """The most parameters that a better answer could have."""
        if self.best is None:
            return self.goal.size
        return min(self.goal.size, self.goal.ceiling(self.size_of(self.best), self.best.error))

    def layout_of(self, fit: Candidate) -> Dimensions:
        return Dimensions.of(self.session.data.shape, fit.ranks, fit.sizes)

    def size_of(self, fit: Candidate) -> int:
        return self.layout_of(fit).parameters

    def can_fit(self, layout: Dimensions) -> bool:
        """Whether memory, patience and any sketch of a given size allow these ranks."""
        data, sketch = self.session.data, self.session.settings.sketch
        core = self.session.summary
        costs, ranks = Costs((core.largest.data if core else data).profile), layout.ranks
        if core and layout.sizes == layout.shape and not core_suffices(data.profile, ranks):
            return False
        least = _SWEEP_FACTOR * costs.exact_sweep((1,) * data.order)
        work = costs.exact_sweep(ranks)
        return (
            (costs.seconds(work) <= _SWEEP_SECONDS or work <= least)
            and costs.sweep_bytes(ranks) <= max(2 * data.memory_limit, MODEL_BYTES)
            and (sketch is None or sketch._shortfall(data.shape, ranks) is None)
        )

    def fit(
        self, layout: Dimensions, start: Cores | None = None, most: float = math.inf
    ) -> Candidate:
        """A fit of at most so many sweeps, from a ring of any ranks or else from a random one."""
        session = self._next_session()
        session = replace(session, sizes=layout.sizes if layout.sizes != layout.shape else ())
        if start is not None or most < math.inf:
            session = replace(session, settings=replace(session.settings, restarts=1))
        session.require_memory(layout.ranks)
        session.allowance.renew(most)
        start = start and starts.resized(start, layout.ranks, session.generator("growth"))
        if start and session.sizes:
            start = factoring.within_sizes(start, session.sizes)
        fit = Fit.of(session, layout.ranks, start, self.survey.compression if self.survey else None)
        found = run(self._stages(fit), fit).result
        if session.sizes and session.settings.max_sweeps == 0:  # no sweep has constrained it
            cores = factoring.within_sizes(found.cores, session.sizes)
            found = Candidate(ExactProblem(session.data), cores, sizes=session.sizes)
        return self.offer(found)

    def promising(
        self, layouts: Sequence[Dimensions], fits: int
    ) -> list[tuple[Dimensions, Cores | None]]:
        """Of some layouts, those that are worth fitting, in their order and each with any start.

        That is the first so many `fits`. But where launches are most of a sweep's cost, the same
        work tries more of them as one batch, and then it is those that meet the goal.
        """
        session, least = self._next_session(), max(2, len(layouts[:fits]))
        for count in range(len(layouts), least - 1, -1):
            ranks = [layout.ranks for layout in layouts[:count] for _ in range(_STARTS)]
            if self.batch_pays(ranks, layouts[:fits]):
                found = self.fit_batch(ranks, session=session)
                met = {it.ranks: it for it in found.values() if self.goal.is_met(it.error)}
                return [(it, met[it.ranks].cores) for it in layouts if it.ranks in met]
        return [(layout, None) for layout in layouts[:fits]]

    def batch_pays(self, ranks: Sequence[Ranks], rivals: Sequence[Dimensions]) -> bool:
        """Whether starts at these ranks can be a batch whose sweep costs less than the rivals'."""
        if not self.survey or self.session.settings.name != "auto":
            return False
        method, widest = self._batch_method(ranks)
        costs = Costs(method.problem.data.profile)
        if costs.batch_sweep(widest, len(ranks)) > sum(costs.exact_sweep(r.ranks) for r in rivals):
            return False
        self.session.allowance.renew()
        return self.session.starts_at_once(method, widest, len(ranks), all_needed=True) == len(
            ranks
        )

    def fit_batch(
        self, ranks: Sequence[Ranks], most: int = MOST_SWEEPS, session: Session | None = None
    ) -> dict[Ranks, Candidate]:
        """From a random start for each entry, the best ring of each of the ranks, unpolished."""
        session, method = session or self._next_session(), self._batch_method(ranks)[0]
        stopping = Stopping(session.settings.tol, WINDOW, most)
        found = session.run_batch(method, ranks, stopping, anneals=True, all_needed=True)
        return {it.ranks: it for it in reversed(found)}

    def _batch_method(self, ranks: Sequence[Ranks]) -> tuple[Method, Ranks]:
        assert self.survey
        problem, widest = self.survey.problem, tuple(map(max, zip(*ranks, strict=True)))
        name = "als" if problem.data is self.session.data else "tucker"
        return Method.exact(name, problem, widest), widest

    def _next_session(self) -> Session:
        self._count += 1
        return self.session.fork("trial", self._count)

    def refit(self, layout: Dimensions, last: Candidate | None) -> Candidate:
        """A fit that starts from the last, if their ranks are near; or else a fresh one."""
        pairs = zip(layout.ranks, last.ranks, strict=True) if last else ()
        is_near = all(max(pair) <= _NEAR * min(pair) + 1 for pair in pairs)
        return self.fit(layout, last.cores if last and is_near else None)

    def offer(self, found: Candidate) -> Candidate:
        """Measure a ring on all the data, and keep it if it is the best answer yet."""
        found = self.session.measured(found)
        if self.best is None or self._score(found) < self._score(self.best):
            self.session.monitor.answer = found
        return found

    def _score(self, fit: Candidate) -> tuple[float, ...]:
        return self.goal.score(self.size_of(fit), fit.error)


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
        if not goal.is_met(last.error):
            failed = max(failed, layout.parameters)
    return met or last


def close_in_at_once(trials: Trials, family: Family, size: float, most: float) -> Candidate | None:
    """As `close_in`, from one batch of layouts around a predicted size; None if that does not pay.

    The batch stops early and is not polished. So its least layout that may meet the error is fitted
    to the end, and what that gains tells which other may.
    """
    goal = trials.goal
    if _CLEAR_LEAD * size > most or trials.session.settings.restarts != "auto":
        return None
    middle, proportions = family.within(size)
    distinct = {family.scaled(proportions, min(rung * size, most)) for rung in _RUNGS}
    layouts = sorted(filter(trials.can_fit, distinct), key=lambda it: (it.parameters, it))
    ranks = [layout.ranks for layout in layouts]
    if len(ranks) < _FEWEST_RUNGS or not trials.batch_pays(ranks, [middle] * _FITS_IN_TURN):
        return None
    rough, scale, met, left = trials.fit_batch(ranks, TYPICAL_SWEEPS), _FINISHED, None, layouts
    while hopes := [it for it in left if goal.is_met(scale * rough[it.ranks].error)]:
        start = rough[hopes[0].ranks]
        last, place = trials.fit(hopes[0], start.cores), left.index(hopes[0])
        scale = last.error / max(start.error, goal.floor)
        met, left = (last, left[:place]) if goal.is_met(last.error) else (met, left[place + 1 :])
    if met and met.ranks != ranks[0]:
        return met
    last = met or trials.fit(layouts[-1], rough[ranks[-1]].cores)
    return close_in(trials, family, trials.refit, last, most)
