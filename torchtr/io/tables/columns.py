"""The user's choice of a table's columns."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torchtr._checks import plain
from torchtr._limits import check_order
from torchtr.io.problems import ReadError

Column = str | int
"""A column's name, or its position from 0."""


class Columns(NamedTuple):
    modes: tuple[Column, ...] | None
    value: Column | None

    @classmethod
    def checked(cls, modes: Any = None, value: Any = None) -> Columns:
        if modes is not None:
            if isinstance(modes, str | set) or not isinstance(modes, Iterable):
                raise TypeError(f"modes must be a list of two or more columns, not {modes!r}")
            modes = tuple(map(plain, modes))
        columns = cls(modes, plain(value))
        for column in columns.given:
            if isinstance(column, bool) or not isinstance(column, str | int):
                raise TypeError(f"modes and value take names or positions, not {column!r}")
        return columns

    @property
    def given(self) -> list[Column]:
        return [*(self.modes or ()), *([] if self.value is None else [self.value])]

    def locate(self, names: Sequence[Any], subject: str) -> tuple[list[int], int | None]:
        """The positions of the modes and of the value, which is None if rows are to be counted."""
        given = [_position(column, names, subject) for column in self.given]
        if len(set(given)) < len(given):
            raise ReadError(f"modes= and value= name a column of {subject} twice: {self.given}")
        rest = [n for n in range(len(names)) if n not in given and not _is_row_number(names[n])]
        value: int | None
        if self.value is not None:
            modes, value = rest if self.modes is None else given[:-1], given[-1]
        elif len(rest) > 1:
            listed = ", ".join(repr(names[n]) for n in rest)
            raise ReadError(f"choose the column of values in {subject} with value=: {listed}")
        else:
            modes, value = given, next(iter(rest), None)
        check_order(len(modes), "the table")
        if len(modes) < 2:
            raise ReadError(f"modes= needs two or more of the columns of {subject}: {list(names)}")
        if len({names[n] for n in modes}) < len(modes):
            raise ReadError(f"two modes of {subject} have the same name; rename one")
        return modes, value


def _is_row_number(name: Any) -> bool:
    return name in ("", "Unnamed: 0")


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
