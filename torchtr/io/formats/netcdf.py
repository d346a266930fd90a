"""netCDF-3 and netCDF-4 files. What is written is netCDF-4."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchtr._extras import import_optional, is_installed
from torchtr.io import opening, storage
from torchtr.io.catalog import UNNAMED, Catalog, join_keys, mark_auxiliaries
from torchtr.io.formats import cf, hdf5
from torchtr.io.output import OutputTensor
from torchtr.labels.description import Description
from torchtr.sources.packing import netcdf_encoding

CLASSIC_SIGNATURE = rb"CDF[\x01\x02\x05]"
_PROBE_BYTES = 2**25  # more than the library may have skipped before the place that failed


def list_arrays(path: Path) -> Catalog:
    is_classic = opening.first_bytes(path).startswith(b"CDF")
    if not (is_classic or is_installed("netCDF4")):
        return hdf5.list_arrays(path)  # netCDF-4 is HDF5, and is decoded alike
    datasets = {}
    if not is_classic and is_installed("h5py"):
        datasets = hdf5.list_arrays(path)
        if hdf5.has_shared_groups(path):  # netCDF's library would follow them without end
            return datasets
    with _open(path) as file:
        variables = dict(_walk(UNNAMED, file))
        if is_classic:
            _check_length(path, file)
        catalog = {
            key: storage.encoded_entry(
                variable.shape, functools.partial(_stored, path, key, datasets)
            )
            for key, variable in variables.items()
        }
        catalog = mark_auxiliaries(catalog, {key: v.__dict__ for key, v in variables.items()})
        is_minc = "image" in variables and "signtype" in variables["image"].ncattrs()
    # The library shows complex numbers as records, which h5py reads as what they are.
    catalog |= {
        key: entry
        for key, entry in datasets.items()
        if key not in catalog and len(entry.shape) > 1 and hdf5.RENAMED not in key
    }
    return hdf5.with_minc_image(path, catalog, version=1) if is_minc else catalog


def _open(path: Path) -> Any:
    # An absolute path, since the library takes some relative ones for addresses of servers.
    return import_optional("netCDF4", "reading netCDF files").Dataset(path.absolute())


def _walk(key: str, group: Any) -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        is_ragged = type(variable.datatype).__name__ == "VLType"
        if storage.is_numeric(variable.dtype) and not is_ragged:
            yield join_keys(key, name), variable
    for name, child in group.groups.items():
        yield from _walk(join_keys(key, name), child)


def _check_length(path: Path, file: Any) -> None:
    """The library reads what is missing from the end of a netCDF-3 file as zeros."""
    size = sum(math.prod(v.shape) * v.dtype.itemsize for v in file.variables.values())
    if path.stat().st_size < _least_header_bytes(file) + size:
        raise ValueError("it is shorter than its variables")


def _least_header_bytes(file: Any) -> int:
    """A netCDF-3 header is in words of 4 bytes or more; names and values are padded to them."""

    def words(size: int) -> int:
        return -(-size // 4)

    def named(name: str, more: int) -> int:
        return 1 + words(len(name)) + more

    def attributes(owner: Any) -> int:
        values = owner.__dict__
        sizes = {k: v.nbytes if hasattr(v, "nbytes") else len(v) for k, v in values.items()}
        return 2 + sum(named(name, 2 + words(size)) for name, size in sizes.items())

    dimensions = 2 + sum(named(name, 1) for name in file.dimensions)
    variables = 2 + sum(named(k, 4 + v.ndim + attributes(v)) for k, v in file.variables.items())
    return 4 * (2 + dimensions + attributes(file) + variables)


def _stored(path: Path, key: str, datasets: Catalog) -> storage.StoredArray:
    group, _, name = key.rpartition("/")
    for each in {key, join_keys(group, hdf5.RENAMED + name)} & datasets.keys():
        with hdf5.open_file(path) as container:
            hdf5.warn_of_other_files(path, container[each])
    file = _open(path)
    variable = file[key]
    # One decoder serves netCDF, HDF5 and zarr, so that data means the same in each.
    variable.set_auto_maskandscale(False)
    array = storage.DiskArray.over(variable, variable.__getitem__)
    return storage.StoredArray(array, functools.partial(netcdf_encoding, variable), file.close)


def describe(path: Path, key: str, catalog: Catalog) -> Description:
    is_classic = opening.first_bytes(path).startswith(b"CDF")
    if not is_classic and is_installed("h5py"):
        return hdf5.describe(path, key, catalog)
    with _open(path) as file:

        def find(key: str) -> cf.Variable | None:
            *groups, name = key.split("/")
            group = file
            for each in groups:
                group = group and group.groups.get(each)
            found = group and group.variables.get(name)
            if found is None:
                return None
            grows = [dim.isunlimited() for dim in found.get_dims()]
            return cf.Variable(
                found.dimensions, found.shape, found.__dict__, lambda: _texts(found), grows
            )

        return cf.describe(key, catalog, find, lambda at: (file[at] if at else file).__dict__)


def _texts(variable: Any) -> np.ndarray | None:
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return cf.as_texts(np.asarray(variable[...]))


def write(path: Path, output: OutputTensor) -> None:
    library = import_optional("netCDF4", "writing netCDF files")
    with naming_a_full_disk(path), library.Dataset(path.absolute(), "w") as file:
        cf.write(_NetCDFContainer(file, library.default_fillvals), output)


@contextmanager
def naming_a_full_disk(path: Path) -> Iterator[None]:
    """The library calls a full disk an HDF error, or no permission. Writing more names it."""
    try:
        yield
    except (RuntimeError, PermissionError) as error:
        if isinstance(error, PermissionError) or str(error).startswith("NetCDF"):
            with path.open("ab") as probe:
                try:
                    probe.write(bytes(_PROBE_BYTES))
                finally:
                    os.truncate(path, 0)  # the library keeps it open, and so would keep its room
        raise


class _NetCDFContainer:
    def __init__(self, file: Any, default_fills: dict[str, int]) -> None:
        self._file, self._default_fills = file, default_fills
        self.unlimited = set[Any]()
        file.set_fill_off()  # or every cell would be written twice

    def create(
        self, name: str, dims: tuple[str, ...], shape: tuple[int, ...], dtype: np.dtype, fill: Any
    ) -> Any:
        for dim, size in zip(dims, shape, strict=True):
            if dim not in self._file.dimensions:
                self._file.createDimension(dim, None if dim in self.unlimited else size)
        if dtype.kind == "c":
            return _ComplexVariable(self._file, name, dims, dtype)
        kind = str if dtype.kind == "O" else dtype.newbyteorder("=")
        variable = self._file.createVariable(name, kind, dims, fill_value=fill)
        variable.set_auto_maskandscale(False)
        return variable

    def annotate(self, array: Any, name: str, value: Any) -> None:
        owner = array.variable if isinstance(array, _ComplexVariable) else array
        (self._file if owner is None else owner).setncattr(name, value)

    def unwritten(self, dtype: np.dtype) -> int | None:
        return self._default_fills.get(dtype.str[1:]) if dtype.itemsize > 1 else None


class _ComplexVariable:
    """Complex numbers as records, which h5py and netCDF4's ``auto_complex`` take for such."""

    def __init__(self, file: Any, name: str, dims: tuple[str, ...], dtype: np.dtype) -> None:
        self._record = np.dtype([(part, np.finfo(dtype).dtype) for part in "ri"])
        kind = file.cmptypes.get(dtype.name) or file.createCompoundType(self._record, dtype.name)
        self.variable = file.createVariable(name, kind, dims)

    def __setitem__(self, box: Any, values: np.ndarray) -> None:
        self.variable[box] = np.ascontiguousarray(values).view(self._record)
