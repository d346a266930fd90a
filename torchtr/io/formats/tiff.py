"""TIFF images and stacks, among them those of ImageJ, OME and GDAL, with axes as in tifffile."""

from __future__ import annotations

import functools
import logging
import math
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchtr._extras import import_optional
from torchtr.io import storage
from torchtr.io.catalog import UNNAMED, Catalog
from torchtr.io.formats import geotiff, maps, tiff_encoding
from torchtr.io.output import Output, as_double
from torchtr.io.packing import Packing
from torchtr.io.problems import warn
from torchtr.sources.labelled.description import Coordinate, Description

SIGNATURE = rb"II[*+]\0|MM\0[*+]"

# What tifffile logs when it goes on without some of the pages.
_LOST_PAGES = re.compile(
    r"corrupt|invalid (page |value )?offset|missing|zeroed|failed to re", re.IGNORECASE
)
_LOGGERS = ("tifffile", "tifffile.tifffile")  # the second is that of its releases before 2023.8
_log_lock = threading.Lock()
_MODES = {"T": "time", "Z": "z", "C": "channel", "Y": "y", "X": "x", "S": maps.BAND}
_LETTERS = {name: letter for letter, name in _MODES.items()}
_OME_STEPS = {"T": "TimeIncrement", **{axis: f"PhysicalSize{axis}" for axis in "ZYX"}}
_IMAGEJ_DTYPES = ("uint8", "uint16", "float32")
_SPELLINGS = {"um": "µm", "micron": "µm", "microns": "µm", "\\u00B5m": "µm", "sec": "s"}
_RESOLUTION_UNITS = {2: "inch", 3: "cm"}
_GDAL_METADATA, _GDAL_NODATA = 42112, 42113
_LARGEST_CLASSIC = 2**32 - 2**25  # bytes of pixels, with room for the tags

Steps = dict[str, tuple[float, str]]
"""For an axis, the distance between its slices and the unit."""


def list_arrays(path: Path) -> Catalog:
    with _captured_log() as messages, _open(path) as file:
        images = {n: series for n, series in enumerate(file.series) if _is_image(series)}
        _heed(path, messages)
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


def _open(path: Path) -> Any:
    return import_optional("tifffile", "reading TIFF files").TiffFile(path)


def _is_image(series: Any) -> bool:
    return not (series.keyframe.is_mask or series.keyframe.is_reduced)


@contextmanager
def _captured_log() -> Iterator[list[str]]:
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


def _heed(path: Path, messages: Sequence[str]) -> None:
    """tifffile only logs that a stack is cut short, and returns what is left of it."""
    for message in messages:
        if _LOST_PAGES.search(message):
            raise ValueError(message)
        if "GDAL_NODATA" not in message:  # which is parsed here, and more leniently
            warn(f"{path}: {message}")


def _stored(path: Path, shape: tuple[int, ...], numbers: Sequence[int]) -> storage.Stored:
    with _captured_log(), _open(path) as file:  # the log was heeded as the file was listed
        chosen = [file.series[number] for number in numbers]
        first = chosen[0]
        _require_codecs(first.keyframe)
        encoding = tiff_encoding.deferred(path, file, chosen, shape)
        if len(chosen) == 1 and first.dataoffset is not None and first.parent is file:
            dtype = first.dtype.newbyteorder(file.byteorder)
            return storage.Stored(np.memmap(path, dtype, "r", first.dataoffset, shape), encoding)
        pages = [page for series in chosen for page in series]
        _check_ends(pages)
        leading = _page_axes(shape, len(pages), first.keyframe.size)
        is_large = math.prod(shape) * first.dtype.itemsize > storage.LARGE_BYTES
        if is_large and leading:
            return storage.Stored(_by_pages(pages, shape, leading, first.dtype), encoding)
        storage.require_memory(
            path, shape, first.dtype, "save it uncompressed, to have it streamed"
        )
        arrays = [series.asarray() for series in chosen]
        return storage.Stored(np.stack(arrays) if len(arrays) > 1 else arrays[0], encoding)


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


def describe(path: Path, key: str, catalog: Catalog) -> Description:
    shape, number = catalog[key].shape, int(key or 0)
    with _captured_log(), _open(path) as file:
        series = file.series[number]
        axes, page = series.axes, series.keyframe
        is_gdals = page.is_geotiff or any(n in page.tags for n in (33550, 34264, _GDAL_METADATA))
        if series.shape != shape or not set(axes) <= set(_MODES):
            return Description(shape)
        if is_gdals and number == 0 and set(axes) <= set("YXS"):
            return geotiff.describe(path, shape, axes)
        steps, channels = (
            _ome(file.ome_metadata, number) if file.is_ome else (_steps(file, page), [])
        )
    coords = {
        _MODES[axis]: Coordinate(
            (_MODES[axis],),
            steps[axis][0] * np.arange(size),
            {"units": _SPELLINGS.get(steps[axis][1], steps[axis][1])},
        )
        for axis, size in zip(axes, shape, strict=True)
        if axis in steps and 0 < steps[axis][0] < math.inf
    }
    if "C" in axes and all(channels) and len(channels) == shape[axes.index("C")]:
        coords["channel"] = Coordinate(("channel",), np.array(channels, object))
    return Description(shape, None, tuple(map(_MODES.__getitem__, axes)), coords)


def _ome(text: str, number: int) -> tuple[Steps, list[Any]]:
    pixels = ElementTree.fromstring(text).findall("{*}Image/{*}Pixels")[number]
    steps = {
        axis: (float(pixels.attrib[name]), pixels.get(f"{name}Unit", "s" if axis == "T" else "µm"))
        for axis, name in _OME_STEPS.items()
        if name in pixels.attrib
    }
    return steps, [channel.get("Name") for channel in pixels.findall("{*}Channel")]


def _steps(file: Any, page: Any) -> Steps:
    imagej, steps = file.imagej_metadata or {}, {}
    unit = imagej.get("unit") or _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit"))
    for axis in "YX":
        pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0))
        if unit and pixels:
            steps[axis] = length / pixels, imagej.get(f"{axis.lower()}unit", unit)
    if "unit" in imagej:
        steps["Z"] = float(imagej.get("spacing", 1)), imagej.get("zunit", unit)
    if "finterval" in imagej:
        steps["T"] = float(imagej["finterval"]), imagej.get("tunit", "s")
    return steps


def write(path: Path, output: Output) -> None:
    names = output.description.names
    is_flat = set(names) <= {"y", "x", maps.BAND} and output.description.raster_modes()
    if (place := maps.place_of(output)) or (is_flat and _needs_gdal(output)):
        return geotiff.write(path, output, place)
    packing = output.packing()
    options: dict[str, Any] = {"photometric": "minisblack", "ome": False}
    axes = "".join(_LETTERS.get(name, "?") for name in names)
    if "?" not in axes and axes.endswith(("YX", "YXS")) and "S" not in axes[:-3]:
        options |= _labelled(path, output, axes, packing.dtype)
    elif ".ome." in path.name.lower():
        output.report.notes.append(
            f"it is a plain TIFF, since OME needs modes among {list(_LETTERS)}"
        )
    is_large = math.prod(output.shape) * packing.dtype.itemsize > _LARGEST_CLASSIC
    offset, _ = import_optional("tifffile", "writing TIFF files").imwrite(
        path,
        shape=output.shape,
        dtype=packing.dtype,
        byteorder="<",
        bigtiff=is_large and not options.get("imagej"),
        extratags=_gdal_tags(output, packing, axes),
        returnoffset=True,
        **options,
    )
    with path.open("r+b") as file:
        file.seek(offset)
        output.stream(file, packing)


def _needs_gdal(output: Output) -> bool:
    """Whether a single image has labels that only GDAL's tags can hold."""
    return bool(output.attrs or output.along(maps.BAND))


def _labelled(path: Path, output: Output, axes: str, dtype: np.dtype) -> dict[str, Any]:
    """The options of tifffile that store the axes, their steps and the channels' names."""
    coords, steps = output.description.coords, {}
    for axis in set(axes) & set(_OME_STEPS):
        start, step = output.spacing(name := _MODES[axis]) or (0, 0)
        if step > 0 and "units" in coords[name].attrs:
            steps[axis] = step, str(coords[name].attrs["units"])
            output.report.wrote("coordinates", *[name] * (start == 0))
    output.report.wrote("mode names", *output.description.names)
    metadata: dict[str, Any] = {"axes": axes}
    options: dict[str, Any] = {"metadata": metadata}
    samples = output.shape[axes.index("S")] if "S" in axes else 1
    if samples > 1:
        options["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
        options["photometric"] = "rgb" if samples == 3 else "minisblack"
    is_ome = ".ome." in path.name.lower() or "channel" in coords
    units = {unit for _, unit in steps.values()}
    if not is_ome and steps.keys() == {"Y", "X"} and units in ({"inch"}, {"cm"}):
        unit = "INCH" if units == {"inch"} else "CENTIMETER"
        return options | {
            "resolution": (1 / steps["X"][0], 1 / steps["Y"][0]),
            "resolutionunit": unit,
        }
    in_order = axes == "".join(axis for axis in "TZCYX" if axis in axes)
    if steps and not is_ome and in_order and dtype.name in _IMAGEJ_DTYPES:
        for axis, (step, unit) in steps.items():
            metadata["unit" if axis == "X" else f"{axis.lower()}unit"] = unit.replace("µ", "u")
            if axis in "ZT":
                metadata["spacing" if axis == "Z" else "finterval"] = step
        resolution = tuple(1 / steps.get(axis, (1,))[0] for axis in "XY")
        return options | {"imagej": True, "resolution": resolution}
    if steps or is_ome:
        for axis, (step, unit) in steps.items():
            metadata |= {_OME_STEPS[axis]: step, f"{_OME_STEPS[axis]}Unit": unit}
        if "C" in axes and "channel" in coords:
            metadata["Channel"] = {"Name": list(map(str, coords["channel"].values))}
            output.report.wrote("coordinates", "channel")
        options["ome"] = True
    return options


def _gdal_tags(output: Output, packing: Packing, axes: str) -> list[tuple[Any, ...]]:
    """The tags for missing cells, and for the scale and the offset."""
    texts = {}
    if packing.fill is not None or output.has_missing:
        texts[_GDAL_NODATA] = "nan" if packing.fill is None else str(packing.fill)
    if packing.is_scaled:
        samples = output.shape[axes.index("S")] if "S" in axes and "?" not in axes else 1
        items = (
            f'<Item name="{role.upper()}" sample="{sample}" role="{role}">{as_double(n)}</Item>'
            for sample in range(samples)
            for role, n in (("scale", packing.scale), ("offset", packing.offset))
        )
        texts[_GDAL_METADATA] = f"<GDALMetadata>{''.join(items)}</GDALMetadata>"
    return [(code, "s", 0, text, True) for code, text in texts.items()]
