"""`write_tensor`: choose the format by the suffix, write beside the target, and move into place."""

from __future__ import annotations

import math
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from torchtr._boxes import Box
from torchtr._checks import check_flag, warn
from torchtr._files import PathLike, replacing_all
from torchtr._memory import format_bytes
from torchtr._progress import is_interactive, progress_bar
from torchtr.io.exporting import as_result
from torchtr.io.output import OutputTensor, WriteReport
from torchtr.io.registry import writer_for

_RICHEST = (".nc", ".zarr", ".h5")
_BAR_DELAY = 2  # seconds, so that quick calls print nothing


def write_tensor(
    path: PathLike,
    result: Any,
    *,
    fill: bool = False,
    stored_type: bool = False,
    progress: bool | None = None,
) -> None:
    """Write a result's full tensor, with the coordinates, units and georeferencing of its data.

    The tensor is computed block by block, and takes the place of an older file only once it is
    complete. A warning names whatever the format cannot hold.

    Parameters
    ----------
    path
        Its suffix chooses the format: ``.nc``, ``.zarr``, ``.h5``, ``.nii``, ``.nii.gz``, ``.tif``,
        ENVI's ``.hdr``, ``.mat``, ``.csv`` or ``.npy``.
    result
        A ring, a `Decomposition`, an `Encoded` or a `Completion`; or data, as `decompose` takes it.
    fill
        Give a ring's values in the cells that were missing. By default they are marked as missing
        again, except in ``.npy``.
    stored_type
        Round and clip the values to the type that the data was stored in, such as packed int16.
    progress
        Whether to show a bar. By default one appears in a terminal or notebook after two seconds.

    Examples
    --------
    >>> import torchtr, xarray
    >>> data = xarray.DataArray([[1.0, 2], [2, 4]], {"depth": [0, 10], "day": [1, 2]})
    >>> torchtr.write_tensor("back.nc", torchtr.decompose(data, rank=1))
    >>> xarray.load_dataarray("back.nc").depth.values.tolist()
    [0, 10]
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path, which comes first, must be a file's name, not a {type(path).__name__}"
        )
    fill, stored_type = check_flag(fill, "fill"), check_flag(stored_type, "stored_type")
    write(Path(os.path.expanduser(path)), result, fill, stored_type, progress)


def write(
    path: Path,
    result: Any,
    fill: bool,
    stored_type: bool,
    progress: bool | None,
    before_replacing: Callable[[], object] = lambda: None,
) -> np.dtype | None:
    """Do the work of `write_tensor`, and give the dtype that was stored."""
    source = as_result(result)
    description = source.description
    writer = writer_for(path, len(description.shape))
    is_filled = source._can_fill and (fill or writer.fills_missing)
    missing, report = None if is_filled else description.missing, WriteReport.of(description)
    if is_filled and description.missing and not fill:
        report.notes.append("the cells that were missing hold the ring's values")

    def read(box: Box) -> np.ndarray:
        block = source._block(box)
        if missing is None:
            return block
        return np.ma.MaskedArray(block, np.broadcast_to(missing.within(box), block.shape))

    corner = read((slice(0, 1),) * len(description.shape))
    has_missing = np.ma.isMaskedArray(corner)
    output = OutputTensor(
        description, read, has_missing, corner.dtype, stored_type, writer.abilities, report
    )
    entries = math.prod(description.shape)
    shown = is_interactive() if progress is None else progress
    with replacing_all(path, writer.files(path), is_folder=writer.is_folder) as scratch:
        dtype = output.variables()[0].declared_packing().dtype
        _check_room(path, scratch.parent, entries * dtype.itemsize)
        options = {"unit": " cells", "unit_scale": True, "delay": 0 if progress else _BAR_DELAY}
        with progress_bar(total=entries, leave=bool(progress), disable=not shown, **options) as bar:
            report.advance = bar.update
            writer.write(scratch, output)
        before_replacing()
    if stored_type and corner.dtype.kind == "f" and report.dtype and report.dtype.kind in "iu":
        step = abs(float(output.variables()[0].declared_packing().scale))
        report.notes += filter(None, [source._repacking_note(step)])
    if stale := [each.name for each in writer.sidecars(path)]:
        report.notes.append(f"other programs may apply {stale} to it, which were there before")
    hint = "" if path.suffix in _RICHEST else f"; {', '.join(_RICHEST)} hold the most"
    for note in report.warnings(hint):
        warn(f"{path}: {note}")
    return report.dtype


def _check_room(path: Path, folder: Path, size: int) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        raise OSError(
            f"cannot write {path}: the tensor takes {format_bytes(size)}, but the disk has "
            f"{format_bytes(free)} free; index the ring in Python for a part of it"
        )
