"""Tensors as text, in the forms of FROSTT, the Tensor Toolbox and Matrix Market.

The first lines tell the form:

    %%MatrixMarket ...           Matrix Market, which SciPy reads
    sptensor, tensor or matrix   the Tensor Toolbox: the order, the shape, and then the entries
    one or two numbers           FROSTT with a header: the order, the shape, and then the entries
    three or more numbers        FROSTT: a row for each entry, with its indices and then its value

`text_rows` parses the numbers. This module checks them against the header, finds whether the
indices count from 0 or from 1, and warns if the columns may not be indices and a value at all.
"""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtr._checks import check_int, check_shape, plain, warn
from torchtr._extras import import_optional
from torchtr._limits import check_order
from torchtr.io.catalog import UNNAMED, Catalog, Entry
from torchtr.io.errors import ReadError
from torchtr.io.formats.text_rows import (
    NumberRows,
    TextLine,
    parse_whole,
    read_blocks,
    read_lines,
    read_rows,
)
from torchtr.io.opening import open_text
from torchtr.sources.sparse_tensor import SparseTensor, adopt_sparse, warn_of_empty_slices

NUMBER_START = re.compile(r"[-+]?\.?\d")

Shape = tuple[int, ...]

_VALUE_NAMES = ("value", "values", "val", "vals")
ROW_NUMBER_NAMES = ("", "Unnamed: 0")
"""pandas and R write the row numbers in a first column that has no name."""

_TOOLBOX_DATA = ("sptensor", "tensor", "matrix")
_TOOLBOX_MODELS = {"ktensor": "CP", "ttensor": "Tucker"}

_BANNER = "%%matrixmarket"
_LONGEST_BANNER = 1024  # the format's bound on a line

# Words in the names of columns: for the value itself, for other measurements, and for modes.
_VALUE_WORDS = {"value", "values", "val", "vals", "count", "counts"}
_MEASUREMENT_WORDS = _VALUE_WORDS | {
    *("amount", "clicks", "cost", "demand", "price", "qty", "quantity", "rating", "ratings"),
    *("revenue", "sales", "score", "temperature", "total", "units", "views", "visits", "weight"),
}
_MODE_WORDS = {
    *("col", "column", "date", "datetime", "day", "hour", "id", "idx", "item", "month", "movie"),
    *("product", "row", "store", "timestamp", "user", "week", "year"),
}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")

_SAMPLED_ROWS = 10_000  # enough to show a pattern, and quick to sort
_HIGHEST_USUAL_ORDER = 8  # of sparse tensors; a wider table is more likely a matrix
_LEAST_GRID = 8  # fewer rows can fill a grid by chance


class IndexOptions(NamedTuple):
    """What the user says about a file, in place of what is declared or detected."""

    index_base: int | tuple[int, ...] | None = None
    shape: Shape | None = None

    @classmethod
    def checked(cls, index_base: Any = None, shape: Any = None) -> IndexOptions:
        index_base = plain(index_base)
        if isinstance(index_base, list | tuple):
            index_base = tuple(map(_check_base, index_base))
        elif index_base is not None:
            index_base = _check_base(index_base)
        return cls(index_base, None if shape is None else check_shape(shape))


def _check_base(base: Any) -> int:
    if check_int(base, "index_base", 0) > 1:
        raise ValueError(f"index_base must be 0 or 1, not {base}")
    return int(base)


def list_arrays(path: Path, options: IndexOptions | None = None) -> Catalog:
    # Only the entries can tell the shape, so the file is read at once.
    tensor = _read(path, options or IndexOptions())
    return {UNNAMED: Entry(tensor.shape, lambda: tensor)}


def _read(path: Path, options: IndexOptions) -> Any:
    if (words := _matrix_market_banner(path)) is not None:
        return _read_matrix_market(path, words, options)
    header, first = _find_start(path)
    if header and _is_toolbox_keyword(header):
        return _read_toolbox(header, options)
    return _read_frostt(header, first, options)


def _find_start(path: Path) -> tuple[TextLine | None, TextLine]:
    """The last line of words before the numbers begin, and the first line of numbers."""
    header = None
    for line in read_lines(path):
        # A line with any number in it is data, so that a bad first row is never skipped.
        if any(NUMBER_START.match(field) for field in line.fields):
            return header, line
        header = line
    raise ReadError(f"{path} has no rows of numbers; read a table of labels with modes=")


# FROSTT


def _read_frostt(header: TextLine | None, first: TextLine, options: IndexOptions) -> SparseTensor:
    if len(first.fields) < 3:
        return _read_frostt_with_shape(first, options)
    check_order(len(first.fields) - 1, f"line {first.number}")

    if header is None and first.separator and first.fields == _column_numbers(first):
        warn(f"{first.path}: line {first.number} is read as an entry; remove it if it is a header")
    names = _column_names(header, first) if header else None
    rows = read_rows(first, len(first.fields) - 1)
    if names and names[0] in ROW_NUMBER_NAMES:
        names, rows = names[1:], rows._replace(indices=rows.indices[1:])
    # FROSTT's own suffix, or an option for coordinates, says that the rows are coordinates.
    is_assumed = options == IndexOptions() and ".tns" not in map(str.lower, first.path.suffixes)
    misreading = _misreading(rows, names) if is_assumed else None
    tensor = _to_sparse(rows, options)
    if misreading:
        warn(misreading)
    if is_assumed:
        warn_of_empty_slices(tensor, str(first.path))
    return tensor


def _read_frostt_with_shape(first: TextLine, options: IndexOptions) -> SparseTensor:
    """The form whose first line has the order and perhaps the count, and the next the shape."""
    lines = first.following()
    sizes, row = next(lines, None), next(lines, None)
    order = len(sizes.fields) if sizes else 0
    if not sizes or first.fields[0] != str(order) or (row and len(row.fields) <= order):
        raise first.error(
            "a row needs two or more indices and a value, parted by spaces, tabs, commas or "
            "semicolons; a comment starts with #"
        )
    count = parse_whole(first, first.fields[1], "the count") if first.fields[1:] else None
    shape = _parse_shape(first, sizes)
    return _read_declared(first, row, shape, count, options)


def _column_numbers(line: TextLine) -> list[str]:
    """The header that pandas writes for columns without names."""
    return [str(number) for number in range(len(line.fields))]


def _column_names(header: TextLine, first: TextLine) -> list[str] | None:
    """The names in a header, or None for a title. Columns that would be misread are refused."""
    names = header.fields
    if len(names) != len(first.fields):
        mismatch = (
            f"{len(first.fields)} fields, but line {header.number} names {len(names)} columns"
        )
        if header.separator and header.separator == first.separator and len(names) > 2:
            raise first.error(f"it has {mismatch}")
        # Otherwise the line may be a title, or its names may have spaces in them.
        if len(names) == len(first.fields) - 1:
            warn(f"{first.path}: rows have {mismatch}; remove any column of row numbers")
        elif header.separator == "\t" and len(names) > len(first.fields):
            warn(f"{first.path}: rows have {mismatch}; fill or remove any empty column")
        return None
    *leading, last = (name.lower() in _VALUE_NAMES for name in names)
    if any(leading) and not last:
        raise header.error("the value must be the last column, or else be named with value=")
    return names


# The Tensor Toolbox


def _is_toolbox_keyword(line: TextLine) -> bool:
    return len(line.fields) == 1 and line.fields[0].lower() in (*_TOOLBOX_DATA, *_TOOLBOX_MODELS)


def _read_toolbox(start: TextLine, options: IndexOptions) -> SparseTensor | np.ndarray:
    path, keyword, lines = start.path, start.fields[0].lower(), start.following()
    if keyword in _TOOLBOX_MODELS:
        raise ReadError(
            f"{path} holds a {keyword}, which is a {_TOOLBOX_MODELS[keyword]} model and not data; "
            "export full(model) instead"
        )
    order = _expect(path, lines, "the number of modes")
    sizes = _expect(path, lines, "the shape")
    shape = _parse_shape(order, sizes)
    if keyword == "sptensor":
        header = _expect(path, lines, "the number of entries")
        if len(header.fields) != 1:
            raise header.error("the number of entries should stand here, alone")
        count = parse_whole(header, header.fields[0], "the count")
        return _read_declared(header, next(lines, None), shape, count, options)

    if options != IndexOptions():
        raise ReadError(f"index_base= and shape= are for coordinates, but {path} is dense")
    first = _expect(path, lines, "the values")
    values = read_rows(first, index_columns=0).values
    if len(values) != math.prod(shape):
        raise sizes.error(f"it declares {math.prod(shape)} values, but the file has {len(values)}")
    if keyword == "tensor":
        return values.reshape(shape, order="F")
    # The two toolboxes differ here, and nothing in a file tells which one wrote it.
    if len(first.fields) != shape[-1] and min(shape) > 1:
        warn(
            f"{path}: the matrix is read row by row, as pyttb writes it; if MATLAB wrote it, "
            "column by column, change its first word to 'tensor'"
        )
    return values.reshape(shape)


def _expect(path: Path, lines: Iterator[TextLine], what: str) -> TextLine:
    line = next(lines, None)
    if line is None:
        raise ReadError(f"{path} is truncated: it ends before {what}")
    return line


# Matrix Market


def _matrix_market_banner(path: Path) -> list[str] | None:
    """The words of the line that declares a MatrixMarket file."""
    with open_text(path) as file:
        words = file.read(_LONGEST_BANNER).lstrip().partition("\n")[0].lower().split()
    return words[1:] if words and words[0] == _BANNER else None


def _read_matrix_market(
    path: Path, words: list[str], options: IndexOptions
) -> SparseTensor | np.ndarray:
    if options != IndexOptions():
        raise ReadError(f"{path} declares its own shape and base; leave out index_base= and shape=")
    if words[:1] != ["matrix"]:
        raise ReadError(
            f"{path} is MatrixMarket text, but not of a matrix; remove its first line and its "
            "line of sizes, to have the rest read as coordinates"
        )
    lines = read_lines(path)
    sizes, first = next(lines, None), next(lines, None)
    if sizes is None:
        raise ReadError(f"{path} is truncated: it ends before the shape")
    # SciPy stops at the first odd character of a number, and so would read 2,5 or 2.5 as 2. So the
    # rows are checked here first, and integers are declared real.
    if first:
        read_rows(first, 2 if "coordinate" in words else 0)
    text = io.BytesIO()
    text.write(f"%%MatrixMarket {' '.join(words).replace('integer', 'real')}\n".encode())
    for _, texts in read_blocks(path):
        text.write("".join(f"{row}\n" for row in map(str.strip, texts) if row).encode())
    text.seek(0)
    return adopt_sparse(import_optional("scipy.io", "reading MatrixMarket files").mmread(text))


# From coordinates to a sparse tensor


def _parse_shape(order_line: TextLine, sizes_line: TextLine) -> Shape:
    """The shape declared by a line that starts with the order, and a line of sizes."""
    order = parse_whole(order_line, order_line.fields[0], "the number of modes")
    check_order(order, f"line {order_line.number}")
    shape = tuple(parse_whole(sizes_line, field, "the size") for field in sizes_line.fields)
    if len(shape) != order or 0 in shape:
        raise sizes_line.error(f"line {order_line.number} calls for {order} sizes above 0 here")
    return shape


def _read_declared(
    header: TextLine, first: TextLine | None, shape: Shape, count: int | None, options: IndexOptions
) -> SparseTensor:
    """The tensor whose `header` has declared its shape, and perhaps its count of entries."""
    if first is None:
        rows = NumberRows(header, np.empty((len(shape), 0), np.int64), np.empty(0))
    elif len(first.fields) == len(shape) + 1:
        rows = read_rows(first, len(shape))
    else:
        raise first.error(f"a row of this tensor needs {len(shape)} indices and a value")
    if count is not None and count != len(rows.values):
        raise header.error(f"it declares {count} entries, but the file has {len(rows.values)}")
    return _to_sparse(rows, options, shape)


def _to_sparse(
    rows: NumberRows, options: IndexOptions, declared: Shape | None = None
) -> SparseTensor:
    """The tensor of rows of coordinates. Their indices are shifted in place."""
    path, indices = rows.first.path, rows.indices
    for name, value in options._asdict().items():
        if isinstance(value, tuple) and len(value) != len(indices):
            raise ReadError(
                f"{name}={value} has {len(value)} entries, but {path} has {len(indices)} modes"
            )
    if not np.isfinite(rows.values).all():
        raise rows.line_of(~np.isfinite(rows.values)).error(
            "the value is not finite; leave out the rows of entries that are missing"
        )
    if options.index_base is None:
        bases = _detect_bases(rows, declared)
    else:
        bases = np.broadcast_to(options.index_base, len(indices))
    indices -= bases[:, None]
    shape = options.shape or declared or tuple((indices.max(1, initial=0) + 1).tolist())
    for mode, (size, base) in enumerate(zip(shape, bases.tolist(), strict=True)):
        outside = (indices[mode] < 0) | (indices[mode] >= size)
        if outside.any():
            raise rows.line_of(outside).error(
                f"the index of mode {mode} is outside {base} to {size - 1 + base}; "
                "check it, or change index_base= or shape="
            )
    if options.index_base is None and not bases.all():
        warn(f"{path}: {_describe_bases(bases)}")
    return SparseTensor(indices, rows.values, shape)


def _detect_bases(rows: NumberRows, declared: Shape | None) -> np.ndarray:
    from_zero = rows.indices.min(1, initial=1) == 0
    if declared and from_zero.any():
        # Programs that declare a shape use one base throughout, unless the indices disprove it.
        from_zero |= rows.indices.max(1) < declared
    return np.where(from_zero, 0, 1)


def _describe_bases(bases: np.ndarray) -> str:
    if not bases.any():
        return "it has an index 0, so all modes are read as 0-based; confirm with index_base=0"
    modes = np.flatnonzero(bases == 0).tolist()
    subject = f"mode {modes[0]}" if len(modes) == 1 else f"modes {', '.join(map(str, modes))}"
    return (
        f"an index 0 marks {subject} (of 0 to {len(bases) - 1}) as 0-based, and the rest are read "
        f"as 1-based; confirm with index_base={tuple(bases.tolist())}, "
        "or pass index_base=0 if all count from 0"
    )


# Tables that parse as coordinates, but may be something else


def _misreading(rows: NumberRows, names: Sequence[str] | None) -> str | None:
    """A warning that says how the columns were read, if they look like some other table.

    Ratings with a timestamp, or a dense matrix of counts, parse as indices and a value too. Nothing
    in such a file proves what it is, so these signs never change how it is read.
    """
    order = len(rows.indices)
    if names and _last_word(names[-1]) in _VALUE_WORDS:
        return None
    shown = [repr(name) for name in names] if names else [f"column {n}" for n in range(order + 1)]
    reading = (
        f"{rows.first.path}: {', '.join(shown[:-1])} are read as indices and {shown[-1]} as the "
        "value, but"
    )
    confirm = "or confirm this reading with index_base="
    if reason := (names and _sign_in_names(names)) or _sign_in_numbers(rows, shown):
        return f"{reading} {reason}; choose the columns with modes= and value=, {confirm}"
    if _looks_dense(rows):
        return (
            f"{reading} the table looks like a dense matrix; if it is one, load it with "
            f"numpy.loadtxt, {confirm}"
        )
    return None


def _last_word(name: str) -> str:
    """The word that says what a column is: "id" in "userId", and "price" in "item_price"."""
    return "".join(_WORD.findall(name)[-1:]).lower()


def _sign_in_names(names: Sequence[str]) -> str | None:
    for name in names[:-1]:
        if _last_word(name) in _MEASUREMENT_WORDS:
            return f"{name!r} sounds like a value"
    return f"{names[-1]!r} sounds like a mode" if _last_word(names[-1]) in _MODE_WORDS else None


def _sign_in_numbers(rows: NumberRows, shown: Sequence[str]) -> str | None:
    if not _is_whole(rows.values):
        return None
    *indices, value = ("." in field for field in rows.first.fields[-len(shown) :])
    if indices.count(True) == 1 and not value:
        return f"only {shown[indices.index(True)]} is written with a decimal point"
    columns = [*rows.indices, rows.values]
    spans = [int(column.max() - column.min()) + 1 for column in columns]
    count = len(rows.values)
    for left_out in range(len(rows.indices)):
        others = [n for n in range(len(columns)) if n != left_out]
        fills = _LEAST_GRID <= count == math.prod(spans[n] for n in others) and spans[-1] > 1
        if fills and not _repeats(np.stack([columns[n][:_SAMPLED_ROWS] for n in others])):
            return f"it is the columns other than {shown[left_out]} that fill a grid"
    return None


def _looks_dense(rows: NumberRows) -> bool:
    """Whether the values are numbers like the indices, and the indices are unlike coordinates."""
    indices, values = rows.indices[:, :_SAMPLED_ROWS], rows.values[:_SAMPLED_ROWS]
    if not _is_whole(values) or values.min() == values.max():
        return False
    means = indices.mean(1)
    is_alike = means.min() / 2 <= values.mean() <= means.max() * 2
    has_no_first_slice = (rows.indices.min(1) > 1).all()
    return is_alike and (
        has_no_first_slice or len(indices) > _HIGHEST_USUAL_ORDER or _repeats(indices)
    )


def _is_whole(values: np.ndarray) -> bool:
    return bool((np.isfinite(values) & (values == np.floor(values))).all())


def _repeats(columns: np.ndarray) -> bool:
    return np.unique(columns, axis=1).shape != columns.shape
