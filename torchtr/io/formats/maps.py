"""Where a raster lies on the Earth, between rasterio's terms and coordinates.

As in rioxarray, ``x`` and ``y`` are the centres of the pixels, and the coordinate ``spatial_ref``
has the CRS and the transform as attributes. A rotated raster has pixel numbers in ``row`` and
``column`` in their place. The transform is worked out from the labels, so a cropped raster stays
in its place.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtr._checks import warn
from torchtr._extras import import_optional
from torchtr.io.output import OutputTensor, WriteReport
from torchtr.labels.description import UNEVEN, Coordinate

MAPPING, BAND, BAND_NAME = "spatial_ref", "band", "band_name"
ONE_PIXEL = {"width": 1, "height": 1, "count": 1, "dtype": "uint8"}
_DEGREES = (("latitude", "degrees_north"), ("longitude", "degrees_east"))
_SAME_PLACE = 1e-6  # of a pixel
_SAME_CRS = 1e-4  # of a coordinate; GDAL reads US feet in ENVI as feet, which differ by 2e-6
_NO_TRANSFORM = "<GeoTransform>0, 1, 0, 0, 0, 1</GeoTransform>"
_METRES = {
    "m|met(er|re)s?": 1.0,
    "km|kilom(et(er|re)s?)?": 1000.0,
    "ft|foot|feet": 0.3048,
    "us.survey.f(oo|ee)t": 1200 / 3937,
}


class MapPlace(NamedTuple):
    transform: Any
    crs: Any


def sidecars(path: Path) -> list[Path]:
    """The files of labels, of a mask and of overviews that GDAL reads with any raster."""
    others = (path.with_name(path.name + suffix) for suffix in (".aux.xml", ".msk", ".ovr"))
    return list(filter(Path.is_file, others))


@contextmanager
def in_memory(name: str) -> Iterator[Any]:
    """A file, in a folder of its own, for GDAL to write. On a full disk it would report success."""
    rasterio = import_optional("rasterio", "keeping a raster's place on the map")
    options = rasterio.Env(GDAL_PAM_ENABLED="NO", GDAL_TIFF_INTERNAL_MASK=True)
    with options, rasterio.MemoryFile(filename=name) as file:
        yield file


@contextmanager
def created(name: str, driver: str, place: MapPlace | None, **profile: Any) -> Iterator[Any]:
    """A new raster, in or beside a file of `in_memory`."""
    rasterio = import_optional("rasterio", "writing a raster")
    # rasterio warns of a raster that starts with no transform. One of zeros takes it away again.
    start = place or MapPlace(rasterio.Affine.scale(2), None)
    with rasterio.open(name, "w", driver=driver, **start._asdict(), **profile) as raster:
        if not place:
            raster.transform = rasterio.Affine(0, 0, 0, 0, 0, 0)
        yield raster


@contextmanager
def opened(path: Path, driver: str, *, is_placed: bool) -> Iterator[Any]:
    """A raster to read. Only the one driver may run, and it writes and reads no .aux.xml."""
    rasterio = import_optional("rasterio", "keeping a raster's place on the map")
    with rasterio.Env(GDAL_PAM_ENABLED="NO"):
        source: Any = path.absolute()
        if not is_placed:
            # rasterio would warn, and no filter is safe in threads. So it gets a virtual copy
            # of the raster, with the transform that stands for none.
            alone = rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR")
            with alone, in_memory("copy.vrt") as copy:
                tools = import_optional("rasterio.shutil", "reading a raster's labels")
                tools.copy(source, copy.name, driver="VRT")
                text = bytes(copy.getbuffer()).decode()
            source, driver = text.replace(">", f">{_NO_TRANSFORM}", 1), "VRT"
        with rasterio.open(source, driver=driver) as raster:
            yield raster


def coordinates(raster: Any, path: Path) -> tuple[tuple[str, str], dict[Any, Coordinate]]:
    """The names of the modes of rows and of columns, and the coordinates."""
    transform, crs = raster.transform, raster.crs
    if raster.gcps[0] or raster.rpcs:
        warn(f"{path}: its ground control points or RPCs are not kept")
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
            unit = {"metre": "m", "kilometre": "km"}.get(crs.linear_units, crs.linear_units)
            attrs |= {"standard_name": f"projection_{name}_coordinate", "units": unit}
        coords[name] = Coordinate((name,), edge + step / 2 + step * np.arange(size), attrs)
    return ("y", "x"), coords


def as_words(transform: Any) -> str:
    return " ".join(map(repr, transform.to_gdal()))


def place_of(output: OutputTensor, driver: str) -> MapPlace | None:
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
    kind = attrs.get("grid_mapping_name", "latitude_longitude")
    is_rotated = description.coords[y].attrs.get("standard_name") == "grid_latitude"
    is_degrees = description.is_latitude(y) and kind == "latitude_longitude" and not is_rotated
    if not (attrs or text or is_degrees):
        return None
    rasterio = import_optional("rasterio", "writing a raster with its place on the map")
    # A mapping that has only the parameters of the CF conventions cannot be handed to GDAL.
    is_whole = bool(text) or "grid_mapping_name" not in attrs or (is_degrees and len(attrs) == 1)
    if text is None and is_degrees and not attrs.get("GeoTransform"):
        text = "EPSG:4326"
    crs = rasterio.crs.CRS.from_user_input(text) if text else None
    units = [description.coords[name].attrs.get("units") for name in (y, x)]
    down, across = (_in_units_of(crs, each) for each in units)
    if crs and not (down and across):
        output.report.notes.append(f"it has no CRS, since {y!r} and {x!r} are in the units {units}")
        crs, is_whole = None, False
    if crs:
        rows, columns = (rows[0] * down, rows[1] * down), (columns[0] * across, columns[1] * across)
    transform = _transform(rasterio.Affine, attrs.get("GeoTransform"), rows, columns, output, modes)
    output.report.wrote("mode names", y, x)
    output.report.wrote("coordinates", y, x)
    if not crs:
        output.report.unwritten["units of"] += [k for k, u in zip((y, x), units, strict=True) if u]
    if is_whole and (attrs or "grid_mapping" not in output.attrs or not is_degrees):
        output.report.wrote("coordinates", mapping)
        output.take("grid_mapping")
    return _as_held(
        MapPlace(transform, crs), [output.shape[n] for n in modes], driver, output.report
    )


def _in_units_of(crs: Any, units: Any) -> float:
    """The size of a coordinate's unit in the unit of the CRS; 0 if they cannot be compared."""
    name = str(units or "").strip().lower()
    if not (crs and name) or name == crs.linear_units.lower():
        return 1
    if crs.is_geographic:
        return 1 if name.startswith(("deg", "°")) else 0
    metres = next((size for words, size in _METRES.items() if re.fullmatch(words, name)), 0)
    return metres / crs.linear_units_factor[1] if crs.is_projected else float(metres == 1)


def _as_held(place: MapPlace, shape: Sequence[int], driver: str, report: WriteReport) -> MapPlace:
    """Without the CRS, if the format would make another of it. GDAL does so silently."""
    rasterio, crs = import_optional("rasterio", "writing a raster"), place.crs
    if not (crs and (crs.is_geographic or crs.is_projected)):
        return place
    with in_memory("pixel") as pixel:
        with created(pixel.name, driver, place, **ONE_PIXEL):
            pass
        with rasterio.open(pixel.name, driver=driver) as raster:
            found = raster.crs
    if found == crs:
        return place
    # Names and the order of the axes may differ harmlessly, so see where the middle ends up.
    matrix = np.reshape(tuple(place.transform), (3, 3))[:2]
    middle, moved = matrix @ [[shape[1] / 2], [shape[0] / 2], [1]], np.inf
    with suppress(Exception):  # GDAL's errors have no public type
        warp = import_optional("rasterio.warp", "writing a raster")
        moved = abs(np.array(warp.transform(crs, found, *middle)) - middle).max()
    name = crs.to_wkt().split('"')[1]
    if not moved <= _SAME_CRS * abs(middle).max():
        report.notes.append(f"it has no CRS, since this format cannot hold {name!r}")
        return place._replace(crs=None)
    if (pixels := moved / abs(matrix[:, :2]).max()) > UNEVEN:
        report.notes.append(f"this format alters the CRS {name!r}, by {pixels:.2g} pixels")
    return place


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
