"""ENVI images: raw numbers beside a text header. They come as lines × samples × bands."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchtr._checks import warn
from torchtr._extras import import_optional
from torchtr._files import PathLike
from torchtr.io import opening, storage
from torchtr.io.catalog import UNNAMED, Catalog
from torchtr.io.errors import ReadError
from torchtr.io.formats import maps
from torchtr.io.formats.maps import BAND, BAND_NAME
from torchtr.io.opening import open_text
from torchtr.io.output import OutputTensor, Packing, WriteReport, from_texts
from torchtr.labels.description import Coordinate, Description, Quantity
from torchtr.labels.interop import as_text
from torchtr.sources.packing import Encoding, parse_number

SIGNATURE = rb"ENVI\s*[\r\n]"

Header = dict[str, Any]

# Lines, samples and bands are axes 0, 1 and 2. Each interleave stores them in this order.
_STORED_AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_DATA_TYPES = {
    1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16",
    12: "u2", 13: "u4", 14: "i8", 15: "u8",
}  # fmt: skip
_DATA_SUFFIXES = ("", ".img", ".dat", ".sli", ".hyspex", ".raw", ".bin")
_FIRST_WORD = re.compile(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*ENVI")
SUFFIXES = (".hdr", ".img", ".bsq", ".bil", ".bip")

_BAND_FIELDS = {"wavelength": "wavelength", "fwhm": "fwhm", "bbl": "bbl", BAND_NAME: "band names"}
_MAP_FIELDS = ("map info", "coordinate system string", "projection info")
_CLASSES, _LIBRARY = "ENVI Classification", "ENVI Spectral Library"
_REFLECTANCE = "reflectance scale factor"
# These say how the numbers are stored, which is not so in the next file.
_STORAGE_FIELDS = (
    *("samples", "lines", "bands", "header offset", "file type", "data type", "byte order"),
    *("interleave", "file compression", "major frame offsets", "minor frame offsets"),
    *("data ignore value", "data gain values", "data offset values", _REFLECTANCE),
    *("data reflectance gain values", "data reflectance offset values"),
)


def header_beside(path: Path) -> Path | None:
    """The header of a file of raw numbers: scene.hdr or scene.img.hdr for scene.img."""
    return next(_headers_beside(path), None)


def _headers_beside(path: Path) -> Iterator[Path]:
    names = (stem + suffix for stem in (path.name, path.stem) for suffix in (".hdr", ".HDR"))
    return filter(_is_header, map(path.with_name, names))


def companions(path: Path) -> list[Path]:
    """The header and the data file of the ENVI image that `path` is one of, if it is one."""
    if path.name and (header := header_beside(path)) and header != path:
        return [header, path]
    return [path, _data_beside(path, read_header(path))] if _is_header(path) else []


def read_header(path: Path) -> Header:
    """The fields, by their names in lower case. A value in braces is a list of texts."""
    # spectral's parser takes the locale's encoding, and so fails on UTF-8 under Windows.
    with open_text(path) as file:
        return _parsed(file, path)


def _parsed(file: Iterable[str], path: PathLike) -> Header:
    header: Header = {}
    lines = (line.strip() for line in file if not line.startswith(";"))
    for line in lines:
        name, equals, value = (part.strip() for part in line.partition("="))
        name, parts = " ".join(name.lower().replace("_", " ").split()), [value]
        if value.startswith("{"):
            while "}" not in parts[-1]:
                if (following := next(lines, None)) is None:
                    raise ReadError(f"{path} is truncated: {name!r} has no closing brace")
                parts.append(following)
            text = "\n".join(parts)[1:].rpartition("}")[0].strip()
            items = [item.strip() for item in text.removesuffix(",").split(",") if text]
            header[name] = text if name == "description" else items
        elif equals:
            header[name] = value
    return header


def list_arrays(path: Path) -> Catalog:
    header_path = path if _is_header(path) else header_beside(path)
    if header_path is None:
        raise ValueError("it does not begin with the word ENVI")
    header = read_header(header_path)
    data_path = _data_beside(path, header) if header_path == path else path
    if header.get("file compression", "0") != "0":
        raise ReadError(
            f"{data_path} is compressed; unpack it with gzip, and take the line "
            f"'file compression' out of {header_path}"
        )
    if any(_numbers(header, f"{kind} frame offsets", 0).any() for kind in ("major", "minor")):
        raise ReadError(f"{header_path} has frame offsets, which cannot be read")
    shape = tuple(_whole(header, name) for name in ("lines", "samples", "bands"))
    if (axes := _STORED_AXES.get(_interleave(header))) is None:
        raise ValueError(f"its interleave is {header.get('interleave')!r}, not bsq, bil or bip")

    def stored() -> storage.StoredArray:
        dtype, offset = _dtype(header_path, header), _whole(header, "header offset", "0")
        _check_size(data_path, shape, dtype, offset)
        mapped = np.memmap(data_path, dtype, "r", offset, tuple(shape[axis] for axis in axes))
        encoding = functools.partial(_encoding, header_path, header, dtype)
        return storage.StoredArray(mapped.transpose(np.argsort(axes)), encoding)

    return {UNNAMED: storage.encoded_entry(shape, stored)}


def _is_header(path: Path) -> bool:
    start = opening.first_bytes(path) if path.is_file() else b""
    return _FIRST_WORD.match(start.replace(b"\0", b"")) is not None


def _data_beside(path: Path, header: Header) -> Path:
    suffixes = (*_DATA_SUFFIXES, f".{_interleave(header)}")
    for suffix in (*suffixes, *map(str.upper, suffixes)):
        if (found := path.parent / (path.stem + suffix)).is_file() and found != path:
            return found
    raise ReadError(
        f"{path} is an ENVI header with no data file of a usual name beside it; "
        "name the data file itself"
    )


def _interleave(header: Header) -> str:
    name = str(header.get("interleave", "bsq" if header.get("bands") == "1" else "")).lower()
    return name if name in _STORED_AXES else ""


def _whole(header: Header, name: str, default: str | None = None) -> int:
    text = header.get(name, default)
    if not (isinstance(text, str) and text.removeprefix("+").isdecimal()):
        problem = "is absent" if text is None else f"is {text!r}, not a whole number"
        raise ValueError(f"its field {name!r} {problem}")
    return int(text)


def _numbers(header: Header, name: str, default: float) -> np.ndarray:
    return np.array(header.get(name) or default, np.float64, ndmin=1)


def _dtype(path: Path, header: Header) -> np.dtype:
    code, order = _whole(header, "data type"), _whole(header, "byte order", "0")
    if code not in _DATA_TYPES or order > 1:
        raise ValueError(f"ENVI has no data type {code} in byte order {order}")
    dtype = np.dtype("<>"[order] + _DATA_TYPES[code])
    if "byte order" not in header and dtype.itemsize > 1:
        warn(f"{path} has no 'byte order', and is read as little-endian; add 'byte order = 0' or 1")
    return dtype


def _check_size(path: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int) -> None:
    """The size is the only sign that a header belongs to its data."""
    found, needed = path.stat().st_size - offset, math.prod(shape) * dtype.itemsize
    sizes = f"{path} has {found:,} bytes of data, where {shape} of {dtype.name} takes {needed:,}"
    if found < needed or not needed or (found > needed and found % needed == 0):
        raise ReadError(f"{sizes}: it is truncated, or its header has the wrong shape or data type")
    if found > needed:
        warn(f"{sizes}; unless the rest is padding, the header is wrong and so are the values")


def _encoding(path: Path, header: Header, dtype: np.dtype) -> Encoding:
    if bad := np.flatnonzero(_numbers(header, "bbl", 1) == 0).tolist():
        warn(f"{path} lists bands {bad} (from 0) as bad; they are read too, so slice them away")
    fills = [parse_number(text) for text in np.ravel(header.get("data ignore value") or ())]
    if fills and dtype.kind in "fc":
        fills.append(math.nan)
    # The calibrations are alternatives, and the first that changes anything is taken.
    factor = _numbers(header, "reflectance scale factor", 1)
    scale, offset = 1 / np.where(factor == 0, 1, factor), np.zeros(1)
    for kind in ("data", "data reflectance"):
        if (scale == 1).all() and not offset.any():
            scale = _numbers(header, f"{kind} gain values", 1)
            offset = _numbers(header, f"{kind} offset values", 0)
    if not {len(scale), len(offset)} <= {1, _whole(header, "bands")}:
        raise ValueError("it does not have one gain and one offset for each band")
    precision = np.finfo(np.result_type(dtype, np.float32)).dtype
    return Encoding(tuple(fills), scale=scale.astype(precision), offset=offset.astype(precision))


def describe(path: Path, key: str, catalog: Catalog) -> Description:
    header_path, data_path = companions(path)
    header, shape = read_header(header_path), catalog[key].shape
    names, coords = ("y", "x"), dict[Any, Coordinate]()
    layout = {"interleave": str(header.get("interleave", "bsq")).lower()}
    layout |= {"calibration": "reflectance"} if _REFLECTANCE in header else {}
    if header.get("file type") in (_CLASSES, _LIBRARY):
        layout["file type"] = header["file type"]
    if "map info" in header:
        with maps.opened(data_path, "ENVI", is_placed=True) as raster:
            names, coords = maps.coordinates(raster, data_path)
    attrs: dict[str, Any] = {"grid_mapping": maps.MAPPING} if coords else {}
    if coords:
        words = {name: ", ".join(header.pop(name)) for name in _MAP_FIELDS if name in header}
        mapping = coords[maps.MAPPING]
        verbatim = {"envi_map_info": words["map info"]}
        coords[maps.MAPPING] = mapping._replace(attrs={**mapping.attrs, **verbatim})
    units = (
        {"units": header.pop("wavelength units")}
        if {"wavelength", "wavelength units"} <= set(header)
        else {}
    )
    if isinstance(band_names := header.get("band names"), list) and band_names:
        band_names += [""] * (shape[2] - len(band_names))  # the last bands may have no name
    for name, field in _BAND_FIELDS.items():
        if isinstance(header.get(field), list) and len(header[field]) == shape[2]:
            texts = header.pop(field)
            values = np.array(texts, object) if name == BAND_NAME else from_texts(texts)
            coords[name] = Coordinate(
                (BAND,), values, units if name in ("wavelength", "fwhm") else {}
            )
    attrs |= {name: value for name, value in header.items() if name not in _STORAGE_FIELDS}
    return Description(
        shape, None, (*names, BAND), coords, Quantity(None, attrs), file_attrs=layout
    )


def files(path: Path) -> list[Path]:
    """The data file and the header that stand for `path`."""
    header = path if path.suffix.lower() == ".hdr" else path.with_suffix(".hdr")
    data = path.with_suffix(".img") if header == path else path
    rivals = (path.with_suffix(suffix) for suffix in (*_DATA_SUFFIXES, *SUFFIXES[1:]))
    if rival := next((each for each in rivals if each != data and each.is_file()), None):
        raise FileExistsError(
            f"cannot write {path}: {header.name} would also be taken for the header of {rival}; "
            "choose another name"
        )
    for other in _headers_beside(data):
        # It would outrank the new header; or it describes a file that is not being replaced.
        if not (header.exists() and other.samefile(header) and data.exists()):
            role = f"would be taken for the header of {data.name}"
            raise FileExistsError(
                f"cannot write {path}: {other} {role if data.exists() else 'is of another image'}; "
                "remove it, or choose another name"
            )
    return [data, header]


def sidecars(path: Path) -> list[Path]:
    """The files beside an image that GDAL reads with it."""
    return maps.sidecars(path.with_suffix(".img") if path.suffix.lower() == ".hdr" else path)


def write(path: Path, output: OutputTensor) -> None:
    data_path, header_path = files(path)
    rows, columns = output.description.raster_modes() or (0, 1)
    bands = [mode for mode in range(len(output.shape)) if mode not in (rows, columns)]
    orders = {
        "bsq": [*bands, rows, columns],
        "bil": [rows, *bands, columns],
        "bip": [rows, columns, *bands],
    }
    choices = (data_path.suffix[1:].lower(), str(output.take("interleave")), "bsq")
    interleave, packing = next(name for name in choices if name in orders), output.packing()
    if packing.dtype == "i1":  # which ENVI lacks
        packing = packing._replace(dtype=np.dtype("i2"))
    count = output.shape[bands[0]] if bands else 1
    header: dict[str, Any] = {
        "samples": output.shape[columns],
        "lines": output.shape[rows],
        "bands": count,
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": next(k for k, code in _DATA_TYPES.items() if packing.dtype == code),
        "interleave": interleave,
        "byte order": 0,
    }
    kind = str(output.attrs.get("file type"))
    if kind == _LIBRARY or (kind == _CLASSES and packing.dtype.kind in "iu"):
        header["file type"] = output.take("file type")
    header |= _packing_fields(output, packing, count) | _map_fields(output)
    header |= _band_fields(output, output.description.names[bands[0]]) if bands else {}
    output.report.wrote("mode names", "y", "x", BAND)
    for name, value in output.attrs.items():
        field = " ".join(re.findall(r"[^\s=;{}_]+", str(name))).lower()
        is_free = field not in (*header, *_STORAGE_FIELDS, *_MAP_FIELDS, "grid mapping", "")
        if is_free and name in output.report.unwritten["attributes"]:
            is_list = isinstance(value, np.ndarray | list | tuple)
            header[output.report.wrote_as(name, field)] = (
                list(np.ravel(value)) if is_list else value
            )
            output.take(name)
    lines = (
        f"{field} = {_formatted(field, value, output.report)}\n" for field, value in header.items()
    )
    header_path.write_text("".join(["ENVI\n", *lines]), encoding="utf-8")
    with data_path.open("wb") as file:
        output.stream(file, packing, orders[interleave])


def _formatted(field: str, value: Any, report: WriteReport) -> str:
    """A header cannot quote a brace or a comma in a list, and only a description has lines."""

    def clean(item: Any, commas: str = ",", breaks: str = " ") -> str:
        text = breaks.join(map(str.strip, as_text(item).strip().splitlines()))
        return report.wrote_as(as_text(item), text.translate(str.maketrans("{},", f"(){commas}")))

    if isinstance(value, list):
        return "{" + ", ".join(clean(item, ";") for item in value) + "}"
    if field == "description":  # indented, so that no line passes for a comment
        return "{" + clean(value, breaks="\n").replace("\n", "\n  ") + "}"
    return f"{{{clean(value)}}}" if field in _MAP_FIELDS else clean(value)


def _packing_fields(output: OutputTensor, packing: Packing, bands: int) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    if packing.fill is not None or output.has_missing:
        fields["data ignore value"] = "nan" if packing.fill is None else packing.fill
    if output.take("calibration") == "reflectance" and packing.is_scaled and not packing.offset:
        fields[_REFLECTANCE] = f"{1 / float(packing.scale):.7g}"
    elif packing.is_scaled:
        fields["data gain values"] = [packing.scale] * bands
        fields["data offset values"] = [packing.offset] * bands
    return fields


def _band_fields(output: OutputTensor, mode: Any) -> dict[str, Any]:
    along, fields = output.along(mode), dict[str, Any]()
    fields_of = _BAND_FIELDS if BAND_NAME in along else {mode: "band names", **_BAND_FIELDS}
    for name in along.keys() & fields_of.keys():
        values, attrs, _ = along[name].decoded()
        fields[fields_of[name]] = list(values)
        if name == "wavelength" and "units" in attrs:
            fields["wavelength units"] = attrs["units"]
        output.report.wrote("coordinates", name)
    if mode == "wavelength":
        output.report.wrote("mode names", mode)
    return dict(sorted(fields.items()))


def _map_fields(output: OutputTensor) -> dict[str, str]:
    """GDAL words them, for an image of one pixel in the same place."""
    if not (place := maps.place_of(output, "ENVI")):
        return {}
    with maps.in_memory("pixel.hdr") as text:
        with maps.created(pixel := text.name.removesuffix(".hdr"), "ENVI", place, **maps.ONE_PIXEL):
            pass
        header = _parsed(bytes(text.getbuffer()).decode().splitlines(), "GDAL's header")
        import_optional("rasterio.shutil", "writing a map").delete(pixel, driver="ENVI")
    fields = {name: ", ".join(header[name]) for name in _MAP_FIELDS if name in header}
    mapping = output.description.coords.get(maps.MAPPING)
    attrs = mapping.attrs if mapping else {}
    if "envi_map_info" in attrs and attrs.get("GeoTransform") == maps.as_words(place.transform):
        fields["map info"] = attrs["envi_map_info"]
    return fields
