"""Multistart: each start runs until it stalls, and only the best is taken further."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import Any

from torchtr import _chain
from torchtr._chain import Cores
from torchtr.als.stopping import Stopping
from torchtr.fitting import factoring, spectra, starts
from torchtr.fitting.costs import Costs
from torchtr.fitting.runtime.candidate import Candidate
from torchtr.fitting.runtime.session import Session, Stage
from torchtr.fitting.strategy.whitening import WhitenedProblem, can_whiten
from torchtr.sources.kernels.contraction import Arc

_MOST_STARTS = 20
_AGREEING, _AGREEMENT = 4, 1.01  # so many starts within this factor of the best: it is the optimum
# Seconds by the cost model for more starts...
_STUCK_SECONDS = 10.0  # ...if the data is known to be a ring,
_DOUBTFUL_SECONDS = 1.0  # ...and if no spectrum can be had, while the error is above `_POOR`.
_STUCK_STARTS = 4  # that are made of a known ring even if they take longer
_POOR = 0.1
_CHECK_SHARE = 0.3  # of the first start's work that may go into looking at spectra
# How far above the attainable error a fit may stop: that is an estimate, and a sketch adds error.
_EXACT_MARGIN, _SKETCH_MARGIN = 1.2, 1.6
_NEAR_FLOOR, _RECOVERED = 10, 1e-11  # errors that no other start could improve on
_GENTLE = 0.1  # annealing of a start from TR-SVD, which a full ridge would wipe out
_PLAIN_EVERY = 3  # of the starts; the others are whitened
_WHITENED_SWEEPS = 300


def multistart(
    session: Session,
    stage: Stage,
    ranks: tuple[int, ...],
    start: Cores | None,
    stopping: Stopping,
) -> Candidate:
    """The best of as many starts as asked for or, by default, as seem worth their cost."""
    settings = session.settings
    is_counted = settings.restarts != "auto"
    is_free = settings.init in ("auto", "random") and settings.tol != 0
    may_restart = settings.restarts != 1 and (is_counted or is_free)
    # Starts are compared at the default tolerance, even if the best is to go further.
    is_trial = may_restart and bool(stopping.tol)
    trial = replace(stopping, tol=None, least_tol=stopping.tol or 0) if is_trial else stopping
    race = _Race(session, stage, ranks, trial)
    race.enter(start and stage.problem.enter(start))
    if is_counted:
        for _ in range(settings.restarts - 1):
            if race.best.error > session.floor or settings.tol == 0:
                session.allowance.renew()
                race.enter(None)
    elif may_restart:
        race.restart_while_stuck()
    if is_trial and session.allowance.sweeps_left:
        return session.carry_on(stage, race.best, stopping)
    return race.best


class _Race:
    """The starts that have run on one stage."""

    def __init__(
        self, session: Session, stage: Stage, ranks: tuple[int, ...], stopping: Stopping
    ) -> None:
        self._session, self._stage, self._ranks, self._stopping = session, stage, ranks, stopping
        self._began = session.allowance.seconds
        self._finished: list[Candidate] = []

    @property
    def best(self) -> Candidate:
        return min(self._finished, key=lambda candidate: candidate.loss)

    def enter(self, working: Cores | None, *, is_plain: bool = False) -> None:
        """Run one more start. Unless `is_plain`, the default method anneals those that it makes."""
        session, problem, ranks = self._next_session, self._stage.problem, self._ranks
        settings, profile, generator = session.settings, problem.data.profile, session.generator
        anneal = float(settings.name == "auto" and working is None and not is_plain)
        error, is_first = math.inf, settings.init == "auto" and not self._finished
        if anneal and is_first and profile.can_be_copied and session.data.energy:
            working = starts.svd_cores(problem.data, ranks, generator("init"))
            if session.sizes:
                working = factoring.within_sizes(working, session.sizes)
            error, anneal = Candidate.measured(problem, working).error, _GENTLE
        is_random = working is None
        # Drawn at full size, so that methods given one seed start from one ring.
        working = working or problem.enter(
            starts.random_cores(session.data, ranks, generator("start"))
        )
        options: dict[str, Any] = {"is_random": is_random, "anneal": anneal, "error": error}
        self._finished.append(session.run(self._stage, working, self._stopping, **options))

    def restart_while_stuck(self) -> None:
        session, problem, first = self._session, self._stage.problem, self._seconds
        goal = max(session.good_enough, _NEAR_FLOOR * session.rounding, _RECOVERED)
        if self._is_settled(goal):
            return
        profile, cuts = problem.data.profile, self._cuts_clear_of_gaps()
        if not (profile.is_resident or cuts or (profile.visits_every_cell and problem.is_exact)):
            # No spectrum can be had, or only by the passes that a sketch was chosen to save.
            while not self._is_settled(_POOR) and self._seconds + first < _DOUBTFUL_SECONDS:
                self.enter(None, is_plain=len(self._finished) % _PLAIN_EVERY == 2)
            if not profile.visits_every_cell or self._is_settled(2 * _POOR):
                return
        if (noise := self._attainable_share(first, cuts)) is None:
            return
        margin = _EXACT_MARGIN if problem.is_exact else _SKETCH_MARGIN
        attainable = margin**2 * (noise * problem.data.energy + problem.discarded)
        goal = max(goal, math.sqrt(attainable / (problem.data.energy + problem.discarded)))
        whitened = functools.cache(functools.partial(self._whitened, noise))
        seconds = max(_STUCK_SECONDS, _STUCK_STARTS * first)
        while self._seconds < seconds and not self._is_settled(goal):
            if can_whiten(problem) and len(self._finished) % _PLAIN_EVERY:
                self.enter(self._whitened_start(whitened()))
            else:
                self.enter(None, is_plain=True)

    def _cuts_clear_of_gaps(self) -> list[Arc]:
        """Zeros in the gaps add no rank to a mode that the mask is constant along. So its spectrum
        tells whether the data is a ring, if the mode is long enough to show a drop."""
        data, counts = self._stage.problem.data, _chain.unknowns(self._ranks)
        if not data.profile.has_gaps or data.profile.is_streamed:
            return []
        modes = (n for n in data.mixable_modes if 1 < counts[n] < data.shape[n] - 1)
        return [spectra.mode_cut(mode, data.order) for mode in modes]

    def _attainable_share(self, first: float, cuts: list[Arc]) -> float | None:
        problem = self._stage.problem
        source = problem.data.zero_filled
        costs = Costs(source.profile)
        passes = 1 + int(_CHECK_SHARE * first / costs.seconds(costs.narrow_pass()))
        generator, left = self._session.generator("spectra"), self.best.error**2
        discarded = problem.discarded / (problem.data.energy + problem.discarded)
        return spectra.attainable_share(
            source, self._ranks, left, generator, passes, discarded, cuts
        )

    def _whitened(self, noise: float) -> Stage:
        source = self._stage.problem.data.as_source("whitening")
        problem = WhitenedProblem(source, self._ranks, noise, self.best.error**2)
        return replace(Stage.exact(self._stage.name, problem, self._ranks), is_preliminary=True)

    def _whitened_start(self, stage: Stage) -> Cores:
        """A fit of the whitened tensor. The first goes on from the best, which may be only slow."""
        session, is_random = self._next_session.fork("whitened"), len(self._finished) > 1
        if is_random:
            cores = starts.random_cores(stage.problem.data, self._ranks, session.generator("start"))
        else:
            cores = stage.problem.enter(self.best.working)
        stopping = Stopping(
            max_sweeps=int(min(_WHITENED_SWEEPS, session.allowance.sweeps_left / 2))
        )
        return session.run(stage, cores, stopping, is_random=is_random, anneal=is_random).cores

    @property
    def _next_session(self) -> Session:
        return self._session.fork("start", len(self._finished))

    @property
    def _seconds(self) -> float:
        return self._session.allowance.seconds - self._began

    def _is_settled(self, goal: float) -> bool:
        losses = sorted(candidate.loss for candidate in self._finished)
        agree = len(losses) >= _AGREEING and losses[_AGREEING - 1] < _AGREEMENT * losses[0]
        is_spent = len(losses) >= _MOST_STARTS or not self._session.allowance.sweeps_left
        # A ridge may add as much to the squared error as its penalty comes to.
        is_there = 2 * self.best.error**2 - losses[0] ** 2 <= goal**2
        return is_there or agree or is_spent
