"""Fill in the missing cells of a data file, and save the result in the format of its suffix."""

from __future__ import annotations

import argparse

import torchtr
from torchtr.cli import arguments, fitting, outputs
from torchtr.cli.console import Console, Status
from torchtr.completion.result import Deviations
from torchtr.io.writing import writer_for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    integers = arguments.integers
    arguments.add_tensor_output(parser, "the filled tensor")
    parser.add_argument(
        "--std", type=arguments.path, metavar="STD", help="also write the standard deviations"
    )
    arguments.add_input(parser, "the data, in which NaN and masked cells are missing")
    add = parser.add_argument_group("fitting").add_argument
    add("--rank", type=integers, metavar="R", help="one rank, or one per mode (default: chosen)")
    add(
        "--smooth-modes",
        type=arguments.modes,
        metavar="M",
        help="by name, or from 0 (default: found)",
    )
    fitting.add_arguments(add)


def run(args: argparse.Namespace, console: Console) -> Status:
    taken = fitting.input_files(args)
    paths = list(filter(None, (args.output, args.std)))
    for path in paths:
        taken += outputs.check_tensor(path, force=args.force, others=taken)
    data = arguments.open_input(args).read(args.key, decode=not args.no_decode)
    for path in paths:
        writer_for(path, len(data.shape))
    options = fitting.options(args, data)
    result = torchtr.complete(data, rank=args.rank, smooth_modes=args.smooth_modes, **options)
    outputs.write_tensor(args.output, result, args, fill=True, stored_type=args.stored_type)
    if args.std:
        outputs.write_tensor(args.std, Deviations(result), args, fill=True, stored_type=False)
    facts = {"input": args.input, "output": args.output, "shape": list(result.shape)}
    facts |= {"ranks": list(result.ring.ranks), "smooth_modes": list(result.smooth_modes)}
    console.result(facts | {"validation_error": result.validation_error, "seconds": result.seconds})
    return Status.DONE
