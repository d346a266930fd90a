"""TIFF files with GDAL's georeferencing and tags, through rasterio."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchtr._extras import import_optional
from torchtr.io.formats import maps
from torchtr.io.formats.maps import BAND, BAND_NAME
from torchtr.io.output import Output, as_double, from_texts
from torchtr.sources.labelled.attributes import as_text, meaningful
from torchtr.sources.labelled.description import Coordinate, Description, Quantity

_COLOUR = "colour"
_STALE = "STATISTICS_"
_UNITS = "_units"  # ends the tag that has the units of another, as GDAL's wavelength_units does


def describe(path: Path, shape: tuple[int, ...], axes: str) -> Description:
    with maps.opened(path, "GTiff") as raster:
        (y, x), coords = maps.coordinates(raster)
        dims = tuple({"Y": y, "X": x, "S": BAND}[axis] for axis in axes)
        attrs = meaningful(raster.tags(), of_values=True)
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


def write(path: Path, output: Output, place: maps.Place | None) -> None:
    """Every mode but the rows and the columns runs along the bands."""
    rasterio = import_optional("rasterio", "writing GeoTIFF files")
    modes, packing = output.description.raster_modes(), output.packing()
    assert modes
    others = [mode for mode in range(len(output.shape)) if mode not in modes]
    sizes = [output.shape[mode] for mode in others]
    if len(others) > 1:
        output.report.notes.append(f"its bands run through modes {others}, the last one fastest")
    # tifffile, and so read_tensor, gives the bands last if they are interleaved.
    by_pixel = others == [2]
    profile = {
        "height": output.shape[modes[0]],
        "width": output.shape[modes[1]],
        "count": math.prod(sizes),
        "dtype": packing.dtype.name,
        "nodata": np.nan if packing.dtype.kind in "fc" and output.has_missing else packing.fill,
        "interleave": "pixel" if by_pixel else "band",
        "photometric": "minisblack",
        "bigtiff": "if_safer",
    }
    with maps.opened(path, "GTiff", "w", **profile, **(place._asdict() if place else {})) as raster:
        _label(raster, output, others, rasterio.enums.ColorInterp)
        if packing.is_scaled:
            raster.scales = [as_double(packing.scale)] * raster.count
            raster.offsets = [as_double(packing.offset)] * raster.count
        bands = np.arange(1, raster.count + 1).reshape(sizes)
        for box, block in output.blocks(
            packing, [*modes, *others] if by_pixel else [*others, *modes]
        ):
            if by_pixel:
                box, block = (box[2], *box[:2]), block.transpose(2, 0, 1)
            window = rasterio.windows.Window.from_slices(*box[-2:])
            indexes = np.ravel(bands[box[:-2]]).tolist()
            raster.write(block.reshape(-1, *block.shape[-2:]), indexes, window=window)


def _label(raster: Any, output: Output, others: list[int], colours: Any) -> None:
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
            units = {f"{name}{_UNITS}": str(attrs["units"])} if "units" in attrs else {}
            for each, text in zip(tags, texts, strict=True):
                each |= {str(name): text, **units}
        output.report.wrote("coordinates", name)
    output.report.wrote(
        "mode names", BAND, "y", "x", *(k for k in names if k in description.coords)
    )
    if (units := output.take("units")) is not None:
        raster.units = [str(units)] * raster.count
    attrs = {
        str(k): as_text(output.take(k)) for k in output.attrs if k not in ("units", "grid_mapping")
    }
    for band, each in enumerate([attrs, *tags]):
        # These two names are those of update_tags' own arguments.
        raster.update_tags(band, **{k + "_" * (k in ("ns", "bidx")): v for k, v in each.items()})
