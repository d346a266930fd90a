"""What the user sees: the result on stdout, and everything else on stderr."""

from __future__ import annotations

import argparse
import enum
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchtr._checks import printable
from torchtr.encoding.result import Encoded
from torchtr.labels.description import Description, dtype_name
from torchtr.ring import FactoredRing, TensorRing

Facts = dict[str, Any]


class MultilineText(str):
    """Text of our own, whose line ends are kept. In any other they are escaped."""


class Status(enum.IntEnum):
    """The exit statuses."""

    DONE = 0
    FAILED = 1
    BAD_USAGE = 2
    TARGET_NOT_MET = 3
    INTERRUPTED = 130


class Console:
    """The two streams, for one run of a command."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args
        self._warnings: list[str] = []

    def result(self, facts: Mapping[str, Any], details: Mapping[str, Any] | None = None) -> None:
        """Print a line per fact, or else JSON that has the details too."""
        if self._args.json:
            whole = {**facts, **(details or {}), "warnings": self._warnings}
            _print(json.dumps(_finite(whole), default=str))
        else:
            _print(_table({name.replace("_", " "): value for name, value in facts.items()}))

    def error(self, problem: Exception | str) -> None:
        print(f"torchtr: error: {self._reword(_explain(problem))}", file=sys.stderr)

    @contextmanager
    def showing_warnings(self) -> Iterator[None]:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = self._show_warning
            yield

    def _show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        self._warnings.append(self._reword(str(message)))
        print(f"torchtr: warning: {self._warnings[-1]}", file=sys.stderr)

    def _reword(self, message: str) -> str:
        """The library's message on one line, with its keyword arguments spelled as flags."""
        given = vars(self._args)
        message = message.replace("mask=~torch.isnan(data)", "mask=finite")
        message = message.replace("read_tensor with decode=False", "--no-decode")
        message = message.replace("fill=True", "--fill").replace("where=True", "where=all")
        files = [re.escape(str(value)) for value in given.values() if isinstance(value, Path)]
        keyword = rf"(?<![^\s(])({'|'.join(given)})=([(\[][\d, ]+[)\]]|[\w.+-]*\w|['\"]\w+['\"]|)"

        def as_flag(match: re.Match[str]) -> str:
            if not match[1]:  # a file's name, which may look like rank=3.npy
                return match[0]
            value = re.sub(r"[()\[\] '\"]|^torch\.", "", match[2])
            return f"--{match[1].replace('_', '-')} {value}".strip()

        spared = [rf"{name}(?![\w=])" for name in files]
        line = " ".join(message.splitlines())
        return printable(re.sub("|".join([*spared, keyword]), as_flag, line))


def describe_labels(description: Description) -> Facts:
    labels = description.labels or {}
    modes = {str(name): f"{each[0]} to {each[-1]}" for name, each in labels.items() if len(each)}
    facts = {"modes": modes, "units": str(description.quantity.attrs.get("units", ""))}
    return {name: fact for name, fact in facts.items() if fact}


def describe_ring(ring: TensorRing) -> Facts:
    return {
        "shape": list(ring.shape),
        **({"core_shape": list(ring.core.shape)} if isinstance(ring, FactoredRing) else {}),
        "ranks": list(ring.ranks),
        "dtype": dtype_name(ring.dtype),
        "num_parameters": ring.num_parameters,
        "compression": ring.compression,
        **describe_labels(ring.description),
    }


def describe_encoded(small: Encoded) -> Facts:
    size, dtype = small.nbytes, small._contents.range.array_dtype
    return {
        "shape": list(small.shape),
        "dtype": small.description.dtype,
        "bytes": size,
        "label_bytes": small.label_bytes,
        "compression": math.prod(small.shape) * dtype.itemsize / size,
        "error": small.error,
        "max_abs_error": small.max_abs_error,
        **describe_labels(small.description),
    }


def _explain(problem: Exception | str) -> str:
    if isinstance(problem, OSError) and problem.filename and problem.strerror:
        return f"{problem.filename}: {problem.strerror.lower()}"
    expected = isinstance(problem, str | ValueError | TypeError | OSError | ImportError)
    return str(problem) if expected else f"{type(problem).__name__}: {problem}".rstrip(": ")


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Mapping):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _table(rows: Mapping[str, Any]) -> str:
    names = [printable(name) for name in rows]
    width = max(map(len, names), default=0) + 2
    return "\n".join(
        name.ljust(width) + _format(value).replace("\n", "\n" + " " * width)
        for name, value in zip(names, rows.values(), strict=True)
    )


def _format(value: Any) -> str:
    if isinstance(value, Mapping):
        return _table(value)
    if isinstance(value, list):
        return printable(str(tuple(value)))
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= value < 1e9 else f"{value:.4g}"
    if isinstance(value, MultilineText):
        return "\n".join(map(printable, value.split("\n")))
    return f"{value:,}" if isinstance(value, int) else printable(str(value))


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        # The reader, such as head, has had enough. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
