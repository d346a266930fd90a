"""Writing TIFF files: a header from a library, and then the pixels in one run.

rasterio makes the header of a map, or of an image whose labels need GDAL's tags. tifffile makes
that of any other image.
"""

from __future__ import annotations

import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from torchtr._extras import import_optional
from torchtr.io.formats import maps
from torchtr.io.formats.maps import BAND, BAND_NAME
from torchtr.io.formats.tiff import captured_log
from torchtr.io.formats.tiff_labels import (
    COLOUR,
    COLOUR_TABLE,
    GDAL_METADATA_TAG,
    GDAL_NODATA_TAG,
    MODES,
    OME_STEPS,
    PHOTOMETRIC,
    UNITS,
    usual_photometric,
)
from torchtr.io.output import OutputTensor, Packing, as_double
from torchtr.labels.interop import as_text

_LETTERS = {name: letter for letter, name in MODES.items()}
_IMAGEJ_DTYPES = ("uint8", "uint16", "float32")
_ALIGNMENT = 16  # of the pixels, so that they can be mapped as any dtype
_LARGEST_CLASSIC = 2**32 - 2**25  # bytes of pixels, with room for the tags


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
    return bool(output.attrs.keys() - {COLOUR_TABLE, PHOTOMETRIC} or output.along(BAND))


def _take_colour_table(output: OutputTensor, packing: Packing) -> np.ndarray | None:
    """With a row for each number, if the values are stored in a type that can have one."""
    if COLOUR_TABLE not in output.attrs or packing.dtype.name not in ("uint8", "uint16"):
        return None
    table = np.zeros((256**packing.dtype.itemsize, 3), "u1")
    given = np.reshape(output.take(COLOUR_TABLE), (-1, 3))[: len(table)]
    table[: len(given)] = given
    return table


def _label_options(path: Path, output: OutputTensor, axes: str, dtype: np.dtype) -> dict[str, Any]:
    """The options of tifffile that store the axes, their steps and the channels' names."""
    coords, steps = output.description.coords, {}
    for axis in set(axes) & set(OME_STEPS):
        start, step = output.spacing(name := MODES[axis]) or (0, 0)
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
    is_given = samples >= least.get(str(output.attrs.get(PHOTOMETRIC)), math.inf)
    options["photometric"] = output.take(PHOTOMETRIC) if is_given else usual_photometric(samples)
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
            metadata |= {OME_STEPS[axis]: step, f"{OME_STEPS[axis]}Unit": unit}
        if "C" in axes and "channel" in coords:
            metadata["Channel"] = {"Name": list(map(str, coords["channel"].values))}
            output.report.wrote("coordinates", "channel")
        options["ome"] = True
    return options


def _gdal_tags(output: OutputTensor, packing: Packing, axes: str) -> list[tuple[Any, ...]]:
    """The tags for missing cells, and for the scale and the offset."""
    texts = {}
    if packing.fill is not None or output.has_missing:
        texts[GDAL_NODATA_TAG] = "nan" if packing.fill is None else str(packing.fill)
    if packing.is_scaled:
        samples = output.shape[axes.index("S")] if "S" in axes and "?" not in axes else 1
        items = (
            f'<Item name="{role.upper()}" sample="{sample}" role="{role}">{as_double(n)}</Item>'
            for sample in range(samples)
            for role, n in (("scale", packing.scale), ("offset", packing.offset))
        )
        texts[GDAL_METADATA_TAG] = f"<GDALMetadata>{''.join(items)}</GDALMetadata>"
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
    colours = output.description.coords.get(COLOUR)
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
        captured_log(),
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
        texts = [_tag_text(each, output) for each in values.ravel()[chosen]]
        if name == BAND_NAME:
            raster.descriptions = texts
        elif name == "band_units":
            raster.units = texts
        elif name == COLOUR and set(texts) <= set(colours.__members__):
            raster.colorinterp = [colours[text] for text in texts]
        else:
            key = _tag_name(name, tags[0], output)
            units = {f"{key}{UNITS}": str(attrs["units"])} if "units" in attrs else {}
            for each, text in zip(tags, texts, strict=True):
                each |= {key: text, **units}
        output.report.wrote("coordinates", name)
    output.report.wrote(
        "mode names", BAND, "y", "x", *(k for k in names if k in description.coords)
    )
    if (units := output.take("units")) is not None:
        raster.units = [str(units)] * raster.count
    attrs = {}
    for name, value in output.attrs.items():
        # GDAL takes an empty tag for none.
        if name not in ("units", "grid_mapping", COLOUR_TABLE, PHOTOMETRIC) and as_text(value):
            attrs[_tag_name(name, attrs, output)] = _tag_text(output.take(name), output)
    for band, each in enumerate([attrs, *tags]):
        raster.update_tags(band, **each)


def _tag_text(value: Any, output: OutputTensor) -> str:
    """GDAL drops control characters, and the spaces that a text begins with."""
    text = as_text(value)
    return output.report.wrote_as(text, re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", "", text).lstrip())


def _tag_name(name: Any, taken: dict[str, str], output: OutputTensor) -> str:
    """GDAL ends a name at = or :, and ignores its case. update_tags has two names of its own."""
    legal = re.sub(r"[=:\x00-\x1f]|^\s|\s$", "_", str(name)) or "_"
    while legal.lower() in ("ns", "bidx", *map(str.lower, taken)):
        legal += "_"
    return output.report.wrote_as(name, legal)
