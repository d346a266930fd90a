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

REPEATS = ("sum", "mean", "error")


class Columns(NamedTuple):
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
        rest = [n for n in range(len(names)) if n not in given and not _is_row_number(names[n])]
        if count := len(self.values):
            modes, values = rest if self.modes is None else given[:-count], given[-count:]
        elif len(rest) > 1:
            listed = ", ".join(repr(names[n]) for n in rest)
            raise ReadError(f"choose the column of values in {subject} with value=: {listed}")
        else:
            modes, values = given, rest
        check_order(len(modes), "the table")
        if len(modes) + isinstance(self.value, tuple) < 2:
            raise ReadError(f"modes= needs two or more of the columns of {subject}: {list(names)}")
        if len({names[n] for n in modes}) < len(modes):
            raise ReadError(f"two modes of {subject} have the same name; rename one")
        return modes, values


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
