"""The flags that several commands share, the types of their values, and the files they name."""

from __future__ import annotations

import argparse
import csv
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchtr
from torchtr._arrays import COMPUTE_DTYPES, as_array, as_tensor
from torchtr._extras import is_installed
from torchtr.io.formats.table import REPEATS
from torchtr.io.reading import DataFile
from torchtr.labels.description import description_of, dtype_name
from torchtr.labels.interop import labelled

TEXT_OPTIONS = ("index_base", "shape", "modes", "value", "repeats", "regular")

_DTYPES = {dtype_name(dtype): dtype for dtype in COMPUTE_DTYPES}
_BYTE_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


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


def read_input(args: argparse.Namespace) -> Any:
    return open_input(args).read(args.key, decode=not args.no_decode)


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


def add_fitting(add: Callable[..., object], *, has_dtype: bool = True) -> None:
    add("--mask", help="what is observed: finite, stored (if sparse), or a file of 0 and 1")
    add("--seed", type=int, metavar="N", help="makes the fit repeatable")
    add("--device", help="such as cuda")
    if has_dtype:
        add("--dtype", choices=_DTYPES, help="the precision to compute in (default: the data's)")
    add("--memory-limit", type=size, metavar="SIZE", help="working memory, such as 4GB")


def input_files(args: argparse.Namespace) -> list[Path | None]:
    return [args.input, _mask_file(args)]


def fitting_options(args: argparse.Namespace, data: Any) -> dict[str, Any]:
    """The flags of `add_fitting` as keyword arguments."""
    return {
        "mask": _mask(args, data),
        "seed": args.seed,
        "device": args.device,
        **({"dtype": _DTYPES.get(args.dtype)} if "dtype" in args else {}),
        "memory_limit": args.memory_limit,
        "progress": False if args.quiet else None,
    }


def _mask_file(args: argparse.Namespace) -> Path | None:
    return None if args.mask in (None, "finite", "stored") else Path(args.mask).expanduser()


def read_flags(file: Path, data: Any, meaning: str) -> Any:
    """A file of 0 and 1 as a boolean array for the data."""
    flags = _as_dense(stored := torchtr.read_tensor(file))
    if not bool(((flags == 0) | (flags == 1)).all()):
        raise ValueError(f"the mask {file} must hold only 1, where {meaning}, and 0")
    described = description_of(stored)
    if described.dims and description_of(data).dims and is_installed("xarray"):
        return labelled((flags != 0).numpy(), described)  # to be matched by name
    return flags != 0


def _mask(args: argparse.Namespace, data: Any) -> Any:
    if file := _mask_file(args):
        return read_flags(file, data, "observed")
    return torch.isfinite(_as_dense(data)) if args.mask == "finite" else args.mask


def _as_dense(data: Any) -> torch.Tensor:
    """The values, with 0 where they are missing. That hides a cell if the values are a mask."""
    if isinstance(data, torchtr.SparseTensor | torch.Tensor):
        return data.to_dense()
    return as_tensor(np.ma.filled(as_array(data), 0))


# The types of the flags' values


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


def numbers(text: str) -> list[float]:
    try:
        return list(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list like 0,-9999") from None


def size(text: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) ?([kmgt]?)b?", text.lower())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size like 500MB or 4GB")
    return float(match[1]) * _BYTE_UNITS[match[2]]
