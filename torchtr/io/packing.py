"""From values to the numbers that a file stores: the inverse of `Encoding`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np


class Packing(NamedTuple):
    """A value is ``stored * scale + offset``. Missing floats are NaN, and integers `fill`."""

    dtype: np.dtype
    scale: Any = 1
    offset: Any = 0
    fill: int | None = None

    @property
    def is_scaled(self) -> bool:
        return bool(self.scale != 1 or self.offset != 0)

    def applied(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """The numbers to store, and how many of them had to be moved into the type's range."""
        if self.dtype.kind in "fc":
            return np.ma.filled(values.astype(self.dtype, copy=False), np.nan), 0
        missing, exact = np.ma.getmaskarray(values), np.ma.filled(values, 0)
        limits, stored, moved = np.iinfo(self.dtype), exact, np.zeros(exact.shape, bool)
        if exact.dtype != self.dtype or self.is_scaled:
            exact = (exact.astype("f8") - self.offset) / self.scale
            if np.isnan(exact).any():
                raise ValueError(f"the values include NaN, which {self.dtype} cannot hold")
            # The largest 64-bit integers round up as doubles.
            highest = np.nextafter(limits.max + 1.0, 0) // 1
            stored = np.rint(exact).clip(limits.min, highest)
            moved, stored = abs(stored - exact) > 0.5, stored.astype(self.dtype)
        if self.fill is not None:
            taken = stored == self.fill
            goes_up = (exact[taken] >= self.fill) | (self.fill == limits.min)
            above, below = min(self.fill + 1, limits.max), max(self.fill - 1, limits.min)
            stored, moved = stored.copy(), moved | taken
            neighbours = np.array([below, above], self.dtype)
            stored[taken] = neighbours[(goes_up & (self.fill != limits.max)).astype(int)]
            stored[missing] = self.fill
        return stored, int(np.count_nonzero(moved & ~missing))
