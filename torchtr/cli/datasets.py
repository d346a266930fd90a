"""The commands on a whole dataset, which is a netCDF file or a zarr store; and `compare`."""

from __future__ import annotations

import argparse
import contextlib
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import torchtr
from torchtr._boxes import Box, box_shape, boxes
from torchtr._checks import warn
from torchtr._extras import import_optional
from torchtr._files import replacing
from torchtr.cli import arguments, outputs
from torchtr.cli.console import Console, MultilineText, Status
from torchtr.codecs import conventions, datasets
from torchtr.codecs.report import Report, Sums, summed
from torchtr.encoding.file_format import is_encoded
from torchtr.io.catalog import default_key
from torchtr.io.exporting import as_result
from torchtr.io.formats import netcdf, zarr_store
from torchtr.io.formats.safetensors_file import holds_ring
from torchtr.labels.description import VARIABLE

_KINDS = {
    "abs": "max_abs_error",
    "pointwise": "max_pointwise_error",
    "range": "max_range_error",
    "rmse": "max_rmse",
    "error": "max_error",
}
_FOR_ONE_ARRAY = ("key", *arguments.TEXT_OPTIONS, "no_decode", "mask", "device", "memory_limit")
_COMPARED_CELLS = 2**22  # at a time


def bound(text: str) -> tuple[str, dict[str, Any]]:
    """The type of ``--bound``, such as ``t2m:abs=0.05`` or ``rain:abs=0.1,keep=0``."""
    match = re.fullmatch(rf"(.+):({'|'.join(_KINDS)})=([^,]+)((?:,keep=[^,]+)*)", text)
    with contextlib.suppress(ValueError):
        if match:
            keep = list(map(float, match[4].split(",keep=")[1:]))
            return match[1], {_KINDS[match[2]]: float(match[3]), "keep": keep}
    kinds = ", ".join(_KINDS)
    raise argparse.ArgumentTypeError(f"{text!r} is not like t2m:abs=0.05; the kinds are {kinds}")


def encode(args: argparse.Namespace, console: Console) -> Status:
    for name in (*_FOR_ONE_ARRAY, "no_labels"):
        if getattr(args, name) is not None:
            raise ValueError(f"{name}= is for one array, but --bound stores the whole dataset")
    if args.output.suffix.lower() != ".zarr":
        raise ValueError(f"--bound makes a zarr store, so {args.output} should end in .zarr")
    if len(bounds := dict(args.bound)) < len(args.bound):
        raise ValueError("--bound names a variable twice")
    outputs.check_tensor(args.output, force=args.force, others=[args.input])
    began = time.perf_counter()
    with _opened(args.input) as dataset:
        report = datasets.to_zarr(
            dataset,
            args.output,
            {name: it | {"keep": [*it["keep"], *args.keep]} for name, it in bounds.items()},
            effort=args.effort,
            rewritable=args.rewritable,
            overwrite=args.force,
            progress=False if args.quiet else None,
        )
    facts = {"input": args.input, "output": args.output, "variables": _shown(report, args)}
    size = datasets.bytes_in(args.output)
    console.result(facts | {"bytes": size, "seconds": time.perf_counter() - began})
    return Status.DONE


def reconstruct(args: argparse.Namespace, console: Console) -> Status:
    if args.output.suffix.lower() != ".nc":
        raise ValueError(f"a store is written back as netCDF, so {args.output} should end in .nc")
    if args.fill or args.stored_type:
        raise ValueError(
            "--fill and --stored-type are for one array. In a store, a packed variable that has a "
            "bound is held as floats, since packing it again could break the bound"
        )
    with (
        _opened(args.ring) as dataset,
        replacing(args.output) as scratch,
        netcdf.naming_a_full_disk(scratch),
        datasets.computing(False if args.quiet else None) as compute,
    ):
        restored = conventions.for_netcdf(dataset, args.ring)
        compute("write", restored.to_netcdf(scratch, engine="netcdf4", compute=False))
        outputs.check(args.output, force=args.force)
        names = list(restored.data_vars)
    console.result({"output": args.output, "variables": names, "bytes": args.output.stat().st_size})
    return Status.DONE


def add_compare_flags(parser: argparse.ArgumentParser) -> None:
    arguments.add_input(parser, "the original data")
    parser.add_argument(
        "encoded",
        metavar="ENCODED",
        type=arguments.path,
        help="what encode or decompose made of it",
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def compare(args: argparse.Namespace, console: Console) -> Status:
    is_ours = is_encoded(args.encoded) or holds_ring(args.encoded)
    report, absent = (_compare_array if is_ours else _compare_datasets)(args)
    if absent:
        warn(f"{args.encoded} does not hold {', '.join(map(repr, absent))}")
    facts = {"input": args.input, "encoded": args.encoded, "variables": _shown(report, args)}
    console.result(facts, {"absent": absent})
    has_loss = any(it.changed_missing for it in report.values()) or (absent and not is_ours)
    return Status.TARGET_NOT_MET if has_loss else Status.DONE


def _compare_datasets(args: argparse.Namespace) -> tuple[Report, list[Any]]:
    with (
        _opened(args.input) as original,
        _opened(args.encoded) as decoded,
        datasets.computing(False if args.quiet else None) as compute,
    ):
        original = original[[args.key]] if args.key else original
        absent = [name for name in original.variables if name not in decoded.variables]
        original = original.drop_vars(absent)
        for name, variable in original.variables.items():
            _check_shapes(name, dict(variable.sizes), dict(decoded.variables[name].sizes))
        store = args.encoded if args.encoded.is_dir() else None
        return datasets.compared(original, decoded, store, compute), absent


def _compare_array(args: argparse.Namespace) -> tuple[Report, list[Any]]:
    decoded, file = as_result(torchtr.load(args.encoded)), arguments.open_input(args)
    described, arrays = decoded.description, list(file.catalog)
    key = args.key or (described.quantity.name if described.quantity.name in arrays else None)
    original = as_result(file.read(key, decode=not args.no_decode))
    name = original.description.quantity.name or key or "data"
    _check_shapes(name, tuple(original.shape), tuple(decoded.shape))

    def sums(box: Box) -> Sums:
        values, missing = decoded._block(box), described.missing
        gaps = np.broadcast_to(missing.within(box), values.shape) if missing else False
        return Sums.of(original._block(box), np.ma.MaskedArray(values, gaps))

    def differences(mode: int | None = None, place: int = 0) -> Any:
        sides = list(box_shape(described.shape, _COMPARED_CELLS))
        if mode is None:
            return summed(map(sums, boxes(described.shape, sides)), args.encoded.stat().st_size)
        sides[mode] = 1
        own = (box for box in boxes(described.shape, sides) if box[mode].start == place)
        return summed(map(sums, own), None)

    if described.variables:
        mode = described.names.index(VARIABLE)
        return Report(
            {it.name: differences(mode, n) for n, it in enumerate(described.variables)}
        ), []
    held = key or default_key(file.catalog), *described.coords
    return Report({name: differences()}), [it for it in arrays if it not in held]


def _check_shapes(name: Any, original: Any, decoded: Any) -> None:
    if original != decoded:
        raise ValueError(f"{name!r} has the shape {original}, but is encoded with {decoded}")


def _shown(report: Report, args: argparse.Namespace) -> Any:
    if args.json:
        return {str(name): it._asdict() for name, it in report.items()}
    return MultilineText(repr(report))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """With the numbers as they are stored, and with every attribute where it is."""
    xarray = import_optional("xarray", "a whole dataset")
    path.stat()  # the libraries' own errors do not always name a file that is not there
    options: dict[str, Any] = {"engine": "netcdf4"}
    if path.is_dir():
        zarr_store.check_codecs(path)
        options = {"engine": "zarr", "consolidated": False, "chunks": {}}
    options |= {"decode_times": False, "decode_timedelta": False, "decode_coords": False}
    groups = xarray.open_groups(path, mask_and_scale=False, **options)
    with contextlib.ExitStack() as stack:
        for group in groups.values():
            stack.enter_context(group)
        if len(groups) > 1:
            raise ValueError(
                f"{path} has the groups {list(groups)}, which would be left out; take each in "
                "Python, or one array with --key"
            )
        yield groups["/"]
