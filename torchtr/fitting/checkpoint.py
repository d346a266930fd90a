"""The checkpoint file: the best ring, the history, and a journal. See docs/formats.md.

A decomposition is a function of its data, settings and seed. To resume, it is made again from the
top, and the runs of ALS that the journal holds are not swept again. Each run is known by a digest
of all that it starts from, so a journal that no longer applies is noticed, whatever has changed.
"""

from __future__ import annotations

import dataclasses
import json
import math
import os
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtr._chain import Cores
from torchtr._files import PathLike, check_writable, interpreting
from torchtr._tensor_files import read_tensors, write_tensors
from torchtr.als.acceleration import Annealing, Extrapolation
from torchtr.als.algorithm import Iterate, State
from torchtr.als.precision import Precision
from torchtr.als.problem import ExactProblem, Problem
from torchtr.als.stopping import Stopping
from torchtr.fitting import checkpoint_v1
from torchtr.fitting.monitor import Candidate, Monitor
from torchtr.fitting.result import SweepRecord
from torchtr.fitting.settings import Settings, sweep_limit
from torchtr.ring import TensorRing
from torchtr.ring.file_format import CHECKPOINT, CHECKPOINT_VERSION, cores_named
from torchtr.sketches import Sketch
from torchtr.sources.base import Data, digest
from torchtr.sources.distance import rescaled, unscaled

_SLOW_WRITE = 0.05  # seconds; a quicker write is made after every sweep
_MOST_SHARE = 0.1  # of the time that slower ones may take
_DIGITS = 16  # of a digest, where the user may see it


class Checkpoint:
    """Of several processes, the first alone touches the file."""

    def __init__(self, path: PathLike, data: Data, settings: Settings, seed: int | None) -> None:
        self.seed = seed
        self.history: list[SweepRecord] = []
        self.journal = Journal()
        self.saved: Candidate | None = None
        """The best ring in the file."""
        self.stages: list[str] = []
        self.sweeps_saved = 0
        self.is_finished = False
        self.is_replayable = True
        self._path, self._data = path, data
        self._next_write, self._has_warned = 0.0, False
        found = None
        with data.peers.together():
            if data.peers.is_first and os.path.exists(path):
                found = read_tensors(path, kind=CHECKPOINT, version=CHECKPOINT_VERSION)
                with interpreting(path):
                    _check_layout(*found)
            elif data.peers.is_first:
                check_writable(path)
        self._identity = _identity(data, settings)
        if found := data.peers.gather(found)[0]:
            self._restore(*found)
            self.sweeps_saved = len(self.history)

    def abandon_journal(self) -> None:
        self.journal, self.is_replayable = Journal(), False

    def write(
        self, monitor: Monitor, *, now: bool = False, result: Candidate | None = None
    ) -> None:
        """Save, unless that is slow and was done lately. A failure is no reason to lose the fit."""
        began, best = time.perf_counter(), result or monitor.best
        if not (self._data.peers.is_first and best and (now or began >= self._next_write)):
            return
        tensors, runs = self.journal.encode()
        cores = rescaled(best.cores_for(self._data), self._data.scale)
        tensors |= {f"core.{mode}": core for mode, core in enumerate(cores)}
        metadata = {
            "order": len(cores),
            "error": best.error,
            "sizes": best.sizes,
            "finished": result and result.reason,
            "stages": monitor.stages,
            "history": [dataclasses.astuple(record) for record in monitor.history],
            "identity": self._identity,
            "seed": self.seed,
            "runs": runs,
        }
        try:
            write_tensors(
                self._path, tensors, kind=CHECKPOINT, version=CHECKPOINT_VERSION, metadata=metadata
            )
            self.sweeps_saved = len(monitor.history)
        except OSError as error:
            if not self._has_warned:
                message = f"checkpoint {self._path} could not be written ({error}); the fit goes on"
                warnings.warn(message, stacklevel=1)
            self._has_warned = True
        took = time.perf_counter() - began
        self._next_write = began + took / _MOST_SHARE if took > _SLOW_WRITE else 0.0

    def _restore(self, tensors: dict[str, Tensor], metadata: dict[str, Any]) -> None:
        data = self._data
        self._check_identity(metadata)
        self.seed = metadata["seed"]
        self.history = [SweepRecord(*record) for record in metadata["history"]]
        if "order" in metadata:
            cores = unscaled(cores_named(tensors, "core", data.device), data.scale)
            reason = metadata["finished"]
            self.is_finished = reason not in (None, "max_sweeps")
            self.saved = _candidate(data, cores)._replace(
                error=metadata["error"], reason=reason, sizes=tuple(metadata["sizes"])
            )
            self.stages = metadata["stages"]
            self.journal = Journal.decode(tensors, metadata["runs"], data.device)
        elif lifted := checkpoint_v1.best_ring(data, tensors, metadata):
            self.saved, self.is_replayable = _candidate(data, lifted), False
            self.stages = list(dict.fromkeys(record.stage for record in self.history))
        elif self.history:
            self.history = []
            warnings.warn(
                f"checkpoint {self._path} is of version 1, and its cores are in bases that this "
                "machine's rounding does not reproduce, so its sweeps are made again",
                stacklevel=1,
            )

    def _check_identity(self, metadata: dict[str, Any]) -> None:
        saved = {**metadata["identity"], "seed": metadata["seed"]}
        wanted = {**self._identity, "seed": metadata["seed"] if self.seed is None else self.seed}
        limit, old_limit = (sweep_limit(it["max_sweeps"], it["tol"]) for it in (wanted, saved))
        if limit >= old_limit:
            saved["max_sweeps"] = wanted["max_sweeps"]
        # The default limit follows free memory. If it changes the course, the journal notices.
        if saved.get("values") == wanted["values"]:
            saved["memory_limit"] = wanted.get("memory_limit")
        differences = [
            "the data's values differ"
            if name == "values"
            else f"{name} was {saved.get(name)} and is now {wanted.get(name)}"
            for name in {**wanted, **saved}
            if saved.get(name) != wanted.get(name)
        ]
        if differences:
            raise ValueError(
                f"checkpoint {self._path} is of another decomposition: {'; '.join(differences)}. "
                "It was left as it is; pass another path, or delete it"
            )


def _candidate(data: Data, cores: Cores) -> Candidate:
    return Candidate(ExactProblem(data), cores, math.inf)


def _identity(data: Data, settings: Settings) -> dict[str, Any]:
    identity = {
        "rank": settings.ranks(data.shape),
        "max_error": settings.max_error,
        "compression": settings.compression,
        "factored": settings.factored or None,
        "method": settings.name,
        "sketch_size": _options(settings.sketch),
        "init": settings.init,
        "fixed_modes": settings.fixed(data.order) or None,
        "restarts": settings.restarts,
        "max_sweeps": settings.max_sweeps,
        "tol": settings.tol,
        "ridge": settings.ridge,
        "accelerate": settings.accelerate,
        **data.identity(),
    }
    if isinstance(settings.init, TensorRing):
        cores = (core.detach() for core in settings.init.cores)
        identity["init"] = "ring " + digest(*cores)[:_DIGITS]
    normalised: dict[str, Any] = json.loads(json.dumps(identity))
    return normalised


def _options(sketch: Sketch | None) -> dict[str, str]:
    simple = int | float | str | tuple | None
    options = vars(sketch) if sketch else {}
    return {name: repr(value) for name, value in options.items() if isinstance(value, simple)}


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


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**64


def _is_amount(value: Any) -> bool:
    """An error, a time or a weight. A run that has failed records NaN."""
    return _is_count(value) or (type(value) is float and not value < 0)


def _is_least(value: Any) -> bool:
    """The best of some errors, which NaN never is."""
    return _is_amount(value) and value >= 0


def _optional(form: Any) -> Callable[[Any], bool]:
    return lambda value: value is None or _fits(value, form)


# A list stands for any number of its one item, and a tuple for just its items.
_COMMON = {
    "identity": {"max_sweeps": _optional(int), "tol": _optional(_is_amount)},
    "seed": int,
    "history": [(_is_count, _is_amount, _is_amount, _is_amount, str)],
}
_VERSION_1 = _COMMON | {"runs": [{"error": _is_amount, "label": str}]}
_RUN = {
    "signature": str,
    "sweeps": _is_count,
    "losses": [_is_amount],
    "best": (_is_least, _is_least, bool),
    "current": (_is_amount, _is_amount, bool),
    "momentum": lambda value: _is_amount(value) and value <= 1,
    "annealing": (_is_amount, _is_amount),
    "guards": (bool, bool, bool),
    "damping": _is_amount,
}
_VERSION_2 = _COMMON | {
    "order": _is_count,
    "error": _is_least,
    "sizes": [_is_count],
    "finished": _optional(str),
    "stages": [str],
    "runs": [_RUN],
}


def _check_layout(tensors: dict[str, Tensor], metadata: dict[str, Any]) -> None:
    """Check the whole file now. A fit uses it much later, when damage could no longer be named."""
    has_ring = "order" in metadata or "core.0" in tensors
    for key, form in (_VERSION_2 if has_ring else _VERSION_1).items():
        if key not in metadata or not _fits(metadata[key], form):
            raise ValueError(f"its {key!r} is absent or of the wrong form")
    cores: dict[str, dict[int, Tensor]] = defaultdict(dict)
    for name, tensor in tensors.items():
        prefix, _, mode = name.rpartition(".")
        cores[prefix][int(mode)] = tensor
    rings = {
        prefix: TensorRing([found[mode] for mode in range(len(found))])
        for prefix, found in cores.items()
    }
    identity = metadata["identity"]
    for prefix, ring in rings.items():
        if ring.ndim != len(identity["shape"]):
            raise ValueError(f"its ring {prefix!r} lacks cores")
        is_best = prefix.endswith(("core", "best"))
        if is_best and not all(core.isfinite().all() for core in ring.cores):
            raise ValueError(f"its ring {prefix!r} is not finite")
    if has_ring:
        best, sizes = rings["core"], metadata["sizes"]
        if (list(best.shape), str(best.dtype)) != (identity["shape"], identity["dtype"]):
            raise ValueError("its best ring is not of the data's shape and dtype")
        if sizes and not (len(sizes) == best.ndim and all(sizes)):
            raise ValueError(f"its sizes are {sizes}")


def _fits(value: Any, form: Any) -> bool:
    if isinstance(form, dict):
        return isinstance(value, dict) and all(
            key in value and _fits(value[key], item) for key, item in form.items()
        )
    if isinstance(form, list):
        return isinstance(value, list) and all(_fits(item, *form) for item in value)
    if isinstance(form, tuple):
        return isinstance(value, list) and len(value) == len(form) and all(map(_fits, value, form))
    return type(value) is form if isinstance(form, type) else form(value)
