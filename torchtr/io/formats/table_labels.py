"""The slices of a mode that is a column of labels: their order, and an even grid for them.

Neighbouring slices should be neighbours in the data, so labels are sorted by what they mean.
pandas turns text into numbers or dates where every label is one. Clock times, names of months and
days, and dates that lack a field stay text, but are put in the order of time. Where two readings
give different orders, the labels are sorted as text, and a warning says so.

`regular_grid` then spaces dates or numbers evenly, so that absent ones get a slice too.
"""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchtr import _memory
from torchtr._checks import check_real, warn
from torchtr._extras import import_optional
from torchtr.io.errors import ReadError
from torchtr.labels.description import UNEVEN

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_CLOCK = r"(\d+)(?::(\d\d)(?::(\d\d(?:\.\d+)?))?)? ?(?:([ap])\.?m\.?)?"
_ISO_DATE = r"\d{4}-\d\d(?:-\d\d(?:[T ].*)?)?"
_BEFORE_A_YEAR = r"(?<![\d:])\d\d?([-/. ]+)\d\d?(?=[-/., ]+\d{4})"  # a day and a month
_MONTH = (
    rf"(?<![a-z])(?:{'|'.join(f'{name}|{name[:3]}' for name in _MONTHS.split())}|sept)(?![a-z])"
)
_LOOKS_LIKE_TIME = rf"\d:\d\d|^\d\d?/\d|^q[1-4]\W*\d\d|\d.*{_MONTH}|{_MONTH}.*\d"
# The orders of the fields in dates that lack the century, the year or the day. M is a month's name.
_SHORT_DATES = ("mdy", "dmy", "ymd", "dMy", "Mdy", "My", "MY", "Md", "dM", "md", "dm", "my", "mY")
_TIMES_OF_DAY = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_HALF_A_CENTURY = np.timedelta64(50 * 365, "D")

# With more slices than this for each label, a step that was found is that of a stray label.
_MOST_SLICES_PER_LABEL = 100


def sort_labels(distinct: Any, is_from_file: bool, where: str) -> tuple[np.ndarray, Any]:
    """The slice of each of a column's distinct labels, and the slices' labels in order.

    Labels such as "9" and "9.0" share a slice. Text in a DataFrame is never taken for numbers.
    """
    pandas = import_optional("pandas", "reading a table")
    is_plain_text = False
    if distinct.inferred_type == "categorical":
        # pandas makes categories in the order of the alphabet, unless it is given another.
        is_plain_text = not distinct.ordered and distinct.categories.is_monotonic_increasing
    elif distinct.inferred_type == "string":
        parsed = _as_numbers(distinct) if is_from_file else None
        if parsed is None:
            parsed = _as_dates(distinct, where)
        if parsed is None:
            is_plain_text = True
        else:
            distinct = parsed
    slices, labels = pandas.factorize(distinct, sort=True)
    if labels.inferred_type == "categorical":
        labels = labels.astype(labels.categories.dtype)
    if labels.inferred_type != "string":
        return slices, labels

    _warn_of_lookalikes(labels, where)
    if is_from_file and labels.str.isdecimal().all():
        order = np.argsort(np.array(list(map(int, labels)), object), kind="stable")
    elif is_plain_text and (in_time := _order_in_time(labels, where)) is not None:
        order = in_time
    else:
        return slices, labels
    return np.argsort(order)[slices], labels[order]


def _as_numbers(texts: Any) -> Any:
    """Labels as numbers. None if they are not; `texts` if they would lose digits."""
    pandas = import_optional("pandas", "reading a table")
    numbers = pandas.to_numeric(texts.str.removesuffix(".0"), errors="coerce")
    if numbers.isna().any():
        return None
    # Postal codes would lose their zeros, and long ids their last digits.
    has_zeros = texts.str.fullmatch(r"0\d+").any()
    is_rounded = numbers.dtype.kind not in "iu" and texts.str.match(r"\d{16}").any()
    return texts if has_zeros or is_rounded else numbers


def _as_dates(texts: Any, where: str) -> Any:
    """Labels with four-digit years as dates. None if they are not; `texts` if they are unclear."""
    pandas = import_optional("pandas", "reading a table")
    formats = ["ISO8601"]
    if not texts.str.fullmatch(_ISO_DATE).all():
        guess = pandas.tseries.api.guess_datetime_format
        # pandas warns if an order does not fit its sample, so it gets one that both orders fit.
        sample, has_two_orders = re.subn(_BEFORE_A_YEAR, r"01\g<1>02", texts[0], count=1)
        orders = (False, True) if has_two_orders else (False,)
        formats = [guess(sample, dayfirst=first) or "" for first in orders]
        formats = list(filter(_is_date_format, formats))
    readings = [pandas.to_datetime(texts, format=f, utc=True, errors="coerce") for f in formats]
    readings = [dates for dates in readings if not dates.isna().any()]
    if not readings:
        return None
    if not readings[0].equals(readings[-1]):
        warn(
            f"{where}: dates such as {texts[0]!r} may have the day or the month first, so they are "
            "sorted as text; write them like 2024-01-31"
        )
        return texts
    offsets = texts.str.extract(r":\d\d(?:\.\d+)? ?(Z|UTC|[+-]\d\d:?\d\d)$")[0].dropna().unique()
    if not len(offsets):
        return readings[0].tz_convert(None)
    is_fixed = len(offsets) == 1 and offsets[0][0] in "+-"
    return readings[0].tz_convert(f"{offsets[0][:3]}:{offsets[0][-2:]}" if is_fixed else "UTC")


def _order_in_time(texts: Any, where: str) -> np.ndarray | None:
    """The order of clock times, names of months or days, and short dates. None for other text."""
    words = texts.str.strip().str.lower()
    for read in (_seconds, _place_among(_MONTHS), _place_among(_WEEKDAYS)):
        if read(words[0]) is not None and None not in (keys := list(map(read, words))):
            return np.argsort(np.array(keys), kind="stable")
    readings = _short_dates(words)
    orders = [np.argsort(dates, kind="stable") for dates in readings]
    is_clear = all(np.array_equal(order, orders[0]) for order in orders)
    # Over more than half a century, it is as likely that the years wrap round elsewhere.
    if any(np.ptp(dates) < _HALF_A_CENTURY for dates in readings) and is_clear:
        return orders[0]
    is_time = words.str.contains(_LOOKS_LIKE_TIME) | words.str.fullmatch(_MONTH)
    if len(texts) > 1 and (readings or is_time.mean() > 0.5):
        warn(
            f"{where}: labels such as {texts[0]!r} look like times, but their order is not clear, "
            "so they are sorted as text; write them like 2024-01-31 13:00"
        )
    return None


def _warn_of_lookalikes(texts: Any, where: str) -> None:
    first: dict[str, str] = {}
    pairs = []
    for text in texts.tolist():
        key = re.sub(r"[\s\u200b-\u200d\ufeff]", "", unicodedata.normalize("NFKC", text).casefold())
        if first.setdefault(key, text) != text:
            pairs.append((first[key], text))
    if pairs:
        warn(
            f"{where}: labels such as {pairs[0][0]!a} and {pairs[0][1]!a} differ only in case, "
            f"spaces or Unicode form ({len(pairs):,} in all), and each gets a slice of its own"
        )


def _is_date_format(text: str) -> bool:
    """False for digits alone, which are ids, and for the day between the year and the month."""
    return "%Y" in text and not re.fullmatch(r"(%.)+|%Y.%d.%m.*", text)


def _seconds(word: str) -> float | None:
    """A clock time as seconds. Timetables run past 24:00, which parsers of dates refuse."""
    match = re.fullmatch(_CLOCK, word)
    if not match:
        return None
    hour, minute, second, half_of_day = match.groups()
    if not (minute or half_of_day):
        return None
    hours = float(hour) % 12 if half_of_day else float(hour)
    if half_of_day == "p":
        hours += 12
    return 3600 * hours + 60 * int(minute or 0) + float(second or 0)


def _place_among(names: str) -> Any:
    places = {
        name[:length]: place
        for place, name in enumerate(names.split())
        for length in range(3, len(name) + 1)
    }
    return lambda word: places.get(word.removesuffix("."))


def _short_dates(words: Any) -> list[np.ndarray]:
    """Each way in which all the labels are dates."""
    # Two numbers with a dash or a point between them are more often a range or a version.
    if not re.search(rf"{_MONTH}|\d/\d|^\d+([-.])\d+\1\d", words[0]):
        return []
    parse = import_optional("pandas", "reading a table").to_datetime
    fields = words.str.replace(r"[-/., ]+", " ", regex=True)
    fields = fields.str.replace(_MONTH, lambda name: name[0][:3], regex=True)
    readings = []
    for order in _SHORT_DATES:
        date = " ".join(f"%{field}" for field in order.replace("M", "b"))
        # A leap year has every day.
        dated, date = (fields, date) if "y" in order.lower() else ("2000 " + fields, f"%Y {date}")
        for form in (date + time for time in _TIMES_OF_DAY):
            if not parse(dated[:1], format=form, errors="coerce").isna().any():
                readings.append(parse(dated, format=form, errors="coerce").to_numpy())
    return [dates for dates in readings if not np.isnat(dates).any()]


# An even grid


def is_measured(labels: Any) -> bool:
    return getattr(labels.dtype, "kind", "O") in "iufmM" or labels.inferred_type == "date"


def regular_grid(labels: Any, step: Any, where: str) -> tuple[np.ndarray, Any]:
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
        _require_memory((labels[-1] - labels[0]) / (first[1] - first[0]), where)
        grid = make(labels[0], labels[-1], freq=step)
        places = grid.get_indexer(labels)
    else:
        numbers, labelled = _as_counts(labels, pandas)
        places, grid = _spaced(numbers, step, where)
        grid = pandas.Index(labelled(grid))
    if (is_off := (places < 0) | (np.diff(places, prepend=-1) == 0)).any():
        raise ReadError(
            f"{where}: the label {labels[is_off][0]} is not a whole number of steps from "
            f"{labels[0]}; round the labels, or give another step in regular="
        )
    return places, grid


def _as_counts(labels: Any, pandas: Any) -> tuple[np.ndarray, Callable[[np.ndarray], Any]]:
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
    counts = labels.asi8 - labels.asi8[0]
    return counts, lambda numbers: labels[0] + pandas.Index(numbers.view(ticks))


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
    _require_memory(count, where)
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


def _require_memory(count: float, where: str) -> None:
    _memory.require(32 * count, torch.device("cpu"), f"{where}: the grid", "give a longer step")
