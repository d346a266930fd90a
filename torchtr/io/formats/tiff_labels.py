"""What a TIFF file says of its pixels: its axes, their steps, its colours and its place on the map.

A raster's place and the labels of its bands are read by rasterio, and the rest by tifffile.
"""

from __future__ import annotations

import itertools
import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchtr._checks import warn
from torchtr.io.catalog import Catalog
from torchtr.io.formats import maps
from torchtr.io.formats.maps import BAND, BAND_NAME
from torchtr.io.formats.tiff import captured_log, open_file
from torchtr.io.output import from_texts
from torchtr.labels.description import Coordinate, Description, Quantity
from torchtr.sources.packing import meaningful

MODES = {"T": "time", "Z": "z", "C": "channel", "Y": "y", "X": "x", "S": BAND}
OME_STEPS = {"T": "TimeIncrement", **{axis: f"PhysicalSize{axis}" for axis in "ZYX"}}
GDAL_METADATA_TAG, GDAL_NODATA_TAG = 42112, 42113
COLOUR = "colour"  # the coordinate that says which band is red, green and so on
COLOUR_TABLE = "colour_table"  # the attribute with red, green and blue for each stored number
PHOTOMETRIC = "photometric"  # the attribute that says how to show an image, if that is unusual
UNITS = "_units"  # ends the tag that has the units of another, as GDAL's wavelength_units does

_SPELLINGS = {"um": "µm", "micron": "µm", "microns": "µm", "\\u00B5m": "µm", "sec": "s"}
_RESOLUTION_UNITS = {2: "inch", 3: "cm"}
_PHOTOMETRICS = {0: "miniswhite", 1: "minisblack", 2: "rgb", 5: "separated"}
_PLACING_TAGS = (33550, 33922, 34264)  # a pixel's size, tie points and a transform
# What an .aux.xml may say besides the statistics that most viewers leave in one.
_AUXILIARY = rb"<(SRS|GeoTransform|GCPList|NoDataValue|Scale|Offset|ColorTable|Categ|GDALRasterAtt)"
# The domains of tags that GDAL makes up, or that are told of elsewhere.
_OF_STORAGE = ("", "IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "RPC")
_STALE = "STATISTICS_"  # begins the tags that would not hold for an approximation

Steps = dict[str, tuple[float, str]]
"""For an axis, the distance between its slices and the unit."""


def sidecars(path: Path) -> list[Path]:
    """The files beside an image that GDAL reads with it: its world files and others."""
    return [*_world_files(path), *maps.sidecars(path)]


def _world_files(path: Path) -> list[Path]:
    suffix = path.suffix.lower()
    suffixes = (f"{suffix[:2]}{suffix[-1]}w", f"{suffix}w", ".wld") if suffix else (".wld",)
    # GDAL ignores the case. The usual ones are tried, since a folder of tiles is slow to list.
    stems = dict.fromkeys([path.stem, path.stem.lower(), path.stem.upper()])
    for each, stem, case in itertools.product(suffixes, stems, (str.lower, str.upper)):
        if (found := path.with_name(stem + case(each))).is_file():
            return [found]
    return []


def describe(path: Path, key: str, catalog: Catalog) -> Description:
    shape, number = catalog[key].shape, int(key or 0)
    for each in sidecars(path):
        if each.suffix == ".msk" or (
            each.suffix == ".xml" and re.search(_AUXILIARY, each.read_bytes())
        ):
            warn(f"{path} is read without {each.name}; gdal_translate makes one file of the two")
    with captured_log(), open_file(path) as file:
        series = file.series[number]
        axes, page = series.axes, series.keyframe
        is_placed = bool(_world_files(path)) or any(n in page.tags for n in _PLACING_TAGS)
        is_gdals = is_placed or page.is_geotiff or GDAL_METADATA_TAG in page.tags
        attrs = _colour_table(page)
        if (photometric := _PHOTOMETRICS.get(page.photometric)) in ("miniswhite", "separated"):
            attrs[PHOTOMETRIC] = photometric
        if series.shape == shape and is_gdals and number == 0 and set(axes) <= set("YXS"):
            return _describe_geotiff(path, shape, axes, attrs, is_placed)
        if is_placed:
            warn(f"{path} is read without its place on the map, which is that of one page")
        usual = usual_photometric(page.samplesperpixel)
        if photometric not in (None, usual):
            attrs[PHOTOMETRIC] = photometric
        if series.shape != shape or not set(axes) <= set(MODES):
            return Description(shape, quantity=Quantity(None, attrs))
        steps, channels = (
            _ome(file.ome_metadata, number) if file.is_ome else (_steps(file, page), [])
        )
    coords = {
        MODES[axis]: Coordinate(
            (MODES[axis],),
            steps[axis][0] * np.arange(size),
            {"units": _SPELLINGS.get(steps[axis][1], steps[axis][1])},
        )
        for axis, size in zip(axes, shape, strict=True)
        if axis in steps and 0 < steps[axis][0] < math.inf
    }
    if "C" in axes and all(channels) and len(channels) == shape[axes.index("C")]:
        coords["channel"] = Coordinate(("channel",), np.array(channels, object))
    return Description(
        shape, None, tuple(map(MODES.__getitem__, axes)), coords, Quantity(None, attrs)
    )


def usual_photometric(samples: int) -> str:
    return "rgb" if samples == 3 else "minisblack"


def _colour_table(page: Any) -> dict[str, Any]:
    if (table := page.colormap) is None:
        return {}
    # The standard asks for 16 bits, but some writers give 8.
    return {COLOUR_TABLE: (table.T >> (8 if table.max() > 255 else 0)).astype("u1")}


def _ome(text: str, number: int) -> tuple[Steps, list[Any]]:
    pixels = ElementTree.fromstring(text).findall("{*}Image/{*}Pixels")[number]
    steps = {
        axis: (float(pixels.attrib[name]), pixels.get(f"{name}Unit", "s" if axis == "T" else "µm"))
        for axis, name in OME_STEPS.items()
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
        for domain in set(raster.tag_namespaces()) - set(_OF_STORAGE):
            warn(f"{path}: its tags in the domain {domain!r} are not kept")
        along = (BAND,) if BAND in dims else ()
        for name, (values, units) in _band_labels(raster).items():
            coords[name] = Coordinate(along, values if along else values.reshape(()), units)
    if attrs.get(PHOTOMETRIC) == "separated":  # GDAL names the colours that it converts inks to
        coords.pop(COLOUR, None)
    return Description(shape, None, dims, coords, Quantity(None, attrs))


def _band_labels(raster: Any) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    tags = [meaningful(raster.tags(band)) for band in raster.indexes]
    names = {k: text for each in tags for k, text in each.items() if not k.startswith(_STALE)}
    labels = {
        name: (
            from_texts([each.get(name, "") for each in tags]),
            {"units": names[name + UNITS]} if name + UNITS in names else {},
        )
        for name in names
        if name.removesuffix(UNITS) not in set(names) - {name}
    }
    colours = [each.name for each in raster.colorinterp]
    texts = {
        BAND_NAME: [each or "" for each in raster.descriptions],
        "band_units": [each or "" for each in raster.units] if len(set(raster.units)) > 1 else [],
        COLOUR: colours if set(colours) - {"gray", "undefined", "palette"} else [],
    }
    return labels | {k: (np.array(each, object), {}) for k, each in texts.items() if any(each)}
