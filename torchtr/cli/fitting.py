"""The flags that the commands which fit a ring share."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchtr
from torchtr._arrays import COMPUTE_DTYPES, as_array, as_tensor
from torchtr._extras import is_installed
from torchtr.io.formats import envi
from torchtr.sources.labelled.carriers import description_of, dtype_name
from torchtr.sources.labelled.xarray_out import labelled

_DTYPES = {dtype_name(dtype): dtype for dtype in COMPUTE_DTYPES}
_BYTE_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


def add_arguments(add: Callable[..., object], *, has_dtype: bool = True) -> None:
    add("--mask", help="what is observed: finite, stored (if sparse), or a file of 0 and 1")
    add("--seed", type=int, metavar="N", help="makes the fit repeatable")
    add("--device", help="such as cuda")
    if has_dtype:
        add("--dtype", choices=_DTYPES, help="the precision to compute in (default: the data's)")
    add("--memory-limit", type=size, metavar="SIZE", help="working memory, such as 4GB")


def input_files(args: argparse.Namespace) -> list[Path | None]:
    return [args.input, *envi.companions(args.input), _mask_file(args)]


def options(args: argparse.Namespace, data: Any) -> dict[str, Any]:
    """These flags as keyword arguments."""
    return {
        "mask": _mask(args, data),
        "seed": args.seed,
        "device": args.device,
        **({"dtype": _DTYPES.get(args.dtype)} if "dtype" in args else {}),
        "memory_limit": args.memory_limit,
        "progress": False if args.quiet else None,
    }


def size(text: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) ?([kmgt]?)b?", text.lower())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size like 500MB or 4GB")
    return float(match[1]) * _BYTE_UNITS[match[2]]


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
