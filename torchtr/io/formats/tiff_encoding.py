"""The no-data values, masks and calibrations that GDAL and ImageJ put in TIFF files."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchtr.io.problems import warn
from torchtr.sources.encoding import Encoding

_STRAIGHT_LINE = 0  # ImageJ's number for the calibration c0 + c1 * x


def deferred(path: Path, file: Any, series: Any) -> Callable[[], Encoding]:
    """Gather what the open file says of a series, to be interpreted only if it is decoded."""
    tags = series.keyframe.tags
    sides = [n if axis in "YX" else 1 for axis, n in zip(series.axes, series.shape, strict=True)]
    masks = (s for s in file.series if s.keyframe.is_mask and s.size == math.prod(sides))
    hidden = next((mask.asarray().reshape(sides) == 0 for mask in masks), None)
    texts = tags.valueof("GDAL_NODATA"), tags.valueof("GDAL_METADATA")
    return functools.partial(_encoding, path, series, *texts, file.imagej_metadata or {}, hidden)


def _encoding(
    path: Path,
    series: Any,
    no_data: str | None,
    gdal: str | None,
    imagej: dict[str, Any],
    hidden: np.ndarray | None,
) -> Encoding:
    fills = [float(no_data.replace(",", "."))] if no_data else []
    if fills and series.dtype.kind in "fc":
        fills.append(math.nan)
    scale, offset = _gdal_calibration(series, gdal) if gdal else _imagej_calibration(path, imagej)
    precision = np.finfo(np.result_type(series.dtype, np.float32)).dtype
    scale, offset = np.asarray(scale, precision), np.asarray(offset, precision)
    return Encoding(tuple(fills), scale=scale, offset=offset, hidden=hidden)


def _gdal_calibration(series: Any, metadata: str) -> tuple[Any, Any]:
    """The scale and the offset of each band, along the axis of the samples."""
    sizes = [n if axis == "S" else 1 for axis, n in zip(series.axes, series.shape, strict=True)]
    found = {"scale": np.ones(sizes), "offset": np.zeros(sizes)}
    for item in ElementTree.fromstring(metadata):
        if (role := item.get("role")) in found:
            found[role].flat[int(item.get("sample", 0))] = float(item.text or "")
    return found["scale"], found["offset"]


def _imagej_calibration(path: Path, metadata: dict[str, Any]) -> tuple[Any, Any]:
    """ImageJ stores signed 16-bit images, such as CT, as unsigned ones with a calibration."""
    if metadata.get("cf") == _STRAIGHT_LINE:
        return metadata.get("c1", 1), metadata.get("c0", 0)
    if "cf" in metadata:
        warn(f"{path}: the values are read as stored, without ImageJ's calibration curve")
    return 1, 0
