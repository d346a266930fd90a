"""The checkpoint file: the best ring, the history, and a journal. See docs/formats.md."""

from __future__ import annotations

import dataclasses
import json
import math
import os
import time
import warnings
from typing import Any

from torch import Tensor

from torchtr._chain import Cores
from torchtr._files import PathLike, check_writable, interpreting, read_tensors, write_tensors
from torchtr.als.problem import ExactProblem
from torchtr.fitting.result import SweepRecord
from torchtr.fitting.runtime import checkpoint_layout, checkpoint_v1
from torchtr.fitting.runtime.allowance import sweep_limit
from torchtr.fitting.runtime.candidate import Candidate
from torchtr.fitting.runtime.journal import Journal, cores_named
from torchtr.fitting.runtime.monitor import Monitor
from torchtr.fitting.settings import Settings
from torchtr.ring import TensorRing
from torchtr.ring.file_format import CHECKPOINT, CHECKPOINT_VERSION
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
                    checkpoint_layout.check(*found)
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
