"""How the variables that are read back differ from the original ones."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from torchtr._checks import printable


class Differences(NamedTuple):
    """Of one variable, over the cells that are present in both."""

    nbytes: int | None
    max_abs_error: float
    rmse: float
    bias: float
    """The mean of decoded minus original; for complex data, its magnitude."""
    changed_missing: int
    """The cells that are missing in only one of the two."""
    max_pointwise_error: float


class Report(dict[Any, Differences]):
    """For each variable's name, what it takes and how far it is off. It prints as a table.

    An entry has the attributes `nbytes`, `max_abs_error`, `max_pointwise_error`, `rmse`, `bias`,
    and `changed_missing`, which counts the cells that changed between missing and valid.
    """

    def __repr__(self) -> str:
        rows = [["variable", "bytes", "largest error", "RMSE", "bias", "changed missing"]]
        for name, it in self.items():
            size = "" if it.nbytes is None else f"{it.nbytes:,}"
            errors = (f"{error:.4g}" for error in (it.max_abs_error, it.rmse, it.bias))
            rows.append([printable(str(name)), size, *errors, f"{it.changed_missing:,}"])
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ([row[0].ljust(first), *map(str.rjust, row[1:], widths)] for row in rows)
        return "\n".join(map("  ".join, lines))


class Sums(NamedTuple):
    """Of one block."""

    cells: int
    changed_missing: int
    largest: float
    norm: float
    total: complex
    largest_share: float

    @classmethod
    def of(cls, original: Any, decoded: Any) -> Sums:
        """A cell is missing if it is masked, NaN or NaT."""
        arrays = [np.atleast_1d(np.ma.getdata(it)) for it in (original, decoded)]
        gaps = [
            np.ma.getmask(a) | (b != b) for a, b in zip((original, decoded), arrays, strict=True)
        ]
        is_present = ~(gaps[0] | gaps[1])
        differs = is_present & (arrays[0] != arrays[1])
        old, new = (it[differs] for it in arrays)
        with np.errstate(all="ignore"):
            errors = _subtracted(new, old)
            sizes = np.abs(errors)
            largest = float(sizes.max(initial=0))
            norm = largest * np.linalg.norm(sizes / largest) if 0 < largest < math.inf else largest
            shares = sizes / np.abs(old.astype(errors.dtype)) if _is_numeric(old) else sizes
            total, share = errors.sum().item(), float(shares.max(initial=0))
        changed = int(np.count_nonzero(gaps[0] != gaps[1]))
        return cls(int(np.count_nonzero(is_present)), changed, largest, float(norm), total, share)


def summed(blocks: Iterable[Sums], nbytes: int | None) -> Differences:
    cells, changed, largest, norms, totals, shares = zip(*blocks, strict=True)
    count = max(1, sum(cells))
    mean = sum(totals) / count
    bias = abs(mean) if isinstance(mean, complex) else mean
    rmse = math.hypot(*norms) / math.sqrt(count)
    return Differences(nbytes, max(largest), rmse, bias, sum(changed), max(shares))


def sums_of_variables(original: Any, decoded: Any) -> list[Any]:
    """For two of xarray's variables, dask's tasks that give the `Sums` of their blocks."""
    import dask

    decoded = decoded.transpose(*original.dims).to_base_variable().chunk()
    original = original.to_base_variable().chunk(dict(decoded.chunksizes))
    blocks = (it.data.to_delayed().ravel() for it in (original, decoded))
    return list(map(dask.delayed(Sums.of), *blocks))


def _is_numeric(array: np.ndarray) -> bool:
    return array.dtype.kind in "biufc"


def _subtracted(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    if not (_is_numeric(old) and _is_numeric(new)):
        return np.full(old.shape, math.inf)
    if old.dtype.kind in "iu" and new.dtype == old.dtype:  # doubles would round large integers
        sizes = (np.maximum(new, old) - np.minimum(new, old)).view(f"u{old.itemsize}")
        return np.where(new > old, 1.0, -1.0) * sizes
    return np.subtract(new, old, dtype=np.result_type(new, old, float))
