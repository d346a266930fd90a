"""TIFF images and stacks, among them those of ImageJ, OME and GDAL, with axes as in tifffile.

tifffile reads the pixels. The no-data values, masks and calibrations that GDAL and ImageJ put in
tags become an `Encoding`. A raster's place on the map and the labels of its bands are read by
rasterio, which also makes the header for such a raster; tifffile makes that of any other image.
"""

from __future__ import annotations

import functools
import io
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
from torchtr.io.formats import maps
from torchtr.io.formats.maps import BAND, BAND_NAME
from torchtr.io.output import OutputTensor, Packing, as_double, from_texts
from torchtr.labels.description import Coordinate, Description, Quantity
from torchtr.labels.interop import as_text
from torchtr.sources.packing import Encoding, Hider, equal_to, meaningful, parse_number

SIGNATURE = rb"II[*+]\0|MM\0[*+]"

# What tifffile logs when it goes on without some of the pages.
_LOST_PAGES = re.compile(
    r"corrupt|invalid (page |value )?offset|missing|zeroed|failed to re", re.IGNORECASE
)
_LOGGERS = ("tifffile", "tifffile.tifffile")  # the second is that of its releases before 2023.8
_log_lock = threading.Lock()
_MODES = {"T": "time", "Z": "z", "C": "channel", "Y": "y", "X": "x", "S": BAND}
_LETTERS = {name: letter for letter, name in _MODES.items()}
_OME_STEPS = {"T": "TimeIncrement", **{axis: f"PhysicalSize{axis}" for axis in "ZYX"}}
_IMAGEJ_DTYPES = ("uint8", "uint16", "float32")
_SPELLINGS = {"um": "µm", "micron": "µm", "microns": "µm", "\\u00B5m": "µm", "sec": "s"}
_RESOLUTION_UNITS = {2: "inch", 3: "cm"}
_GDAL_METADATA, _GDAL_NODATA = 42112, 42113
_ALIGNMENT = 16  # of the pixels, so that they can be mapped as any dtype
_LARGEST_CLASSIC = 2**32 - 2**25  # bytes of pixels, with room for the tags

Steps = dict[str, tuple[float, str]]
"""For an axis, the distance between its slices and the unit."""

_STRAIGHT_LINE = 0  # ImageJ's number for the calibration c0 + c1 * x
_ALPHAS = (1, 2)  # the kinds of extra sample that are opacities

_COLOUR = "colour"  # the coordinate that says which band is red, green and so on
_COLOUR_TABLE = "colour_table"  # the attribute with red, green and blue for each stored number
_PHOTOMETRIC = "photometric"  # the attribute that says how to show an image, if that is unusual
_PHOTOMETRICS = {0: "miniswhite", 1: "minisblack", 2: "rgb", 5: "separated"}
_PLACING_TAGS = (33550, 33922, 34264)  # a pixel's size, tie points and a transform
# What an .aux.xml may say besides the statistics that most viewers leave in one.
_AUXILIARY = rb"<(SRS|GeoTransform|GCPList|NoDataValue|Scale|Offset|ColorTable|Categ|GDALRasterAtt)"
_STALE = "STATISTICS_"  # begins the tags that would not hold for an approximation
_UNITS = "_units"  # ends the tag that has the units of another, as GDAL's wavelength_units does


def list_arrays(path: Path) -> Catalog:
    with _captured_log() as messages, _open(path) as file:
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


def _open(path: Path) -> Any:
    return import_optional("tifffile", "reading TIFF files").TiffFile(path)


def sidecars(path: Path) -> list[Path]:
    """The files beside an image that GDAL reads with it: its world files and others."""
    others = [path.with_name(path.name + suffix) for suffix in (".aux.xml", ".msk", ".ovr")]
    return [*_world_files(path), *filter(Path.is_file, others)]


def _world_files(path: Path) -> list[Path]:
    suffix = path.suffix.lower()
    suffixes = (f"{suffix[:2]}{suffix[-1]}w", f"{suffix}w", ".wld") if suffix else (".wld",)
    for name in (path.stem + case(each) for each in suffixes for case in (str.lower, str.upper)):
        if (found := path.with_name(name)).is_file():
            return [found]
    return []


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


def _check_log(path: Path, messages: Sequence[str]) -> None:
    """tifffile only logs that a stack is cut short, and returns what is left of it."""
    for message in messages:
        if _LOST_PAGES.search(message):
            raise ValueError(message)
        if "GDAL_NODATA" not in message:  # which is parsed here, and more leniently
            warn(f"{path}: {message}")


def _stored(path: Path, shape: tuple[int, ...], numbers: Sequence[int]) -> storage.StoredArray:
    with _captured_log(), _open(path) as file:  # the log was checked as the file was listed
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


# Labels


def describe(path: Path, key: str, catalog: Catalog) -> Description:
    shape, number = catalog[key].shape, int(key or 0)
    for each in sidecars(path):
        if each.suffix == ".msk" or (
            each.suffix == ".xml" and re.search(_AUXILIARY, each.read_bytes())
        ):
            warn(f"{path} is read without {each.name}; gdal_translate makes one file of the two")
    with _captured_log(), _open(path) as file:
        series = file.series[number]
        axes, page = series.axes, series.keyframe
        is_placed = bool(_world_files(path)) or any(n in page.tags for n in _PLACING_TAGS)
        is_gdals = is_placed or page.is_geotiff or _GDAL_METADATA in page.tags
        attrs = _colour_table(page) | (
            {_PHOTOMETRIC: "miniswhite"} if page.photometric == 0 else {}
        )
        if series.shape == shape and is_gdals and number == 0 and set(axes) <= set("YXS"):
            return _describe_geotiff(path, shape, axes, attrs, is_placed)
        if is_placed:
            warn(f"{path} is read without its place on the map, which is that of one page")
        usual = _usual_photometric(page.samplesperpixel)
        if (photometric := _PHOTOMETRICS.get(page.photometric, usual)) != usual:
            attrs[_PHOTOMETRIC] = photometric
        if series.shape != shape or not set(axes) <= set(_MODES):
            return Description(shape, quantity=Quantity(None, attrs))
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
    return Description(
        shape, None, tuple(map(_MODES.__getitem__, axes)), coords, Quantity(None, attrs)
    )


def _usual_photometric(samples: int) -> str:
    return "rgb" if samples == 3 else "minisblack"


def _colour_table(page: Any) -> dict[str, Any]:
    if (table := page.colormap) is None:
        return {}
    # The standard asks for 16 bits, but some writers give 8.
    return {_COLOUR_TABLE: (table.T >> (8 if table.max() > 255 else 0)).astype("u1")}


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


def _describe_geotiff(
    path: Path, shape: tuple[int, ...], axes: str, attrs: dict[str, Any], is_placed: bool
) -> Description:
    with maps.opened(path, "GTiff", is_placed=is_placed) as raster:
        (y, x), coords = maps.coordinates(raster, path)
        dims = tuple({"Y": y, "X": x, "S": BAND}[axis] for axis in axes)
        attrs |= meaningful(raster.tags(), of_values=True)
        attrs |= {"grid_mapping": maps.MAPPING} if coords else {}
        if len(set(raster.units)) == 1 and raster.units[0]:
            attrs["units"] = raster.units[0]
        along = (BAND,) if BAND in dims else ()
        for name, (values, units) in _band_labels(raster).items():
            coords[name] = Coordinate(along, values if along else values.reshape(()), units)
    return Description(shape, None, dims, coords, Quantity(None, attrs))


def _band_labels(raster: Any) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    tags = [meaningful(raster.tags(band)) for band in raster.indexes]
    names = [k for k in tags[0] if all(k in each for each in tags) and not k.startswith(_STALE)]
    labels = {
        name: (
            from_texts([each[name] for each in tags]),
            {"units": tags[0][name + _UNITS]} if name + _UNITS in names else {},
        )
        for name in names
        if name.removesuffix(_UNITS) not in set(names) - {name}
    }
    colours = [each.name for each in raster.colorinterp]
    texts = {
        BAND_NAME: [each or "" for each in raster.descriptions],
        "band_units": [each or "" for each in raster.units] if len(set(raster.units)) > 1 else [],
        _COLOUR: colours if set(colours) - {"gray", "undefined", "palette"} else [],
    }
    return labels | {k: (np.array(each, object), {}) for k, each in texts.items() if any(each)}


# Writing


def write(path: Path, output: OutputTensor) -> None:
    names = output.description.names
    is_flat = set(names) <= {"y", "x", BAND} and output.description.raster_modes()
    if (place := maps.place_of(output, "GTiff")) or (is_flat and _needs_gdal(output)):
        return _write_geotiff(path, output, place)
    packing = output.packing()
    options: dict[str, Any] = {"photometric": "minisblack", "ome": False}
    axes = "".join(_LETTERS.get(name, "?") for name in names)
    if "?" not in axes and axes.endswith(("YX", "YXS")) and "S" not in axes[:-3]:
        options |= _label_options(path, output, axes, packing.dtype)
    elif ".ome." in path.name.lower():
        output.report.notes.append(
            f"it is a plain TIFF, since OME needs modes among {list(_LETTERS)}"
        )
    if "S" not in axes and (table := _take_colour_table(output, packing)) is not None:
        options |= {"photometric": "palette", "colormap": table.T.astype("u2") * 257}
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


def _needs_gdal(output: OutputTensor) -> bool:
    """Whether a single image has labels that only GDAL's tags can hold."""
    return bool(output.attrs.keys() - {_COLOUR_TABLE, _PHOTOMETRIC} or output.along(BAND))


def _take_colour_table(output: OutputTensor, packing: Packing) -> np.ndarray | None:
    """With a row for each number, if the values are stored in a type that can have one."""
    if _COLOUR_TABLE not in output.attrs or packing.dtype.name not in ("uint8", "uint16"):
        return None
    table = np.zeros((256**packing.dtype.itemsize, 3), "u1")
    given = np.reshape(output.take(_COLOUR_TABLE), (-1, 3))[: len(table)]
    table[: len(given)] = given
    return table


def _label_options(path: Path, output: OutputTensor, axes: str, dtype: np.dtype) -> dict[str, Any]:
    """The options of tifffile that store the axes, their steps and the channels' names."""
    coords, steps = output.description.coords, {}
    for axis in set(axes) & set(_OME_STEPS):
        start, step = output.spacing(name := _MODES[axis]) or (0, 0)
        if step > 0 and "units" in coords[name].attrs:
            steps[axis] = step, str(coords[name].attrs["units"])
            if start == 0:
                output.report.wrote("coordinates", name)
    output.report.wrote("mode names", *output.description.names)
    metadata: dict[str, Any] = {"axes": axes}
    options: dict[str, Any] = {"metadata": metadata}
    samples = output.shape[axes.index("S")] if "S" in axes else 1
    if samples > 1:
        options["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
    least = {"miniswhite": 1, "minisblack": 1, "rgb": 3, "separated": 4}
    is_given = samples >= least.get(str(output.attrs.get(_PHOTOMETRIC)), math.inf)
    options["photometric"] = output.take(_PHOTOMETRIC) if is_given else _usual_photometric(samples)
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


def _gdal_tags(output: OutputTensor, packing: Packing, axes: str) -> list[tuple[Any, ...]]:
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


def _write_geotiff(path: Path, output: OutputTensor, place: maps.MapPlace | None) -> None:
    """Every mode but the rows and the columns runs along the bands."""
    rasterio = import_optional("rasterio", "writing GeoTIFF files")
    modes = output.description.raster_modes()
    assert modes
    others = [mode for mode in range(len(output.shape)) if mode not in modes]
    sizes = [output.shape[mode] for mode in others]
    if len(others) > 1:
        output.report.notes.append(f"its bands run through modes {others}, the last one fastest")
    # tifffile, and so read_tensor, gives the bands last if they are interleaved.
    by_pixel = others == [2]
    packing, valid = _packing_and_mask(output, [*modes, *others])
    table = _take_colour_table(output, packing) if math.prod(sizes) == 1 else None
    has_nan = packing.fill is None and packing.dtype.kind in "fc" and output.has_missing
    profile = {
        "height": output.shape[modes[0]],
        "width": output.shape[modes[1]],
        "count": math.prod(sizes),
        "dtype": packing.dtype.name,
        "nodata": np.nan if has_nan else packing.fill,
        "interleave": "pixel" if by_pixel else "band",
        "photometric": "minisblack" if table is None else "palette",
        "bigtiff": "if_safer",
        "endianness": "little",
        "sparse_ok": True,
    }
    with maps.in_memory("header.tif") as memory:
        with maps.created(memory.name, "GTiff", place, **profile) as raster:
            _label_bands(raster, output, others, rasterio.enums.ColorInterp)
            if packing.is_scaled:
                raster.scales = [as_double(packing.scale)] * raster.count
                raster.offsets = [as_double(packing.offset)] * raster.count
            if table is not None:
                raster.write_colormap(1, dict(enumerate(map(tuple, table.tolist()))))
            if valid is not None:
                raster.write_mask(valid)
        header = _with_strips(bytes(memory.getbuffer()))
    with path.open("wb") as file:
        file.write(header)
        output.stream(file, packing, [*modes, *others] if by_pixel else [*others, *modes])


def _packing_and_mask(output: OutputTensor, order: list[int]) -> tuple[Packing, np.ndarray | None]:
    """Integers with no fill get a mask, if the same pixels are missing in every band."""
    packing = output.declared_packing()
    if packing.dtype.kind in "fc" or packing.fill is not None or not output.has_missing:
        return output.packing(), None
    shape = [output.shape[mode] for mode in order]
    some, every, is_clear = (np.full(shape[:2], start) for start in (False, True, False))
    colours = output.description.coords.get(_COLOUR)
    has_alpha = colours and shape[2:] in ([2], [4]) and colours.values.flat[-1] == "alpha"
    for box, values in output.values(order):
        if has_alpha and box[2].stop == shape[2]:
            is_clear[box[:2]], values = packing.applied(values[..., -1])[0] == 0, values[..., :-1]
        missing, bands = np.ma.getmaskarray(values), tuple(range(2, len(shape)))
        some[box[:2]] |= missing.any(bands)
        every[box[:2]] &= missing.all(bands)
    if (some != every).any():
        return output.packing(), None
    return packing, None if (every == is_clear).all() else ~every


def _with_strips(header: bytes) -> bytes:
    """The header of an image that has no pixels yet, saying that they follow it in one run."""
    stream = io.BytesIO(header)
    with (
        _captured_log(),
        import_optional("tifffile", "writing TIFF files").TiffFile(stream) as file,
    ):
        page = file.pages[0]
        planes, _, rows, columns, samples = page.shaped
        heights = np.diff([*range(0, rows, page.rowsperstrip), rows]).astype("i8")
        sizes = np.tile(heights, planes) * columns * samples * page.dtype.itemsize
        start = len(header) + -len(header) % _ALIGNMENT
        page.tags["StripOffsets"].overwrite((start + sizes.cumsum() - sizes).tolist())
        page.tags["StripByteCounts"].overwrite(sizes.tolist())
    return stream.getvalue().ljust(start, b"\0")


def _label_bands(raster: Any, output: OutputTensor, others: list[int], colours: Any) -> None:
    description = output.description
    names = [description.names[mode] for mode in others]
    places = np.indices([output.shape[mode] for mode in others]).reshape(len(others), raster.count)
    tags: list[dict[str, str]] = [{} for _ in raster.indexes]
    for name, coordinate in description.coords.items():
        if name == output.attrs.get("grid_mapping", maps.MAPPING) or len(coordinate.dims) > 1:
            continue
        if coordinate.dims and coordinate.dims[0] not in names:
            continue
        values, attrs, _ = coordinate.decoded()
        chosen = places[names.index(coordinate.dims[0])] if coordinate.dims else [0] * raster.count
        texts = list(map(as_text, values.ravel()[chosen]))
        if name == BAND_NAME:
            raster.descriptions = texts
        elif name == "band_units":
            raster.units = texts
        elif name == _COLOUR and set(texts) <= set(colours.__members__):
            raster.colorinterp = [colours[text] for text in texts]
        else:
            key = _tag_name(name, tags[0], output)
            units = {f"{key}{_UNITS}": str(attrs["units"])} if "units" in attrs else {}
            for each, text in zip(tags, texts, strict=True):
                each |= {key: text, **units}
        output.report.wrote("coordinates", name)
    output.report.wrote(
        "mode names", BAND, "y", "x", *(k for k in names if k in description.coords)
    )
    if (units := output.take("units")) is not None:
        raster.units = [str(units)] * raster.count
    attrs = {}
    for name in output.attrs:
        if name not in ("units", "grid_mapping", _COLOUR_TABLE, _PHOTOMETRIC):
            attrs[_tag_name(name, attrs, output)] = as_text(output.take(name))
    for band, each in enumerate([attrs, *tags]):
        raster.update_tags(band, **each)


def _tag_name(name: Any, taken: dict[str, str], output: OutputTensor) -> str:
    """GDAL ends a name at = or :, and ignores its case. update_tags has two names of its own."""
    legal = re.sub(r"[=:\x00-\x1f]|^\s|\s$", "_", str(name)) or "_"
    while legal.lower() in ("ns", "bidx", *map(str.lower, taken)):
        legal += "_"
    return output.report.wrote_as(name, legal)
