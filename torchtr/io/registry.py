"""The table of formats, and how a file's format is found in it.

A new format is a module in `formats` and a row in `FORMATS`. A file to read is recognised by its
first bytes, or else by its suffix. A file to write has only its suffix.
"""

from __future__ import annotations

import errno
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from torchtr._extras import import_optional, is_installed
from torchtr._files import STORE_MARKERS
from torchtr.io import opening
from torchtr.io.catalog import Catalog
from torchtr.io.errors import ReadError, blaming
from torchtr.io.formats import (
    envi,
    hdf5,
    matlab,
    netcdf,
    nifti,
    npy,
    pytorch,
    safetensors_file,
    table,
    text,
    tiff,
    tiff_labels,
    tiff_writing,
    zarr_store,
)
from torchtr.io.output import Abilities, OutputTensor
from torchtr.labels.description import Description


class FormatWriter(NamedTuple):
    write: Callable[[Path, OutputTensor], None]
    suffixes: tuple[str, ...]
    library: str = "numpy"
    """It is imported before any work, so that none is done in vain."""
    abilities: Abilities = Abilities()
    orders: range = range(1, 33)
    """The numbers of modes that the format holds."""
    files: Callable[[Path], list[Path]] = lambda path: [path]
    """All the files that are written for a path."""
    sidecars: Callable[[Path], list[Path]] = lambda path: []
    """Files beside a path that are not written, but that readers take as part of it."""
    is_folder: bool = False
    fills_missing: bool = False
    """Whether missing cells get a ring's values, even if that was not asked for."""


class Format(NamedTuple):
    name: str
    list_arrays: Callable[..., Catalog]
    """Lists a file's numeric arrays."""
    suffixes: tuple[str, ...]
    signature: bytes | None = None
    """A pattern for a file's first bytes, which outweighs its suffix."""
    describe: Callable[[Path, str, Catalog], Description] | None = None
    """Gives what the file says of the array with a key, besides its values."""
    writer: FormatWriter | None = None


_BARE = Abilities(marks_missing=False, unpacks=False)

# Signatures are tried in this order. A zip file gives the name of its first member at byte 30.
FORMATS = (
    Format(
        "npy",
        npy.list_arrays,
        (".npy",),
        rb"\x93NUMPY",
        writer=FormatWriter(
            npy.write, (".npy",), abilities=_BARE, orders=range(1, 65), fills_missing=True
        ),
    ),
    Format("npz", npy.list_archive, (".npz",), rb"PK\x03\x04.{26}[^/\0]*?\.npy"),
    Format("PyTorch", pytorch.list_arrays, (".pt", ".pth"), rb"PK\x03\x04.{26}[^/\0]*/data\.pkl"),
    Format("safetensors", safetensors_file.list_arrays, (".safetensors",), rb'.{4}\0{4}\{"'),
    Format(
        "MATLAB",
        matlab.list_arrays,
        (".mat",),
        rb"MATLAB \d\.\d MAT-file",
        matlab.describe,
        FormatWriter(matlab.write, (".mat",), "scipy", _BARE),
    ),
    Format(
        "HDF5",
        hdf5.list_arrays,
        (".h5", ".hdf5", ".hdf", ".he5"),
        hdf5.SIGNATURE,
        hdf5.describe,
        FormatWriter(hdf5.write, (".h5", ".hdf5"), "h5py"),
    ),
    Format(
        "netCDF",
        netcdf.list_arrays,
        (".nc", ".nc4", ".cdf"),
        netcdf.CLASSIC_SIGNATURE,
        netcdf.describe,
        FormatWriter(netcdf.write, (".nc", ".nc4"), "netCDF4"),
    ),
    Format(
        "zarr",
        zarr_store.list_arrays,
        (".zarr", ".zarr.zip"),
        describe=zarr_store.describe,
        writer=FormatWriter(zarr_store.write, (".zarr",), "zarr", is_folder=True),
    ),
    Format(
        "NIfTI",
        nifti.list_arrays,
        (".nii",),
        describe=nifti.describe,
        writer=FormatWriter(
            nifti.write, (".nii", ".nii.gz"), "nibabel", Abilities(marks_missing=False), range(1, 8)
        ),
    ),
    Format(
        "ENVI",
        envi.list_arrays,
        (".hdr",),
        envi.SIGNATURE,
        envi.describe,
        FormatWriter(
            envi.write, envi.SUFFIXES, orders=range(2, 4), files=envi.files, sidecars=envi.sidecars
        ),
    ),
    Format(
        "TIFF",
        tiff.list_arrays,
        (".tif", ".tiff"),
        tiff.SIGNATURE,
        tiff_labels.describe,
        FormatWriter(
            tiff_writing.write,
            (".tif", ".tiff"),
            "tifffile",
            orders=range(2, 33),
            sidecars=tiff_labels.sidecars,
        ),
    ),
    Format(
        "text",
        text.list_arrays,
        (".tns", ".csv", ".tsv", ".txt", ".mtx", ".sptensor", ".tensor"),
        rb"%%MatrixMarket",
    ),
    # No suffix is read as a table of labels. Text is, when modes= or value= is given.
    Format(
        "CSV",
        table.list_arrays,
        (),
        writer=FormatWriter(table.write, (".csv",), "pandas", Abilities(unpacks=False)),
    ),
)
_BY_NAME = {each.name: each for each in FORMATS}
_COMPANIONS = (envi.companions, hdf5.companions, tiff.companions, tiff_labels.sidecars)
# Only these readers can unpack a compressed file.
_MAY_BE_COMPRESSED = ("text", "NIfTI")

# Other formats that go by the same suffixes: what each is, and what to do with such a file.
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
        if any((path / marker).exists() for marker in STORE_MARKERS):
            return _BY_NAME["zarr"]
        raise ReadError(f"{path} is a directory, and not a zarr store; name a data file")
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if not path.is_file():
        raise ReadError(f"{path} is a pipe or a device; save the data to a file first")
    start = opening.first_bytes(path)
    if not start:
        raise ReadError(f"{path} is empty")
    if start.startswith(b"version https://git-lfs"):
        raise ReadError(f"{path} is only a Git LFS pointer; fetch the data with `git lfs pull`")
    named = _by_suffix(path)
    signed = (f for f in FORMATS if f.signature and re.match(f.signature, start, re.DOTALL))
    found = next(signed, None)
    if found is None and named is None and envi.header_beside(path):
        return _BY_NAME["ENVI"]
    may_be_compressed = named is not None and named.name in _MAY_BE_COMPRESSED
    if found is None and not may_be_compressed:
        _refuse_other_formats(path, start)
    found = found or named
    if found is None:
        known = ", ".join(suffix for each in FORMATS for suffix in each.suffixes)
        raise ReadError(f"{path} is in no format that torchtr reads; it reads {known}")
    if found is named and not may_be_compressed and _is_packed(path):
        raise ReadError(f"{path} is compressed; unpack it first")
    # netCDF-4 and MATLAB v7.3 files are HDF5 files too.
    if found.name == "HDF5" and _is_netcdf4(path):
        return _BY_NAME["netCDF"]
    if found.name == "HDF5" and named is _BY_NAME["MATLAB"] and _has_matlab_classes(path):
        return _BY_NAME["MATLAB"]
    return found


def writer_for(path: Path, order: int | None = None) -> FormatWriter:
    """The writer for a path's suffix. It raises now what can be foreseen, before any work."""
    writers = {each.name: each.writer for each in FORMATS if each.writer}
    name = next((k for k, v in writers.items() if path.name.lower().endswith(v.suffixes)), None)
    if name is None:
        known = ", ".join(suffix for each in writers.values() for suffix in each.suffixes)
        raise ValueError(f"cannot tell the format to write from {path}; it should end in {known}")
    writer = writers[name]
    import_optional(writer.library, f"writing {name} files")
    if order is not None and order not in writer.orders:
        raise ValueError(
            f"cannot write {path}: {name} holds {writer.orders[0]} to {writer.orders[-1]} "
            f"modes, and the tensor has {order}; choose another format, such as .nc"
        )
    return writer


def files_behind(path: Path) -> list[Path]:
    """`path`, and the other files that are read with it."""
    found = [path]
    for companions in _COMPANIONS if path.is_file() else (zarr_store.companions,):
        with suppress(Exception):  # reading the file will say what is wrong with it
            found += companions(path)
    return found


def _refuse_other_formats(path: Path, start: bytes) -> None:
    for signature, description in _OTHERS.items():
        if re.match(signature, start, re.DOTALL):
            raise ReadError(f"{path} is in {description}")


def _is_netcdf4(path: Path) -> bool:
    """Tells netCDF-4 from other HDF5, whatever the file is called."""
    if not is_installed("h5py"):
        return _by_suffix(path) is _BY_NAME["netCDF"]
    with blaming(path, "HDF5"), hdf5.open_file(path) as file:
        return "_NCProperties" in file.attrs


def _by_suffix(path: Path) -> Format | None:
    name = (path.stem if path.suffix.lower() in opening.SUFFIXES else path.name).lower()
    return next((each for each in FORMATS if name.endswith(each.suffixes)), None)


def _is_packed(path: Path) -> bool:
    return path.suffix.lower() in opening.SUFFIXES and opening.is_compressed(path)


def _has_matlab_classes(path: Path) -> bool:
    """Tells a v7.3 file that has lost its header from plain HDF5 under a .mat name."""
    with blaming(path, "HDF5"), hdf5.open_file(path) as file:
        return any("MATLAB_class" in node.attrs for node in file.values())
