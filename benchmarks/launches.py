"""The kernels that each public call launches, and how often it makes the host wait.

They are counted on the tests' emulated device, so the planner chooses as it would for a GPU. A
launch is one of torch's operators that is not a view or an allocation; a factorisation counts as
one, although a GPU takes several kernels for it. Nothing is timed.
"""

from __future__ import annotations

import argparse
import importlib
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchtr
from benchmarks import _data
from benchmarks._harness import header, row

_SWEEPS = 24  # so many that the sweeps which also balance the bonds have their usual share
_PACKAGE = Path(torchtr.__file__).parent

Call = Callable[[], str]
"""Makes one public call, and says how good its result is."""


def _fit(make: Callable[[], Tensor], **options: Any) -> Callable[[torch.device], Call]:
    def prepare(device: torch.device) -> Call:
        tensor = make().to(device)

        def call() -> str:
            fit = torchtr.decompose(tensor, seed=0, **options)
            return f"error {fit.error:.4g}, ranks {fit.ring.ranks}, {len(fit.history)} sweeps"

        return call

    return prepare


def _field(side: int) -> Tensor:
    return torch.from_numpy(_data.turbulence((side,) * 3, 0, slope=3))


def _complete(device: torch.device) -> Call:
    tensor = _data.planted((40,) * 3, 4, 0, 0.05)
    seen = torch.rand(tensor.shape, generator=torch.Generator().manual_seed(0)) < 0.3

    def call() -> str:
        filled = torchtr.complete(tensor, seen, seed=0, device=device).filled().cpu()
        return f"error {(filled - tensor)[~seen].norm() / tensor[~seen].norm():.4g}"

    return call


def _stream(device: torch.device) -> Call:
    batches = _data.planted((320, 40, 50), 5, 0, 0.05).to(device).split(16)

    def call() -> str:
        stream = torchtr.Stream(rank=5, seed=0)
        for batch in batches:
            stream.append(batch)
        return f"error {stream.error:.4g}"

    return call


def _encode(device: torch.device) -> Call:
    tensor = _field(100).to(device)
    return lambda: f"{torchtr.encode(tensor, max_error=0.05, seed=0).nbytes} bytes"


def _batch(device: torch.device) -> Call:
    tensors = torch.stack([_data.planted((8,) * 3, 2, n, 0.05) for n in range(1000)]).to(device)
    return lambda: f"error {torchtr.decompose_batch(tensors, 2, seed=0).errors.mean().item():.4g}"


CASES = {
    "rank=10": (
        "a noisy ring, 200³",
        _fit(lambda: _data.planted((200,) * 3, 10, 0, 0.01), rank=10),
    ),
    "rank=20": ("Indian Pines", _fit(_data.indian_pines, rank=20)),
    "restarts=8": ("turbulence, 40³", _fit(lambda: _field(40), rank=5, restarts=8)),
    "max_error": ("turbulence, 200³", _fit(lambda: _field(200), max_error=0.1)),
    "compression": ("Indian Pines", _fit(_data.indian_pines, compression=100)),
    "complete": ("30% of a noisy ring, 40³", _complete),
    "Stream": ("20 batches of 16×40×50", _stream),
    "encode": ("turbulence, 100³", _encode),
    "decompose_batch": ("1,000 noisy rings, 8³", _batch),
}


def _place(_: str) -> str:
    """The innermost two functions of the library that are running."""
    frame, places = sys._getframe(), []
    while (frame := frame.f_back) and len(places) < 2:
        if frame.f_code.co_filename.startswith(str(_PACKAGE)) and frame.f_code.co_name[0] != "<":
            places.append(f"{Path(frame.f_code.co_filename).stem}.{frame.f_code.co_name}")
    return " in ".join(places)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--only", nargs="+", choices=["sweep", *CASES], default=["sweep", *CASES])
    options.add_argument("--where", type=int, default=0, help="list so many busiest functions")
    arguments = options.parse_args()
    warnings.simplefilter("ignore")
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    strict = importlib.import_module("devices_strict")
    counts = strict.Device
    if arguments.where:
        counts.label = _place

    def counted(call: Call) -> tuple[Any, Any, str]:
        counts.launches.clear()
        counts.waits.clear()
        result = call()
        return counts.launches.copy(), counts.waits.copy(), result

    def report(name: str, data: str, launches: Any, waits: Any, result: str, per: int = 1) -> None:
        row(name, data, *(f"{it.total() / per:,.6g}" for it in (launches, waits)), result)
        for place, count in launches.most_common(arguments.where):
            row("", place, f"{count / per:,.6g}", f"{waits[place] / per:,.6g}", "")

    header("call", "data", "launches", "waits", "result")
    for order, side in ((3, 60), (4, 20)) if "sweep" in arguments.only else ():
        field = torch.from_numpy(_data.turbulence((side,) * order, 0))
        short, long = (
            counted(_fit(field.clone, rank=6, method="als", max_sweeps=n, tol=0)(strict.DEVICE))
            for n in (_SWEEPS, 2 * _SWEEPS)
        )
        report("a sweep", f"order {order}", long[0] - short[0], long[1] - short[1], "", _SWEEPS)
    for name in filter(CASES.__contains__, arguments.only):
        data, prepare = CASES[name]
        report(name, data, *counted(prepare(strict.DEVICE)))


if __name__ == "__main__":
    main()
