"""Validation of the arguments that several entry points share."""

from __future__ import annotations

import inspect
import math
import numbers
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor

Rank = int | Sequence[int]

# Controls, the marks that end a line or turn its direction, and bytes that were not text.
_UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_INSIDE = "torchtr.", "contextlib", "torch.utils._contextlib"  # frames that no warning points at
_is_quiet = ContextVar("is_quiet", default=False)


def plain(value: Any) -> Any:
    """NumPy and torch scalars and arrays as Python numbers and lists."""
    return value.tolist() if hasattr(value, "tolist") else value


def printable(text: str) -> str:
    """The text on one line, with what a terminal would obey spelled as an escape."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def warn(message: str) -> None:
    """Issue a warning that points at the line that called torchtr."""
    if _is_quiet.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence `warn` in this thread, for a trial of our own. A filter would hold in all threads."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(flag := plain(value), bool):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return flag


def check_int(value: Any, name: str, least: int = 1) -> int:
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an int, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def check_real(value: Any, name: str, *, positive: bool = False) -> float:
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        bound = "above 0" if positive else "0 or more"
        raise ValueError(f"{name} must be finite and {bound}, not {value}")
    return number


def check_ints(value: Any, name: str) -> int | tuple[int, ...]:
    """A positive int, or a sequence of them."""
    value = plain(value)
    if isinstance(value, Sequence) and not isinstance(value, str):
        subject = f"each entry of {name}={value}"
        return tuple(check_int(entry, subject) for entry in value)
    return check_int(value, name)


def check_shape(shape: Any) -> tuple[int, ...]:
    sizes = check_ints(shape, "shape")
    if isinstance(sizes, int) or not sizes:
        raise ValueError(f"shape must be a sequence of mode sizes, not {shape!r}")
    return sizes


def check_ranks(rank: Any, order: int) -> tuple[int, ...]:
    """One rank per bond, from an int, N ints, or N + 1 ints with equal ends."""
    ranks = check_ints(rank, "rank")
    if isinstance(ranks, int):
        return (ranks,) * order
    if len(ranks) == order + 1 and ranks[0] != ranks[-1]:
        raise ValueError(
            f"rank={list(ranks)} has {order + 1} entries, so its first and last are the same "
            "bond and must be equal"
        )
    if len(ranks) not in (order, order + 1):
        raise ValueError(
            f"rank={list(ranks)} has {len(ranks)} entries, but a tensor of order {order} takes "
            f"an int, {order} ints, or {order + 1} ints with equal ends"
        )
    return ranks[:order]


def check_mode(mode: Any, order: int) -> int:
    index = check_int(mode, "mode", -order)
    if index >= order:
        raise ValueError(f"mode={index} is out of range for a tensor of order {order}")
    return index % order


def check_integer_tensor(tensor: Tensor, name: str) -> Tensor:
    whole = not (tensor.is_floating_point() or tensor.is_complex() or "bool" in str(tensor.dtype))
    if tensor.numel() and not whole:
        raise TypeError(f"{name} must hold integers, not {tensor.dtype}")
    return tensor.long()
