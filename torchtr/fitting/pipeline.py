"""The line of stages that every decomposition walks.

    open → compress → choose ranks → start → ALS → polish → measure

`planner.py` decides which stages a call needs, and `run` takes them in order. Each stage is a small
value that turns one `Fit` into the next. The plan is made before the data has been studied, so a
stage that finds it has nothing to gain hands the fit on as it is.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from torchtr._chain import Cores
from torchtr.als.problem import ExactProblem
from torchtr.als.stopping import Stopping
from torchtr.fitting.compression import Compression
from torchtr.fitting.monitor import Candidate
from torchtr.fitting.session import Method, Session
from torchtr.fitting.starts import Guess


@dataclass(frozen=True)
class Fit:
    """The work so far."""

    session: Session
    ranks: tuple[int, ...]
    """Empty while they are to be searched for."""
    start: Cores | None = None
    """A ring to go on from: the user's, a checkpoint's or a sample's."""
    compression: Compression | None = None
    """The leading directions of each mode."""
    reduced: Method | None = None
    """A smaller problem for ALS to run on: a Tucker core, a sample or a sketch."""
    guess: Guess | None = None
    """Where ALS begins, in the coordinates of the problem that it runs on."""
    stopping: Stopping | None = None
    """Where ALS ends, if that is not by the default method's rule."""
    best: Candidate | None = None
    began: float = 0.0
    """The modelled time from which work counts towards the stopping rule."""
    is_warm: bool = False
    """Whether `start` has had all the sweeps and restarts of a whole fit, on a sample."""

    @classmethod
    def of(
        cls,
        session: Session,
        ranks: tuple[int, ...],
        start: Cores | None = None,
        compression: Compression | None = None,
    ) -> Fit:
        compression = session.summary or compression
        return cls(session, ranks, start, compression, began=session.allowance.seconds)

    @property
    def whole(self) -> Method:
        """Exact ALS on all the data, or on the Tucker core that stands in for it."""
        if summary := self.session.summary:
            return Method.exact("tucker", summary.largest, self.ranks)
        return Method.exact("als", ExactProblem(self.session.data), self.ranks)

    @property
    def method(self) -> Method:
        """What ALS runs on."""
        return self.reduced or self.whole

    @property
    def result(self) -> Candidate:
        assert self.best, "no stage has fitted a ring"
        return self.best


@dataclass(frozen=True)
class Step:
    """What a `Plan` says of a stage: its multiply-adds, and its bytes of memory beyond the data."""

    name: str
    """For a stage that sweeps, the name that its sweeps have in the history."""
    detail: str
    work: float = 0.0
    memory: int = 0
    sizes: tuple[int, ...] = ()
    """For each mode, the most directions to compress it to, or the fibres or slices to sample."""
    passes: int = 0

    role: ClassVar[str] = ""
    """Its place in the line, if that is not its name."""

    @property
    def parts(self) -> tuple[Step, ...]:
        """The stages that it is sure to run within itself."""
        return ()


@dataclass(frozen=True)
class Stage(Step, ABC):
    @abstractmethod
    def run(self, fit: Fit) -> Fit:
        """The fit after this stage."""


Planner = Callable[[Fit], Sequence[Stage]]
"""Gives the stages for a fit that is known only once others have run."""


def run(stages: Iterable[Stage], fit: Fit) -> Fit:
    for stage in stages:
        fit = stage.run(fit)
    return fit
