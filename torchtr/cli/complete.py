"""Fill in the missing cells of a data file, and save the result in the format of its suffix."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

import torchtr
from torchtr.cli import arguments, fitting, outputs
from torchtr.cli.console import Console, Status
from torchtr.completion.result import Deviations, IntervalEnd, check_level
from torchtr.completion.values import LIKELIHOODS
from torchtr.io.writing import writer_for


def add_arguments(parser: argparse.ArgumentParser) -> None:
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
    fitting.add_arguments(add)


def run(args: argparse.Namespace, console: Console) -> Status:
    check_level(args.level)
    where_file = None if args.where in (None, "all") else Path(args.where).expanduser()
    taken = [*fitting.input_files(args), where_file]
    paths = [args.output, args.std, args.lower, args.upper]
    for path in filter(None, paths):
        taken += outputs.check_tensor(path, force=args.force, others=taken)
    data = arguments.open_input(args).read(args.key, decode=not args.no_decode)
    for path in filter(None, paths):
        writer_for(path, len(data.shape))
    result = torchtr.complete(
        data,
        where=fitting.read_flags(where_file, data, "wanted") if where_file else args.where and True,
        likelihood=args.likelihood,
        bounds=args.bounds,
        rank=args.rank,
        smooth_modes=args.smooth_modes,
        **fitting.options(args, data),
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
            for line in result._lines()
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
