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
from torchtr.labels.description import Coordinate, Description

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
    for name, first in parts[0].coords.items():
        pieces = [each[name] for each in coords if name in each]
        is_along = first.dims == (mode,) and len(pieces) == len(parts)
        if not (is_along and _can_convert(pieces)):
            continue
        bounds = str(first.attrs.get("bounds", first.attrs.get("climatology")))
        places = [(each, key) for each in coords for key in (name, bounds) if key in each]
        like = next(piece for piece in pieces if _is_counted(piece))
        try:
            dates = [_dates(each[key], each[name]) for each, key in places]
            units, numbers = _counted(dates, like)
        except (ValueError, OverflowError):  # such as "months since"
            continue
        for (each, key), values in zip(places, numbers, strict=True):
            old = like if key == name else each[key]
            attrs = {k: v for k, v in old.attrs.items() if k not in _IN_OLD_UNITS}
            if key == name or "units" in attrs:
                attrs["units"] = units
            each[key] = Coordinate(each[key].dims, values, attrs)
    return [replace(part, coords=each) for part, each in zip(parts, coords, strict=True)]


def _is_counted(coordinate: Coordinate) -> bool:
    return " since " in str(coordinate.attrs.get("units"))


def _can_convert(pieces: Sequence[Coordinate]) -> bool:
    """Whether all are times of one calendar, but not in the same units."""
    return (
        all(_is_counted(each) or each.values.dtype.kind == "M" for each in pieces)
        and any(map(_is_counted, pieces))
        and len({str(each.attrs.get("units")) for each in pieces}) > 1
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
