"""Where a raster lies on the Earth, between rasterio's terms and coordinates.

As in rioxarray, ``x`` and ``y`` are the centres of the pixels, and the coordinate ``spatial_ref``
has the CRS and the transform as attributes. A rotated raster has pixel numbers in ``row`` and
``column`` in their place. The transform is worked out from the labels, so a cropped raster stays
in its place.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtr._checks import warn
from torchtr._extras import import_optional
from torchtr.io.output import OutputTensor
from torchtr.labels.description import Coordinate

MAPPING, BAND, BAND_NAME = "spatial_ref", "band", "band_name"
_DEGREES = (("latitude", "degrees_north"), ("longitude", "degrees_east"))
_SAME_PLACE = 1e-6  # of a pixel


class MapPlace(NamedTuple):
    transform: Any
    crs: Any


@contextmanager
def opened(path: Path, driver: str, mode: str = "r", **options: Any) -> Iterator[Any]:
    rasterio = import_optional("rasterio", "keeping a raster's place on the map")
    # Only the one driver may run, and it writes and reads no .aux.xml.
    with warnings.catch_warnings(), rasterio.Env(GDAL_PAM_ENABLED="NO"):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path.absolute(), mode, driver=driver, **options) as raster:
            yield raster


def coordinates(raster: Any) -> tuple[tuple[str, str], dict[Any, Coordinate]]:
    """The names of the modes of rows and of columns, and the coordinates."""
    transform, crs = raster.transform, raster.crs
    if raster.gcps[0] or raster.rpcs:
        warn(f"{raster.name}: its ground control points or RPCs are not kept")
    if transform.is_identity and not crs:
        return ("y", "x"), {}
    attrs = {"GeoTransform": as_words(transform)}
    attrs |= {"crs_wkt": crs.to_wkt()} if crs else {}
    coords = {MAPPING: Coordinate((), np.array(0, "i4"), attrs)}
    if transform.b or transform.d:
        sizes = zip(("row", "column"), raster.shape, strict=True)
        return ("row", "column"), {k: Coordinate((k,), np.arange(n)) for k, n in sizes} | coords
    axes = ("y", transform.f, transform.e), ("x", transform.c, transform.a)
    for (name, edge, step), size, degrees in zip(axes, raster.shape, _DEGREES, strict=True):
        attrs = {"axis": name.upper()}
        if crs and crs.is_geographic:
            attrs |= {"standard_name": degrees[0], "units": degrees[1]}
        elif crs:
            unit = crs.linear_units.replace("metre", "m")
            attrs |= {"standard_name": f"projection_{name}_coordinate", "units": unit}
        coords[name] = Coordinate((name,), edge + step / 2 + step * np.arange(size), attrs)
    return ("y", "x"), coords


def as_words(transform: Any) -> str:
    return " ".join(map(repr, transform.to_gdal()))


def place_of(output: OutputTensor) -> MapPlace | None:
    """The transform and the CRS, if the data is an evenly spaced grid on a map."""
    description = output.description
    if not (modes := description.raster_modes()):
        return None
    y, x = (description.names[mode] for mode in modes)
    rows, columns = output.spacing(y), output.spacing(x)
    if not (rows and columns):
        return None
    mapping = str(output.attrs.get("grid_mapping", MAPPING))
    attrs = description.coords[mapping].attrs if mapping in description.coords else {}
    text = attrs.get("crs_wkt") or attrs.get("spatial_ref") or output.take("crs")
    is_degrees = description.is_latitude(y)
    if not (attrs or text or is_degrees):
        return None
    rasterio = import_optional("rasterio", "writing a raster with its place on the map")
    if text is None and is_degrees and not attrs.get("GeoTransform"):
        text = "EPSG:4326"
    transform = _transform(rasterio.Affine, attrs.get("GeoTransform"), rows, columns, output, modes)
    output.report.wrote("mode names", y, x)
    output.report.wrote("coordinates", y, x)
    if text or "grid_mapping_name" not in attrs:
        output.report.wrote("coordinates", mapping)
        output.take("grid_mapping")
    return MapPlace(transform, text and rasterio.crs.CRS.from_user_input(text))


def _transform(
    affine: Any,
    text: str | None,
    rows: tuple[float, float],
    columns: tuple[float, float],
    output: OutputTensor,
    modes: tuple[int, int],
) -> Any:
    (top, down), (left, across) = rows, columns
    known = affine.from_gdal(*map(float, text.split())) if text else None
    if known and output.description.names[modes[0]] == "row":
        moved = [[across, 0, left + (1 - across) / 2], [0, down, top + (1 - down) / 2], [0, 0, 1]]
        return affine(*(np.reshape(tuple(known), (3, 3)) @ moved)[:2].ravel().tolist())
    if known:  # a single row or column does not show its size
        down = down if output.shape[modes[0]] > 1 else known.e
        across = across if output.shape[modes[1]] > 1 else known.a
    found = affine(across, 0, left - across / 2, 0, down, top - down / 2)
    # The labels have been rounded, and the file's own transform has not.
    is_known = known and found.almost_equals(known, _SAME_PLACE * min(abs(across), abs(down)))
    return known if is_known else found
