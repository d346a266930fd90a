"""From a DataFrame to a sparse tensor: each mode's labels are sorted and numbered."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchtr._extras import import_optional
from torchtr.io.problems import ReadError, warn
from torchtr.io.tables import grid, ordering
from torchtr.io.tables.columns import Columns
from torchtr.sources.labelled.description import VARIABLE, Coordinate, Description, Quantity
from torchtr.sources.labelled.frames import unescaped
from torchtr.sources.labelled.xarray_out import TIME_ZONE
from torchtr.sources.sparse_tensor import SparseTensor

_MISSING_VALUES = ("", "na", "n/a", "#n/a", "nan", "null", "none")
_UNDECODED = "\ufffd"


def to_tensor(frame: Any, columns: Columns, path: Path | None) -> SparseTensor:
    """The tensor of a table. One from a file holds strings, and is indexed by line number."""
    table, names = _Table(frame, path), frame.columns.tolist()
    modes, measured = columns.locate(names, table.subject)
    if not len(frame):
        raise ReadError(f"{table.subject} has no rows of entries")
    steps = columns.steps(names, modes, table.subject)
    codes, labels = [], {}
    for mode in modes:
        places, slices = table.numbered(mode)
        if mode in steps or (columns.regular is True and grid.is_measured(slices)):
            moved, slices = grid.regular(slices, steps.get(mode), table.column(mode))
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
        values = _settle_repeats(table, cells, values, labels, columns.repeats)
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


def _settle_repeats(
    table: _Table, cells: np.ndarray, values: np.ndarray, labels: dict[Any, Any], rule: str | None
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


class _Table:
    def __init__(self, frame: Any, path: Path | None) -> None:
        self._pandas = import_optional("pandas", "reading a table by modes= and value=")
        self._frame, self._is_text = frame, path is not None
        self.subject = str(path or "the table")

    def place(self, rows: Any) -> str:
        """Where the first row for which `rows` is True can be found."""
        row = int(np.argmax(rows))
        where = f"line {self._frame.index[row]}" if self._is_text else f"row {row}"
        return f"{self.subject}, {where}"

    def column(self, position: int) -> str:
        return f"{self.subject}, column {self._frame.columns[position]!r}"

    def values(self, position: int) -> np.ndarray:
        """A column's numbers, with NaN where there is none."""
        column, name = self._frame.iloc[:, position], self._frame.columns[position]
        if column.dtype.kind in "mM":
            raise ReadError(f"the values of {self.subject} must be numbers, but {name!r} has times")
        if column.dtype.kind in "biufc":
            dtype = f"{column.dtype.kind}{column.dtype.itemsize}"
            values = column.to_numpy(dtype if column.dtype.kind in "fc" else "f8", na_value=np.nan)
        else:
            values = self._parsed_values(column, name)
        if np.isinf(values).any():
            raise ReadError(f"{self.place(np.isinf(values))}: the value is not finite")
        return values

    def _parsed_values(self, column: Any, name: Any) -> np.ndarray:
        values = np.full(len(column), np.nan)
        # Python's float rounds exactly, which pandas' conversion of strings does not.
        for row, item in enumerate(column.to_numpy(object, na_value=np.nan)):
            try:
                values[row] = float(item)
            except (ValueError, TypeError):
                if str(item).strip().lower() not in _MISSING_VALUES:
                    raise ReadError(
                        f"{self.place(np.arange(len(column)) == row)}: the value {item!r} of "
                        f"{name!r} is not a number; write it like -1.5 or 2e-3, or choose another "
                        "column with value="
                    ) from None
        return values

    def numbered(self, position: int) -> tuple[np.ndarray, Any]:
        """Each row's slice, and the slices' labels in order."""
        column, name = self._frame.iloc[:, position], self._frame.columns[position]
        codes, distinct = self._pandas.factorize(column)
        if self._is_text:
            distinct = distinct.str.strip().map(unescaped)
            codes = np.where((distinct == "")[codes], -1, codes)
            # Different labels would have been garbled into one.
            if (garbled := distinct.str.contains(_UNDECODED)).any():
                raise ReadError(
                    f"{self.place(garbled[codes])}: the label of {name!r} is not UTF-8; save the "
                    "file as UTF-8, or pass pandas.read_csv(path, encoding=...) in its place"
                )
        if (codes < 0).any():
            raise ReadError(f"{self.place(codes < 0)}: {name!r} has no label; drop or fill the row")
        where, is_plain_text = self.column(position), False
        if distinct.inferred_type == "categorical":
            # pandas makes categories in the order of the alphabet, unless it is given another.
            is_plain_text = not distinct.ordered and distinct.categories.is_monotonic_increasing
        elif distinct.inferred_type == "string":
            parsed = self._as_numbers(distinct) if self._is_text else None
            parsed = ordering.as_dates(distinct, where) if parsed is None else parsed
            distinct, is_plain_text = distinct if parsed is None else parsed, parsed is None
        ranks, labels = self._pandas.factorize(distinct, sort=True)
        if labels.inferred_type == "categorical":
            labels = labels.astype(labels.categories.dtype)
        order = None
        if labels.inferred_type == "string":
            ordering.warn_of_lookalikes(labels, where)
            if self._is_text and labels.str.isdecimal().all():
                order = np.argsort(np.array(list(map(int, labels)), object), kind="stable")
            elif is_plain_text:
                order = ordering.order_in_time(labels, where)
        if order is not None:
            ranks, labels = np.argsort(order)[ranks], labels[order]
        return ranks[codes], labels

    def _as_numbers(self, texts: Any) -> Any:
        """Labels as numbers, so that they sort as such; or None if they are not."""
        numbers = self._pandas.to_numeric(texts.str.removesuffix(".0"), errors="coerce")
        if numbers.isna().any():
            return None
        # Postal codes would lose their zeros, and long ids their last digits.
        has_zeros = texts.str.fullmatch(r"0\d+").any()
        is_rounded = numbers.dtype.kind not in "iu" and texts.str.match(r"\d{16}").any()
        return texts if has_zeros or is_rounded else numbers
