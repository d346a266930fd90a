"""Tables with a row for each entry, whose modes are columns of labels.

A table comes as a DataFrame, or as delimited text that pandas reads into one. `Columns` says which
columns are modes and which are values. Each mode's labels are sorted and numbered by
`table_labels`, and the rows become the entries of a sparse tensor. A wide table, with several
columns of values, gains a first mode for the variable. A result is written as such a table in CSV.
"""

from __future__ import annotations

import csv
import difflib
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtr._checks import plain, warn
from torchtr._extras import import_optional
from torchtr._limits import check_order
from torchtr.io.catalog import UNNAMED, Catalog, Entry
from torchtr.io.errors import ReadError
from torchtr.io.formats import table_labels
from torchtr.io.formats.text import NUMBER_START, ROW_NUMBER_NAMES
from torchtr.io.opening import open_text
from torchtr.io.output import OutputTensor
from torchtr.labels import interop
from torchtr.labels.description import VARIABLE, Coordinate, Description, Quantity
from torchtr.labels.interop import TIME_ZONE
from torchtr.sources.sparse_tensor import SparseTensor

Column = str | int
"""A column's name, or its position from 0."""

REPEATS = ("sum", "mean", "error")

_SEPARATORS = ("\t", ";", ",", "|", " ")
_COMMENT_MARKS = ("#", "%")
_LINES_SEARCHED = 200  # for the header, which titles and comments may precede
_ROWS_AT_A_TIME = 2**17

_MISSING_VALUES = ("", "na", "n/a", "#n/a", "nan", "null", "none")
_UNDECODED = "\ufffd"


class Columns(NamedTuple):
    """The user's choice of a table's columns."""

    modes: tuple[Column, ...] | None
    value: Column | tuple[Column, ...] | None
    """Several columns give the tensor a mode for the variable."""
    repeats: str | None = None
    regular: bool | dict[Column, Any] = False
    """For all modes of dates or numbers; or the step, if any, of each chosen one."""

    @classmethod
    def checked(
        cls, modes: Any = None, value: Any = None, repeats: Any = None, regular: Any = False
    ) -> Columns:
        if modes is None and value is None:
            raise ReadError("name the table's columns with modes= and value=")
        if modes is not None:
            if isinstance(modes, str | set) or not isinstance(modes, Iterable):
                raise TypeError(f"modes must be a list of two or more columns, not {modes!r}")
            modes = tuple(map(plain, modes))
        value, regular = plain(value), plain(regular)
        if isinstance(value, list | tuple) and value:
            value = tuple(map(plain, value))
        if repeats not in (None, *REPEATS):
            raise ValueError(f"repeats must be 'sum', 'mean' or 'error', not {repeats!r}")
        if not isinstance(regular, bool | dict):
            regular = dict.fromkeys(regular if isinstance(regular, list | tuple) else [regular])
        columns = cls(modes, value, repeats, regular)
        for column in (*columns.given, *(() if isinstance(regular, bool) else regular)):
            if isinstance(column, bool) or not isinstance(column, str | int):
                raise TypeError(f"columns are given by names or positions, not {column!r}")
        return columns

    @property
    def values(self) -> tuple[Column, ...]:
        if isinstance(self.value, tuple):
            return self.value
        return () if self.value is None else (self.value,)

    @property
    def given(self) -> list[Column]:
        return [*(self.modes or ()), *self.values]

    def steps(self, names: Sequence[Any], modes: list[int], subject: str) -> dict[int, Any]:
        """The step, or None, for the position of each column that `regular` names."""
        chosen = {} if isinstance(self.regular, bool) else self.regular
        steps = {_position(column, names, subject): step for column, step in chosen.items()}
        if others := [names[n] for n in steps if n not in modes]:
            raise ReadError(f"regular= names {others[0]!r}, which is not a mode of {subject}")
        return steps

    def locate(self, names: Sequence[Any], subject: str) -> tuple[list[int], list[int]]:
        """The positions of the modes and of the values; of none if rows are to be counted."""
        given = [_position(column, names, subject) for column in self.given]
        if len(set(given)) < len(given):
            raise ReadError(f"modes= and value= name a column of {subject} twice: {self.given}")
        rest = [n for n in range(len(names)) if n not in given and names[n] not in ROW_NUMBER_NAMES]
        if count := len(self.values):
            modes, values = rest if self.modes is None else given[:-count], given[-count:]
        elif len(rest) > 1:
            listed = ", ".join(repr(names[n]) for n in rest)
            raise ReadError(f"choose the column of values in {subject} with value=: {listed}")
        else:
            modes, values = given, rest
        check_order(len(modes), "the table")
        least = 1 if isinstance(self.value, tuple) else 2  # several values add a mode
        if len(modes) < least:
            raise ReadError(f"modes= needs two or more of the columns of {subject}: {list(names)}")
        if len({names[n] for n in modes}) < len(modes):
            raise ReadError(f"two modes of {subject} have the same name; rename one")
        return modes, values


def _position(column: Column, names: Sequence[Any], subject: str) -> int:
    found = [n for n, name in enumerate(names) if name == column]
    if not found and isinstance(column, str):
        found = [n for n, name in enumerate(names) if str(name).casefold() == column.casefold()]
    if len(found) > 1:
        raise ReadError(f"{subject} has {len(found)} columns named {column!r}; give a position")
    if found:
        return found[0]
    if isinstance(column, int) and -len(names) <= column < len(names):
        return column % len(names)
    close = difflib.get_close_matches(str(column), list(map(str, names)), n=1)
    hint = f" (did you mean {close[0]!r}?)" if close and isinstance(column, str) else ""
    raise ReadError(f"{subject} has no column {column!r}{hint}; it has {list(names)}")


def list_arrays(path: Path, columns: Columns) -> Catalog:
    tensor = _to_tensor(_read_delimited(path, columns), columns, path)
    return {UNNAMED: Entry(tensor.shape, lambda: tensor)}


def is_frame(value: Any) -> bool:
    """Whether this is a pandas DataFrame or Series, or a table that converts itself to one."""
    return hasattr(value, "reset_index") or hasattr(value, "to_pandas")


def from_frame(frame: Any, columns: Columns) -> SparseTensor:
    frame = frame if hasattr(frame, "reset_index") else frame.to_pandas()
    if frame.ndim == 1:
        frame = frame.to_frame()
    # Named levels of the index, such as groupby leaves, are columns like any other.
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    return _to_tensor(frame.reset_index(levels) if levels else frame, columns, None)


# From a DataFrame to a sparse tensor


def _to_tensor(frame: Any, columns: Columns, path: Path | None) -> SparseTensor:
    """The tensor of a table. One from a file holds strings, and is indexed by line number."""
    table = _TableColumns(frame, path)
    names = table.names
    modes, measured = columns.locate(names, table.subject)
    if not len(frame):
        raise ReadError(f"{table.subject} has no rows of entries")
    steps = columns.steps(names, modes, table.subject)
    codes, labels = [], {}
    for mode in modes:
        places, slices = table.numbered(mode)
        if mode in steps or (columns.regular is True and table_labels.is_measured(slices)):
            moved, slices = table_labels.regular_grid(slices, steps.get(mode), table.column(mode))
            places = moved[places]
        codes.append(places)
        labels[names[mode]] = slices
    values = np.stack([table.values(n) for n in measured] or [np.ones(len(frame))])
    if (unknown := np.isnan(values).any(0)).any():
        what = "rows with no value" if len(values) == 1 else "empty values"
        warn(
            f"{table.place(unknown)}: {what} are left out ({np.isnan(values).sum():,} in all); "
            "their cells count as 0 unless you fit with mask='stored'"
        )
    cells = np.stack(codes)
    if measured or columns.repeats == "error":
        values = _combine_repeats(table, cells, values, labels, columns.repeats)
    variable, row = np.nonzero(~np.isnan(values))
    quantities = tuple(Quantity(names[n], {}, _packing(values[k])) for k, n in enumerate(measured))
    if is_stacked := isinstance(columns.value, tuple):
        if VARIABLE in labels:
            raise ReadError(f"{table.subject} has a mode named {VARIABLE!r} already; rename it")
        labels = {VARIABLE: np.array([each.name for each in quantities], object), **labels}
    shape = tuple(map(len, labels.values()))
    indices = np.vstack([variable, cells[:, row]]) if is_stacked else cells[:, row]
    tensor = SparseTensor(indices, values[variable, row], shape)
    tensor.description = Description(
        shape,
        dims=tuple(labels),
        coords={name: _coordinate(name, each) for name, each in labels.items()},
        quantity=Quantity() if is_stacked or not measured else quantities[0],
        variables=quantities if is_stacked else (),
        is_table=True,
    )
    return tensor


def _coordinate(name: Any, labels: Any) -> Coordinate:
    if (zone := getattr(labels, "tz", None)) is None:
        return Coordinate((name,), np.asarray(labels))
    return Coordinate((name,), np.asarray(labels.tz_convert(None)), {TIME_ZONE: str(zone)})


def _packing(values: np.ndarray) -> dict[str, Any]:
    is_whole = values.dtype.kind == "f" and not (np.nan_to_num(values) % 1).any()
    return {"dtype": "int64"} if is_whole and not (abs(values) > 2**53).any() else {}


def _combine_repeats(
    table: _TableColumns,
    cells: np.ndarray,
    values: np.ndarray,
    labels: dict[Any, Any],
    rule: str | None,
) -> np.ndarray:
    """Each variable's values; for a mean, with NaN in all but the first row of each cell."""
    if rule == "sum":
        return values
    shape = tuple(map(len, labels.values()))
    keys = np.ravel_multi_index(tuple(cells), shape) if math.prod(shape) < 2**63 else cells
    _, first, group = np.unique(keys, axis=-1, return_index=True, return_inverse=True)
    if len(first) == cells.shape[1]:
        return values
    group, known = group.ravel(), ~np.isnan(values)
    counts = np.stack([np.bincount(group, each) for each in known])
    if rule == "mean":
        means = np.zeros(counts.shape, np.result_type(values, "f8"))
        for sums, each in zip(means, np.nan_to_num(values), strict=True):
            np.add.at(sums, group, each)
        values = np.full_like(values, np.nan)
        values[:, first] = np.where(counts, means / counts.clip(1), np.nan)
    elif (is_repeated := known & (counts[:, group] > 1)).any():
        rows = is_repeated.any(0)
        row = int(rows.argmax())
        variable = int(is_repeated[:, row].argmax())
        same = values[variable, known[variable] & (group == group[row])]
        cell = ", ".join(
            f"{k} {v[n]}" for (k, v), n in zip(labels.items(), cells[:, row], strict=True)
        )
        problem = (
            f"{table.place(rows)}: cells have more than one row ({(counts > 1).any(0).sum():,} in "
            f"all), such as ({cell}) with the values {same[0]:g} and {same[1]:g}"
        )
        if rule == "error":
            raise ReadError(f"{problem}; drop the rows, or pass repeats='sum' or repeats='mean'")
        warn(
            f"{problem}; they are added, so pass repeats='sum' if that is meant, or repeats='mean'"
        )
    return values


class _TableColumns:
    """Reads the columns of a DataFrame, with errors that name the line or the row."""

    def __init__(self, frame: Any, path: Path | None) -> None:
        self._pandas = import_optional("pandas", "reading a table by modes= and value=")
        self._frame, self._is_text = frame, path is not None
        self.names = frame.columns.tolist()
        self.subject = str(path or "the table")

    def place(self, rows: Any) -> str:
        """Where the first row for which `rows` is True can be found."""
        row = int(np.argmax(rows))
        where = f"line {self._frame.index[row]}" if self._is_text else f"row {row}"
        return f"{self.subject}, {where}"

    def column(self, position: int) -> str:
        return f"{self.subject}, column {self.names[position]!r}"

    def _called(self, position: int) -> str:
        name = self.names[position]
        return f"column {name}" if isinstance(name, int) else repr(name)

    def values(self, position: int) -> np.ndarray:
        """A column's numbers, with NaN where there is none."""
        column, name = self._frame.iloc[:, position], self._called(position)
        if column.dtype.kind in "mM":
            raise ReadError(f"the values of {self.subject} must be numbers, but {name} has times")
        if column.dtype.kind in "biufc":
            dtype = f"{column.dtype.kind}{column.dtype.itemsize}"
            values = column.to_numpy(dtype if column.dtype.kind in "fc" else "f8", na_value=np.nan)
        else:
            values = self._parsed_values(column, name)
        if np.isinf(values).any():
            raise ReadError(f"{self.place(np.isinf(values))}: the value is not finite")
        return values

    def _parsed_values(self, column: Any, name: str) -> np.ndarray:
        values = np.full(len(column), np.nan)
        # Python's float rounds exactly, which pandas' conversion of strings does not.
        for row, item in enumerate(column.to_numpy(object, na_value=np.nan)):
            try:
                values[row] = float(item)
            except (ValueError, TypeError):
                if str(item).strip().lower() not in _MISSING_VALUES:
                    raise ReadError(
                        f"{self.place(np.arange(len(column)) == row)}: the value {item!r} of "
                        f"{name} is not a number; write it like -1.5 or 2e-3, or choose another "
                        "column with value="
                    ) from None
        return values

    def numbered(self, position: int) -> tuple[np.ndarray, Any]:
        """Each row's slice, and the slices' labels in order."""
        column, name = self._frame.iloc[:, position], self._called(position)
        codes, distinct = self._pandas.factorize(column)
        if self._is_text:
            distinct = distinct.str.strip().map(interop.unescaped)
            codes = np.where((distinct == "")[codes], -1, codes)
            # Different labels would have been garbled into one.
            if (garbled := distinct.str.contains(_UNDECODED)).any():
                raise ReadError(
                    f"{self.place(garbled[codes])}: the label of {name} is not UTF-8; save the "
                    "file as UTF-8, or pass pandas.read_csv(path, encoding=...) in its place"
                )
        if (codes < 0).any():
            raise ReadError(f"{self.place(codes < 0)}: {name} has no label; drop or fill the row")
        slices, labels = table_labels.sort_labels(distinct, self._is_text, self.column(position))
        return slices[codes], labels


# Reading delimited text


class _SplitLine(NamedTuple):
    number: int
    separator: str
    fields: list[str]
    is_comment: bool


def _read_delimited(path: Path, columns: Columns) -> Any:
    """A DataFrame of strings, indexed by line number."""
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


def _split(number: int, line: str, separator: str) -> _SplitLine:
    text = line.rstrip("\n").expandtabs() if separator == " " else line.rstrip("\n")
    is_comment = text.lstrip().startswith(_COMMENT_MARKS)
    parts = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    fields = [interop.unescaped(part.strip()) for part in parts]
    while fields and not fields[-1]:
        fields.pop()
    return _SplitLine(number, separator, fields, is_comment)


def _find_start(path: Path, rows: list[_SplitLine], columns: Columns) -> tuple[list[Any], int, str]:
    """The columns' names, the number of the first line of entries, and the separator.

    `rows` has each of the first lines split at each separator. The header is the one that holds the
    most of the names that the user gave. `csv.Sniffer` is misled by a title above the table.
    """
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


def _uncommented(row: _SplitLine) -> _SplitLine:
    if not (row.is_comment and row.fields):
        return row
    first = row.fields[0].lstrip("#% ")
    is_mark_alone = not first and row.separator == " "
    return row._replace(fields=row.fields[1:] if is_mark_alone else [first, *row.fields[1:]])


def _find_numbers(
    path: Path, rows: list[_SplitLine], columns: Columns
) -> tuple[list[Any], int, str]:
    """With columns given by position, the entries start where the value is first a number."""
    if not isinstance(value := next(iter(columns.values), None), int):
        raise ReadError("with modes= given by position, give the position of value= too")
    width = max(3, *(n + 1 if n >= 0 else -n for n in map(int, columns.given)))
    wide = [row for row in rows if len(row.fields) >= width and not row.is_comment]
    first = next((row for row in wide if NUMBER_START.match(row.fields[value])), None)
    if first is None:
        raise ReadError(f"{path} has no row of {width} fields with a number at {value}")
    above = [row for row in wide if row.number < first.number and row.separator == first.separator]
    # A row that has other numbers is an entry whose value is missing or bad, not a header.
    headers = [row for row in above if not any(map(NUMBER_START.match, row.fields))]
    if headers and len(headers[0].fields) >= len(first.fields):
        return headers[0].fields, headers[0].number + 1, first.separator
    positions = list(range(len(first.fields)))
    if first.fields == list(map(str, positions)):
        warn(f"{path}: line {first.number} is read as an entry; remove it if it is a header")
    entries = [row for row in above if row not in headers]
    return positions, [*entries, first][0].number, first.separator


# Writing CSV


def write(path: Path, output: OutputTensor) -> None:
    """A row for each cell, and a column for each variable. A missing value is left empty."""
    pandas = import_optional("pandas", "writing CSV files")
    parts = output.variables()
    description, packings = parts[0].description, [part.packing() for part in parts]
    modes = [
        (name, _as_text(pandas.Index(labels))) for name, labels in interop.mode_columns(description)
    ]
    names = [interop.value_name(part.description) for part in parts]
    streams = [
        part.blocks(packing, entries=_ROWS_AT_A_TIME)
        for part, packing in zip(parts, packings, strict=True)
    ]
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, blocks in enumerate(zip(*streams, strict=True)):
            box = blocks[0][0]
            sides = [(name, labels[side]) for (name, labels), side in zip(modes, box, strict=True)]
            table = interop.long_table(
                sides, [(k, b) for k, (_, b) in zip(names, blocks, strict=True)]
            )
            for column, packing in zip(table.columns[len(modes) :], packings, strict=True):
                if packing.fill is not None:
                    table[column] = table[column].astype(object).mask(table[column] == packing.fill)
            # With this line end, a label that holds either of its two characters is quoted.
            if number == 0:
                csv.writer(file).writerow(interop.escaped(str(name)) for name in table.columns)
            table.to_csv(file, header=False, index=False, lineterminator="\r\n")
    output.report.wrote("name", *names)
    output.report.wrote("mode names", *output.description.names)
    output.report.wrote("coordinates", VARIABLE)
    for name in filter(description.has_labels, description.names):
        output.report.wrote_labels(name, description.coords[name])


def _as_text(labels: Any) -> np.ndarray:
    """All at once, so that each block of rows has its dates in the same form."""
    return np.array([interop.escaped(str(text)) for text in labels.astype(str)], object)
