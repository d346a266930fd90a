"""One call of `decompose`: its runs of ALS, and the books that are kept across them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchtr import _memory, _random
from torchtr._chain import ranks_of
from torchtr._linalg import epsilon
from torchtr.als.acceleration import Annealing
from torchtr.als.algorithm import Iterate, State, als, can_balance
from torchtr.als.batch import als_batch
from torchtr.als.precision import Precision
from torchtr.als.problem import Problem
from torchtr.als.stopping import LEFT_TO_GAIN, TYPICAL_SWEEPS, Stopping
from torchtr.als.updates import Cholesky, ConjugateGradients, Update
from torchtr.fitting import starts
from torchtr.fitting.checkpoint import Checkpoint, Diverged
from torchtr.fitting.compression import Compression
from torchtr.fitting.costs import Costs
from torchtr.fitting.monitor import Candidate, Monitor
from torchtr.fitting.settings import Settings
from torchtr.fitting.starts import Guess
from torchtr.sources.base import Data
from torchtr.sources.batch import DenseBatch

_ROUNDING = 6  # times ε is the error that rounding the cores alone leaves
_UNNOTICED_SECONDS = 0.5  # work that every call is taken to have done, for the stopping rule
# Masked fits start slowly. With its detours, the default method is as far on at the second figure.
_LEFT_WITH_GAPS, _LEFT_AFTER_DETOURS = 0.05, 0.1
_LARGEST_RIDGE_EXPONENT = 100  # of 2; near float32's overflow


class Allowance:
    """The sweeps that a call may still make, and the modelled time that it has taken."""

    def __init__(self, limit: float) -> None:
        self._limit = self._left = limit
        self._kept = 0
        self.seconds = 0.0
        """By the cost model."""

    @property
    def sweeps_left(self) -> float:
        return max(0, self._left - self._kept)

    def renew(self, most: float = math.inf) -> None:
        self._left = min(self._limit, most)

    def spend(self, sweeps: int = 0, seconds: float = 0.0) -> None:
        self._left -= sweeps
        self.seconds += seconds

    @contextmanager
    def keeping(self, sweeps: int) -> Iterator[None]:
        """Hold some sweeps back for what comes after the block."""
        self._kept += sweeps
        try:
            yield
        finally:
            self._kept -= sweeps


class AllZero(Exception):
    """The data is zero everywhere, so there is nothing to fit."""


@dataclass(frozen=True)
class Method:
    """A problem for ALS, with its name in the history and what a sweep of it costs."""

    name: str
    problem: Problem
    seconds: float
    """By the cost model."""
    is_preliminary: bool = False
    """Whether its errors are not those on the data, so that its rings serve only as starts."""
    widens: bool = False
    """Whether its Gram matrices are in double precision from the start."""
    iterates: tuple[bool, ...] = ()
    """For each core, whether conjugate gradients solve it."""

    @classmethod
    def exact(cls, name: str, problem: Problem, ranks: tuple[int, ...]) -> Method:
        costs = Costs(problem.data.profile)
        seconds = costs.seconds(costs.exact_sweep(ranks))
        widens, iterates = costs.is_widening_free(ranks), costs.iterates(ranks)
        return cls(name, problem, seconds, widens=widens, iterates=iterates)


@dataclass(frozen=True)
class Session:
    """Copies made by `replace` or `fork` share the monitor, the allowance and the checkpoint."""

    data: Data
    settings: Settings
    monitor: Monitor
    allowance: Allowance
    seed: int
    checkpoint: Checkpoint | None = None
    good_enough: float = 0.0
    """An error at which to stop, if that is above rounding."""
    left_to_gain: float = LEFT_TO_GAIN
    sizes: tuple[int, ...] = ()
    """For a factored ring, the directions that each mode may span."""
    summary: Compression | None = None
    """If there is one, its largest core stands in for the data, which is not read."""

    def measured(self, found: Candidate) -> Candidate:
        """With its error on all the data, or as far as a `summary` tells that."""
        if self.summary is None:
            return found.on(self.data)
        core = self.summary.largest
        measured = Candidate.measured(core, core.enter(found.cores), found.sizes)
        return measured._replace(reason=found.reason)

    def fork(self, *name: object) -> Session:
        """A session with random streams of its own. They go by name, and not by order."""
        return replace(self, seed=_random.derive(self.seed, *name))

    def generator(self, name: str) -> torch.Generator:
        return _random.stream(self.seed, self.data.device, name)

    @property
    def rounding(self) -> float:
        """An error that is as good as zero."""
        return _ROUNDING * epsilon(self.data.dtype)

    @property
    def floor(self) -> float:
        return max(self.good_enough, self.rounding)

    def require_memory(self, ranks: tuple[int, ...]) -> None:
        size = Costs(self.data.profile).sweep_bytes(ranks)
        _memory.require(size, self.data.device, f"a fit of ranks {ranks}", "lower the rank")

    def run(self, method: Method, guess: Guess, stopping: Stopping) -> Candidate:
        """Run ALS until `stopping` or the sweeps run out, and keep the books after each sweep."""
        settings, monitor, checkpoint = self.settings, self.monitor, self.checkpoint
        if not self.data.energy:
            raise AllZero
        stopping = self._within_allowance(stopping, method, guess.is_random)
        seed = _random.derive(self.seed, method.name)
        updates = self._updates(method)
        state = self._first_state(method, guess, stopping, updates)
        if checkpoint:
            state = checkpoint.journal.recall(method.problem, seed, state, stopping)
        state = state.as_swept()

        def offer(state: State) -> Candidate:
            cores, error, least, is_measured = state.best
            reason = stopping.reason(state.losses, state.sweeps) or "callback"
            found = Candidate(method.problem, cores, error, least, reason, is_measured, self.sizes)
            if not method.is_preliminary and (state.sweeps or monitor.leader is None):
                monitor.offer(found, method.name)
            return found

        offer(state)
        if stopping.max_sweeps:
            monitor.enter_stage(method.name)
        monitor.start_sweep()

        def after_sweep(state: State) -> None:
            offer(state)
            self._record(method, state)

        state = als(
            method.problem,
            updates,
            state,
            stopping,
            seed=seed,
            accelerate=settings.accelerate,
            is_random=guess.is_random,
            after_sweep=after_sweep,
        )
        self.allowance.spend(state.sweeps, state.sweeps * method.seconds)
        return offer(state)

    def starts_at_once(
        self, method: Method, ranks: tuple[int, ...], wanted: int, *, all_needed: bool
    ) -> int:
        """As in `Costs`. Only the plain updates of an exact problem take a batch."""
        is_plain = not (self.sizes or self.settings.ridge or self.settings.fixed_modes)
        has_sweeps = self.allowance.sweeps_left > 0
        if not (is_plain and has_sweeps and method.problem.is_exact and self.data.peers.count == 1):
            return 1
        costs = Costs(method.problem.data.profile)
        return costs.starts_at_once(ranks, wanted, all_needed=all_needed)

    def run_batch(
        self,
        method: Method,
        layouts: Sequence[tuple[int, ...]],
        stopping: Stopping,
        *,
        anneals: bool,
        all_needed: bool,
    ) -> list[Candidate]:
        """As `run`, from a random start for each of some ranks at once; the best comes first.

        Unless all are needed, they stop with the leader. A sweep of them all counts as one. A batch
        is quick, so a checkpoint's journal keeps only its leader, and a resumed call makes its
        sweeps again without recording them.
        """
        problem, monitor, accelerate = method.problem, self.monitor, self.settings.accelerate
        data = problem.data.as_source("a batch of starts")
        stopping = self._within_allowance(stopping, method, is_random=True)
        generator, spread = self.generator("start"), starts.spread_for(data)
        start = starts.random_batch(layouts, data.shape, data.dtype, generator, spread)
        first, sweeps, recorded = State.at(Iterate([core[0] for core in start])), 0, 0
        if journal := self.checkpoint and self.checkpoint.journal:
            recorded = journal.recall(problem, self.seed, first, Stopping(max_sweeps=0)).sweeps

        def member(rings: Iterate, place: int, reason: str = "callback") -> Candidate:
            cores, error = [core[place] for core in rings.cores], float(rings.error[place])
            return Candidate(problem, cores, error, error, reason, is_measured=True)

        def after_sweep(state: State, has_stopped: np.ndarray) -> bool:
            nonlocal sweeps
            place, sweeps = int(np.argmin(state.best.error)), state.sweeps
            leader = member(state.best, place)
            if not method.is_preliminary:
                monitor.offer(leader, method.name)
            if sweeps > recorded:
                if journal and journal._position < len(journal._runs):
                    raise Diverged
                alone = State.at(Iterate(leader.working, leader.error, leader.loss))
                self._record(method, replace(alone, sweeps=sweeps))
            return bool(has_stopped[place] and (not all_needed or leader.error <= stopping.target))

        monitor.enter_stage(method.name)
        monitor.start_sweep()
        best = als_batch(
            DenseBatch.repeating(data, len(layouts)),
            start,
            stopping,
            anneals=anneals and accelerate,
            update=Cholesky(least_norm=method.is_preliminary),
            discarded=problem.discarded,
            accelerate=accelerate,
            after_sweep=after_sweep,
        )
        costs = Costs(data.profile)
        work = costs.batch_sweep(ranks_of(first.best.cores), len(layouts))
        self.allowance.spend(sweeps, sweeps * costs.seconds(work))
        reason = "max_sweeps" if sweeps == stopping.max_sweeps else "converged"
        found = [member(best, place, reason) for place in range(len(layouts))]
        pairs = sorted(zip(found, layouts, strict=True), key=lambda pair: pair[0].error)
        return [it._replace(working=starts.cropped(it.working, ranks)) for it, ranks in pairs]

    def _record(self, method: Method, state: State) -> None:
        monitor = self.monitor
        monitor.record(method.name)
        if self.checkpoint:
            self.checkpoint.journal.update(state)
            self.checkpoint.write(monitor)
        monitor.notify()
        monitor.start_sweep()

    def carry_on(self, method: Method, best: Candidate, stopping: Stopping) -> Candidate:
        """More sweeps on the problem that a candidate came from."""
        stopping = replace(stopping, patience=1)
        further = self.fork("further").run(method, Guess(best.working, loss=best.loss), stopping)
        return further if further.loss < best.loss else best._replace(reason=further.reason)

    def _first_state(
        self, method: Method, guess: Guess, stopping: Stopping, updates: list[Update | None]
    ) -> State:
        accelerate = self.settings.accelerate
        # Where most cells are zero, a passing ridge starves the weaker blocks of entries.
        anneal = guess.anneal if accelerate and not self.data.profile.is_mostly_zeros else 0.0
        loss = math.inf if self.settings.ridge else guess.loss
        # Gram matrices in single precision need balanced cores.
        widens = method.widens or not (accelerate and can_balance(updates))
        return State.at(
            Iterate(guess.cores, min(guess.error, loss), loss),
            Annealing.within(stopping.max_sweeps, anneal),
            Precision(widens=widens),
        )

    def _within_allowance(self, stopping: Stopping, method: Method, is_random: bool) -> Stopping:
        # A start that is not random has been fitted, somehow.
        earlier = stopping.earlier_work or (0 if is_random else TYPICAL_SWEEPS)
        profile = self.data.profile
        has_detours = self.settings.name == "auto" and profile.can_be_thinned
        most_left = math.inf
        if profile.has_gaps:
            most_left = _LEFT_AFTER_DETOURS if has_detours else _LEFT_WITH_GAPS
        return replace(
            stopping,
            max_sweeps=int(min(stopping.max_sweeps, self.allowance.sweeps_left)),
            target=max(stopping.target, self.floor),
            earlier_work=earlier + _UNNOTICED_SECONDS / method.seconds,
            left_to_gain=min(self.left_to_gain, most_left),
        )

    def _updates(self, method: Method) -> list[Update | None]:
        fixed, ridge = self.settings.fixed(self.data.order), self._ridge
        updates: list[Update | None] = []
        for mode, size in enumerate(self.sizes or [None] * self.data.order):
            iterates = self.settings.accelerate and method.iterates and method.iterates[mode]
            solver = ConjugateGradients if iterates else Cholesky
            updates.append(None if mode in fixed else solver(ridge, size, method.is_preliminary))
        return updates

    @property
    def _ridge(self) -> float:
        """The user's ridge, in the units that the data was scaled to."""
        ridge, data = self.settings.ridge, self.data
        if not ridge:
            return 0.0
        exponent = math.log2(ridge) + math.log2(data.scale) * (2 / data.order - 2)
        if exponent > _LARGEST_RIDGE_EXPONENT:
            raise ValueError(f"ridge={ridge} dwarfs data of magnitude {data.scale:.0e}; lower it")
        return 2.0**exponent
