"""The scale on which a bound relative to each cell is the same bound for all cells.

For floats it is the logarithm of the magnitude. A whole number x may be off by ε·x once it is
rounded, and so by max(½, ε·x − ½) before. With the knee c = 1 / 2ε, the scale that evens this out
is log(x − c) above 2c, and its tangent below.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from torchtr.encoding.cells import Range


class Logarithms(NamedTuple):
    """Its methods take arrays of NumPy or of torch, and `library` is their module."""

    knee: float
    range: Range
    """Of the logarithms, which is what the model and the residual then stand for."""

    def of(self, magnitudes: Any, library: Any) -> Any:
        if not (knee := self.knee):
            return library.log(magnitudes)
        above = magnitudes - knee
        return library.log(above.clip(knee)) + (above / knee - 1).clip(None, 0)

    def magnitudes(self, logarithms: Any, library: Any) -> Any:
        if not (knee := self.knee):
            return library.exp(logarithms)
        above = logarithms - math.log(knee)
        return knee * (1 + library.exp(above.clip(0)) + above.clip(None, 0))
