"""What a decomposition reports, during the run and after it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torchtr.labels.description import Labels
from torchtr.ring import TensorRing


@dataclass(frozen=True)
class SweepRecord:
    """One sweep.

    Attributes
    ----------
    sweep
        Its number, from 1.
    error
        The relative error of the best ring of this stage so far. Sketched stages estimate it.
    seconds
        The time that this sweep took.
    elapsed
        The time since the call began, set-up included.
    stage
        The method that made the sweep.
    """

    sweep: int
    error: float
    seconds: float
    elapsed: float
    stage: str


class SweepState:
    """What a callback is given: the fields of the latest `SweepRecord`, and `ring`."""

    def __init__(self, record: SweepRecord, make_ring: Callable[[], TensorRing]) -> None:
        self.sweep, self.error, self.stage = record.sweep, record.error, record.stage
        self.seconds, self.elapsed = record.seconds, record.elapsed
        self._make_ring = make_ring

    @functools.cached_property
    def ring(self) -> TensorRing:
        """A copy of the ring that `error` describes."""
        return self._make_ring()

    def __repr__(self) -> str:
        return f"SweepState(sweep={self.sweep}, error={self.error:.4g}, stage={self.stage!r})"


@dataclass(frozen=True, repr=False)
class Decomposition:
    """The result of `decompose`.

    Attributes
    ----------
    ring
        The best ring found; a `FactoredRing` if that was asked for.
    error
        ‖data − ring‖ / ‖data‖, on the observed entries.
    history
        A record for each sweep, those of discarded starts included. Starts that are swept together,
        as a batch, share a record.
    method
        What ran: a method's name, or the stages of ``"auto"`` joined by ``+``.
    stop_reason
        ``"converged"``, ``"max_sweeps"``, ``"max_passes"``, ``"callback"``, ``"direct"`` (nothing
        was iterated), ``"target_met"`` or ``"target_not_met"``.
    seconds
        The time that the call took.
    passes
        For data that was streamed, how often it was read; otherwise `None`.
    """

    ring: TensorRing
    error: float
    history: list[SweepRecord]
    method: str
    stop_reason: str
    seconds: float
    passes: int | None = None

    @property
    def labels(self) -> Labels | None:
        """For labelled data: each mode's name, and the label of each slice."""
        return self.ring.labels

    def __repr__(self) -> str:
        return (
            f"Decomposition(error={self.error:.4g}, ranks={self.ring.ranks}, "
            f"compression={self.ring.compression:.4g}, method={self.method!r}, "
            f"sweeps={len(self.history)}, seconds={self.seconds:.3g}, "
            f"stop_reason={self.stop_reason!r})"
        )


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `decompose`.

    Attributes
    ----------
    ring
        The best ring so far, or `None` if there was not even a start.
    history
        The sweeps that were finished.
    """

    def __init__(self, ring: TensorRing | None, history: Sequence[SweepRecord] = ()) -> None:
        super().__init__(
            f"interrupted after {len(history)} sweeps; the best ring so far is this exception's "
            "`ring` (at a prompt: sys.last_value.ring)"
        )
        self.ring, self.history = ring, list(history)

    def __reduce__(self) -> tuple[type[Interrupted], tuple[TensorRing | None, list[SweepRecord]]]:
        return type(self), (self.ring, self.history)

    def __setstate__(self, state: dict[str, Any] | None) -> None:
        # The first release pickled the message as the argument, and the rest as the state.
        if state:
            Interrupted.__init__(self, state["ring"], state["history"])
