"""How much a file may ask for. Each limit is far above real data, and is tested before the work."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from typing import Any

from torchtr._memory import format_bytes

MOST_CELLS = 10**13  # of dense data: at a gigabyte a second, one pass in float32 takes 11 hours
MOST_MODES = 1000  # NumPy stops at 64, but sparse data and rings need not
DEEPEST = 100  # levels of groups, structs and lists; Python's own stack ends near 1000 calls
MOST_GROWTH = 1000  # bytes of memory for a byte of a file, which is all that deflate reaches
_ALWAYS_ALLOWED = 2**22  # bytes


class LimitError(ValueError):
    """A file or its data is past one of the limits."""


def check_order(order: int, subject: object) -> None:
    if order > MOST_MODES:
        raise LimitError(f"{subject} has {order:,} modes, over the limit of {MOST_MODES:,}")


def check_cells(shape: Sequence[int], itemsize: int, subject: object) -> None:
    """Refuse dense data that no pass would get through."""
    check_order(len(shape), subject)
    if (cells := math.prod(shape)) > MOST_CELLS:
        raise LimitError(
            f"{subject} has shape {tuple(shape)}, over the limit of {MOST_CELLS:.0e} cells: one "
            f"pass would need to read {format_bytes(cells * itemsize)}; take a slice of it"
        )


def check_depth(depth: int, subject: object) -> None:
    if depth > DEEPEST:
        raise LimitError(f"{subject} is nested deeper than the limit of {DEEPEST} levels")


def check_growth(size: int, stored: int, subject: object) -> None:
    """Refuse to allocate `size` bytes on the word of only `stored` bytes of a file."""
    if size > max(MOST_GROWTH * stored, _ALWAYS_ALLOWED):
        raise LimitError(
            f"{subject} would need {format_bytes(size)} for {format_bytes(stored)} in the file, "
            f"over the limit of {MOST_GROWTH:,} times as much"
        )


def parse_json(text: str | bytes, subject: object) -> Any:
    """`json.loads`, within the limit on nesting."""
    try:
        value = json.loads(text)
    except RecursionError:
        check_depth(DEEPEST + 1, subject)
    level, depth = [value], 0
    while level := [each for each in level if isinstance(each, list | dict)]:
        check_depth(depth := depth + 1, subject)
        level = [x for each in level for x in (each.values() if isinstance(each, dict) else each)]
    return value
