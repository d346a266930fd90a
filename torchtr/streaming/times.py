"""Counting the times of several batches from one date.

The CF conventions give a time as a number of units since a date. Each daily file has its own date,
and so has each batch of `cftime` objects.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchtr._extras import import_optional, is_installed
from torchtr.labels.description import BOUNDS, Coordinate, Description

_GREGORIAN = "standard", "gregorian", "proleptic_gregorian"  # which differ only before 1582
_SYNONYMS = {"365_day": "noleap", "366_day": "all_leap"} | dict.fromkeys(_GREGORIAN, "standard")
_FINER = "hours", "minutes", "seconds", "microseconds"
_IN_OLD_UNITS = "actual_range", "valid_range", "valid_min", "valid_max"


def calendar_of(coordinate: Coordinate) -> str:
    name = str(coordinate.attrs.get("calendar", "standard")).lower()
    return _SYNONYMS.get(name, name)


def with_common_times(parts: Sequence[Description], mode: Any) -> list[Description]:
    """With the same units in each time coordinate along the mode of this name, and in its cell
    bounds. Times that cannot be converted are left as they are."""
    coords = [dict(part.coords) for part in parts]
    shared = {
        name: first
        for name, first in parts[0].coords.items()
        if mode in first.dims and all(name in each for each in coords)
    }
    bounds = {
        name: [key for role in BOUNDS if (key := str(first.attrs.get(role))) in shared]
        for name, first in shared.items()
    }
    for name in shared:
        if len({each[name].values.dtype for each in coords}) > 1:
            for each in coords:
                each[name] = _in_microseconds(each[name])
    for name in shared.keys() - {key for keys in bounds.values() for key in keys}:
        if not _can_convert(pieces := [each[name] for each in coords]):
            continue
        places = [(each, key) for each in coords for key in (name, *bounds[name])]
        like = next(piece for piece in pieces if _is_counted(piece))
        try:
            dates = [_dates(each[key], each[name]) for each, key in places]
            units, numbers = _counted(dates, like)
        except (ValueError, OverflowError):  # such as "months since"
            continue
        for (each, key), values in zip(places, numbers, strict=True):
            old = like if key == name else shared[key]
            attrs = {k: v for k, v in old.attrs.items() if k not in _IN_OLD_UNITS}
            if key == name or "units" in attrs:
                attrs["units"] = units
            each[key] = Coordinate(each[key].dims, values, attrs)
    return [replace(part, coords=each) for part, each in zip(parts, coords, strict=True)]


def _in_microseconds(coordinate: Coordinate) -> Coordinate:
    """NumPy joins times in the finest of their units, and nanoseconds overflow in 2262."""
    if coordinate.values.dtype != "M8[ns]":
        return coordinate
    coarser = coordinate.values.astype("M8[us]")
    is_exact = np.array_equal(coarser, coordinate.values, equal_nan=True)
    return coordinate._replace(values=coarser) if is_exact else coordinate


def _is_counted(coordinate: Coordinate) -> bool:
    return " since " in str(coordinate.attrs.get("units"))


def _can_convert(pieces: Sequence[Coordinate]) -> bool:
    """Whether all are times of one calendar, but not counted alike."""
    return (
        all(_is_counted(each) or each.values.dtype.kind == "M" for each in pieces)
        and any(map(_is_counted, pieces))
        and len({(str(it.attrs.get("units")), str(it.attrs.get("calendar"))) for it in pieces}) > 1
        and len(set(map(calendar_of, pieces))) == 1
        and is_installed("cftime")
    )


def _dates(coordinate: Coordinate, parent: Coordinate) -> Any:
    """Cell bounds take the units of their `parent`, unless they have their own."""
    values, attrs = coordinate.values, {**parent.attrs, **coordinate.attrs}
    if np.isnan(values).any():
        raise ValueError("a time is missing")
    if values.dtype.kind == "M":
        return values.astype("M8[us]").astype(object)
    cftime = import_optional("cftime", "joining times")
    return cftime.num2date(values, attrs["units"], attrs.get("calendar", "standard"))


def _counted(dates: Sequence[Any], like: Coordinate) -> tuple[str, list[np.ndarray]]:
    """The dates as whole numbers since the date of `like`, in its unit or else a finer one."""
    cftime = import_optional("cftime", "joining times")
    own, _, origin = str(like.attrs["units"]).partition(" since ")
    for unit in (own, *_FINER):
        units, calendar = f"{unit} since {origin}", like.attrs.get("calendar", "standard")
        numbers = [np.asarray(cftime.date2num(each, units, calendar)) for each in dates]
        if all(each.dtype.kind == "i" for each in numbers):
            break
    return units, numbers
