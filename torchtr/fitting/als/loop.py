"""Temporary: the old interface of `torchtr.als.algorithm.als`, until its last callers have moved."""

from dataclasses import dataclass

from torchtr.als.algorithm import State, als
from torchtr.als.precision import Precision
from torchtr.als.stopping import Stopping


@dataclass(frozen=True)
class Loop:
    problem: object
    updates: object
    seed: int
    accelerate: bool = True
    is_random: bool = False

    def init(self, start, annealing, *, widens=False):
        return State.at(start, annealing, Precision(widens=widens))

    def run(self, state, stopping):
        states = []
        options = {"seed": self.seed, "is_random": self.is_random, "after_sweep": states.append}
        als(self.problem, self.updates, state, stopping, **options)
        return states

    def step(self, state):
        return self.run(state, Stopping(0, max_sweeps=state.sweeps + 1))[0]
