"""MATLAB files of any version, with keys and axes as MATLAB has them."""

from __future__ import annotations

import functools
import itertools
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchtr import _memory
from torchtr._extras import import_optional
from torchtr.io import compression
from torchtr.io.catalog import Catalog, Entry
from torchtr.io.formats import hdf5
from torchtr.io.formats.mat import v5, v73
from torchtr.io.output import DEFAULT_NAME, Output
from torchtr.io.packing import Packing
from torchtr.sources.labelled.attributes import as_text
from torchtr.sources.labelled.description import VARIABLE, Description, Quantity
from torchtr.sources.sparse_tensor import SparseTensor

_HEADER_BYTES = 512  # before the HDF5 part of a v7.3 file
_SPTENSOR_FIELDS = ("subs", "vals", "size")
_LARGEST_IN_VERSION_5 = 2**31 - 2**10  # bytes of one variable
_ATTRIBUTES = "torchtr_attrs"  # a struct
_LONGEST_NAME = 63
_HEADER_73 = b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM"


def list_arrays(path: Path) -> Catalog:
    start = compression.first_bytes(path)
    is_hdf5 = any(start.startswith(hdf5.SIGNATURE, offset) for offset in (0, _HEADER_BYTES))
    catalog = (v73 if is_hdf5 else v5).list_arrays(path)
    # The Tensor Toolbox saves an sptensor as three fields.
    for name in [key.removesuffix(".subs") for key in catalog if key.endswith(".subs")]:
        keys = [f"{name}.{field}" for field in _SPTENSOR_FIELDS]
        if all(key in catalog for key in keys):
            subs, vals, size = map(catalog.pop, keys)
            shape = tuple(_whole(size, keys[2]).ravel().tolist())
            catalog[name] = Entry(shape, functools.partial(_sptensor, subs, vals, shape))
    return {
        key: entry._replace(is_auxiliary=True) if key.startswith(f"{_ATTRIBUTES}.") else entry
        for key, entry in catalog.items()
    }


def _whole(field: Entry, name: str) -> np.ndarray:
    numbers = np.asarray(field.load())
    with np.errstate(invalid="ignore"):
        if ((integers := numbers.real.astype(np.int64)) != numbers).any():
            raise ValueError(f"{name} of an sptensor holds other than whole numbers")
    return integers


def _sptensor(subs: Entry, vals: Entry, shape: tuple[int, ...]) -> SparseTensor:
    indices = _whole(subs, "subs").T - 1
    return SparseTensor(indices, np.ravel(vals.load()), shape)


def describe(path: Path, key: str, catalog: Catalog) -> Description:
    return Description(catalog[key].shape, quantity=Quantity(key or None))


def write(path: Path, output: Output) -> None:
    """In version 5, which SciPy and Octave read too; in 7.3, which is HDF5, if it is too large."""
    parts = [(part, part.packing()) for part in output.variables()]
    description = parts[0][0].description
    tensors: dict[str, tuple[Output, Packing]] = {}
    for part, packing in parts:
        name = part.description.quantity.name
        tensors[_identifier(DEFAULT_NAME if name is None else name, tensors)] = part, packing
        output.report.wrote("name", name)
    sizes = [math.prod(part.shape) * packing.dtype.itemsize for part, packing in parts]
    is_large = max(sizes) > _LARGEST_IN_VERSION_5
    vectors: dict[str, np.ndarray] = {}
    for name, coordinate in description.coords.items():
        values = coordinate.decoded()[0]
        is_numeric = values.dtype.kind in "iuf"
        # A matrix would be a second tensor, and a file with two needs a key to be read.
        if (
            values.ndim == 1
            and name in output.report.unwritten["coordinates"]
            and (is_numeric or not is_large)
        ):
            labels = values if is_numeric else np.array(list(map(as_text, values)), object)
            vectors[_identifier(name, {**tensors, **vectors})] = labels
            output.report.wrote_labels(name, coordinate)
    if output.description.variables:
        output.report.wrote("coordinates", VARIABLE)
        output.report.wrote("mode names", VARIABLE)
    if is_large:
        return _write_73(path, tensors, vectors)
    _memory.require(2 * sum(sizes), torch.device("cpu"), "a MATLAB file", "write HDF5 instead")
    arrays = {name: np.empty(p.shape, packing.dtype, "F") for name, (p, packing) in tensors.items()}
    for name, (part, packing) in tensors.items():
        for box, block in part.blocks(packing):
            arrays[name][box] = block
    with path.open("wb") as file:
        import_optional("scipy.io", "writing MATLAB files").savemat(
            file, arrays | vectors | _attributes(output, description), long_field_names=True
        )


def _attributes(output: Output, description: Description) -> dict[str, Any]:
    """The struct. The attributes of a coordinate or of one variable come after its name."""
    named: dict[Any, Any] = {"modes": list(description.dims)} if description.dims else {}
    named |= output.attrs
    owners = [(name, each.decoded()[1]) for name, each in description.coords.items()]
    for owner, attrs in (*owners, *(each[:2] for each in output.description.variables)):
        named |= {f"{owner}_{name}": value for name, value in attrs.items()}
    fields: dict[str, Any] = {}
    for name, value in named.items():
        if isinstance(value, list | tuple):
            value = (
                np.array(list(map(as_text, value)), object) if str in map(type, value) else value
            )
        elif np.asarray(value).dtype.kind not in "biufc":
            value = as_text(value)
        fields[_identifier(name, fields)] = value
    for kind in ("mode names", "attributes", "units of"):
        output.report.unwritten[kind] = []
    return {_ATTRIBUTES: fields} if fields else {}


def _identifier(name: Any, taken: dict[str, Any]) -> str:
    legal = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", str(name), flags=re.ASCII))
    others = (f"{legal[: _LONGEST_NAME - 8]}_{number}" for number in itertools.count(2))
    return next(k for k in itertools.chain([legal[:_LONGEST_NAME]], others) if k not in taken)


def _write_73(
    path: Path, tensors: dict[str, tuple[Output, Packing]], vectors: dict[str, np.ndarray]
) -> None:
    with import_optional("h5py", "writing over 2 GB for MATLAB").File(
        path, "w", userblock_size=512
    ) as file:

        def create(name: str, shape: tuple[int, ...], dtype: np.dtype) -> Any:
            real = np.empty(0, dtype).real.dtype
            stored = np.dtype([("real", real), ("imag", real)]) if dtype.kind == "c" else dtype
            dataset = file.create_dataset(name, shape[::-1], stored)
            kind = {"float32": "single", "float64": "double"}.get(real.name, real.name)
            dataset.attrs["MATLAB_class"] = np.bytes_(kind)
            return dataset

        for name, values in vectors.items():
            create(name, (1, len(values)), values.dtype)[:, 0] = values
        for name, (part, packing) in tensors.items():
            dataset = create(name, part.shape, packing.dtype)
            for box, block in part.blocks(packing, range(len(part.shape))[::-1]):
                dataset[box] = np.ascontiguousarray(block).view(dataset.dtype)
    with path.open("r+b") as file:
        file.write(_HEADER_73)
