"""Running two versions of torchtr side by side, each in a process of its own.

As a script, this file is that process. It imports whichever torchtr is first on its path.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch

_CHECKOUT = Path(__file__).parents[1]


class Outcome(NamedTuple):
    error: float
    seconds: float
    method: str
    parameters: int
    trace: list[tuple[float, float]]
    """The time and the error after each sweep."""
    cpu_seconds: float


class Filled(NamedTuple):
    filled: Any
    deviations: Any
    error: float
    """As the version estimates it."""
    seconds: float


class Version:
    def __init__(self, process: Any) -> None:
        self._process = process

    def decompose(self, tensor: torch.Tensor, **options: Any) -> Outcome:
        return Outcome(*self._call("decompose", tensor, options))

    def complete(self, tensor: torch.Tensor, **options: Any) -> Filled:
        return Filled(*self._call("complete", tensor, options))

    def encode(self, tensor: torch.Tensor, **options: Any) -> tuple[int, float, float, float]:
        """The bytes, the relative error, and the seconds to encode and to decode."""
        return self._call("encode", tensor, options)

    def _call(self, name: str, tensor: torch.Tensor, options: dict[str, Any]) -> Any:
        pickle.dump((name, tensor.numpy(), options), self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)


@contextmanager
def version(commit: str | None = None, patch: Sequence[str] = ()) -> Iterator[Version]:
    """A commit of this repository, or the checkout, after the statements in `patch` have run."""
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            archive = subprocess.check_output(["git", "archive", commit, "torchtr"], cwd=_CHECKOUT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        environment = {**os.environ, "PYTHONPATH": folder if commit else str(_CHECKOUT)}
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        command = [sys.executable, __file__, *patch]
        with subprocess.Popen(command, env=environment, **pipes) as process:
            running = Version(process)
            running.decompose(torch.rand(90, 80, 70), rank=8, max_sweeps=3)  # loads the kernels
            yield running


def _serve() -> None:
    import torchtr

    warnings.filterwarnings("ignore", ".*never observed")
    for statement in sys.argv[1:]:
        exec(statement, {"torchtr": torchtr})
    while sys.stdin.buffer.peek(1):
        name, array, options = pickle.load(sys.stdin.buffer)
        tensor = torch.from_numpy(array).to(options.pop("device", "cpu"))
        began, cpu_began = time.perf_counter(), time.process_time()
        fit = getattr(torchtr, name)(tensor, progress=False, **options)
        seconds, cpu = time.perf_counter() - began, time.process_time() - cpu_began
        if name == "complete":
            parts = (part.cpu().numpy() for part in fit.filled(return_std=True))
            answer = (*parts, fit.validation_error, seconds)
        elif name == "encode":
            stream, began = fit.to_bytes(), time.perf_counter()
            torchtr.Encoded.from_bytes(stream)[...]
            answer = len(stream), fit.error, seconds, time.perf_counter() - began
        else:
            trace = [(record.elapsed, record.error) for record in fit.history]
            answer = fit.error, seconds, fit.method, fit.ring.num_parameters, trace, cpu
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.flush()


if __name__ == "__main__":
    _serve()
