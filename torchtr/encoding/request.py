"""What is asked of `encode`: one bound, the values to keep, and an effort."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from torchtr._checks import check_flag, check_real, plain

EFFORTS = ("fast", "balanced", "best")
BOUNDS = (
    *("max_error", "max_abs_error", "max_bytes"),
    *("max_pointwise_error", "max_range_error", "max_rmse"),
)
MOST_KEPT = 256  # values, each of which takes a comparison with every cell
_SHARES = ("max_error", "max_pointwise_error", "max_range_error")


class Request(NamedTuple):
    bound: str
    limit: float
    keep: tuple[float, ...]
    effort: str
    rewritable: bool

    @classmethod
    def checked(
        cls, keep: Any = (), effort: Any = "balanced", rewritable: Any = False, **bounds: Any
    ) -> Request:
        given = [(name, value) for name, value in bounds.items() if value is not None]
        if len(given) != 1 or given[0][0] not in BOUNDS:
            raise TypeError(f"give exactly one of {', '.join(BOUNDS)}")
        ((name, value),) = given
        limit = check_real(value, name)
        if name in _SHARES and limit >= 1:
            raise ValueError(f"{name} is relative, so it must be below 1, not {value}; 0.01 is 1%")
        if not (isinstance(effort, str) and effort in EFFORTS):
            choices = ", ".join(map(repr, EFFORTS))
            raise ValueError(f"effort must be one of {choices}; not {effort!r}")
        if check_flag(rewritable, "rewritable") and name == "max_bytes":
            raise ValueError("rewritable=True needs a bound on the error, not max_bytes")
        values = [plain(each) for each in np.atleast_1d(np.array(plain(keep), object))]
        if not all(isinstance(each, int | float) for each in values):
            raise TypeError(f"keep must be a list of real numbers, not {keep!r}")
        if len(values) > MOST_KEPT:
            raise ValueError(f"keep lists over {MOST_KEPT} values; a bound of 0 keeps them all")
        # NaN and infinities always come back.
        return cls(name, limit, tuple(filter(math.isfinite, values)), effort, bool(rewritable))

    def arguments(self) -> dict[str, Any]:
        """Those of `encode`, as JSON holds them. Defaults are left out."""
        found: dict[str, Any] = {self.bound: self.limit}
        if self.keep:
            found["keep"] = list(self.keep)
        if self.effort != "balanced":
            found["effort"] = self.effort
        if self.rewritable:
            found["rewritable"] = True
        return found
