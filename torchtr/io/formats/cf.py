"""Variables with named dimensions and attributes, as netCDF, HDF5 and zarr have them.

They follow the CF conventions. Times stay the numbers that the file has, beside their units and
calendar, until xarray is asked for them.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from torchtr._boxes import box_shape
from torchtr._checks import warn
from torchtr._extras import import_optional
from torchtr.io import storage
from torchtr.io.catalog import Catalog, join_keys
from torchtr.io.output import DEFAULT_NAME, OutputTensor, Packing
from torchtr.labels.description import VARIABLE, Coordinate, Description, Quantity
from torchtr.sources.packing import PACKING, declared_encoding, meaningful

_CHUNK_ENTRIES = 2**20
_BOUNDS = ("bounds", "climatology")


class Variable(NamedTuple):
    dims: tuple[str, ...] | None
    shape: tuple[int, ...]
    attrs: Mapping[str, Any]
    texts: Callable[[], np.ndarray | None]
    """Reads it, if it holds text."""


class Container(Protocol):
    """A new file, open for writing."""

    def create(
        self, name: str, dims: tuple[str, ...], shape: tuple[int, ...], dtype: np.dtype, fill: Any
    ) -> Any:
        """An array to assign to. The dtype of text is `object`."""

    def annotate(self, array: Any, name: str, value: Any) -> None:
        """Set an attribute; one of the file if `array` is None."""

    def unwritten(self, dtype: np.dtype) -> int | None:
        """The integer that reads as missing if no fill is declared."""


def describe(
    key: str,
    catalog: Catalog,
    find: Callable[[str], Variable | None],
    file_attrs: Mapping[str, Any],
) -> Description:
    """`find` gives the variable that has a key. Numbers are read through the catalog."""
    group, _, name = key.rpartition("/")
    data = find(key)
    assert data
    attrs = meaningful(data.attrs, of_values=True)
    dims = data.dims if data.dims and len(set(data.dims)) == len(data.shape) else None
    sizes = dict(zip(dims or (), data.shape, strict=False))
    coords: dict[str, Coordinate] = {}
    mappings = re.findall(r"[^\s:]+", str(attrs.get("grid_mapping", "")))
    listed = meaningful({"": data.attrs.get("coordinates", "")})[""]
    for other in (*sizes, *str(listed).split(), *mappings):
        place, found = _nearest(find, group, other)
        if not found or place == key or other in coords:
            continue
        if other in mappings and not found.shape:  # only its attributes count
            coords[other] = Coordinate((), np.array(0, "i4"), meaningful(found.attrs))
        elif (each := _coordinate(place, found, catalog)) and _fits(other, each, sizes):
            coords[other] = each
    for each in list(coords.values()):
        for other in (str(each.attrs[role]) for role in _BOUNDS if role in each.attrs):
            place, found = _nearest(find, group, other)
            bounds = found and _coordinate(place, found, catalog)
            if bounds and bounds.dims[:-1] == each.dims and bounds.dims[-1] not in sizes:
                coords[other] = bounds
    return Description(
        data.shape,
        dims=dims,
        coords=coords,
        quantity=Quantity(name or None, attrs),
        file_attrs=meaningful(file_attrs),
    )


def as_texts(stored: np.ndarray) -> np.ndarray | None:
    """Strings, from strings or from bytes, which may be single letters along a last axis."""
    if stored.dtype == "S1" and stored.ndim:
        stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
    items = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in stored.flat]
    is_text = all(isinstance(item, str) for item in items)
    return np.array(list(map(str, items)), object).reshape(stored.shape) if is_text else None


def _nearest(find: Callable[[str], Any], group: str, name: str) -> tuple[str, Variable | None]:
    """A variable is looked for in the data's group, and then in those above."""
    while not (found := find(key := join_keys(group, name))) and group:
        group = group.rpartition("/")[0]
    return key, found


def _coordinate(key: str, variable: Variable, catalog: Catalog) -> Coordinate | None:
    if variable.dims is None and variable.shape:
        return None
    if 8 * math.prod(variable.shape) > storage.LARGE_BYTES:
        warn(
            f"the coordinate {key!r} has over {storage.LARGE_BYTES // 8:,} entries, and is left out"
        )
        return None
    if key in catalog:
        stored = np.asarray((catalog[key].load_stored or catalog[key].load)())
        packing = {name: variable.attrs[name] for name in PACKING if name in variable.attrs}
        values = declared_encoding(packing, stored.dtype).decoded(stored.ravel())[...]
        values = storage.with_nan(values) if np.ma.is_masked(values) else np.array(values)
        values = values.reshape(stored.shape)
    elif (values := variable.texts()) is None:
        return None
    # Text may have had a last dimension for its letters.
    return Coordinate((variable.dims or ())[: values.ndim], values, meaningful(variable.attrs))


def _fits(name: str, coordinate: Coordinate, sizes: Mapping[str, int]) -> bool:
    is_misnamed = name in sizes and coordinate.dims != (name,)  # as in MINC
    return tuple(map(sizes.get, coordinate.dims)) == coordinate.values.shape and not is_misnamed


def write(file: Container, output: OutputTensor) -> None:
    parts, report = output.variables(), output.report
    whole = parts[0].description
    taken: set[str] = set()
    dims = [*whole.names, *(dim for each in whole.coords.values() for dim in each.dims)]
    legal = {name: _legal(name, taken, output) for name in dict.fromkeys([*dims, *whole.coords])}
    refused = set()

    def annotate(array: Any, attrs: Mapping[str, Any]) -> None:
        for name, value in attrs.items():
            try:
                if name not in _BOUNDS or value in whole.coords:
                    file.annotate(array, str(name), _plain(value))
            except (TypeError, ValueError, AttributeError, RuntimeError, OSError):
                refused.add(name)

    for name, coordinate in whole.coords.items():
        values, attrs = _stored(coordinate)
        along = tuple(legal[dim] for dim in coordinate.dims)
        array = file.create(legal[name], along, values.shape, values.dtype, None)
        array[...] = values
        annotate(array, attrs)
    listed = " ".join(
        legal[name]
        for name, each in whole.coords.items()
        if each.dims != (name,) and set(each.dims) <= set(whole.names)
    )
    for part in parts:
        quantity, packing = part.description.quantity, part.packing()
        name = _legal(DEFAULT_NAME if quantity.name is None else quantity.name, taken, output)
        fill = np.nan if packing.dtype.kind == "f" else packing.fill
        array = file.create(
            name, tuple(map(legal.__getitem__, whole.names)), part.shape, packing.dtype, fill
        )
        annotate(array, {**quantity.attrs, **_declared(packing)})
        annotate(array, {"coordinates": listed} if listed else {})
        if fill is None:
            packing = packing._replace(fill=file.unwritten(packing.dtype))
        for box, block in part.blocks(packing, chunks=chunks_for(part.shape)):
            array[box] = block
    annotate(None, whole.file_attrs)
    report.wrote("name", whole.quantity.name)
    report.wrote("mode names", *output.description.names)
    report.wrote("coordinates", VARIABLE, *whole.coords)
    report.unwritten["attributes"] = sorted(refused, key=str)


def chunks_for(shape: tuple[int, ...]) -> tuple[int, ...]:
    return box_shape(shape, _CHUNK_ENTRIES)


def _declared(packing: Packing) -> dict[str, Any]:
    return (
        {"scale_factor": packing.scale, "add_offset": packing.offset} if packing.is_scaled else {}
    )


def _legal(name: Any, taken: set[str], output: OutputTensor) -> str:
    """A name that is no path, and that no other variable has."""
    legal = re.sub(r"^\W|[/\\\x00-\x1f\x7f]|\s$", "_", str(name))[:200] or "_"
    while legal in taken:
        legal += "_"
    taken.add(legal)
    if legal != str(name):
        output.report.notes.append(f"{name!r} is named {legal!r} there")
    return legal


def _stored(coordinate: Coordinate) -> tuple[np.ndarray, Mapping[str, Any]]:
    """A coordinate as numbers or as text."""
    values, attrs = coordinate.values, coordinate.attrs
    if values.dtype.kind in "mMb":
        xarray = import_optional("xarray", "writing dates")
        variable = xarray.Variable(list(map(str, coordinate.dims)), values, dict(attrs))
        encoded = xarray.conventions.encode_cf_variable(variable)
        return encoded.values, encoded.attrs
    if values.dtype.kind in "iufc":
        return values.astype("f4") if values.dtype == "f2" else values, attrs
    items = values.ravel().tolist()
    if all(isinstance(item, int | float) for item in items) and np.array(items).dtype != object:
        numbers = np.array(items).reshape(values.shape)
        return numbers.astype(int) if numbers.dtype == bool else numbers, attrs
    texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in items]
    return np.array(texts, object).reshape(values.shape), attrs


def _plain(value: Any) -> Any:
    """An attribute as text, a list of texts, a number or a vector of numbers."""
    if isinstance(value, str):
        return str(value)
    array = np.asarray(value)
    if array.dtype.kind == "U":
        return array.ravel().tolist()
    if array.dtype.kind not in "biuf":
        raise TypeError("it is neither text nor real numbers")
    array = array.astype("i1") if array.dtype == bool else array
    return array.ravel() if array.ndim else array[()]
