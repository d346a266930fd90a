"""Delimited text: read as a DataFrame of strings, indexed by line number, and written as CSV."""

from __future__ import annotations

import csv
import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtr._extras import import_optional
from torchtr.io.output import Output
from torchtr.io.problems import ReadError, warn
from torchtr.io.tables.columns import Columns
from torchtr.io.text.lines import open_text
from torchtr.sources.labelled import frames
from torchtr.sources.labelled.description import VARIABLE

_SEPARATORS = ("\t", ";", ",", "|", " ")
_COMMENT_MARKS = ("#", "%")
_LINES_SEARCHED = 200  # for the header, which titles and comments may precede
_ROWS_AT_A_TIME = 2**17
_NUMBER = re.compile(r"[-+]?\.?\d")


class _Row(NamedTuple):
    number: int
    separator: str
    fields: list[str]
    is_comment: bool


def read(path: Path, columns: Columns) -> Any:
    pandas = import_optional("pandas", "reading a table by modes= and value=")
    with open_text(path) as file:
        lines = list(itertools.islice(file, _LINES_SEARCHED))
    rows = [_split(n, line, sep) for n, line in enumerate(lines, 1) for sep in _SEPARATORS]
    names, start, separator = _find_start(path, rows, columns)
    columns.locate(names, str(path))  # before the table is read
    width = len(names)
    with open_text(path) as file:
        for _ in range(start - 1):
            file.readline()
        try:
            # One column to spare takes a separator at the end of a row, and shows up long rows.
            frame = pandas.read_csv(
                file,
                sep=r"\s+" if separator == " " else separator,
                names=range(width + 1),
                dtype=str,
                na_filter=False,  # NA is also Namibia
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except pandas.errors.ParserError as error:
            cause = re.sub(r"(?<=line )\d+", lambda n: str(int(n[0]) + start - 1), str(error))
            raise ReadError(f"{path} is not a table of {width} columns ({cause.strip()})") from None
    if not isinstance(frame.index, pandas.RangeIndex):
        raise ReadError(f"{path}, line {start}: it has more than the table's {width} fields")
    frame.index += start
    frame = frame.fillna("")
    # A label may start with #, so only a line with nothing in the last column is a comment.
    short = frame[frame[width - 1] == ""]
    is_blank = (short.apply(lambda column: column.str.strip()) == "").all(axis=1)
    frame = frame.drop(short.index[is_blank | short[0].str.startswith(_COMMENT_MARKS)])
    if (is_long := frame.pop(width).str.strip() != "").any():
        raise ReadError(
            f"{path}, line {is_long.idxmax()}: it has more than the table's {width} fields; "
            "quote a field that holds the separator, and write numbers with a decimal point"
        )
    return frame.set_axis(names, axis=1)


def _split(number: int, line: str, separator: str) -> _Row:
    text = line.rstrip("\n").expandtabs() if separator == " " else line.rstrip("\n")
    is_comment = text.lstrip().startswith(_COMMENT_MARKS)
    parts = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    fields = [frames.unescaped(part.strip()) for part in parts]
    while fields and not fields[-1]:
        fields.pop()
    return _Row(number, separator, fields, is_comment)


def _find_start(path: Path, rows: list[_Row], columns: Columns) -> tuple[list[Any], int, str]:
    """The columns' names, the number of the first line of entries, and the separator."""
    wanted = {column.casefold() for column in columns.given if isinstance(column, str)}
    if not wanted:
        return _find_numbers(path, rows, columns)
    # A header may be written as a comment; but where there is a plain one, that is meant.
    headers = [*(row for row in rows if not row.is_comment), *map(_uncommented, rows)]
    header = max(
        (row for row in headers if len(row.fields) > 1),
        key=lambda row: len(wanted & set(map(str.casefold, row.fields))),
        default=None,
    )
    if header is None:
        raise ReadError(f"{path} has no line of column names")
    return header.fields, header.number + 1, header.separator


def _uncommented(row: _Row) -> _Row:
    if not (row.is_comment and row.fields):
        return row
    first = row.fields[0].lstrip("#% ")
    is_mark_alone = not first and row.separator == " "
    return row._replace(fields=row.fields[1:] if is_mark_alone else [first, *row.fields[1:]])


def _find_numbers(path: Path, rows: list[_Row], columns: Columns) -> tuple[list[Any], int, str]:
    """With columns given by position, the entries start where the value is first a number."""
    if not isinstance(value := next(iter(columns.values), None), int):
        raise ReadError("with modes= given by position, give the position of value= too")
    width = max(3, *(n + 1 if n >= 0 else -n for n in map(int, columns.given)))
    wide = [row for row in rows if len(row.fields) >= width and not row.is_comment]
    first = next((row for row in wide if _NUMBER.match(row.fields[value])), None)
    if first is None:
        raise ReadError(f"{path} has no row of {width} fields with a number at {value}")
    above = [row for row in wide if row.number < first.number and row.separator == first.separator]
    # A row that has other numbers is an entry whose value is missing or bad, not a header.
    headers = [row for row in above if not any(map(_NUMBER.match, row.fields))]
    if headers and len(headers[0].fields) >= len(first.fields):
        return headers[0].fields, headers[0].number + 1, first.separator
    positions = list(range(len(first.fields)))
    if first.fields == list(map(str, positions)):
        warn(f"{path}: line {first.number} is read as an entry; remove it if it is a header")
    entries = [row for row in above if row not in headers]
    return positions, [*entries, first][0].number, first.separator


def write(path: Path, output: Output) -> None:
    """A row for each cell, and a column for each variable. A missing value is left empty."""
    pandas = import_optional("pandas", "writing CSV files")
    parts = output.variables()
    description, packings = parts[0].description, [part.packing() for part in parts]
    modes = [
        (name, _as_text(pandas.Index(labels))) for name, labels in frames.mode_columns(description)
    ]
    names = [frames.value_name(part.description) for part in parts]
    streams = [
        part.blocks(packing, entries=_ROWS_AT_A_TIME)
        for part, packing in zip(parts, packings, strict=True)
    ]
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, blocks in enumerate(zip(*streams, strict=True)):
            box = blocks[0][0]
            sides = [(name, labels[side]) for (name, labels), side in zip(modes, box, strict=True)]
            table = frames.long_table(
                sides, [(k, b) for k, (_, b) in zip(names, blocks, strict=True)]
            )
            for column, packing in zip(table.columns[len(modes) :], packings, strict=True):
                if packing.fill is not None:
                    table[column] = table[column].astype(object).mask(table[column] == packing.fill)
            # With this line end, a label that holds either of its two characters is quoted.
            if number == 0:
                csv.writer(file).writerow(frames.escaped(str(name)) for name in table.columns)
            table.to_csv(file, header=False, index=False, lineterminator="\r\n")
    output.report.wrote("name", *names)
    output.report.wrote("mode names", *output.description.names)
    output.report.wrote("coordinates", VARIABLE)
    for name in filter(description.has_labels, description.names):
        output.report.wrote_labels(name, description.coords[name])


def _as_text(labels: Any) -> np.ndarray:
    """All at once, so that each block of rows has its dates in the same form."""
    return np.array([frames.escaped(str(text)) for text in labels.astype(str)], object)
