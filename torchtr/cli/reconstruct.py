"""Write the tensor of a ring or an encoded file, in the format of the output's suffix."""

from __future__ import annotations

import argparse
import math

from torchtr.cli import arguments, outputs
from torchtr.cli.console import Console, Status
from torchtr.io.results import load_tensor


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "ring", metavar="RING", type=arguments.path, help="a saved ring, or what encode wrote"
    )
    arguments.add_tensor_output(parser, "the tensor")
    parser.add_argument(
        "--fill", action="store_true", help="give the ring's values in the cells that were missing"
    )


def run(args: argparse.Namespace, console: Console) -> Status:
    outputs.check_tensor(args.output, force=args.force, others=[args.ring])
    ring = load_tensor(args.ring)
    dtype = outputs.write_tensor(
        args.output, ring, args, fill=args.fill, stored_type=args.stored_type
    )
    facts = {"output": args.output, "shape": list(ring.shape), "dtype": dtype}
    console.result(facts | {"bytes": math.prod(ring.shape) * dtype.itemsize})
    return Status.DONE
