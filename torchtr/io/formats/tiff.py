"""The pixels of TIFF images and stacks, among them those of ImageJ, OME and GDAL.

tifffile reads them, and sets the order of the axes. The no-data values, masks and calibrations
that GDAL and ImageJ put in tags become an `Encoding`.
"""

from __future__ import annotations

import functools
import logging
import math
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from torchtr._boxes import Box
from torchtr._checks import warn
from torchtr._extras import import_optional
from torchtr.io import storage
from torchtr.io.catalog import UNNAMED, Catalog
from torchtr.sources.packing import Encoding, Hider, equal_to, parse_number

SIGNATURE = rb"II[*+]\0|MM\0[*+]"

# What tifffile logs when it goes on without some of the pages.
_LOST_PAGES = re.compile(
    r"corrupt|invalid (page |value )?offset|missing|zeroed|failed to re", re.IGNORECASE
)
_LOGGERS = ("tifffile", "tifffile.tifffile")  # the second is that of its releases before 2023.8
_log_lock = threading.Lock()
_STRAIGHT_LINE = 0  # ImageJ's number for the calibration c0 + c1 * x
_ALPHAS = (1, 2)  # the kinds of extra sample that are opacities


def list_arrays(path: Path) -> Catalog:
    with captured_log() as messages, open_file(path) as file:
        images = {n: series for n, series in enumerate(file.series) if _is_image(series)}
        _check_log(path, messages)
        # A stack that was written a frame at a time has a series for each frame.
        kinds = {(series.shape, series.dtype, len(series)) for series in images.values()}
        shape, _, pages = next(iter(kinds))
        if len(images) > 1 and len(kinds) == 1 and pages == 1 and not file.is_ome:
            parts = {UNNAMED: ((len(images), *shape), list(images))}
        else:
            parts = {
                str(n) if len(images) > 1 else UNNAMED: (series.shape, [n])
                for n, series in images.items()
            }
    return {
        key: storage.encoded_entry(shape, functools.partial(_stored, path, shape, numbers))
        for key, (shape, numbers) in parts.items()
    }


def open_file(path: Path) -> Any:
    return import_optional("tifffile", "reading TIFF files").TiffFile(path)


def companions(path: Path) -> list[Path]:
    """The files that the pages are in. OME may spread an image over several."""
    with captured_log(), open_file(path) as file:
        pages = [page for series in file.series for page in series if page] if file.is_ome else []
        return list({Path(page.parent.filehandle.path) for page in pages})


def _is_image(series: Any) -> bool:
    return not (series.keyframe.is_mask or series.keyframe.is_reduced)


@contextmanager
def captured_log() -> Iterator[list[str]]:
    """What tifffile logs in this thread. A filter would hear nothing from a quiet logger."""
    messages: list[str] = []
    thread = threading.get_ident()

    def keep(log: Callable[..., None], message: str, *args: Any, **options: Any) -> None:
        if threading.get_ident() == thread:
            messages.append(message % args if args else message)
        else:
            log(message, *args, **options)

    with _log_lock, ExitStack() as stack:
        for logger in map(logging.getLogger, _LOGGERS):
            for level in ("warning", "error"):
                setattr(logger, level, functools.partial(keep, getattr(logger, level)))
                stack.callback(delattr, logger, level)
        yield messages


def _check_log(path: Path, messages: Sequence[str]) -> None:
    """tifffile only logs that a stack is cut short, and returns what is left of it."""
    for message in messages:
        if _LOST_PAGES.search(message):
            raise ValueError(message)
        if "GDAL_NODATA" not in message:  # which is parsed here, and more leniently
            warn(f"{path}: {message}")


def _stored(path: Path, shape: tuple[int, ...], numbers: Sequence[int]) -> storage.StoredArray:
    with captured_log(), open_file(path) as file:  # the log was checked as the file was listed
        chosen = [file.series[number] for number in numbers]
        first = chosen[0]
        _require_codecs(first.keyframe)
        encoding = _deferred_encoding(path, file, chosen, shape)
        if len(chosen) == 1 and first.dataoffset is not None and first.parent is file:
            dtype = first.dtype.newbyteorder(file.byteorder)
            return storage.StoredArray(
                np.memmap(path, dtype, "r", first.dataoffset, shape), encoding
            )
        pages = [page for series in chosen for page in series]
        _check_ends(pages)
        leading = _page_axes(shape, len(pages), first.keyframe.size)
        is_large = math.prod(shape) * first.dtype.itemsize > storage.LARGE_BYTES
        if is_large and leading:
            return storage.StoredArray(_by_pages(pages, shape, leading, first.dtype), encoding)
        storage.require_memory(
            path, shape, first.dtype, "save it uncompressed, to have it streamed"
        )
        arrays = [series.asarray() for series in chosen]
        return storage.StoredArray(np.stack(arrays) if len(arrays) > 1 else arrays[0], encoding)


def _check_ends(pages: Sequence[Any]) -> None:
    """Some decompressors return what they can of a strip that is cut short."""
    for page in filter(None, pages):
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if page.compression > 1 and max(ends, default=0) > page.parent.filehandle.size:
            raise ValueError("a page ends after the file does")


def _require_codecs(page: Any) -> None:
    known = import_optional("tifffile", "reading TIFF files").TIFF
    if page.compression not in known.DECOMPRESSORS or page.predictor not in known.UNPREDICTORS:
        name = getattr(page.compression, "name", page.compression)
        import_optional("imagecodecs", f"reading a TIFF file with {name} compression")


def _page_axes(shape: tuple[int, ...], pages: int, page_size: int) -> int:
    """How many leading axes number the pages; 0 if none do."""
    splits = ((math.prod(shape[:n]), math.prod(shape[n:])) for n in range(len(shape)))
    return next((n for n, split in enumerate(splits) if split == (pages, page_size)), 0)


def _by_pages(pages: Sequence[Any], shape: tuple[int, ...], leading: int, dtype: np.dtype) -> Any:
    numbers = np.arange(len(pages)).reshape(shape[:leading])

    def read(box: tuple[slice, ...]) -> np.ndarray:
        block = np.empty([len(range(n)[part]) for n, part in zip(shape, box, strict=True)], dtype)
        for place, number in np.ndenumerate(numbers[box[:leading]]):
            page = pages[int(number)]
            handle = page.parent.filehandle
            handle.open()
            try:
                block[place] = page.asarray().reshape(shape[leading:])[box[leading:]]
            finally:
                handle.close()
        return block

    return storage.DiskArray(shape, read, (1,) * leading + shape[leading:], "C")


# What the stored numbers mean


class _GDALTags(NamedTuple):
    no_data: str | None
    metadata: str | None


def _deferred_encoding(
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
                hiders.append(
                    functools.partial(_is_page_fill, np.broadcast_to(spread, shape), fill)
                )
        return Encoding(tuple(fills), scale=scale, offset=offset, hiders=tuple(hiders))

    return encoding


def _tags_of_pages(series: Any) -> list[_GDALTags]:
    def tags(page: Any) -> _GDALTags:
        return _GDALTags(page.tags.valueof("GDAL_NODATA"), page.tags.valueof("GDAL_METADATA"))

    # Other kinds of stack are described once, on their first page.
    if series.kind == "generic" or (series.kind == "uniform" and any(tags(series.keyframe))):
        return [tags(page.aspage()) for page in series]
    return [tags(series.keyframe)]


def _is_page_fill(
    where: np.ndarray, fill: float, stored: Any, block: np.ndarray, box: Box
) -> np.ndarray:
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
