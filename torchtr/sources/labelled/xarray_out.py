"""Values and their description as an xarray object."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from torchtr._extras import import_optional
from torchtr.sources.labelled.description import VARIABLE, Coordinate, Description

TIME_ZONE = "time_zone"
"""The attribute that names the zone in which a coordinate's UTC times are to be shown."""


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
    return xarray.Dataset(parts, attrs=copy.deepcopy(dict(description.file_attrs)))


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
