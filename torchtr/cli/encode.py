"""Store a data file in the fewest bytes for an error."""

from __future__ import annotations

import argparse
import time

import torchtr
from torchtr.cli import arguments, fitting, outputs
from torchtr.cli.console import Console, Status, describe_encoded


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_output(parser, "OUT", "where to save the result, such as cube.tr")
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--max-error", type=float, metavar="E", help="the most relative error, such as 0.03")
    add("--max-abs-error", type=float, metavar="A", help="the most that any cell may differ")
    add("--max-bytes", type=fitting.size, metavar="SIZE", help="the largest file, such as 50kB")
    arguments.add_input(parser, "the data")
    fitting.add_arguments(parser.add_argument_group("fitting").add_argument, has_dtype=False)


def run(args: argparse.Namespace, console: Console) -> Status:
    outputs.check(args.output, force=args.force, others=fitting.input_files(args))
    data = arguments.open_input(args).read(args.key, decode=not args.no_decode)
    bounds = {name: getattr(args, name) for name in ("max_error", "max_abs_error", "max_bytes")}
    began = time.perf_counter()
    small = torchtr.encode(data, **bounds, **fitting.options(args, data))
    outputs.save(small, "result", args)
    facts = {"input": args.input, "output": args.output, **describe_encoded(small)}
    console.result(facts | {"seconds": time.perf_counter() - began})
    return Status.DONE
