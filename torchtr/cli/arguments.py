"""The parser, and the flags that several commands share."""

from __future__ import annotations

import argparse
import csv
import inspect
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import NoReturn

from torchtr import __version__
from torchtr.cli.console import Status
from torchtr.io.reading import DataFile
from torchtr.io.tables.columns import REPEATS

TEXT_OPTIONS = ("index_base", "shape", "modes", "value", "repeats", "regular")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(Status.BAD_USAGE, f"torchtr: error: {message} (see `{self.prog} --help`)\n")


def build_parser(commands: Mapping[str, ModuleType]) -> argparse.ArgumentParser:
    """A parser for commands that each have a docstring and an `add_arguments`."""
    # With abbreviations allowed, a new flag could break a script that shortens an old one.
    parser = _Parser("torchtr", description="Tensor-ring decomposition.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torchtr {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, command in commands.items():
        summary = inspect.getdoc(command)
        subparser = subparsers.add_parser(
            name, help=summary, description=summary, allow_abbrev=False
        )
        command.add_arguments(subparser)
        subparser.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser


def add_input(parser: argparse.ArgumentParser, description: str) -> None:
    parser.add_argument("input", metavar="FILE", type=path, help=description)
    group = parser.add_argument_group("reading the file")
    group.add_argument("--key", help="the array to read, if the file has several")
    group.add_argument(
        "--index-base",
        type=integers,
        metavar="B",
        help="for coordinate text: 0 or 1, or one per mode (default: detected)",
    )
    group.add_argument(
        "--shape", type=integers, metavar="I,J,...", help="for coordinate text: the modes' sizes"
    )
    group.add_argument(
        "--modes",
        type=_columns,
        metavar="A,B,...",
        help="for a table: the columns of labels, by name or by position from 0",
    )
    group.add_argument("--value", type=_column, help="for a table: the column of values")
    group.add_argument(
        "--values",
        dest="value",
        type=_columns,
        metavar="A,B,...",
        help="for a table: several columns of values, which get a mode of their own",
    )
    group.add_argument(
        "--repeats",
        choices=REPEATS,
        help="for a table: what to do with rows of the same labels (default: sum, and warn)",
    )
    group.add_argument(
        "--regular",
        type=_steps,
        metavar="A,B=STEP,...",
        help="for a table: the modes that get evenly spaced slices, such as day or time=15min",
    )
    group.add_argument(
        "--no-decode",
        action="store_const",
        const=True,
        help="read the numbers as stored, without unpacking them or masking fill values",
    )


def open_input(args: argparse.Namespace) -> DataFile:
    return DataFile(args.input, **{name: getattr(args, name) for name in TEXT_OPTIONS})


def add_output(parser: argparse.ArgumentParser, metavar: str, description: str) -> None:
    parser.add_argument(
        "-o", "--output", required=True, type=path, metavar=metavar, help=description
    )
    parser.add_argument("--force", action="store_true", help="replace files that exist")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def add_tensor_output(parser: argparse.ArgumentParser, what: str) -> None:
    add_output(
        parser,
        "OUT",
        f"where to write {what}: .nc, .zarr, .h5, .nii, .tif, .hdr, .mat, .csv or .npy",
    )
    parser.add_argument(
        "--stored-type",
        action="store_true",
        help="round and clip to the type that the data was stored in, such as int16",
    )


def path(text: str) -> Path:
    # Path would drop the slash, and so turn the name of a directory into that of a file.
    if not text or (text.endswith(("/", os.sep)) and not os.path.isdir(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not the name of a file")
    return Path(os.path.expanduser(text))


def _column(text: str) -> str | int:
    return int(text) if re.fullmatch(r"-?\d+", text.strip()) else text.strip()


def _columns(text: str) -> list[str | int]:
    return list(map(_column, next(csv.reader([text], skipinitialspace=True))))


def _steps(text: str) -> dict[str | int, str | float | None]:
    steps: dict[str | int, str | float | None] = {}
    for item in _columns(text):
        name, _, step = (part.strip() for part in str(item).partition("="))
        try:
            steps[_column(name)] = float(step)
        except ValueError:
            steps[_column(name)] = step or None
    return steps


def modes(text: str) -> int | Sequence[str | int]:
    """Modes by position or by name."""
    try:
        return integers(text)
    except argparse.ArgumentTypeError:
        return _columns(text)


def integers(text: str) -> int | tuple[int, ...]:
    """One integer, or several written like 3,4,5 or 3x4x5."""
    try:
        numbers = tuple(map(int, re.split("[,x×]", text.strip("()[] "))))
    except ValueError:
        message = f"{text!r} is neither a whole number nor a list like 3,4,5"
        raise argparse.ArgumentTypeError(message) from None
    return numbers[0] if len(numbers) == 1 else numbers
