"""The table of formats, and the recognition of a file's."""

from __future__ import annotations

import errno
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from torchtr._extras import is_installed
from torchtr.io import compression, text
from torchtr.io.catalog import Catalog
from torchtr.io.formats import envi, hdf5, matlab, netcdf, nifti, tiff, zarr_store
from torchtr.io.formats.arrays import npy, npz, pytorch, safetensors_file
from torchtr.io.problems import ReadError, blaming
from torchtr.sources.labelled.description import Description


class Format(NamedTuple):
    name: str
    list_arrays: Callable[..., Catalog]
    suffixes: tuple[str, ...]
    signature: bytes | None = None
    """A pattern for a file's first bytes, which outweighs its suffix."""
    describe: Callable[[Path, str, Catalog], Description] | None = None
    """Gives what the file says of the array with a key, besides its values."""


_TEXT_SUFFIXES = (".tns", ".csv", ".tsv", ".txt", ".mtx", ".sptensor", ".tensor")
TEXT = Format("text", text.list_arrays, _TEXT_SUFFIXES, rb"%%MatrixMarket")
_NETCDF = Format(
    "netCDF", netcdf.list_arrays, (".nc", ".nc4", ".cdf"), netcdf.CLASSIC_SIGNATURE, netcdf.describe
)
_ENVI = Format("ENVI", envi.list_arrays, (".hdr",), envi.SIGNATURE, envi.describe)
_NIFTI = Format("NIfTI", nifti.list_arrays, (".nii",), None, nifti.describe)
_ZARR = Format("zarr", zarr_store.list_arrays, (".zarr", ".zarr.zip"), None, zarr_store.describe)
_HDF5 = Format(
    "HDF5", hdf5.list_arrays, (".h5", ".hdf5", ".hdf", ".he5"), hdf5.SIGNATURE, hdf5.describe
)
_MATLAB = Format(
    "MATLAB", matlab.list_arrays, (".mat",), rb"MATLAB \d\.\d MAT-file", matlab.describe
)
_FORMATS = (
    Format("npy", npy.list_arrays, (".npy",), rb"\x93NUMPY"),
    # A zip file gives the name of its first member at byte 30.
    Format("npz", npz.list_arrays, (".npz",), rb"PK\x03\x04.{26}[^/\0]*?\.npy"),
    Format("PyTorch", pytorch.list_arrays, (".pt", ".pth"), rb"PK\x03\x04.{26}[^/\0]*/data\.pkl"),
    Format("safetensors", safetensors_file.list_arrays, (".safetensors",), rb'.{4}\0{4}\{"'),
    _MATLAB,
    _HDF5,
    _NETCDF,
    _ZARR,
    _NIFTI,
    _ENVI,
    Format("TIFF", tiff.list_arrays, (".tif", ".tiff"), tiff.SIGNATURE, tiff.describe),
    TEXT,
)

# Sound files of other formats that go by the same suffixes: what each is, and the mend.
_OTHERS = {
    rb"# (Created by Octave|name: )": "Octave's text format; save it with `save -v7`",
    rb"Octave-1-[LB]": "Octave's binary format; save it with `save -v7`",
    rb"\x0e\x03\x13\x01": "HDF4 format; convert it with h4toh5",
    rb"\xcd\xf3\x00\x01": "NASA's CDF format, which is not netCDF; read it with cdflib",
    rb"GRIB.{3}[\x01\x02]": "GRIB format; open it with xarray and cfgrib",
    rb"PAR1\x15": "Parquet format; pass pandas.read_parquet(path) in its place",
    rb"\x5c\x01\0\0|\0\0\x01\x5c": "Analyze or paired NIfTI format; save it as .nii",
}


def detect(path: Path) -> Format:
    """The format of a file, from its first bytes or else from its name."""
    if path.is_dir():
        if any((path / marker).exists() for marker in zarr_store.MARKERS):
            return _ZARR
        raise ReadError(f"{path} is a directory, and not a zarr store; name a data file")
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if not path.is_file():
        raise ReadError(f"{path} is a pipe or a device; save the data to a file first")
    start = compression.first_bytes(path)
    if not start:
        raise ReadError(f"{path} is empty")
    if start.startswith(b"version https://git-lfs"):
        raise ReadError(f"{path} is only a Git LFS pointer; fetch the data with `git lfs pull`")
    named = _by_suffix(path)
    signed = (f for f in _FORMATS if f.signature and re.match(f.signature, start, re.DOTALL))
    found = next(signed, None)
    if found is None and named is None and envi.header_beside(path):
        return _ENVI
    if found is None and named not in (TEXT, _NIFTI):
        _refuse_other_formats(path, start)
    found = found or named
    if found is None:
        known = ", ".join(suffix for each in _FORMATS for suffix in each.suffixes)
        raise ReadError(f"{path} is in no format that torchtr reads; it reads {known}")
    if found not in (TEXT, _NIFTI) and found is named and _is_packed(path):
        raise ReadError(f"{path} is compressed; unpack it first")
    if found is _HDF5 and _is_netcdf4(path):
        return _NETCDF
    return _MATLAB if (named, found) == (_MATLAB, _HDF5) and _has_matlab_classes(path) else found


def _refuse_other_formats(path: Path, start: bytes) -> None:
    for signature, description in _OTHERS.items():
        if re.match(signature, start, re.DOTALL):
            raise ReadError(f"{path} is in {description}")


def _is_netcdf4(path: Path) -> bool:
    """Tells netCDF-4 from other HDF5, whatever the file is called."""
    if not is_installed("h5py"):
        return _by_suffix(path) is _NETCDF
    with blaming(path, _HDF5.name), hdf5.open_file(path) as file:
        return "_NCProperties" in file.attrs


def _by_suffix(path: Path) -> Format | None:
    name = (path.stem if path.suffix.lower() in compression.SUFFIXES else path.name).lower()
    return next((each for each in _FORMATS if name.endswith(each.suffixes)), None)


def _is_packed(path: Path) -> bool:
    return path.suffix.lower() in compression.SUFFIXES and compression.is_compressed(path)


def _has_matlab_classes(path: Path) -> bool:
    """Tells a v7.3 file that has lost its header from plain HDF5 under a .mat name."""
    with blaming(path, _HDF5.name), hdf5.open_file(path) as file:
        return any("MATLAB_class" in node.attrs for node in file.values())
