"""Text labels that stand for times, and labels that look alike."""

from __future__ import annotations

import re
import unicodedata
import warnings
from typing import Any

import numpy as np

from torchtr._extras import import_optional
from torchtr.io.problems import warn

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_CLOCK = r"(\d+)(?::(\d\d)(?::(\d\d(?:\.\d+)?))?)? ?(?:([ap])\.?m\.?)?"
_ISO_DATE = r"\d{4}-\d\d(?:-\d\d(?:[T ].*)?)?"
_MONTH = (
    rf"(?<![a-z])(?:{'|'.join(f'{name}|{name[:3]}' for name in _MONTHS.split())}|sept)(?![a-z])"
)
_LOOKS_LIKE_TIME = rf"\d:\d\d|^\d\d?/\d|^q[1-4]\W*\d\d|\d.*{_MONTH}|{_MONTH}.*\d"
# The orders of the fields in dates that lack the century, the year or the day. M is a month's name.
_SHORT_DATES = ("mdy", "dmy", "ymd", "dMy", "Mdy", "My", "MY", "Md", "dM", "md", "dm", "my", "mY")
_TIMES_OF_DAY = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_HALF_A_CENTURY = np.timedelta64(50 * 365, "D")


def as_dates(texts: Any, where: str) -> Any:
    """Labels with four-digit years as dates. None if they are not; `texts` if they are unclear."""
    pandas = import_optional("pandas", "reading a table")
    formats = ["ISO8601"]
    if not texts.str.fullmatch(_ISO_DATE).all():
        guess = pandas.tseries.api.guess_datetime_format
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that the other order fits better
            formats = [guess(texts[0], dayfirst=first) or "" for first in (False, True)]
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


def order_in_time(texts: Any, where: str) -> np.ndarray | None:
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


def warn_of_lookalikes(texts: Any, where: str) -> None:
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
    match = re.fullmatch(_CLOCK, word)
    if not match or not (match[2] or match[4]):
        return None
    hours = float(match[1]) % 12 + 12 * (match[4] == "p") if match[4] else float(match[1])
    return 3600 * hours + 60 * int(match[2] or 0) + float(match[3] or 0)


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
