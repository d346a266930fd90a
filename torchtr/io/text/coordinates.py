"""From rows of coordinates to a sparse tensor: the index base and the shape."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from torchtr._checks import check_int, check_shape, plain
from torchtr._limits import check_order
from torchtr.io.problems import ReadError, warn
from torchtr.io.text.lines import Line
from torchtr.io.text.table import Table, parse_whole, read_table
from torchtr.sources.sparse_tensor import SparseTensor

Shape = tuple[int, ...]


class Overrides(NamedTuple):
    """What the user says about a file, in place of what is declared or detected."""

    index_base: int | tuple[int, ...] | None = None
    shape: Shape | None = None

    @classmethod
    def checked(cls, index_base: Any = None, shape: Any = None) -> Overrides:
        index_base = plain(index_base)
        if isinstance(index_base, list | tuple):
            index_base = tuple(map(_check_base, index_base))
        elif index_base is not None:
            index_base = _check_base(index_base)
        return cls(index_base, None if shape is None else check_shape(shape))


def parse_shape(order_line: Line, sizes_line: Line) -> Shape:
    """The shape declared by a line that starts with the order, and a line of sizes."""
    order = parse_whole(order_line, order_line.fields[0], "the number of modes")
    check_order(order, f"line {order_line.number}")
    shape = tuple(parse_whole(sizes_line, field, "the size") for field in sizes_line.fields)
    if len(shape) != order or 0 in shape:
        raise sizes_line.error(f"line {order_line.number} calls for {order} sizes above 0 here")
    return shape


def read_declared(
    header: Line, first: Line | None, shape: Shape, count: int | None, overrides: Overrides
) -> SparseTensor:
    """The tensor whose `header` has declared its shape, and perhaps its count of entries."""
    if first is None:
        table = Table(header, np.empty((len(shape), 0), np.int64), np.empty(0))
    elif len(first.fields) == len(shape) + 1:
        table = read_table(first, len(shape))
    else:
        raise first.error(f"a row of this tensor needs {len(shape)} indices and a value")
    if count is not None and count != len(table.values):
        raise header.error(f"it declares {count} entries, but the file has {len(table.values)}")
    return assemble(table, overrides, shape)


def assemble(table: Table, overrides: Overrides, declared: Shape | None = None) -> SparseTensor:
    """The tensor of a table of coordinates. The table's indices are shifted in place."""
    path, indices = table.first.path, table.indices
    for name, value in overrides._asdict().items():
        if isinstance(value, tuple) and len(value) != len(indices):
            raise ReadError(
                f"{name}={value} has {len(value)} entries, but {path} has {len(indices)} modes"
            )
    if not np.isfinite(table.values).all():
        raise table.line_of(~np.isfinite(table.values)).error(
            "the value is not finite; leave out the rows of entries that are missing"
        )
    if overrides.index_base is None:
        bases = _detect_bases(table, declared)
    else:
        bases = np.broadcast_to(overrides.index_base, len(indices))
    indices -= bases[:, None]
    shape = overrides.shape or declared or tuple((indices.max(1, initial=0) + 1).tolist())
    for mode, (size, base) in enumerate(zip(shape, bases.tolist(), strict=True)):
        outside = (indices[mode] < 0) | (indices[mode] >= size)
        if outside.any():
            raise table.line_of(outside).error(
                f"the index of mode {mode} is outside {base} to {size - 1 + base}; "
                "check it, or change index_base= or shape="
            )
    if overrides.index_base is None and not bases.all():
        warn(f"{path}: {_describe(bases)}")
    return SparseTensor(indices, table.values, shape)


def _check_base(base: Any) -> int:
    if check_int(base, "index_base", 0) > 1:
        raise ValueError(f"index_base must be 0 or 1, not {base}")
    return int(base)


def _detect_bases(table: Table, declared: Shape | None) -> np.ndarray:
    from_zero = table.indices.min(1, initial=1) == 0
    if declared and from_zero.any():
        # Programs that declare a shape use one base throughout, unless the indices disprove it.
        from_zero |= table.indices.max(1) < declared
    return np.where(from_zero, 0, 1)


def _describe(bases: np.ndarray) -> str:
    if not bases.any():
        return "it has an index 0, so all modes are read as 0-based; confirm with index_base=0"
    modes = np.flatnonzero(bases == 0).tolist()
    subject = f"mode {modes[0]}" if len(modes) == 1 else f"modes {', '.join(map(str, modes))}"
    return (
        f"an index 0 marks {subject} (of 0 to {len(bases) - 1}) as 0-based, and the rest are read "
        f"as 1-based; confirm with index_base={tuple(bases.tolist())}, "
        "or pass index_base=0 if all count from 0"
    )
