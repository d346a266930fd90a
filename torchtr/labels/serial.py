"""A description as few bytes, and back. docs/formats.md has the layout.

The fields are written as JSON, with the numbers of their arrays after it, and the whole is
deflated. Evenly spaced numbers are written as a start and a step. The bytes may come from anyone,
so reading checks every field, and limits how much memory a short stream can ask for.
"""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchtr.labels.description import Coordinate, Description, Quantity
from torchtr.labels.missing import MissingCells

_VERSION = 1
_MOST_BYTES = 2**30  # once unpacked
_ARRAY = "#"
# Progressions and padded text are larger in memory than in the stream. Together they may take
# so many bytes, and so many more for each slice of the data.
_EXPANDED_BYTES, _EXPANDED_PER_SLICE = 2**24, 256
# Deflate refers to this text as if it had come just before. It is part of the format.
_COMMON_WORDS = (
    b'"history":"Conventions":"CF-1.","source":"title":"institution":"comment":"axis":"bounds":'
    b'"grid_mapping":"spatial_ref","crs_wkt":"GeoTransform":"wavelength","band","affine":'
    b'"calendar":"gregorian","days since 19","hours since 20-01-01 00:00:00","level","depth",'
    b'"degrees_north","degrees_east","latitude","longitude","time","standard_name":"long_name":'
    b'"units":"scale_factor":"add_offset":"_FillValue":"variables":"file_attrs":"is_table":true,'
    b'"quantity":[null,{},{"dtype":"uint8"}],"dims":["coords":[["<M8[ns]","<i8","<f8","<f4","|u1",'
    b'"missing":[[1,{"#":["<u2",[]]},[],false]}{"dtype":"int16"}{"dtype":"float64"}'
    b'{"dtype":"float32"}\0'
)


def to_bytes(description: Description) -> bytes:
    """Everything but the shape, which whoever holds the bytes knows already."""
    missing = description.missing
    fields = {
        "dtype": description.dtype,
        "dims": description.dims,
        "coords": [(name, *each) for name, each in description.coords.items()],
        "quantity": description.quantity.is_known and description.quantity,
        "variables": description.variables,
        "file_attrs": description.file_attrs,
        "is_table": description.is_table,
        "missing": missing
        and (missing.shape, missing.gaps, missing.differenced, missing.marks_observed),
    }
    writer = _Writer(description.shape)
    tree = writer.flattened({name: value for name, value in fields.items() if value})
    packer = zlib.compressobj(wbits=-zlib.MAX_WBITS, zdict=_COMMON_WORDS)
    text = json.dumps(tree, separators=(",", ":")).encode()
    packed = packer.compress(b"".join([text, b"\0", *writer.arrays])) + packer.flush()
    return bytes([_VERSION]) + packed


def from_bytes(stream: bytes, shape: Sequence[int]) -> Description:
    """The inverse of `to_bytes`. Anything else raises `ValueError`."""
    try:
        if stream[0] != _VERSION:
            raise ValueError(f"its version is {stream[0]}; upgrade torchtr")
        unpacker = zlib.decompressobj(-zlib.MAX_WBITS, zdict=_COMMON_WORDS)
        text, _, arrays = unpacker.decompress(stream[1:], _MOST_BYTES).partition(b"\0")
        if not unpacker.eof or unpacker.unused_data:
            raise ValueError("its length is wrong")
        fields = json.loads(text, object_hook=_Reader(arrays, shape).restored)
        return _description(tuple(map(int, shape)), **fields)
    except (
        ValueError, TypeError, LookupError, OverflowError, RecursionError, zlib.error
    ) as error:  # fmt: skip
        raise ValueError(f"bad description: {error}") from error


class _MemoryLeft:
    """The bytes that progressions and padded text may still take in memory."""

    def __init__(self, shape: Sequence[int]) -> None:
        self._left = min(_MOST_BYTES, _EXPANDED_BYTES + _EXPANDED_PER_SLICE * sum(shape))

    def grants(self, size: int) -> bool:
        if is_granted := size <= self._left:
            self._left -= size
        return is_granted


class _Writer:
    """Makes values fit for JSON, and collects the numbers of their arrays."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.arrays: list[bytes] = []
        self._allowance = _MemoryLeft(shape)

    def flattened(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and not isinstance(value, str | bytes):
            return {_ARRAY: self._array(np.asarray(value))}
        if isinstance(value, Mapping):
            return {_escaped(str(key)): self.flattened(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(self.flattened, value))
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return value if isinstance(value, str | int | float | None) else str(value)

    def _array(self, array: np.ndarray) -> list[Any]:
        if array.dtype.kind not in "biufcmM":
            items = [str(x) if isinstance(x, tuple | list) else x for x in array.ravel().tolist()]
            is_text = array.dtype.kind in "US" and self._allowance.grants(_padded_bytes(items))
            return ["U" if is_text else "O", array.shape, self.flattened(items)]
        flat = array.astype(array.dtype.newbyteorder("<")).ravel()
        numbers = flat.view("<i8") if flat.dtype.kind in "mM" else flat
        if len(flat) > 2 and numbers.dtype.kind in "iuf":
            first, second, last = numbers[[0, 1, -1]].tolist()
            for step in (second - first, (last - first) / (len(flat) - 1)):
                even = _progression(flat.dtype, len(flat), first, step)
                if even.tobytes() == flat.tobytes() and self._allowance.grants(8 * len(flat)):
                    return [flat.dtype.str, array.shape, first, step]
        planes = flat.view("u1").reshape(len(flat), flat.itemsize).T
        # Coordinates change slowly; the gaps between missing cells, which are unsigned, do not.
        self.arrays.append((planes if flat.dtype.kind == "u" else _differences(planes)).tobytes())
        return [flat.dtype.str, array.shape]


def _escaped(key: str) -> str:
    """A key that cannot be taken for the mark of an array."""
    return _ARRAY + key if key.startswith(_ARRAY) else key


def _padded_bytes(texts: list[Any]) -> int:
    return 4 * len(texts) * max(map(len, texts), default=0)


def _differences(planes: np.ndarray) -> np.ndarray:
    return np.diff(planes, prepend=np.uint8(0))


def _progression(dtype: np.dtype, count: int, first: float, step: float) -> np.ndarray:
    with np.errstate(all="ignore"):
        if dtype.kind == "f":
            return (first + step * np.arange(count, dtype="f8")).astype(dtype)
        start, stride = (np.uint64(int(number) % 2**64) for number in (first, step))
        return (start + stride * np.arange(count, dtype="u8")).view("i8").astype(dtype)


class _Reader:
    """Hands out the arrays that follow the JSON text, in their order."""

    def __init__(self, stream: bytes, shape: Sequence[int]) -> None:
        self._rest, self._allowance = memoryview(stream), _MemoryLeft(shape)

    def restored(self, node: dict[str, Any]) -> Any:
        if _ARRAY not in node:
            return {key.removeprefix(_ARRAY): item for key, item in node.items()}
        code, shape, *rest = node[_ARRAY]
        if not all(type(size) is int and size >= 0 for size in shape):
            raise ValueError(f"an array has the shape {shape}")
        return self._array(code, math.prod(shape), rest).reshape(shape)[()]

    def _array(self, code: str, count: int, rest: list[Any]) -> np.ndarray:
        if code in ("O", "U"):
            (items,) = rest
            if code == "U":
                self._spend(_padded_bytes(items := list(map(str, items))))
            objects = np.fromiter(items, object, len(items))
            return objects.astype(str) if code == "U" else objects
        if code[:2] not in [order + kind for order in "<|" for kind in "biufcmM"] or "," in code:
            raise ValueError(f"an array has the dtype {code!r}")
        dtype = np.dtype(code)
        if rest:
            self._spend(8 * count)
            return _progression(dtype, count, *rest)
        size = count * dtype.itemsize
        planes = np.frombuffer(self._rest[:size], "u1").reshape(dtype.itemsize, count)
        self._rest = self._rest[size:]
        planes = planes if dtype.kind == "u" else planes.cumsum(1, "u1")
        return np.array(planes.T, order="C").view(dtype).ravel()

    def _spend(self, size: int) -> None:
        if not self._allowance.grants(size):
            raise ValueError("its arrays pass the limit of 16 MB and 256 bytes a slice")


def _description(
    shape: tuple[int, ...],
    *,
    dtype: str | None = None,
    dims: Sequence[Any] | None = None,
    coords: Sequence[Any] = (),
    quantity: Sequence[Any] = (None, {}, {}),
    variables: Sequence[Any] = (),
    file_attrs: Mapping[str, Any] | None = None,
    is_table: bool = False,
    missing: Sequence[Any] | None = None,
) -> Description:
    names = None if dims is None else tuple(map(_name, dims))
    if names is not None and len(set(names)) != len(shape):
        raise ValueError(f"it names the modes {names}, but there are {len(shape)}")
    sizes = dict(zip(names or (), shape, strict=names is not None))
    if variables and len(variables) != sizes.get("variable"):
        raise ValueError("its variables do not match their mode")
    return Description(
        shape,
        None if dtype is None else _dtype_name(dtype),
        names,
        {_name(name): _coordinate(sizes, *parts) for name, *parts in coords},
        _quantity(*quantity),
        tuple(_quantity(*each) for each in variables),
        dict(file_attrs or {}),
        None if missing is None else _missing(shape, *missing),
        bool(is_table),
    )


def _name(name: Any) -> Any:
    return tuple(map(_name, name)) if isinstance(name, list) else name


def _dtype_name(name: str) -> str:
    if not (isinstance(name, str) and name.replace("_", "").isalnum()):
        raise ValueError(f"its dtype is {name!r}")
    return name


def _coordinate(sizes: dict[Any, int], dims: list[Any], values: Any, attrs: Any) -> Coordinate:
    coordinate = Coordinate(tuple(map(_name, dims)), np.asarray(values), dict(attrs))
    for name, size in zip(coordinate.dims, coordinate.values.shape, strict=True):
        if sizes.setdefault(name, size) != size:
            raise ValueError(f"a coordinate has {size} labels for {sizes[name]} slices")
    return coordinate


def _quantity(name: Any, attrs: Any, packing: Any) -> Quantity:
    for key, value in (packing := dict(packing)).items():
        dtype = np.dtype(_dtype_name(value)) if key == "dtype" else np.asarray(value).dtype
        if dtype.kind not in "biufc" or np.ndim(value):
            raise ValueError(f"its {key} is {value!r}")
    hash(name := _name(name))
    return Quantity(name, dict(attrs), packing)


def _missing(
    whole: tuple[int, ...], shape: list[int], gaps: Any, differenced: list[int], flag: bool
) -> MissingCells:
    cells = math.prod(shape)
    is_sound = (
        all(type(n) is int and n in (1, size) for n, size in zip(shape, whole, strict=True))
        and all(type(mode) is int and 0 <= mode < len(whole) for mode in differenced)
        and len(set(differenced)) == len(differenced)
        and isinstance(gaps, np.ndarray)
        and (gaps.ndim, gaps.dtype.kind) == (1, "u")
        and gaps[1:].all()
        and gaps.sum(dtype="f8") <= cells < 2**63  # so that the exact sum cannot wrap round
        and int(gaps.sum(dtype="u8")) < cells
    )
    if not is_sound:
        raise ValueError("its missing cells do not fit the data")
    return MissingCells(tuple(shape), gaps, tuple(differenced), bool(flag))
