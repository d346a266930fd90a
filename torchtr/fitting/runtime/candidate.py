"""A fitted ring on its way to the user."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import epsilon
from torchtr.als.problem import ExactProblem, Problem
from torchtr.sources.base import Data
from torchtr.sources.distance import is_above_rounding, measure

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
