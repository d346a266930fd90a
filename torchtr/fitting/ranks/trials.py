"""Fitting the layouts that a search proposes, and keeping the best answer."""

from __future__ import annotations

import math
from dataclasses import replace

from torchtr._chain import Cores
from torchtr._memory import MODEL_BYTES
from torchtr.als.problem import ExactProblem
from torchtr.fitting import factoring, starts
from torchtr.fitting.costs import Costs
from torchtr.fitting.ranks.dimensions import Dimensions, Target
from torchtr.fitting.ranks.survey import Survey
from torchtr.fitting.runtime.candidate import Candidate
from torchtr.fitting.runtime.session import Session
from torchtr.fitting.strategy import plan
from torchtr.fitting.strategy.auto import fit_auto
from torchtr.fitting.strategy.named import fit_named

_NEAR = 1.12  # the factor, besides a step of 1
_SWEEP_SECONDS, _SWEEP_FACTOR = 3.0, 100  # the most, unless within this factor of rank 1's


class Trials:
    def __init__(self, session: Session, goal: Target, survey: Survey | None) -> None:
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
        core = self.session.compression
        costs, ranks = Costs((core.largest.data if core else data).profile), layout.ranks
        if core and layout.sizes == layout.shape and not plan.core_suffices(data.profile, ranks):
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
        self._count += 1
        session = self.session.fork("trial", self._count)
        session = replace(session, sizes=layout.sizes if layout.sizes != layout.shape else ())
        if start is not None or most < math.inf:
            session = replace(session, settings=replace(session.settings, restarts=1))
        session.require_memory(layout.ranks)
        session.allowance.renew(most)
        start = start and starts.resized(start, layout.ranks, session.generator("growth"))
        if start and session.sizes:
            start = factoring.within_sizes(start, session.sizes)
        if session.settings.name == "auto":
            compression = self.survey.compression if self.survey else None
            found = fit_auto(session, layout.ranks, start, compression)
        else:
            found = fit_named(session, layout.ranks, start)
        if session.sizes and session.settings.max_sweeps == 0:  # no sweep has constrained it
            cores = factoring.within_sizes(found.cores, session.sizes)
            found = Candidate(ExactProblem(session.data), cores, sizes=session.sizes)
        return self.offer(found)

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
