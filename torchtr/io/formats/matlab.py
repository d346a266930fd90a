"""MATLAB files of any version, with keys and axes as MATLAB has them.

Files up to version 7 share the layout of version 5. SciPy reads them, once their structure has
been checked here. A version 7.3 file is HDF5, with each array's axes reversed.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from torchtr import _limits, _memory
from torchtr._extras import import_optional
from torchtr.io import opening, storage
from torchtr.io.catalog import Catalog, Entry, arrays_in
from torchtr.io.formats import hdf5
from torchtr.io.output import DEFAULT_NAME, OutputTensor, Packing
from torchtr.labels.description import VARIABLE, Description, Quantity
from torchtr.labels.interop import as_text
from torchtr.sources.sparse_tensor import SparseTensor, adopt_sparse, check_pointers

_V73_HEADER_BYTES = 512  # before the HDF5 part of a v7.3 file
_SPTENSOR_FIELDS = ("subs", "vals", "size")
_LARGEST_IN_VERSION_5 = 2**31 - 2**10  # bytes of one variable
_ATTRIBUTES = "torchtr_attrs"  # a struct
_LONGEST_NAME = 63
_HEADER_73 = b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM"

_NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}

_V5_HEADER_BYTES, _BLOCK_BYTES = 128, 2**16
# The types of elements, and the classes of arrays, as "MAT-File Format" numbers them.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_IS_COMPLEX = 0x800

_COMPLEX_FIELDS = ("real", "imag")


def list_arrays(path: Path) -> Catalog:
    start = opening.first_bytes(path)
    is_hdf5 = any(start.startswith(hdf5.SIGNATURE, offset) for offset in (0, _V73_HEADER_BYTES))
    catalog = _list_v73(path) if is_hdf5 else _list_v5(path)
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


# Reading versions 5 to 7


def _list_v5(path: Path) -> Catalog:
    has_complex, catalog = check_v5_structure(path), Catalog()
    for name, shape, matlab_class in _variables(path, has_complex):
        if name.startswith("__"):  # the header, and the workspace of functions and objects
            continue
        # MATLAB stores whole doubles as narrow integers. mat_dtype restores their class, but it
        # also drops imaginary parts.
        read = functools.partial(_read_variable, path, name, mat_dtype=not has_complex.get(name))
        if matlab_class in _NUMERIC_CLASSES:
            catalog[name] = Entry(tuple(map(int, shape)), functools.partial(_load_v5, read))
        else:
            catalog.update(_walk(name, read()))
    return catalog


def _scipy_io() -> Any:
    return import_optional("scipy.io", "reading MATLAB files")


def _variables(path: Path, names: Iterable[str]) -> list[tuple[str, tuple[int, ...], str]]:
    """The name of each variable, with its shape and class if its header gives them."""
    try:
        return _scipy_io().whosmat(str(path))
    except TypeError:  # SciPy cannot list a file that has a string, a table or another object
        return [(name, (), "") for name in names]


def _read_variable(path: Path, name: str, *, mat_dtype: bool) -> Any:
    return _scipy_io().loadmat(str(path), variable_names=[name], mat_dtype=mat_dtype)[name]


def _load_v5(read: Callable[[], Any]) -> Any:
    return _as_data(read())


def _as_data(array: Any) -> Any:
    return storage.in_native_order(array) if isinstance(array, np.ndarray) else adopt_sparse(array)


def _walk(key: str, value: Any) -> Iterator[tuple[str, Entry]]:
    """The numeric arrays in a value, which may be a struct or a cell array."""
    if value is None or type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        return
    if storage.is_numeric(value.dtype):
        yield key, Entry(tuple(map(int, value.shape)), lambda: _as_data(value))
    elif value.dtype.names:
        for number, record in enumerate(value.ravel(order="F"), 1):
            owner = key if value.size == 1 else f"{key}({number})"
            for field in value.dtype.names:
                yield from _walk(f"{owner}.{field}", record[field])
    elif value.dtype.hasobject:
        for number, cell in enumerate(value.ravel(order="F"), 1):
            yield from _walk(f"{key}{{{number}}}", cell)


def check_v5_structure(path: Path) -> dict[str, bool]:
    """Visit the tags in the order in which SciPy will, and raise where it could crash.

    SciPy's compiled reader indexes a table by each element's type, and allocates a cell array by
    its declared shape, so one wrong byte can end the process. It gives the name of each variable
    but the objects, and whether that has a dense complex array in it.
    """
    has_complex = {}
    with path.open("rb") as file:
        header = file.read(_V5_HEADER_BYTES)
        if 0 in header[:4]:  # version 4, which SciPy reads in Python
            return {}
        order = "<" if header[-2:] == b"IM" else ">"
        while tag := file.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if kind != _COMPRESSED:
                file.seek(-len(tag), 1)
            (variable := _V5Variable(file, order, kind == _COMPRESSED)).check_array(depth=1)
            if variable.name:
                has_complex[variable.name] = variable.has_complex
            file.seek(end)
    return has_complex


class _V5Variable:
    """Bytes are skipped only once later ones are wanted, so a plain array is never unpacked."""

    def __init__(self, file: IO[bytes], order: str, is_compressed: bool) -> None:
        self._file, self._order = file, order
        self._inflater = zlib.decompressobj() if is_compressed else None
        self._buffer, self._place = b"", 0
        self.name, self.has_complex = "", False

    def check_array(self, depth: int) -> None:
        _limits.check_depth(depth, "its content")
        kind, size = self._words(2)
        if kind != _MATRIX:
            raise ValueError(f"an element of type {kind} stands where an array should")
        if size or depth == 1:
            for _ in range(self._check_elements(size, depth)):
                self.check_array(depth + 1)

    def _check_elements(self, size: int, depth: int) -> int:
        """Pass an array's own elements, and give the number of arrays that it holds."""
        flags = self._words(4)[2]
        kind, parts = flags & 0xFF, 2 if flags & _IS_COMPLEX else 1
        self.has_complex |= parts == 2 and kind != _SPARSE
        if kind == _OPAQUE:
            self._skip(3)
            return 1
        shape = self._integers()
        if not shape or min(shape) < 0:
            raise ValueError(f"an array has the shape {shape}")
        length, padded = self._tag()
        if depth == 1 and length <= _BLOCK_BYTES:
            self.name = self._read(padded)[:length].decode("latin1")
        else:
            self._place += padded
        if kind == _OBJECT:
            self._skip(1)  # the name of its class
        if kind in (_CELL, _STRUCT, _OBJECT, _CHAR):
            _limits.check_growth(8 * math.prod(shape), size, f"an array of shape {shape}")
        if kind in (_STRUCT, _OBJECT):
            (width,) = self._integers()
            return math.prod(shape) * (self._skip(1) // max(width, 1))
        if kind in (_CELL, _FUNCTION):
            return math.prod(shape) if kind == _CELL else 1
        self._skip({_CHAR: 1, _SPARSE: 2 + parts}.get(kind, parts))
        return 0

    def _tag(self) -> tuple[int, int]:
        """The size of the next element, with and without its padding."""
        (word,) = self._words(1)
        if word & 0xFFFF not in _PLAIN_TYPES:
            raise ValueError(f"an element has the unknown type {word & 0xFFFF}")
        if word >> 16:  # a small element shares 8 bytes with its tag
            return word >> 16, 4
        (size,) = self._words(1)
        return size, size + -size % 8

    def _skip(self, elements: int) -> int:
        for _ in range(elements):
            size, padded = self._tag()
            self._place += padded
        return size

    def _integers(self) -> tuple[int, ...]:
        size, padded = self._tag()
        _limits.check_order(size // 4, "an array")
        return struct.unpack_from(f"{self._order}{size // 4}i", self._read(padded))

    def _words(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{count}I", self._read(4 * count))

    def _read(self, size: int) -> bytes:
        while len(self._buffer) < self._place + size:
            passed = min(self._place, len(self._buffer))
            self._buffer, self._place = self._buffer[passed:] + self._block(), self._place - passed
        self._place += size
        return self._buffer[self._place - size : self._place]

    def _block(self) -> bytes:
        inflater = self._inflater
        stored = (inflater and inflater.unconsumed_tail) or self._file.read(_BLOCK_BYTES)
        is_over = inflater is not None and inflater.eof
        block = inflater.decompress(stored, _BLOCK_BYTES) if inflater and not is_over else stored
        if is_over or not (stored or block):
            raise ValueError("a variable ends too soon")
        return block


# Reading version 7.3


def _list_v73(path: Path) -> Catalog:
    with hdf5.open_file(path) as file:
        return {
            key: Entry(_shape(node), functools.partial(_load_v73, path, node.ref))
            for key, node in arrays_in(file["/"], _members, lambda node: node.id).items()
        }


def _members(node: Any) -> Any:
    """The variables of the file, the fields of a struct or the cells of a cell array."""
    if "MATLAB_sparse" in node.attrs:
        return None
    if isinstance(node, Mapping):
        return _fields(node)
    if _holds_references(node):
        return ((f"{{{number}}}", cell) for number, cell in _referred_to(node))
    return None if _holds_numbers(node) else ()


def _fields(group: Any) -> Iterator[tuple[str, Any]]:
    is_root = group == group.file["/"]
    for name in group:
        if is_root:
            if not name.startswith("#"):  # where MATLAB keeps the contents of cells and objects
                yield name, group[name]
        elif _holds_references(member := group[name]) and not _class_of(member):  # a struct array
            yield from ((f"({n}).{name}", element) for n, element in _referred_to(member))
        else:
            yield f".{name}", member


def _holds_numbers(dataset: Any) -> bool:
    # Text and objects are stored as integers too, and an empty array as its shape.
    if _class_of(dataset) not in ("", *_NUMERIC_CLASSES) or dataset.attrs.get("MATLAB_empty"):
        return False
    return storage.is_numeric(dataset.dtype) or dataset.dtype.names == _COMPLEX_FIELDS


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _holds_references(node: Any) -> bool:
    return not isinstance(node, Mapping) and "ref" in (node.dtype.metadata or {})


def _referred_to(dataset: Any) -> Iterator[tuple[int, Any]]:
    """The elements of a cell or struct array, with their linear indices in MATLAB."""
    references = _read_whole(dataset)
    yield from enumerate((dataset.file[reference] for reference in references), 1)


def _read_whole(dataset: Any) -> np.ndarray:
    hdf5.check_dataset(path := Path(dataset.file.filename), dataset)
    _limits.check_growth(dataset.size * dataset.dtype.itemsize, path.stat().st_size, dataset.name)
    return dataset[...].ravel()


def _shape(node: Any) -> tuple[int, ...]:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    return node.shape[::-1]


def _load_v73(path: Path, reference: Any) -> Any:
    node = hdf5.open_file(path)[reference]
    if "MATLAB_sparse" in node.attrs:
        return _sparse_matrix(node)
    hdf5.check_dataset(path, node)
    matlab_class = _class_of(node)
    array = storage.DiskArray(
        _shape(node),
        lambda block: _decode(node[block[::-1]], matlab_class).T,
        chunks=node.chunks and node.chunks[::-1],
    )
    return storage.read_if_small(array)


def _decode(stored: np.ndarray, matlab_class: str) -> np.ndarray:
    if stored.dtype.names != _COMPLEX_FIELDS:
        return stored.astype(bool) if matlab_class == "logical" else stored
    values = stored["real"].astype(np.result_type(stored.dtype["real"], np.complex64))
    values.imag = stored["imag"]
    return values


def _sparse_matrix(group: Any) -> SparseTensor:
    """A matrix in compressed columns; one that is all zero has only its column starts."""
    starts, rows, values = (
        _read_whole(group[name]) if name in group else np.empty(0) for name in ("jc", "ir", "data")
    )
    check_pointers(starts, min(starts[-1], len(rows), len(values)))
    columns = np.repeat(np.arange(len(starts) - 1), np.diff(starts).astype(np.int64))
    rows, values = rows[: len(columns)], values[: len(columns)]
    indices = np.stack([rows.astype(np.int64), columns])
    return SparseTensor(indices, _decode(values, _class_of(group)), _shape(group))


# Writing


def write(path: Path, output: OutputTensor) -> None:
    """In version 5, which SciPy and Octave read too; in 7.3, which is HDF5, if it is too large."""
    parts = [(part, part.packing()) for part in output.variables()]
    description = parts[0][0].description
    tensors: dict[str, tuple[OutputTensor, Packing]] = {}
    for part, packing in parts:
        name = part.description.quantity.name
        key = _identifier(DEFAULT_NAME if name is None else name, tensors, output)
        tensors[key] = part, packing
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
            vectors[_identifier(name, {**tensors, **vectors}, output)] = labels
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


def _attributes(output: OutputTensor, description: Description) -> dict[str, Any]:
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
        fields[_identifier(name, fields, output)] = value
    for kind in ("mode names", "attributes", "units of"):
        output.report.unwritten[kind] = []
    return {_ATTRIBUTES: fields} if fields else {}


def _identifier(name: Any, taken: dict[str, Any], output: OutputTensor) -> str:
    legal = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", str(name), flags=re.ASCII))
    others = (f"{legal[: _LONGEST_NAME - 8]}_{number}" for number in itertools.count(2))
    free = (k for k in itertools.chain([legal[:_LONGEST_NAME]], others) if k not in taken)
    return output.report.wrote_as(name, next(free))


def _write_73(
    path: Path, tensors: dict[str, tuple[OutputTensor, Packing]], vectors: dict[str, np.ndarray]
) -> None:
    with hdf5.new_file(path, userblock_size=_V73_HEADER_BYTES) as file:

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
