"""Passing labels to and from xarray and pandas.

On the way in, an xarray object gives its coordinates, and is put in the order of the data that it
goes with. On the way out, values and their description become an xarray object, or a long table
with a row for each cell. Neither library is imported until it is needed.
"""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from torchtr import _memory
from torchtr._boxes import Box, whole
from torchtr._checks import warn
from torchtr._extras import import_optional
from torchtr.labels.description import (
    BOUNDS,
    RANGES,
    UNLIMITED,
    VARIABLE,
    Coordinate,
    Described,
    Description,
    same_labels,
)

Columns = Sequence[tuple[Any, Any]]

TIME_ZONE = "time_zone"
"""The attribute that names the zone in which a coordinate's UTC times are to be shown."""

# Spreadsheets run such a cell, unless it starts with an apostrophe. One that has apostrophes
# already gets another, so that the first can always be taken off again.
_FORMULA = r"'*(?:\s*[-=+@]|[\t\r])"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def is_xarray(data: Any) -> bool:
    return hasattr(data, "dims") and hasattr(data, "coords") and hasattr(data, "isel")


def arranged(array: Any, like: Description, what: str) -> Any:
    """A `DataArray` with the modes of `like` in their order, and its slices in theirs.

    It gets size 1 along a mode that it lacks. Names that `like` lacks are matched by position.
    """
    if hasattr(array, "data_vars"):
        array = array[gridded_variables(array)].to_dataarray(VARIABLE) if what == "mask" else array
    if like.dims is None or hasattr(array, "data_vars"):
        return array
    if not set(array.dims) <= set(like.dims):
        pairs = zip(array.dims[::-1], like.dims[::-1], strict=False)
        differing = [mine for mine, theirs in pairs if mine != theirs]
        problem = f"{what} has the modes {array.dims}, which are not all among {like.dims}"
        if any(name in like.dims for name in differing):
            raise ValueError(f"{problem}; rename them, or pass {what}.values to match by position")
        if not all(str(name).startswith("dim_") for name in (*differing,) or like.dims):
            warn(f"{problem}, so they are matched by position")
        return array
    for name, wanted in (like.labels or {}).items():
        if name in array.indexes and like.has_labels(name):
            array = _reordered(array, name, wanted)
    absent = [name for name in like.dims if name not in array.dims]
    array = array.drop_vars(absent, errors="ignore")
    return array.expand_dims(absent).transpose(*like.dims)


def _reordered(array: Any, name: Any, wanted: np.ndarray) -> Any:
    """With its slices in the order of the labels, if it has just those."""
    mine = _coordinate(array[name].variable).decoded()[0]
    if len(mine) != len(wanted) or same_labels(mine, wanted):
        return array
    try:
        order = np.argsort(mine)[np.argsort(np.argsort(wanted))]
    except TypeError:
        return array
    return array.isel({name: order}) if same_labels(mine[order], wanted) else array


def coords_of(data: Any) -> dict[Any, Coordinate]:
    """Those of an xarray object. A multi-index is left out, but its levels are kept."""
    stacked = [k for k in data.dims if getattr(data.indexes.get(k), "nlevels", 1) > 1]
    return {
        name: _coordinate(each.variable, data.coords)
        for name, each in data.coords.items()
        if name not in stacked
    }


def _coordinate(variable: Any, others: Container[Any] = ()) -> Coordinate:
    # xarray leaves a range in the stored units, and may move the name of the bounds.
    stored, variable = variable.encoding, variable.copy(deep=False)
    if stored.keys() & {"scale_factor", "add_offset", "_Unsigned", "units"}:
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in RANGES}
    variable.attrs |= {
        role: stored[role] for role in BOUNDS if role in stored and stored[role] in others
    }
    if (zone := getattr(variable.dtype, "tz", None)) is not None:
        times = import_optional("pandas", "times in a zone").DatetimeIndex(variable.data)
        attrs = {**variable.attrs, TIME_ZONE: str(zone)}
        return Coordinate(variable.dims, np.array(times.tz_convert(None)), attrs)
    if variable.dtype == object and variable.size and hasattr(variable.values.flat[0], "calendar"):
        coder = import_optional("xarray.coding.times", "labelled data").CFDatetimeCoder()
        variable = coder.encode(variable.to_base_variable())
    return Coordinate(variable.dims, np.array(variable.values), dict(variable.attrs))


def gridded_variables(dataset: Any) -> list[Any]:
    """The names of a Dataset's variables, but for those that only describe the others."""
    describing = {
        {**each.encoding, **each.attrs}.get(role)
        for each in dataset.variables.values()
        for role in (*BOUNDS, "grid_mapping")
    }
    names = [k for k, each in dataset.data_vars.items() if each.ndim and k not in describing]
    if len({frozenset(dataset[name].dims) for name in names}) != 1:
        found = {name: dataset[name].dims for name in names}
        raise ValueError(
            f"the variables of a Dataset must have the same modes, but these have {found}; "
            "choose some, as in data[['u', 'v']]"
        )
    if VARIABLE in dataset.dims:
        raise ValueError(f"the Dataset has a mode named {VARIABLE!r} already; rename it")
    return names


def labelled(values: Any, description: Description) -> Any:
    """A `DataArray`, or a `Dataset` if the description has several variables."""
    xarray = import_optional("xarray", "labelled data")
    coords = {
        name: _variable(xarray, each)
        for name, each in description.coords.items()
        if set(each.dims) <= set(description.names)  # a DataArray has no room for cell bounds
    }
    quantity = description.quantity
    array = xarray.DataArray(xarray.Variable(description.names, values), coords, name=quantity.name)
    array.attrs = copy.deepcopy(dict(quantity.attrs))
    if not description.variables:
        return array
    parts = {
        each.name: array.isel({VARIABLE: n}, drop=True).assign_attrs(copy.deepcopy(each.attrs))
        for n, each in enumerate(description.variables)
    }
    dataset = xarray.Dataset(parts, attrs=copy.deepcopy(dict(description.file_attrs)))
    if UNLIMITED in dataset.attrs:
        dataset.encoding[UNLIMITED] = set(np.ravel(dataset.attrs.pop(UNLIMITED)).tolist())
    return dataset


def in_zone(values: np.ndarray, coordinate: Coordinate) -> Any:
    """A coordinate's decoded values, as pandas' times if they have a zone."""
    zone = coordinate.attrs.get(TIME_ZONE)
    if zone is None or values.dtype.kind != "M" or values.ndim != 1:
        return values
    times = import_optional("pandas", "times in a zone").DatetimeIndex(values, tz="UTC")
    try:
        return times.tz_convert(zone)
    except (KeyError, ValueError, TypeError):  # this machine does not know it; the instants hold
        return times


def _variable(xarray: Any, coordinate: Coordinate) -> Any:
    values, attrs, encoding = coordinate.decoded()
    values = in_zone(values.copy(), coordinate)
    if not isinstance(values, np.ndarray):
        attrs = {name: value for name, value in attrs.items() if name != TIME_ZONE}
    attrs = {name: value for name, value in attrs.items() if name != "bounds"}
    return xarray.Variable(coordinate.dims, values, copy.deepcopy(attrs), encoding)


def value_name(description: Description) -> Any:
    return "value" if description.quantity.name is None else description.quantity.name


def mode_columns(description: Description) -> Columns:
    """Each mode's name and labels."""
    labels = description.labels or {}
    return [
        (name, in_zone(labels[name], description.coords[name]))
        if description.has_labels(name)
        else (name, np.arange(size))
        for name, size in zip(description.names, description.shape, strict=True)
    ]


def long_table(modes: Columns, values: Columns) -> Any:
    """Every combination of the modes' labels, beside arrays that have those modes."""
    pandas = import_optional("pandas", "making a table")
    places = np.indices([len(labels) for _, labels in modes], sparse=True)
    columns = [
        (name, pandas.Index(labels, tupleize_cols=False).take(place.ravel()))
        for (name, labels), place in zip(modes, np.broadcast_arrays(*places), strict=True)
    ]
    table: dict[Any, Any] = {}
    for name, column in (*columns, *((name, array.ravel()) for name, array in values)):
        while name in table:
            name = f"{name}_"
        table[name] = column
    return pandas.DataFrame(table)


def escaped(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return f"'{text}" if re.match(_FORMULA, text) and not _NUMBER.fullmatch(text) else text


def unescaped(text: str) -> str:
    return text[1:] if text.startswith("'") and re.match(_FORMULA, text) else text


def as_text(value: Any) -> str:
    """An attribute or a label, for a format that has only text."""
    if isinstance(value, np.ndarray | list | tuple):
        return ", ".join(map(as_text, value))
    return str(np.datetime_as_string(value, "auto") if isinstance(value, np.datetime64) else value)


class Exportable(Described):
    """A base that gives a result `to_xarray`, and lets `write_tensor` take it."""

    _can_fill = True
    """Whether it has values for the cells that its description says are missing."""

    def _block(self, box: Box) -> np.ndarray:
        """The values in a box, which has a slice with a start and a stop for each mode."""
        raise NotImplementedError

    def _repacking_note(self, step: float) -> str | None:
        """What to tell a user who rounds the values to so coarse a step."""
        return None

    def to_xarray(self, *, fill: bool = False) -> Any:
        """The dense tensor, with the names, coordinates and attributes that the data had.

        Parameters
        ----------
        fill
            Give values in the cells that were missing too. By default they are NaN.

        Returns
        -------
        xarray.DataArray
            Or a `Dataset`, if the data was one or was a table with several columns of values.
        """
        description = self.description
        size = math.prod(description.shape) * self._block((slice(0, 1),) * len(self.shape)).itemsize
        _memory.require(2 * size, "cpu", "to_xarray", "use write_tensor")
        values = self._block(whole(description.shape))
        if description.missing and not fill:
            values = np.where(description.missing.array(), np.float32("nan"), values)
        return labelled(values, description)
