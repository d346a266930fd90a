"""The commands. Each is a function that adds its flags and a function that runs it.

A command that writes checks its outputs first, then reads its input, makes one call to the library,
saves the result, and prints the facts. `COMMANDS`, at the end, lists them.
"""

from __future__ import annotations

import argparse
import dataclasses
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import torchtr
from torchtr._checks import warn
from torchtr._extras import import_optional
from torchtr._files import PathLike, replacing
from torchtr.cli import arguments, datasets, outputs
from torchtr.cli.console import (
    Console,
    Facts,
    MultilineText,
    Status,
    describe_encoded,
    describe_labels,
    describe_ring,
)
from torchtr.completion.result import Deviations, IntervalEnd, check_level
from torchtr.completion.values import LIKELIHOODS
from torchtr.encoding.file_format import is_encoded
from torchtr.encoding.request import BOUNDS, EFFORTS
from torchtr.fitting.settings import METHODS
from torchtr.io.catalog import UNNAMED, default_key
from torchtr.io.formats.safetensors_file import holds_ring
from torchtr.io.registry import writer_for
from torchtr.labels.description import description_of, dtype_name

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
_SECONDS_BETWEEN_LOG_LINES = 5

# The flags that decompose takes as they are. One that is left out keeps decompose's default.
_PASSED_ON = (
    *("rank", "max_error", "compression", "factored", "method", "sketch_size", "restarts"),
    *("max_sweeps", "tol", "ridge", "max_passes", "checkpoint"),
)


class Command(NamedTuple):
    summary: str
    add_flags: Callable[[argparse.ArgumentParser], None]
    run: Callable[[argparse.Namespace, Console], Status]


def _load_tensor(path: PathLike) -> Any:
    """As `load`, but a stream gives its ring."""
    found = torchtr.load(path)
    return found.ring if isinstance(found, torchtr.Stream) else found


# torchtr encode


def _add_encode_flags(parser: argparse.ArgumentParser) -> None:
    arguments.add_output(parser, "OUT", "where to save the result, such as cube.tr or era5.zarr")
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--max-error", type=float, metavar="E", help="the most relative error, such as 0.03")
    add("--max-abs-error", type=float, metavar="A", help="the most that any cell may differ")
    add("--max-pointwise-error", type=float, metavar="P", help="that, as a share of each cell")
    add("--max-range-error", type=float, metavar="R", help="that, as a share of the data's range")
    add("--max-rmse", type=float, metavar="A", help="the most root mean square error")
    add("--max-bytes", type=arguments.size, metavar="SIZE", help="the largest file, such as 50kB")
    add(
        "--bound",
        action="append",
        type=datasets.bound,
        metavar="NAME:KIND=E",
        help="store a whole netCDF file as zarr; once for each variable, such as t2m:abs=0.05, or "
        "for * (all other floats). KIND is abs, pointwise, range, rmse or error",
    )
    add = parser.add_argument
    add(
        "--keep",
        action="extend",
        type=arguments.numbers,
        default=[],
        metavar="V,...",
        help="values that come back exactly, and that no other cell takes",
    )
    add("--rewritable", action="store_true", help="keep the bound even if it is encoded again")
    add(
        "--no-labels", action="store_const", const=True, help="leave out coordinates and attributes"
    )
    parser.add_argument(
        "--effort",
        choices=EFFORTS,
        default="balanced",
        help="how much time to spend on a smaller file; balanced by default",
    )
    arguments.add_input(parser, "the data")
    arguments.add_fitting(parser.add_argument_group("fitting").add_argument, has_dtype=False)


def _encode(args: argparse.Namespace, console: Console) -> Status:
    if args.bound:
        return datasets.encode(args, console)
    if args.output.suffix.lower() == ".zarr":
        warn(f"{args.output} will be one encoded array; for a zarr store, use --bound")
    outputs.check(args.output, force=args.force, others=arguments.input_files(args))
    data = arguments.read_input(args)
    options = {name: getattr(args, name) for name in (*BOUNDS, "keep", "effort", "rewritable")}
    began = time.perf_counter()
    small = torchtr.encode(
        data, **options, labels=not args.no_labels, **arguments.fitting_options(args, data)
    )
    outputs.save(small, "result", args)
    facts = {"input": args.input, "output": args.output, **describe_encoded(small)}
    console.result(facts | {"seconds": time.perf_counter() - began})
    return Status.DONE


# torchtr decompose


def _add_decompose_flags(parser: argparse.ArgumentParser) -> None:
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
    arguments.add_fitting(add)
    add("--max-passes", type=int, metavar="N", help="the most readings of data that is streamed")
    add("--checkpoint", type=path, metavar="FILE", help="save the run here, and resume from it")


def _decompose(args: argparse.Namespace, console: Console) -> Status:
    _check_decompose_outputs(args)
    data = arguments.read_input(args)
    try:
        fit = torchtr.decompose(data, **_decompose_options(args, data))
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


def _check_decompose_outputs(args: argparse.Namespace) -> None:
    taken = [*arguments.input_files(args), _init_file(args), args.checkpoint]
    outputs.check(args.output, force=args.force, others=taken)
    if args.checkpoint:
        outputs.check_unused(args.checkpoint, arguments.input_files(args))
    if args.plot:
        if args.plot.suffix.lower() not in _PICTURE_SUFFIXES:
            raise ValueError(f"{args.plot} should end in one of {', '.join(_PICTURE_SUFFIXES)}")
        outputs.check(args.plot, force=args.force, others=[*taken, args.output])
        import_optional("matplotlib", "--plot", extra="plot")


def _decompose_options(args: argparse.Namespace, data: Any) -> dict[str, Any]:
    options = {name: getattr(args, name) for name in _PASSED_ON} | arguments.fitting_options(
        args, data
    )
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


# torchtr complete


def _add_complete_flags(parser: argparse.ArgumentParser) -> None:
    integers = arguments.integers
    arguments.add_tensor_output(parser, "the filled tensor")
    parser.add_argument(
        "--std", type=arguments.path, metavar="STD", help="also write the standard deviations"
    )
    parser.add_argument("--lower", type=arguments.path, help="also write each interval's lower end")
    parser.add_argument("--upper", type=arguments.path, help="also write each interval's upper end")
    parser.add_argument(
        "--level", type=float, default=0.9, metavar="P", help="of those intervals (default: 0.9)"
    )
    arguments.add_input(parser, "the data, in which NaN and masked cells are missing")
    add = parser.add_argument_group("fitting").add_argument
    add(
        "--where", metavar="FILE", help="a file of 1 where a fill is wanted and 0 elsewhere, or all"
    )
    add("--likelihood", choices=LIKELIHOODS, default="auto", help="the kind of value")
    add("--bounds", type=_bounds, metavar="LOW,HIGH", help="such as 0,100 or 0, or --bounds=-1,1")
    add("--rank", type=integers, metavar="R", help="one rank, or one per mode (default: chosen)")
    add(
        "--smooth-modes",
        type=arguments.modes,
        metavar="M",
        help="by name, or from 0 (default: found)",
    )
    arguments.add_fitting(add)


def _complete(args: argparse.Namespace, console: Console) -> Status:
    check_level(args.level)
    where_file = None if args.where in (None, "all") else Path(args.where).expanduser()
    taken = [*arguments.input_files(args), where_file]
    paths = [args.output, args.std, args.lower, args.upper]
    for path in filter(None, paths):
        taken += outputs.check_tensor(path, force=args.force, others=taken)
    data = arguments.read_input(args)
    for path in filter(None, paths):
        writer_for(path, len(data.shape))
    where: Any = True if args.where == "all" else None
    if where_file:
        where = arguments.read_flags(where_file, data, "wanted")
    result = torchtr.complete(
        data,
        where=where,
        likelihood=args.likelihood,
        bounds=args.bounds,
        rank=args.rank,
        smooth_modes=args.smooth_modes,
        **arguments.fitting_options(args, data),
    )
    ends = (IntervalEnd(result, args.level, end) for end in (0, 1))
    for path, part in zip(paths, (result, Deviations(result), *ends), strict=True):
        if path:
            is_stored = args.stored_type and path is not args.std
            outputs.write_tensor(path, part, args, fill=False, stored_type=is_stored)
    facts = {"input": args.input, "output": args.output, "shape": list(result.shape)}
    facts |= {"ranks": list(result.ring.ranks), "smooth_modes": list(result.smooth_modes)}
    facts["likelihood"] = (
        result.likelihood if result.variable_mode is None else [*result.likelihood]
    )
    facts |= {"validation_error": result.validation_error, "baselines": result.baselines}
    if result.variable_mode is not None:
        facts["variables"] = {
            line.variable: {"RMSE": line.error, line.baseline: line.baseline_error}
            for line in result._variable_scores()
        }
    errors = [result.slice_errors(mode).tolist() for mode in range(len(result.shape))]
    console.result(facts | {"seconds": result.seconds}, {"slice_errors": errors})
    return Status.DONE


def _bounds(text: str) -> tuple[float, float]:
    try:
        low, high = (part.strip() for part in text.split(","))
        return float(low or -math.inf), float(high or math.inf)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a pair like 0,100 or 0,") from None


# torchtr info


def _add_info_flags(parser: argparse.ArgumentParser) -> None:
    arguments.add_input(parser, "a data file, a saved ring or an encoded file")
    parser.add_argument(
        "--rank",
        type=arguments.integers,
        metavar="R",
        help="also show how decompose would fit the data at this rank",
    )


def _info(args: argparse.Namespace, console: Console) -> Status:
    is_ours = holds_ring(args.input) or is_encoded(args.input)
    describe = _describe_saved_ring if is_ours else _describe_data_file
    console.result({"input": args.input, **describe(args)})
    return Status.DONE


def _describe_saved_ring(args: argparse.Namespace) -> Facts:
    for name in ("key", *arguments.TEXT_OPTIONS, "no_decode", "rank"):
        if getattr(args, name) is not None:
            raise ValueError(f"{name}= is for data files, but {args.input} holds a ring")
    ring = _load_tensor(args.input)
    if isinstance(ring, torchtr.Encoded):
        return {"format": "encoded", **describe_encoded(ring)}
    if isinstance(ring, torchtr.Completion):
        facts = {"format": "completion", **describe_ring(ring.ring)}
        return facts | {"validation_error": ring.validation_error}
    return {"format": "ring", **describe_ring(ring), "norm": float(ring.norm())}


def _describe_data_file(args: argparse.Namespace) -> Facts:
    file = arguments.open_input(args)
    facts: Facts = {"format": file.format.name}
    if len(file.catalog) > 1 and args.key is None:
        facts["arrays"] = {key: list(entry.shape) for key, entry in file.catalog.items()}
    key = default_key(file.catalog) if args.key is None else args.key
    if key is None and args.rank is None:
        return facts
    data = file.read(key, decode=not args.no_decode)
    if key != UNNAMED:
        facts["key"] = key
    facts |= _describe_tensor(data)
    if args.rank is not None:
        facts["plan"] = MultilineText(torchtr.plan(data, args.rank))
    return facts


def _describe_tensor(data: Any) -> Facts:
    entries = math.prod(data.shape)
    facts = {"shape": list(data.shape), "dtype": dtype_name(data.dtype), "entries": entries}
    labels = describe_labels(description_of(data))
    if isinstance(data, torchtr.SparseTensor):
        return facts | {"nnz": data.nnz, "density": data.nnz / entries} | labels
    if np.ma.is_masked(data):
        facts["missing"] = int(np.ma.count_masked(data))
    return facts | {"bytes": entries * data.dtype.itemsize} | labels


# torchtr reconstruct


def _add_reconstruct_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "ring", metavar="RING", type=arguments.path, help="a saved ring, or what encode wrote"
    )
    arguments.add_tensor_output(parser, "the tensor")
    parser.add_argument(
        "--fill", action="store_true", help="give the ring's values in the cells that were missing"
    )


def _reconstruct(args: argparse.Namespace, console: Console) -> Status:
    outputs.check_tensor(args.output, force=args.force, others=[args.ring])
    if args.ring.is_dir():
        return datasets.reconstruct(args, console)
    ring = _load_tensor(args.ring)
    dtype = outputs.write_tensor(
        args.output, ring, args, fill=args.fill, stored_type=args.stored_type
    )
    facts = {"output": args.output, "shape": list(ring.shape), "dtype": dtype}
    console.result(facts | {"bytes": math.prod(ring.shape) * dtype.itemsize})
    return Status.DONE


COMMANDS = {
    "encode": Command(
        "Store a data file in the fewest bytes for an error.", _add_encode_flags, _encode
    ),
    "decompose": Command(
        "Fit a tensor ring to a data file, and save it.", _add_decompose_flags, _decompose
    ),
    "complete": Command(
        "Fill in the missing cells of a data file, "
        "and save the result in the format of its suffix.",
        _add_complete_flags,
        _complete,
    ),
    "info": Command(
        "Describe a data file, a saved ring or an encoded file.", _add_info_flags, _info
    ),
    "reconstruct": Command(
        "Write the tensor of a ring or an encoded file, in the format of the output's suffix.",
        _add_reconstruct_flags,
        _reconstruct,
    ),
    "compare": Command(
        "Tell how far each encoded variable is from the original.",
        datasets.add_compare_flags,
        datasets.compare,
    ),
}
