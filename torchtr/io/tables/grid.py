"""Evenly spaced labels for a mode of dates or numbers, so that absent ones get a slice too."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchtr import _memory
from torchtr._checks import check_real
from torchtr._extras import import_optional
from torchtr.io.problems import ReadError
from torchtr.sources.labelled.description import UNEVEN

# With more slices than this for each label, a step that was found is that of a stray label.
_MOST_SLICES_PER_LABEL = 100


def is_measured(labels: Any) -> bool:
    return getattr(labels.dtype, "kind", "O") in "iufmM" or labels.inferred_type == "date"


def regular(labels: Any, step: Any, where: str) -> tuple[np.ndarray, Any]:
    """Each sorted label's place on the grid, and the grid. The default step is the longest."""
    pandas = import_optional("pandas", "reading a table")
    if not is_measured(labels):
        raise ReadError(
            f"{where}: regular= needs numbers or dates like 2024-01-31, not {labels[0]!r}"
        )
    if not labels.is_monotonic_increasing:
        raise ReadError(f"{where}: regular= needs the categories in rising order")
    labels = pandas.DatetimeIndex(labels) if labels.inferred_type == "date" else labels
    if len(labels) < 2:
        return np.zeros(1, np.int64), labels
    if labels.dtype.kind in "mM" and step is not None:
        make = pandas.date_range if labels.dtype.kind == "M" else pandas.timedelta_range
        if not isinstance(step, str) and not hasattr(step, "total_seconds"):
            raise TypeError(f"{where}: the step must be like 'h', '15min' or 'MS', not {step!r}")
        first = make(labels[0], periods=2, freq=step)
        _require((labels[-1] - labels[0]) / (first[1] - first[0]), where)
        grid = make(labels[0], labels[-1], freq=step)
        places = grid.get_indexer(labels)
    else:
        numbers, labelled = _as_numbers(labels, pandas)
        places, grid = _spaced(numbers, step, where)
        grid = pandas.Index(labelled(grid))
    if (is_off := (places < 0) | (np.diff(places, prepend=-1) == 0)).any():
        raise ReadError(
            f"{where}: the label {labels[is_off][0]} is not a whole number of steps from "
            f"{labels[0]}; round the labels, or give another step in regular="
        )
    return places, grid


def _as_numbers(labels: Any, pandas: Any) -> tuple[np.ndarray, Callable[[np.ndarray], Any]]:
    """Labels as counts of their natural unit, and the way back. Months and days vary in length."""
    if labels.dtype.kind not in "mM":
        return np.asarray(labels), lambda numbers: numbers
    if labels.dtype.kind == "M":
        local = labels.tz_localize(None)
        days, hours = local.normalize(), local - local.normalize()

        def dated(numbers: np.ndarray, unit: str, shift: int) -> Any:
            starts = pandas.DatetimeIndex(numbers.astype(f"M8[{unit}]").astype(local.dtype))
            wall = (starts + pandas.Timedelta(days=shift) + hours[0]).as_unit(local.unit)
            is_summer = np.ones(len(wall), bool)
            return wall.tz_localize(labels.tz, ambiguous=is_summer, nonexistent="shift_forward")

        # The same day of each month, the last day of each month, and any day.
        for unit, shift in (("M", min(days[0].day, 28) - 1), ("M", -1), ("D", 0)):
            numbers = np.asarray(days - pandas.Timedelta(days=shift)).astype(f"M8[{unit}]")
            back = functools.partial(dated, unit=unit, shift=shift)
            if (back(numbers.view("i8")) == labels).all():
                return numbers.view("i8"), back
    ticks = f"m8[{labels.unit}]"
    return labels.asi8 - labels.asi8[
        0
    ], lambda numbers: labels[0] + pandas.Index(numbers.view(ticks))


def _spaced(numbers: np.ndarray, step: Any, where: str) -> tuple[np.ndarray, np.ndarray]:
    offsets = numbers.astype("f8" if numbers.dtype.kind == "f" else "i8")
    offsets = offsets - offsets[0]
    most = _MOST_SLICES_PER_LABEL * len(numbers)
    if step is not None:
        step, most = check_real(step, "the step in regular=", positive=True), 2**62
        step = int(step) if step.is_integer() else step
    elif numbers.dtype.kind == "f":
        least = np.diff(offsets).min()
        counts = (round(offsets[-1] / least * n) for n in range(1, _MOST_SLICES_PER_LABEL))
        steps = (offsets[-1] / count for count in counts)
        step = next(
            (each for each in steps if (_places(offsets, each) >= 0).all()), math.ulp(least)
        )
    else:
        step = int(np.gcd.reduce(offsets))
    if (count := offsets[-1] / step) > most:
        raise ReadError(
            f"{where}: the labels have no common step that gives a grid of a sensible size; round "
            "them, or give the step in regular="
        )
    _require(count, where)
    places = _places(offsets, step)
    grid = numbers[0].item() + step * np.arange(round(count) + 1)
    if grid.dtype.kind == "f":
        grid = grid.round(9 - math.floor(math.log10(step)))  # 0.3, not 0.30000000000000004
    grid = grid.astype(numbers.dtype) if numbers.dtype.kind == "f" else grid
    grid[places[places >= 0]] = numbers[places >= 0]
    return places, grid


def _places(offsets: np.ndarray, step: float) -> np.ndarray:
    """-1 for an offset that is not on the grid."""
    places = np.rint(offsets / step)
    return np.where(abs(offsets / step - places) <= UNEVEN, places, -1).astype(np.int64)


def _require(count: float, where: str) -> None:
    _memory.require(32 * count, torch.device("cpu"), f"{where}: the grid", "give a longer step")
