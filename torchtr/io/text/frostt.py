"""FROSTT's form: a row for each entry, with its indices and then its value."""

from __future__ import annotations

from torchtr._limits import check_order
from torchtr.io.problems import warn
from torchtr.io.text import coordinates, doubts
from torchtr.io.text.coordinates import Overrides
from torchtr.io.text.lines import Line
from torchtr.io.text.table import parse_whole, read_table
from torchtr.sources.empty_slices import warn_of_empty_slices
from torchtr.sources.sparse_tensor import SparseTensor

_VALUE_NAMES = ("value", "values", "val", "vals")
_ROW_NUMBER_NAMES = ("", "Unnamed: 0")


def read(header: Line | None, first: Line, overrides: Overrides) -> SparseTensor:
    if len(first.fields) < 3:
        return _read_extended(first, overrides)
    check_order(len(first.fields) - 1, f"line {first.number}")

    if header is None and first.separator and first.fields == _column_numbers(first):
        warn(f"{first.path}: line {first.number} is read as an entry; remove it if it is a header")
    skipped = _check_header(header, first) if header else 0
    table = read_table(first, len(first.fields) - 1)
    table = table._replace(indices=table.indices[skipped:])
    names = header.fields[skipped:] if header and len(header.fields) == len(first.fields) else None
    # FROSTT's own suffix, or an option for coordinates, says that the rows are coordinates.
    is_assumed = overrides == Overrides() and ".tns" not in map(str.lower, first.path.suffixes)
    doubt = doubts.describe(table, names) if is_assumed else None
    tensor = coordinates.assemble(table, overrides)
    if doubt:
        warn(doubt)
    if is_assumed:
        warn_of_empty_slices(tensor, str(first.path))
    return tensor


def _read_extended(first: Line, overrides: Overrides) -> SparseTensor:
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
    shape = coordinates.parse_shape(first, sizes)
    return coordinates.read_declared(first, row, shape, count, overrides)


def _column_numbers(line: Line) -> list[str]:
    """The header that pandas writes for columns without names."""
    return [str(number) for number in range(len(line.fields))]


def _check_header(header: Line, first: Line) -> int:
    """Refuse columns that would be misread, and return how many at the left are row numbers."""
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
        return 0
    *leading, last = (name.lower() in _VALUE_NAMES for name in names)
    if any(leading) and not last:
        raise header.error("the value must be the last column, or else be named with value=")
    # pandas and R write the row numbers in a first column that has no name.
    return int(names[0] in _ROW_NUMBER_NAMES)
