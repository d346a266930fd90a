"""The no-data values, masks and calibrations that GDAL and ImageJ put in TIFF files."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from torchtr.io.problems import warn
from torchtr.sources.encoding import Box, Encoding, Hider, equal_to, parse_number

_STRAIGHT_LINE = 0  # ImageJ's number for the calibration c0 + c1 * x
_ALPHAS = (1, 2)  # the kinds of extra sample that are opacities


class _Tags(NamedTuple):
    no_data: str | None
    metadata: str | None


def deferred(
    path: Path, file: Any, chosen: Sequence[Any], shape: tuple[int, ...]
) -> Callable[[], Encoding]:
    """Gather what the open file says of an image, to be interpreted only if it is decoded."""
    first = chosen[0]
    axes = first.axes.rjust(len(shape), "I")
    tags = [each for series in chosen for each in _tags_of_pages(series)]
    hiders = _masks(file, first.keyframe, shape, axes)
    if not (hiders or any(page.no_data for page in tags)):  # GDAL's order of precedence
        hiders = _alpha(path, first.keyframe, axes)
    imagej = file.imagej_metadata or {}

    def encoding() -> Encoding:
        # Where the pages differ, their numbers lie along the axes that count the pages.
        pages = tags if len(set(tags)) > 1 else tags[:1]
        sizes = [
            n if axis == "S" or (len(pages) > 1 and axis not in "YX") else 1
            for axis, n in zip(axes, shape, strict=True)
        ]
        scale, offset = _imagej_calibration(path, imagej)
        if any(page.metadata for page in pages):
            bands = math.prod(sizes) // len(pages)
            found = np.stack([_gdal_calibration(page.metadata, bands) for page in pages], 1)
            scale, offset = found.reshape(2, *sizes)
        precision = np.finfo(np.result_type(first.dtype, np.float32)).dtype
        scale, offset = np.asarray(scale, precision), np.asarray(offset, precision)
        texts = [page.no_data for page in pages]
        fills = [math.nan] if any(texts) and first.dtype.kind in "fc" else []
        for text in filter(None, set(texts)):
            fill, where = parse_number(text.replace(",", ".")), [each == text for each in texts]
            if all(where):
                fills.append(fill)
            else:
                spread = np.repeat(where, math.prod(sizes) // len(pages)).reshape(sizes)
                hiders.append(functools.partial(_filled, np.broadcast_to(spread, shape), fill))
        return Encoding(tuple(fills), scale=scale, offset=offset, hiders=tuple(hiders))

    return encoding


def _tags_of_pages(series: Any) -> list[_Tags]:
    def tags(page: Any) -> _Tags:
        return _Tags(page.tags.valueof("GDAL_NODATA"), page.tags.valueof("GDAL_METADATA"))

    # Other kinds of stack are described once, on their first page.
    if series.kind == "generic" or (series.kind == "uniform" and any(tags(series.keyframe))):
        return [tags(page.aspage()) for page in series]
    return [tags(series.keyframe)]


def _filled(where: np.ndarray, fill: float, stored: Any, block: np.ndarray, box: Box) -> np.ndarray:
    return where[box] & equal_to(block, fill)


def _masks(file: Any, page: Any, shape: tuple[int, ...], axes: str) -> list[Hider]:
    """The internal mask: one for each page, or the first that follows for all of them."""
    masks = [s for s in file.series if s.keyframe.is_mask and not s.keyframe.is_reduced]
    masks = [s for s in masks if s.keyframe.offset > page.offset] or masks
    each_page = [1 if axis == "S" else n for axis, n in zip(axes, shape, strict=True)]
    sides = [n if axis in "YX" else 1 for axis, n in zip(axes, shape, strict=True)]
    for sizes, parts in ((each_page, masks), *((sides, [mask]) for mask in masks)):
        if parts and sum(part.size for part in parts) == math.prod(sizes):
            valid = np.concatenate([part.asarray().ravel() for part in parts]).reshape(sizes)
            return [lambda stored, block, box, v=valid: np.broadcast_to(v, shape)[box] == 0]  # type: ignore[misc]
    return []


def _alpha(path: Path, page: Any, axes: str) -> list[Hider]:
    """As in GDAL, the last of 2 or 4 unsigned bands may be an opacity that masks the others."""
    bands, extra = page.samplesperpixel, page.extrasamples
    if not (bands in (2, 4) and extra and extra[-1] in _ALPHAS and page.dtype in ("u1", "u2")):
        return []
    axis, is_in_doubt = axes.index("S"), not page.is_geotiff

    def transparent(stored: Any, block: np.ndarray, box: Box) -> np.ndarray:
        nonlocal is_in_doubt
        is_clear = stored[(*box[:axis], slice(bands - 1, bands), *box[axis + 1 :])] == 0
        if is_in_doubt and is_clear.any():  # writers call any four channels RGBA
            is_in_doubt = False
            warn(
                f"{path} marks its last band as alpha, so the others are missing where it is 0; "
                "if it is data, use read_tensor with decode=False"
            )
        is_colour = np.arange(bands)[box[axis]] < bands - 1
        return is_clear & is_colour.reshape(-1, *[1] * (len(axes) - axis - 1))

    return [transparent]


def _gdal_calibration(metadata: str | None, bands: int) -> np.ndarray:
    """The scale of each band, above the offset of each."""
    found = {"scale": np.ones(bands), "offset": np.zeros(bands)}
    for item in ElementTree.fromstring(metadata) if metadata else ():
        if (role := item.get("role")) in found:
            found[role][int(item.get("sample", 0))] = float(item.text or "")
    return np.stack(list(found.values()))


def _imagej_calibration(path: Path, metadata: dict[str, Any]) -> tuple[Any, Any]:
    """ImageJ stores signed 16-bit images, such as CT, as unsigned ones with a calibration."""
    if metadata.get("cf") == _STRAIGHT_LINE:
        return metadata.get("c1", 1), metadata.get("c0", 0)
    if "cf" in metadata:
        warn(f"{path}: the values are read as stored, without ImageJ's calibration curve")
    return 1, 0
