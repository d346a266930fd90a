"""Describe a data file, a saved ring or an encoded file."""

from __future__ import annotations

import argparse
import math
from typing import Any

import numpy as np

import torchtr
from torchtr.cli import arguments
from torchtr.cli.console import (
    Console,
    Facts,
    Lines,
    Status,
    describe_encoded,
    describe_labels,
    describe_ring,
)
from torchtr.encoding.file_format import is_encoded
from torchtr.io.catalog import UNNAMED, default_key
from torchtr.io.formats.arrays.safetensors_file import holds_ring
from torchtr.io.results import load_tensor
from torchtr.sources.labelled.carriers import description_of, dtype_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_input(parser, "a data file, a saved ring or an encoded file")
    parser.add_argument(
        "--rank",
        type=arguments.integers,
        metavar="R",
        help="also show how decompose would fit the data at this rank",
    )


def run(args: argparse.Namespace, console: Console) -> Status:
    is_ours = holds_ring(args.input) or is_encoded(args.input)
    describe = _describe_saved_ring if is_ours else _describe_data_file
    console.result({"input": args.input, **describe(args)})
    return Status.DONE


def _describe_saved_ring(args: argparse.Namespace) -> Facts:
    for name in ("key", *arguments.TEXT_OPTIONS, "no_decode", "rank"):
        if getattr(args, name) is not None:
            raise ValueError(f"{name}= is for data files, but {args.input} holds a ring")
    ring = load_tensor(args.input)
    if isinstance(ring, torchtr.Encoded):
        return {"format": "encoded", **describe_encoded(ring)}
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
        facts["plan"] = Lines(torchtr.plan(data, args.rank))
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
