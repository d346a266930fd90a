"""What the encoder promises of single cells: which are stored exactly, and on what scale the rest.

Infinities, the values to `keep` and outliers are stored exactly, as marks. No other cell may take a
value that is kept, so one that would gets the nearest value beside it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr.encoding.cells import Range
from torchtr.encoding.request import Request

_FINEST_SHARE = 2.0**-32  # logarithms in double precision give no finer bound
_NARROW_SHARE = 1e-3  # from this bound up, single precision serves
_LOGARITHM_ERROR = {True: 2e-5, False: 2.0**-41}  # a few units in the last place, by `is_narrow`


class Exactness(NamedTuple):
    kept: tuple[float, ...] = ()
    """As the dtype holds them."""
    radius: float = 0
    """Cells this near a kept value are exact too."""
    fences: tuple[float, float] | None = None
    """Cells beyond these are outliers."""
    share: float = 0
    """If logarithms are coded, how far a cell may be off before its cast, relative to itself."""
    keeps_negative_zero: bool = False

    @classmethod
    def of(cls, request: Request, dtype: str) -> Exactness:
        kind = Range(dtype, 0, 0)
        held = (_as_held(value, kind) for value in request.keep)
        kept = tuple(sorted({value for value in held if value is not None}))
        if not request.limit:
            return cls(kept, keeps_negative_zero="float" in dtype)
        if request.bound != "max_pointwise_error":
            # A lattice cannot be made finer to spare a value, so the cells that it would give that
            # value are stored exactly.
            reach = math.floor(request.limit) if request.rewritable and kind.is_integer else 0
            return cls(kept, reach if any(it % (2 * reach + 1) == 0 for it in kept) else 0)
        share = request.limit - 4 * kind.epsilon  # the cast, and a step away from a kept value
        is_too_fine = share < max(2 * kind.epsilon, _FINEST_SHARE)
        # A step away from a kept integer could take a cell past its bound at a later rewrite.
        is_barred = kind.is_complex or (request.rewritable and kind.is_integer and any(kept))
        return cls(kept, share=0 if is_too_fine or is_barred else share)

    @property
    def is_narrow(self) -> bool:
        return self.share >= _NARROW_SHARE

    def logarithmic_limit(self, is_narrow: bool) -> float:
        return math.log1p(self.share) - _LOGARITHM_ERROR[is_narrow]

    def marked(self, values: Tensor, kind: Range, *, is_finite: bool) -> tuple[Tensor | None, ...]:
        """The exact cells, and those of them that a model should treat as gaps; None for none.

        Zero is plain data, with values near it. Any other kept value is likely to be a fill.
        """
        hidden = [values == it for it in self.kept if it]
        if not is_finite:
            hidden.append(values.isinf())
        if self.fences:
            parts = torch.view_as_real(values) if values.is_complex() else values[..., None]
            hidden.append(((parts < self.fences[0]) | (parts > self.fences[1])).any(-1))
        plain = []
        if self.share:  # a float below the normal ones has too few digits for a share
            plain.append(values.abs() < kind.least_normal)
        elif 0 in self.kept:
            plain.append(values == 0)
        elif self.keeps_negative_zero:
            plain.append((values == 0) & values.signbit())
        if self.radius:
            plain += [(values - it).abs() <= self.radius for it in self.kept]
        return _either(hidden + plain), _either(hidden)

    def avoided(self, bounds: Range) -> tuple[tuple[float, float], ...]:
        """The kept values that another cell could be given, each with its substitute."""
        pairs = []
        for value in self.kept:
            if bounds.low <= value <= bounds.high > bounds.low and (value or not self.share):
                beside = [self._beside(value, sign, bounds) for sign in (1, -1)]
                inside = [it for it in beside if bounds.low <= it <= bounds.high]
                pairs += [(value, min(inside, key=lambda it: abs(it - value)))] if inside else []
        return tuple(pairs)

    def _beside(self, value: float, sign: int, kind: Range) -> float:
        while value in self.kept:
            if kind.is_integer:
                value += sign
            else:  # from zero to a normal float, since some machines take smaller ones for zero
                dtype = getattr(torch, kind.dtype).to_real()
                start, end = torch.tensor([value, sign * math.inf], dtype=dtype, device="cpu")
                value = float(start.nextafter(end)) if value else sign * kind.least_normal
        return value


def _as_held(value: float, kind: Range) -> float | None:
    """None if no cell of the dtype can have the value."""
    if kind.is_integer:
        return float(value) if value == int(value) else None
    exact = torch.tensor(value, dtype=torch.float64, device="cpu")
    held = float(exact.to(getattr(torch, kind.dtype).to_real()))
    return held if math.isfinite(held) else None


def _either(masks: list[Tensor]) -> Tensor | None:
    found = None
    for mask in masks:
        found = mask if found is None else found | mask
    return found
