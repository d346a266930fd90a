"""The rows of numbers in a text file, for the formats in `text`.

`numpy.loadtxt` parses the rows, a block at a time. Headers, and any block that it rejects, are
split line by line. That names the line at fault, and reads what NumPy cannot: rows that differ in
their separators, and indices beyond 2⁵³ that are written as floats.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchtr.io.errors import ReadError
from torchtr.io.opening import open_text

_BLOCK_CHARACTERS = 2**18
# "1.#INF" and "50%" are bad values, which must not pass for a number and a comment.
_COMMENT = re.compile(r'(?<!\d\.)#|(?<!\S)%|^"[#%]')
_STARTS_WITH_NAME = re.compile(r'[\s"]*[^\W\d]')
_SPACED_NUMBERS = re.compile(r"\d[ \t]+[-+.]?\d")

_LARGEST_INDEX = 2**63 - 2  # so that the size of a 0-based mode fits in int64
_EXACT_IN_FLOAT = 2**53
_TRUNCATES = np.lib.NumpyVersion(np.__version__) < "2.3.0"  # it reads 1.5 as the integer 1
_LOCAL_NUMBER = re.compile(r"[-+]?\d+([,.'\s]\d+)+")
_HOW_ROWS_ARE_READ = (
    "; each row is one entry: its indices, then its value. Choose other columns, or columns of "
    "labels, with modes= and value=; load a dense matrix with numpy.loadtxt"
)


class TextLine(NamedTuple):
    """A line that holds more than comments and separators."""

    path: Path
    number: int
    fields: list[str]
    separator: str | None
    """None stands for white space."""

    def following(self) -> Iterator[TextLine]:
        return read_lines(self.path, self.number + 1)

    def error(self, problem: str) -> ReadError:
        shown = (self.separator or " ").join(self.fields)
        shown = shown if len(shown) <= 60 else f"{shown[:57]}..."
        return ReadError(f"{self.path}, line {self.number} ({shown!r}): {problem}")


def read_blocks(path: Path, start: int = 1) -> Iterator[tuple[int, list[str]]]:
    """The text from line `start` on, without comments, as (first line's number, lines)."""
    # Numbers are ASCII, so a legacy code page can garble only comments and column names.
    with open_text(path) as file:
        for _ in itertools.islice(file, start - 1):
            pass
        while block := file.read(_BLOCK_CHARACTERS) + file.readline():
            texts = block.removesuffix("\n").split("\n")
            if "#" in block or "%" in block:
                texts = [
                    _COMMENT.split(t, maxsplit=1)[0] if "#" in t or "%" in t else t for t in texts
                ]
            yield start, texts
            start += len(texts)


def read_lines(path: Path, start: int = 1) -> Iterator[TextLine]:
    for number, texts in read_blocks(path, start):
        yield from _split_lines(path, number, texts)


def _split_lines(path: Path, start: int, texts: Iterable[str]) -> Iterator[TextLine]:
    for number, text in enumerate(texts, start):
        # Joining files leaves byte-order marks inside, and spreadsheets pad rows with separators.
        text = text.lstrip("\ufeff").rstrip(",; \t")
        separator = _separator(text)
        parts = next(csv.reader([text], delimiter=separator)) if separator else text.split()
        fields = [part.strip().strip('"') for part in parts]
        while fields and not fields[-1]:
            fields.pop()
        if fields:
            yield TextLine(path, number, fields, separator)


def _separator(text: str) -> str | None:
    """What parts the fields of a line; None for white space.

    `csv.Sniffer` would split "1 1 1 2,5" at its decimal comma.
    """
    if ";" in text:
        return ";"
    if "\t" in text and "," not in text and _STARTS_WITH_NAME.match(text):
        return "\t"  # column names may be empty, or have spaces in them
    return "," if "," in text and not _SPACED_NUMBERS.search(text) else None


class NumberRows(NamedTuple):
    """The rows from line `first` to the end of its file."""

    first: TextLine
    indices: np.ndarray
    """One row per index column."""
    values: np.ndarray
    """The remaining columns, row after row."""

    def line_of(self, rows: np.ndarray) -> TextLine:
        """The line of the first row for which `rows` is True."""
        lines = read_lines(self.first.path, self.first.number)
        return next(itertools.islice(lines, int(rows.argmax()), None))


def read_rows(first: TextLine, index_columns: int) -> NumberRows:
    """Read rows as wide as `first`, whose leading `index_columns` fields are whole numbers."""
    blocks = []
    for number, texts in read_blocks(first.path, first.number):
        rows = _parse_block(texts, first, index_columns)
        if rows is None:
            lines = _split_lines(first.path, number, texts)
            parsed = [_parse_line(line, first, index_columns) for line in lines]
            rows = np.array(parsed, _row_type(first, index_columns, np.int64))
        blocks.append(rows)
    indices = np.empty((index_columns, sum(map(len, blocks))), np.int64)
    np.concatenate([rows["indices"].T for rows in blocks], axis=1, out=indices, casting="unsafe")
    return NumberRows(first, indices, np.concatenate([rows["values"].ravel() for rows in blocks]))


def parse_whole(line: TextLine, field: str, what: str, hint: str = "") -> int:
    """A whole number, exactly, also where it is written like 12.0 or 1.2e1."""
    try:
        number = Decimal(field)
        if number == number.to_integral_value():
            if not 0 <= number <= _LARGEST_INDEX:
                raise line.error(f"{what} {field} is {'negative' if number < 0 else 'too large'}")
            return int(number)
    except InvalidOperation:
        pass
    raise line.error(f"{what} {field!r} is not a whole number{hint}")


def _row_type(first: TextLine, index_columns: int, index_type: type) -> np.dtype:
    value_columns = len(first.fields) - index_columns
    return np.dtype([("indices", index_type, (index_columns,)), ("values", "f8", (value_columns,))])


def _parse_block(texts: list[str], first: TextLine, index_columns: int) -> np.ndarray | None:
    """The rows of a regular block, or None."""
    if not any(map(str.strip, texts)):  # NumPy would warn
        return None
    # numpy.savetxt and MATLAB write indices as floats, which are exact only up to 2**53.
    for index_type, largest in ((np.int64, _LARGEST_INDEX), (np.float64, _EXACT_IN_FLOAT - 1)):
        if index_type is np.int64 and _TRUNCATES:
            continue
        row_type = _row_type(first, index_columns, index_type)
        try:
            rows = np.loadtxt(
                texts, row_type, comments=None, delimiter=first.separator, quotechar='"', ndmin=1
            )
        except ValueError:
            continue
        indices = rows["indices"]
        whole = index_type is np.int64 or (indices == np.floor(indices)).all()
        in_range = indices.min(initial=0) >= 0 and indices.max(initial=0) <= largest
        return rows if whole and in_range else None
    return None


def _parse_line(
    line: TextLine, first: TextLine, index_columns: int
) -> tuple[list[int], list[float]]:
    if len(line.fields) != len(first.fields):
        raise line.error(
            f"line {first.number} has {len(first.fields)} fields, but this has {len(line.fields)}"
        )
    hint = _HOW_ROWS_ARE_READ if line == first else "; to read labels, pass modes= and value="
    return (
        [parse_whole(line, field, "the index", hint) for field in line.fields[:index_columns]],
        [_parse_value(line, field) for field in line.fields[index_columns:]],
    )


def _parse_value(line: TextLine, field: str) -> float:
    try:
        return float(field)
    except ValueError:
        mend = (
            "write it with a decimal point and no thousands separator"
            if _LOCAL_NUMBER.fullmatch(field)
            else "write it like -1.5 or 2e-3"
        )
        raise line.error(f"the value {field!r} is not a number; {mend}") from None
