"""ENVI images: raw numbers beside a text header. They come as lines × samples × bands."""

from __future__ import annotations

import functools
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchtr._extras import import_optional
from torchtr.io import compression, storage
from torchtr.io.catalog import UNNAMED, Catalog
from torchtr.io.problems import ReadError, warn
from torchtr.sources.encoding import Encoding

SIGNATURE = rb"ENVI\s*[\r\n]"

# Lines, samples and bands are axes 0, 1 and 2. Each interleave stores them in this order.
_STORED_AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}


def header_beside(path: Path) -> Path | None:
    """The header of a file of raw numbers: scene.hdr or scene.img.hdr for scene.img."""
    names = (stem + suffix for stem in (path.name, path.stem) for suffix in (".hdr", ".HDR"))
    return next(filter(_is_header, map(path.with_name, names)), None)


def companions(path: Path) -> list[Path]:
    """The header and the data file of the ENVI image that `path` is one of, if it is one."""
    if path.name and (header := header_beside(path)) and header != path:
        return [header, path]
    return [path, Path(_open(path, None)[1].filename)] if _is_header(path) else []


def list_arrays(path: Path) -> Catalog:
    header_path = path if _is_header(path) else header_beside(path)
    if header_path is None:
        raise ValueError("it does not begin with the word ENVI")
    header, layout = _open(header_path, None if header_path == path else path)
    if header.get("file compression", "0") != "0":
        raise ReadError(
            f"{layout.filename} is compressed; unpack it with gzip, and take the line "
            f"'file compression' out of {header_path}"
        )
    shape = (layout.nrows, layout.ncols, layout.nbands)
    axes = _STORED_AXES.get(header["interleave"].lower())
    if axes is None:
        raise ValueError(f"its interleave is {header['interleave']!r}, not bsq, bil or bip")

    def stored() -> storage.Stored:
        sizes = tuple(shape[axis] for axis in axes)
        mapped = np.memmap(layout.filename, layout.dtype, "r", layout.offset, sizes)
        encoding = functools.partial(_encoding, header_path, header, mapped.dtype)
        return storage.Stored(mapped.transpose(np.argsort(axes)), encoding)

    return {UNNAMED: storage.encoded_entry(shape, stored)}


def _is_header(path: Path) -> bool:
    return path.is_file() and compression.first_bytes(path).startswith(b"ENVI")


def _open(header_path: Path, data_path: Path | None) -> tuple[dict[str, Any], Any]:
    """The header's fields, and where and how the numbers are stored."""
    envi = import_optional("spectral.io.envi", "reading ENVI images")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Parameters with non-lowercase names")
            image = envi.open(str(header_path.absolute()), data_path and str(data_path.absolute()))
            header = envi.read_envi_header(str(header_path))
    except envi.EnviDataFileNotFoundError:
        raise ReadError(
            f"{header_path} is an ENVI header with no data file of a usual name beside it; "
            "name the data file itself"
        ) from None
    except (envi.FileNotAnEnviHeader, UnicodeDecodeError):  # its first word has been checked
        raise ReadError(f"{header_path} is in a legacy code page; save it as UTF-8") from None
    except envi.EnviFeatureNotSupported as error:
        raise ReadError(f"{header_path} cannot be read: {error}") from error
    return header, image.params() if callable(image.params) else image.params


def _encoding(path: Path, header: dict[str, Any], dtype: np.dtype) -> Encoding:
    def numbers(name: str, default: Any) -> np.ndarray:
        return np.array(header.get(name, default), np.float64, ndmin=1)

    if bad := np.flatnonzero(numbers("bbl", 1) == 0).tolist():
        warn(f"{path} lists bands {bad} (from 0) as bad; they are read too, so slice them away")
    fills = numbers("data ignore value", ()).tolist()
    if fills and dtype.kind in "fc":
        fills.append(math.nan)
    # The two calibrations are alternatives: to reflectance, and to radiance.
    scale, offset = 1 / numbers("reflectance scale factor", 1), np.zeros(1)
    if scale == 1:
        scale, offset = numbers("data gain values", 1), numbers("data offset values", 0)
    precision = np.finfo(np.result_type(dtype, np.float32)).dtype
    return Encoding(tuple(fills), scale=scale.astype(precision), offset=offset.astype(precision))
