"""The rings that a call has found, and keeping the user informed: history, bar and callback."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import epsilon
from torchtr._progress import is_interactive, progress_bar
from torchtr.als.problem import ExactProblem, Problem
from torchtr.fitting.factoring import ring_from
from torchtr.fitting.result import SweepRecord, SweepState
from torchtr.ring import TensorRing
from torchtr.sources.base import Data
from torchtr.sources.distance import is_above_rounding, measure, rescaled

_TRUSTED = 300  # times √ε: an error this large has five digits left after the cancellation


class Candidate(NamedTuple):
    """A ring, in the coordinates of the problem that it was fitted on."""

    problem: Problem
    working: Cores
    error: float = math.inf
    loss: float = math.inf
    reason: str = "converged"
    is_measured: bool = False
    """Whether `error` came from the residual itself, and not from a difference of energies."""
    sizes: tuple[int, ...] = ()
    """For a factored ring, the directions that each mode spans."""
    is_final: bool = False
    """Whether `error` is known to be the error on all of `problem.data`."""

    @classmethod
    def measured(cls, problem: Problem, working: Cores, sizes: tuple[int, ...] = ()) -> Candidate:
        inner = float(problem.data.peers.agree(problem.residual_energy(working)))
        error = math.sqrt((inner + problem.discarded) / (problem.data.energy + problem.discarded))
        return cls(problem, working, error, error, is_measured=True, sizes=sizes)

    @property
    def cores(self) -> list[Tensor]:
        return self.problem.leave(self.working)

    @property
    def ranks(self) -> tuple[int, ...]:
        return _chain.ranks_of(self.working)

    def cores_for(self, data: Data) -> list[Tensor]:
        return [core.to(data.dtype) for core in self.cores]

    def on(self, data: Data) -> Candidate:
        """The same ring on all the data, with its error there to two digits or more."""
        if self.is_final and self.problem.data is data:
            return self
        cores = self.cores_for(data)
        error = self._true_error(data, cores)
        return self._replace(problem=ExactProblem(data), working=cores, error=error, is_final=True)

    def _true_error(self, data: Data, cores: Cores) -> float:
        """This makes a pass over the data only if one is needed."""
        problem, energy = self.problem, self.error**2 * data.energy
        is_sound = problem.is_exact and problem.least_trusted <= energy < math.inf
        if not (
            is_sound
            and problem.data.dtype == data.dtype
            and is_above_rounding(data, cores, self.error)
        ):
            return measure(data, cores)
        if self.is_measured or self.error > _TRUSTED * math.sqrt(epsilon(data.dtype)):
            return self.error
        return self.measured(problem, self.working).error


Callback = Callable[[SweepState], Any]

_BAR_DELAY = 2  # seconds, so that quick calls print nothing


class StoppedByCallback(Exception):
    pass


class Monitor:
    def __init__(
        self,
        data: Data,
        began: float,
        progress: bool | None,
        callback: Callback | None,
        *,
        factored: bool = False,
    ) -> None:
        self.history: list[SweepRecord] = []
        self.stages: list[str] = []
        self.leader: Candidate | None = None
        """The best ring of the stage in progress."""
        self.answer: Candidate | None = None
        """The best answer that a search for ranks has so far. Only `Trials` sets it."""
        self.began = self._sweep_began = began
        self._data, self._callback, self._factored = data, callback, factored
        self._contest: object = None
        self.anyone_listens = any(data.peers.gather(callback is not None))
        shown = is_interactive() if progress is None else progress
        self._bar = None
        if shown and data.peers.is_first:
            delay = 0 if progress else _BAR_DELAY
            self._bar = progress_bar(unit=" sweeps", delay=delay, leave=bool(progress))

    @property
    def best(self) -> Candidate | None:
        """What to hand over if the call is cut short."""
        return self.answer or self.leader

    def offer(self, candidate: Candidate, stage: str) -> None:
        """Take a ring as the leader, unless the last one is comparable and better."""
        problem = candidate.problem
        contest = stage, candidate.ranks, candidate.sizes, problem.is_exact, problem.data.dtype
        if not (self.leader and contest == self._contest and self.leader.loss < candidate.loss):
            self.leader, self._contest = candidate, contest

    def enter_stage(self, name: str) -> None:
        if name not in self.stages:
            self.stages.append(name)

    def start_sweep(self) -> None:
        self._sweep_began = time.perf_counter()

    def record(self, stage: str) -> None:
        assert self.leader
        now, error = time.perf_counter(), self.leader.error
        seconds, elapsed = now - self._sweep_began, now - self.began
        self.history.append(SweepRecord(len(self.history) + 1, error, seconds, elapsed, stage))
        if self._bar is not None:
            self._bar.set_description_str(stage, refresh=False)
            self._bar.set_postfix_str(f"error {error:.4g}", refresh=False)
            self._bar.update()

    def notify(self) -> None:
        """Call the callback. If it asks to stop or fails on any process, all stop."""
        if not self.anyone_listens:
            return
        leader, stop = self.leader, False
        assert leader
        with self._data.peers.together():
            if self._callback is not None:
                stop = bool(self._callback(SweepState(self.history[-1], lambda: self.ring(leader))))
        if any(self._data.peers.gather(stop)):
            raise StoppedByCallback

    def ring(self, candidate: Candidate) -> TensorRing:
        """A candidate as the user gets it: in the data's units, and sharing nothing."""
        cores = rescaled(candidate.cores_for(self._data), self._data.scale)
        ring = ring_from(cores, (candidate.sizes or self._data.shape) if self._factored else None)
        ring.description = self._data.description
        return ring

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
