"""The part of a checkpoint that lets a call resume to the same bits: each run of the ALS loop.

A decomposition is a function of its data, settings and seed. To resume, it is made again from the
top, and runs that the journal holds are not swept again. Each run is known by a digest of all that
it starts from, so a journal that no longer applies is noticed, whatever has changed.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchtr._chain import Cores
from torchtr.als.acceleration import Annealing, Extrapolation
from torchtr.als.algorithm import Iterate, State
from torchtr.als.precision import Precision
from torchtr.als.problem import Problem
from torchtr.als.stopping import Stopping
from torchtr.sources.base import digest


class Diverged(Exception):
    """The call has left the path that the journal records."""


class Journal:
    def __init__(self) -> None:
        self._runs: list[tuple[str, State]] = []
        self._position = 0

    def recall(self, problem: Problem, seed: int, start: State, stopping: Stopping) -> State:
        """The next run as the journal has it, if it has; else `start`, which joins the journal."""
        signature = f"{seed:x} {digest(*start.current.cores, *problem.bases())}"
        position, self._position = self._position, self._position + 1
        if position == len(self._runs):
            self._runs.append((signature, start))
            return start
        known, state = self._runs[position]
        may_go_on = self._position == len(self._runs)
        applies = known == signature and (may_go_on or stopping.reason(state.losses, state.sweeps))
        applies = applies and _is_like(state, start, may_go_on)
        if not all(problem.data.peers.gather(bool(applies))):
            raise Diverged
        return state

    def update(self, state: State) -> None:
        self._runs[-1] = self._runs[-1][0], state

    def encode(self) -> tuple[dict[str, Tensor], list[dict[str, Any]]]:
        """The tensors and records of docs/formats.md. Only the last run keeps its iterates."""
        tensors: dict[str, Tensor] = {}
        records = []
        for number, (signature, state) in enumerate(self._runs):
            rings = {"best": state.best.cores}
            if number == len(self._runs) - 1:
                rings |= {"current": state.current.cores, "previous": state.extrapolation.previous}
            for name, cores in rings.items():
                tensors |= {f"run.{number}.{name}.{mode}": core for mode, core in enumerate(cores)}
            guards = state.precision
            records.append(
                {
                    "signature": signature,
                    "sweeps": state.sweeps,
                    "losses": state.losses,
                    "best": [state.best.error, state.best.loss, state.best.is_measured],
                    "current": [state.current.error, state.current.loss, state.current.is_measured],
                    "momentum": state.extrapolation.momentum,
                    "annealing": [state.annealing.strength, state.annealing.decay],
                    "guards": [guards.measures, guards.widens, guards.refines],
                    "damping": guards.damping_factor,
                }
            )
        return tensors, records

    @classmethod
    def decode(
        cls, tensors: dict[str, Tensor], records: list[dict[str, Any]], device: torch.device
    ) -> Journal:
        journal = cls()
        for number, record in enumerate(records):
            best, current, previous = (
                cores_named(tensors, f"run.{number}.{name}", device)
                for name in ("best", "current", "previous")
            )
            measures, widens, refines = record["guards"]
            state = State(
                current=Iterate(current, *record["current"]),
                best=Iterate(best, *record["best"]),
                losses=tuple(record["losses"]),
                sweeps=record["sweeps"],
                extrapolation=Extrapolation(previous, record["momentum"]),
                annealing=Annealing(*record["annealing"]),
                precision=Precision(measures, widens, refines, record["damping"]),
            )
            journal._runs.append((record["signature"], state))
        return journal


def _is_like(saved: State, start: State, is_last: bool) -> bool:
    """Whether a run's rings can have come from this start, which is not so in a damaged file."""
    rings = [saved.best.cores, start.current.cores]
    if is_last:
        rings += [saved.current.cores, saved.extrapolation.previous or saved.current.cores]
    forms = {tuple((core.shape, core.dtype) for core in cores) for cores in rings}
    return len(forms) == 1 and bool(saved.losses)


def cores_named(tensors: dict[str, Tensor], prefix: str, device: torch.device) -> Cores:
    count = sum(name.rpartition(".")[0] == prefix for name in tensors)
    return [tensors[f"{prefix}.{mode}"].to(device) for mode in range(count)]
