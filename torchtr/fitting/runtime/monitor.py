"""Keeping the user informed: the history, the progress bar, the callback and the best ring."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from torchtr._progress import is_interactive, progress_bar
from torchtr.fitting.factoring import ring_from
from torchtr.fitting.result import SweepRecord, SweepState
from torchtr.fitting.runtime.candidate import Candidate
from torchtr.ring import TensorRing
from torchtr.sources.base import Data
from torchtr.sources.distance import rescaled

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
