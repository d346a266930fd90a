"""Starting ALS again, when a count of starts is asked for or a fit of a true ring is stuck.

The spectra of the unfoldings tell whether the data is a ring, and what error a perfect fit would
leave. Real data shows no such sign, and gets one start.

Most further starts run on a whitened copy of the tensor. An invertible map of a mode turns a ring
into another of the same ranks. Evening out each mode's spectrum therefore keeps the structure, and
removes the weak directions that cause swamps.

Where a sweep is so small that launching its kernels is most of its cost, random starts are swept as
a batch.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import epsilon, widen
from torchtr.als.problem import ExactProblem, Problem
from torchtr.als.stopping import Stopping
from torchtr.fitting import spectra, starts
from torchtr.fitting.costs import Costs
from torchtr.fitting.monitor import Candidate
from torchtr.fitting.session import Method, Session
from torchtr.fitting.starts import Guess
from torchtr.ring.svd import singular_pairs
from torchtr.sources.base import Source
from torchtr.sources.contraction import Arc
from torchtr.sources.dense import DenseSource
from torchtr.sources.maps import map_core

_MOST_STARTS = 20
_MOST_AT_ONCE = 6  # random starts in a batch, whose best counts as one of those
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
_PLAIN_EVERY = 3  # of the starts; the others are whitened
_WHITENED_SWEEPS = 300

_ROUNDS = 2  # whitening one mode disturbs the others
_MOST_ENTRIES = 2**25  # whitening copies the tensor
_RESOLVED = 100  # times ε is the weakest direction that is more than rounding
_ABOVE_NOISE = 2  # times the mean share of a direction of white noise, which none of them reaches
_DOUBTFUL = 0.001  # of what a stuck fit leaves: weaker directions may be noise


class Race:
    """The starts that have run on one problem. Each runs until it stalls, and the best is kept."""

    def __init__(
        self, session: Session, method: Method, stopping: Stopping, first: Candidate, began: float
    ) -> None:
        """`first` is the first start's result, and `began` the modelled time before it."""
        self._session, self._method, self._stopping = session, method, stopping
        self._finished, self._ranks, self._began = [first], first.ranks, began

    def run(self, restarts: int | str) -> Candidate:
        """The best of so many starts or, for ``"auto"``, of as many as seem worth their cost."""
        session = self._session
        if isinstance(restarts, str):
            self._restart_while_stuck()
            return self.best
        while (left := restarts - len(self._finished)) > 0:
            if self.best.error <= session.floor and session.settings.tol != 0:
                break
            session.allowance.renew()
            count = session.starts_at_once(self._method, self._ranks, left, all_needed=True)
            if count > 1:
                self._finished += self._batch(count, all_needed=True)
            else:
                self._enter_random(is_plain=False)
        return self.best

    @property
    def best(self) -> Candidate:
        return min(self._finished, key=lambda candidate: candidate.loss)

    def _enter(self, guess: Guess) -> None:
        self._finished.append(self._next_session.run(self._method, guess, self._stopping))

    def _enter_random(self, *, is_plain: bool) -> None:
        """The default method anneals a random start, unless it `is_plain`."""
        session, problem = self._next_session, self._method.problem
        anneals = session.settings.name == "auto" and not is_plain
        generator = session.generator("start")
        self._enter(Guess.random(session.data, problem, self._ranks, generator, anneals=anneals))

    def _batch(self, count: int, *, all_needed: bool) -> list[Candidate]:
        session, anneals = self._next_session, self._session.settings.name == "auto"
        return session.run_batch(
            self._method,
            [self._ranks] * count,
            self._stopping,
            anneals=anneals,
            all_needed=all_needed,
        )

    def _restart_while_stuck(self) -> None:
        session, problem, first = self._session, self._method.problem, self._seconds
        goal = max(session.good_enough, _NEAR_FLOOR * session.rounding, _RECOVERED)
        if self._is_settled(goal):
            return
        profile, cuts = problem.data.profile, self._cuts_clear_of_gaps()
        if not (profile.is_resident or cuts or (profile.visits_every_cell and problem.is_exact)):
            # No spectrum can be had, or only by the passes that a sketch was chosen to save.
            while not self._is_settled(_POOR) and self._seconds + first < _DOUBTFUL_SECONDS:
                self._enter_random(is_plain=len(self._finished) % _PLAIN_EVERY == 2)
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
                self._enter(Guess(self._whitened_start(whitened())))
            elif (count := self._at_once(self._method)) > 1:
                self._finished.append(self._batch(count, all_needed=False)[0])
            else:
                self._enter_random(is_plain=True)

    def _at_once(self, method: Method) -> int:
        return self._session.starts_at_once(method, self._ranks, _MOST_AT_ONCE, all_needed=False)

    def _cuts_clear_of_gaps(self) -> list[Arc]:
        """Zeros in the gaps add no rank to a mode that the mask is constant along. So its spectrum
        tells whether the data is a ring, if the mode is long enough to show a drop."""
        data, counts = self._method.problem.data, _chain.unknowns(self._ranks)
        if not data.profile.has_gaps or data.profile.is_streamed:
            return []
        modes = (n for n in data.mixable_modes if 1 < counts[n] < data.shape[n] - 1)
        return [spectra.mode_cut(mode, data.order) for mode in modes]

    def _attainable_share(self, first: float, cuts: list[Arc]) -> float | None:
        problem = self._method.problem
        source = problem.data.zero_filled
        costs = Costs(source.profile)
        passes = 1 + int(_CHECK_SHARE * first / costs.seconds(costs.narrow_pass()))
        generator, left = self._session.generator("spectra"), self.best.error**2
        discarded = problem.discarded / (problem.data.energy + problem.discarded)
        return spectra.attainable_share(
            source, self._ranks, left, generator, passes, discarded, cuts
        )

    def _whitened(self, noise: float) -> Method:
        source = self._method.problem.data.as_source("whitening")
        problem = WhitenedProblem(source, self._ranks, noise, self.best.error**2)
        return replace(Method.exact(self._method.name, problem, self._ranks), is_preliminary=True)

    def _whitened_start(self, method: Method) -> Cores:
        """A fit of the whitened tensor. The first goes on from the best, which may be only slow."""
        session, is_random = self._next_session.fork("whitened"), len(self._finished) > 1
        most = int(min(_WHITENED_SWEEPS, session.allowance.sweeps_left / 2))
        stopping = Stopping(max_sweeps=most)
        if not is_random:
            cores = method.problem.enter(self.best.working)
        elif most and (count := self._at_once(method)) > 1:
            found = session.run_batch(
                method, [self._ranks] * count, stopping, anneals=True, all_needed=False
            )
            return found[0].cores
        else:
            generator = session.generator("start")
            cores = starts.random_cores(method.problem.data, self._ranks, generator)
        guess = Guess(cores, is_random, anneal=1.0 if is_random else 0.0)
        return session.run(method, guess, stopping).cores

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


def can_whiten(problem: Problem) -> bool:
    profile = problem.data.profile
    is_small = profile.is_resident and profile.entries <= min(profile.room, _MOST_ENTRIES)
    return problem.is_exact and is_small


class WhitenedProblem(ExactProblem):
    """Its errors are not those on the data, so its rings serve only as starts."""

    def __init__(self, source: Source, ranks: Sequence[int], noise: float, left: float) -> None:
        """`noise` and `left` are the shares of energy that the best and the present fit leave."""
        tensor = source.dense("whitening")
        faint = max(_DOUBTFUL * left, (_RESOLVED * epsilon(source.dtype)) ** 2)
        self._maps: list[tuple[int, Tensor, Tensor]] = []
        # Directions that may be noise are left out, and weak ones are not raised above it.
        sizes = []
        for mode, count in enumerate(_chain.unknowns(ranks)):
            shares = spectra.spectrum(source, spectra.mode_cut(mode, source.order))
            least = max(faint, _ABOVE_NOISE * noise / len(shares))
            sizes.append(max(1, sum(share > least for share in shares[:count])))
        for mode, kept in [*enumerate(sizes)] * _ROUNDS:
            vectors, values = singular_pairs(tensor.movedim(mode, 0).flatten(1))
            energies = values[:kept].square() / values.square().sum()
            weights = (kept * (energies + max(noise, faint))).sqrt()
            forward = source.peers.agree((vectors[:, :kept] / weights).mH)
            backward = source.peers.agree(vectors[:, :kept] * weights)
            self._maps.append((mode, forward, backward))
            tensor = _chain.multiply_mode(tensor, forward.to(tensor.dtype), mode)
        super().__init__(DenseSource.derived(source, tensor))

    def bases(self) -> list[Tensor]:
        return [forward for _, forward, _ in self._maps]

    def enter(self, cores: Cores) -> list[Tensor]:
        return _mapped(cores, [(mode, forward) for mode, forward, _ in self._maps])

    def leave(self, cores: Cores) -> list[Tensor]:
        return _mapped(cores, [(mode, backward) for mode, _, backward in reversed(self._maps)])


def _mapped(cores: Cores, maps: Sequence[tuple[int, Tensor]]) -> list[Tensor]:
    wide = [widen(core) for core in cores]
    for mode, matrix in maps:
        wide[mode] = map_core(wide[mode], matrix)
    return [core.to(cores[0].dtype) for core in wide]
