"""Variables with named dimensions and attributes, as netCDF, HDF5 and zarr have them.

They follow the CF conventions. Times stay the numbers that the file has, beside their units and
calendar, until xarray is asked for them.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from torchtr._boxes import box_shape
from torchtr._checks import warn
from torchtr._extras import import_optional
from torchtr.io import storage
from torchtr.io.catalog import UNNAMED, Catalog, join_keys
from torchtr.io.output import DEFAULT_NAME, OutputTensor, Packing
from torchtr.labels.description import (
    BOUNDS,
    UNLIMITED,
    VARIABLE,
    Coordinate,
    Description,
    Quantity,
)
from torchtr.sources.packing import PACKING, declared_encoding, meaningful

_CHUNK_ENTRIES = 2**20
# These attributes name other variables, in some after a word with a colon.
_WITH_TERMS = ("cell_measures", "formula_terms")
_REFERENCES = (
    *BOUNDS,
    *_WITH_TERMS,
    "ancillary_variables",
    "coordinates",
    "grid_mapping",
    "geometry",
    "coordinate_interpolation",
    "quantization",
    "mesh",
    "location_index_set",
)


class Variable(NamedTuple):
    dims: tuple[str, ...] | None
    shape: tuple[int, ...]
    attrs: Mapping[str, Any]
    texts: Callable[[], np.ndarray | None]
    """Reads it, if it holds text."""
    unlimited: Sequence[bool] = ()
    """For each dimension, whether it may grow."""


class Container(Protocol):
    """A new file, open for writing."""

    unlimited: set[Any]
    """The dimensions that are to be able to grow."""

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
    attrs_of: Callable[[str], Mapping[str, Any]],
) -> Description:
    """`find` gives the variable that has a key, and `attrs_of` the attributes of a group.

    Numbers are read through the catalog.
    """
    group, _, name = key.rpartition("/")
    file_attrs: dict[str, Any] = {}
    # A group's attributes apply to all below it, and take the place of those from above.
    for above in itertools.accumulate(filter(None, group.split("/")), join_keys, initial=UNNAMED):
        file_attrs |= attrs_of(above)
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
        for other in (str(each.attrs[role]) for role in BOUNDS if role in each.attrs):
            place, found = _nearest(find, group, other)
            bounds = found and _coordinate(place, found, catalog)
            if bounds and bounds.dims[:-1] == each.dims and bounds.dims[-1] not in sizes:
                coords[other] = bounds
    names = dims or Description(data.shape).names
    unlimited = list(itertools.compress(names, data.unlimited))
    return Description(
        data.shape,
        dims=dims,
        coords=coords,
        quantity=Quantity(name or None, attrs),
        file_attrs=meaningful(file_attrs) | ({UNLIMITED: unlimited} if unlimited else {}),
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
        values = _with_gaps(key, values) if np.ma.is_masked(values) else np.array(values)
        values = values.reshape(stored.shape)
    elif (values := variable.texts()) is None:
        return None
    # Text may have had a last dimension for its letters.
    return Coordinate((variable.dims or ())[: values.ndim], values, meaningful(variable.attrs))


def _with_gaps(key: str, values: Any) -> np.ndarray:
    """Floats, with NaN in the gaps. They cannot hold every 64-bit integer."""
    floats = storage.with_nan(values)
    if values.dtype.kind in "iu":
        large = abs(floats) >= 2**53
        if values[large].tolist() != floats[large].tolist():  # Python compares them exactly
            warn(
                f"the coordinate {key!r} has gaps, so it becomes floats, "
                "which round its last digits"
            )
    return floats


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

    quantities = [part.description.quantity for part in parts]
    names = [_legal(DEFAULT_NAME if q.name is None else q.name, taken, output) for q in quantities]
    file_attrs = dict(whole.file_attrs)
    file.unlimited = {legal.get(name) for name in np.ravel(file_attrs.pop(UNLIMITED, ())).tolist()}
    present = {name: name for name in str(file_attrs.get("external_variables", "")).split()}
    present |= {str(name): legal[name] for name in whole.coords}
    present |= {str(each.name): name for each, name in zip(quantities, names, strict=True)}

    def annotate(array: Any, attrs: Mapping[str, Any]) -> None:
        for name, value in attrs.items():
            try:
                is_link = name in _REFERENCES and (array is not None or name == "coordinates")
                value = _linked(name, str(value), present) if is_link else _plain(value)
                file.annotate(array, str(name), value)
            except (TypeError, ValueError, AttributeError, RuntimeError, OSError) as error:
                if getattr(error, "errno", None):  # the disk has failed, and not the attribute
                    raise
                refused.add(name)

    for name, coordinate in _with_bounds_alike(whole.coords).items():
        values, attrs = _stored(coordinate)
        along = tuple(legal[dim] for dim in coordinate.dims)
        array = file.create(legal[name], along, values.shape, values.dtype, None)
        array[tuple(map(slice, values.shape)) or ...] = values
        annotate(array, attrs)
    listed = " ".join(
        legal[name]
        for name, each in whole.coords.items()
        if each.dims != (name,) and set(each.dims) <= set(whole.names)
    )
    for part, quantity, name in zip(parts, quantities, names, strict=True):
        packing = part.packing(file.unwritten)
        fill = np.nan if packing.fill is None and packing.dtype.kind == "f" else packing.fill
        array = file.create(
            name, tuple(map(legal.__getitem__, whole.names)), part.shape, packing.dtype, fill
        )
        annotate(array, {**quantity.attrs, **_declared(packing)})
        if listed:
            file.annotate(array, "coordinates", listed)
        for box, block in part.blocks(packing, chunks=chunks_for(part.shape)):
            array[box] = block
    annotate(None, file_attrs)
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
    return output.report.wrote_as(name, legal)


def _linked(attribute: str, text: str, present: Mapping[str, str]) -> str:
    """An attribute that names variables, with the names that they have in the new file."""

    def renamed(match: re.Match[str]) -> str:
        name, colon = match.groups()
        if colon and attribute in _WITH_TERMS:
            return match[0]
        if name not in present:
            raise ValueError(f"{name} is not in the file")
        return present[name] + colon

    return present[text] if text in present else re.sub(r"([^\s:]+)(\s*:|)", renamed, text)


def _with_bounds_alike(coords: Mapping[Any, Coordinate]) -> dict[Any, Coordinate]:
    """Readers take the bounds of times to be in the units of the times, so they are made so."""
    found = dict(coords)
    for (name, times), role in itertools.product(coords.items(), BOUNDS):
        if not (bounds := coords.get(other := str(times.attrs.get(role)))):
            continue
        units = times.attrs.get("units")
        if bounds.values.dtype.kind not in "mM" and bounds.attrs.get("units", units) == units:
            continue
        (middles, attrs, encoding), (edges, edge_attrs, _) = times.decoded(), bounds.decoded()
        if middles.dtype.kind == edges.dtype.kind and edges.dtype.kind in "mMO":
            xarray = import_optional("xarray", "writing dates")
            encoding = {key: encoding[key] for key in ("calendar",) if key in encoding}
            both = xarray.Variable("n", np.append(middles, edges), encoding=encoding)
            both = xarray.conventions.encode_cf_variable(both)
            first, second = np.split(both.values, [middles.size])
            found[name] = Coordinate(times.dims, first.reshape(middles.shape), attrs | both.attrs)
            found[other] = Coordinate(
                bounds.dims, second.reshape(edges.shape), edge_attrs | both.attrs
            )
    return found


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
