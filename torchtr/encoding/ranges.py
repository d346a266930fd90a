"""The range that a bound is a share of, for one array or for a whole variable of a store."""

from __future__ import annotations

import math

import numpy as np

from torchtr.encoding.cells import Range

_FAR = 2**12  # times the spread of the other cells, for an outlier
_TRIMMED, _FEWEST_DISTINCT = 0.02, 8  # of a sample's values, to find that spread


def fences(sample: np.ndarray, bounds: Range, limit: float) -> tuple[float, float] | None:
    """Those beyond which a cell is an outlier, if any is. `limit` is the error allowed."""
    distinct = np.unique(sample[np.isfinite(sample)])
    if len(distinct) < _FEWEST_DISTINCT:
        return None
    cut = math.ceil(_TRIMMED * len(distinct))
    low, high = float(distinct[cut]), float(distinct[-1 - cut])
    reach = _FAR * max(high - low, limit)
    low, high = max(low - reach, bounds.low), min(high + reach, bounds.high)
    return None if (low, high) == (bounds.low, bounds.high) else (low, high)


def share_of_range(share: float, bounds: Range, *, is_rewritable: bool) -> float:
    limit = share * bounds.high - share * bounds.low
    if not (is_rewritable and limit):
        return limit
    # The range may change. Lattices a power of 3 apart have nested cells, so that rounding to one
    # after another is like rounding to the coarsest. Those of integers do not.
    return 0.0 if bounds.is_integer else 3.0 ** math.floor(math.log(limit, 3))
