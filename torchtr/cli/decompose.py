"""Fit a tensor ring to a data file, and save it."""

from __future__ import annotations

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any

import torchtr
from torchtr._extras import import_optional
from torchtr._files import replacing
from torchtr.cli import arguments, fitting, outputs
from torchtr.cli.console import Console, Status, describe_ring
from torchtr.fitting.settings import METHODS

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
_SECONDS_BETWEEN_LOG_LINES = 5

# The flags that decompose takes as they are. One that is left out keeps decompose's default.
_PASSED_ON = (
    *(
        "rank",
        "max_error",
        "compression",
        "factored",
        "method",
        "sketch_size",
        "restarts",
        "max_sweeps",
    ),
    *("tol", "ridge", "max_passes", "checkpoint"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    integers, path = arguments.integers, arguments.path
    arguments.add_output(parser, "OUT", "where to save the ring, such as ring.safetensors")
    parser.add_argument("--plot", type=path, metavar="PNG", help="also draw the convergence")

    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--rank", type=integers, metavar="R", help="one rank, or one per mode: 4,8,4")
    add("--max-error", type=float, metavar="E", help="the relative error to reach, such as 0.05")
    add("--compression", type=float, metavar="C", help="the least entries per parameter")
    arguments.add_input(parser, "the data")

    add = parser.add_argument_group("fitting").add_argument
    add("--factored", action="store_true", help="keep thin matrices apart from the cores")
    add("--method", choices=METHODS, metavar="NAME", help=", ".join(METHODS))
    add("--sketch-size", type=integers, metavar="M", help="for a sketch: one size, or one per mode")
    add("--init", metavar="START", help="auto, random, svd, or a saved ring to start from")
    add("--restarts", type=_restarts, metavar="N", help="auto, or the number of starts")
    add("--max-sweeps", type=int, metavar="N", help="the most sweeps")
    add("--tol", type=float, metavar="T", help="stop at a gain below this fraction of the error")
    add("--ridge", type=float, metavar="W", help="the Tikhonov weight")
    fitting.add_arguments(add)
    add("--max-passes", type=int, metavar="N", help="the most readings of data that is streamed")
    add("--checkpoint", type=path, metavar="FILE", help="save the run here, and resume from it")


def run(args: argparse.Namespace, console: Console) -> Status:
    _check_outputs(args)
    data = arguments.open_input(args).read(args.key, decode=not args.no_decode)
    try:
        fit = torchtr.decompose(data, **_options(args, data))
    except torchtr.Interrupted as interruption:
        if interruption.ring is None:
            raise KeyboardInterrupt from None
        # Not under the output's name, where it could pass for a finished fit, or replace one.
        partial = outputs.unused_name(args.output, "partial")
        interruption.ring.save(partial)
        raise KeyboardInterrupt(f"the best ring so far is in {partial}") from None
    outputs.save(fit.ring, "ring", args)
    if args.plot:
        _save_plot(fit, args.plot)
    facts = {"input": args.input, "output": args.output, **describe_ring(fit.ring)}
    facts |= {"error": fit.error, "method": fit.method, "stop_reason": fit.stop_reason}
    facts |= {"sweeps": len(fit.history), "seconds": fit.seconds}
    console.result(facts, {"history": list(map(dataclasses.asdict, fit.history))})
    return Status.TARGET_NOT_MET if fit.stop_reason == "target_not_met" else Status.DONE


def _restarts(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _init_file(args: argparse.Namespace) -> Path | None:
    return None if args.init in (None, "auto", "random", "svd") else Path(args.init).expanduser()


def _check_outputs(args: argparse.Namespace) -> None:
    taken = [*fitting.input_files(args), args.checkpoint]
    outputs.check(args.output, force=args.force, others=taken)
    if args.plot:
        if args.plot.suffix.lower() not in _PICTURE_SUFFIXES:
            raise ValueError(f"{args.plot} should end in one of {', '.join(_PICTURE_SUFFIXES)}")
        outputs.check(args.plot, force=args.force, others=[*taken, args.output])
        import_optional("matplotlib", "--plot", extra="plot")


def _options(args: argparse.Namespace, data: Any) -> dict[str, Any]:
    options = {name: getattr(args, name) for name in _PASSED_ON} | fitting.options(args, data)
    start = _init_file(args)
    options["init"] = torchtr.load(start) if start else args.init
    if not (args.quiet or sys.stderr.isatty()):
        options["callback"] = _ProgressLog()
    return {name: value for name, value in options.items() if value is not None}


class _ProgressLog:
    """Progress as whole lines, for a log file, which a bar would litter."""

    def __init__(self) -> None:
        self._due = 0.0

    def __call__(self, state: torchtr.SweepState) -> None:
        if state.elapsed >= self._due:
            self._due = state.elapsed + _SECONDS_BETWEEN_LOG_LINES
            progress = f"sweep {state.sweep} ({state.stage}), {state.elapsed:.1f} s"
            print(f"torchtr: {progress}, error {state.error:.4g}", file=sys.stderr)


def _save_plot(fit: torchtr.Decomposition, path: Path) -> None:
    from matplotlib.figure import Figure  # unlike pyplot, it never looks for a display

    figure = torchtr.plot.convergence(fit, ax=Figure(layout="constrained").subplots())
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=150)
