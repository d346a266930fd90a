"""Values and their description as a long pandas table, with a row for each cell."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchtr._extras import import_optional
from torchtr.sources.labelled.description import Description
from torchtr.sources.labelled.xarray_out import in_zone

Columns = Sequence[tuple[Any, Any]]

# Spreadsheets run such a cell, unless it starts with an apostrophe. One that has apostrophes
# already gets another, so that the first can always be taken off again.
_FORMULA = r"'*(?:\s*[-=+@]|[\t\r])"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def value_name(description: Description) -> Any:
    return "value" if description.quantity.name is None else description.quantity.name


def mode_columns(description: Description) -> Columns:
    """Each mode's name and labels."""
    labels = description.labels or {}
    return [
        (name, in_zone(labels[name], description.coords[name]))
        if description.has_labels(name)
        else (name, np.arange(size))
        for name, size in zip(description.names, description.shape, strict=True)
    ]


def long_table(modes: Columns, values: Columns) -> Any:
    """Every combination of the modes' labels, beside arrays that have those modes."""
    pandas = import_optional("pandas", "making a table")
    places = np.indices([len(labels) for _, labels in modes], sparse=True)
    columns = [
        (name, pandas.Index(labels, tupleize_cols=False).take(place.ravel()))
        for (name, labels), place in zip(modes, np.broadcast_arrays(*places), strict=True)
    ]
    table: dict[Any, Any] = {}
    for name, column in (*columns, *((name, array.ravel()) for name, array in values)):
        while name in table:
            name = f"{name}_"
        table[name] = column
    return pandas.DataFrame(table)


def escaped(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return f"'{text}" if re.match(_FORMULA, text) and not _NUMBER.fullmatch(text) else text


def unescaped(text: str) -> str:
    return text[1:] if text.startswith("'") and re.match(_FORMULA, text) else text
