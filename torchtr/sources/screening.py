"""Checks on the values of data, made when it is first read.

Values must be finite. Data of extreme magnitude is divided by a power of two, so that products of
it neither overflow nor underflow. And a number such as -9999 that seems to mark missing cells,
although nothing declares it, gets a warning: such cells hold nearly all of the norm, so a fit
would report a small error and yet lose the data.
"""

from __future__ import annotations

import math
import re
from collections import Counter

import torch
from torch import Tensor

from torchtr._checks import warn
from torchtr._linalg import energy
from torchtr._memory import tile

SAFE = 2.0**30  # magnitudes between this and its reciprocal need no scaling
TINY = 1e-32  # below this, single precision loses digits

# Customary fills: runs of nines, and the ends of the 16-bit integers.
_CUSTOMARY = re.compile(r"-?9{3,}(\.9+)?|-3276[78]|32767|65535")
# So are 1e20, 9.97e36 and others without a pattern. But data can be as large, in small units,
# so these must lie this many times the range of the rest away from it, and not just once.
_HUGE, _FAR_IF_HUGE = 1e9, 1000


def is_safe(total_energy: float, entries: int) -> bool:
    """Whether products of the data and its cores are far from overflow and underflow."""
    return SAFE**-2 < total_energy / max(entries, 1) < SAFE**2


def peak_of(values: Tensor) -> float:
    """The largest magnitude of a real or imaginary part, after a check that all are finite."""
    if not values.numel():
        return 0.0
    parts = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    low, high = torch.stack(torch.aminmax(parts)).tolist()
    if math.isnan(low) or math.isnan(high):
        raise ValueError(
            "data contains NaN; if those entries are missing, pass mask= with True where "
            "observed, such as mask=~torch.isnan(data)"
        )
    if math.isinf(low) or math.isinf(high):
        raise ValueError(
            f"data contains infinity, or values too large for {values.dtype}; remove them, or "
            "hide them with mask="
        )
    return float(max(-low, high))


def check_narrowing(stored: Tensor, dtype: torch.dtype) -> None:
    """Refuse double-precision values that single precision would turn into zeros."""
    is_narrowed = stored.dtype in (torch.float64, torch.complex128) and dtype.to_real().itemsize < 8
    if is_narrowed and stored.numel() and 0 < (peak := float(stored.abs().max())) < TINY:
        raise ValueError(
            f"data of magnitude {peak:.0e} is too small for dtype={dtype}; scale it up, or leave "
            "dtype out"
        )


def scale_for(peak: float) -> float:
    """A power of two, so that dividing by it is exact."""
    return 2.0 ** (math.frexp(peak)[1] - 1) if peak else 1.0


def divided(values: Tensor, scale: float) -> Tensor:
    """`values / scale` in two steps, as the reciprocal of an extreme scale can overflow."""
    if scale == 1:
        return values
    root = 2.0 ** (math.frexp(scale)[1] // 2)
    return (values / root).div_(scale / root)


def survey(values: Tensor) -> tuple[Tensor, float, float]:
    """The values brought to a safe magnitude, the scale that did so, and their energy."""
    total = float(energy(values))
    if is_safe(total, values.numel()):
        return values, 1.0, total
    scale = scale_for(peak_of(values))
    values = divided(values, scale)
    return values, scale, float(energy(values))


class FillWatch:
    """Counts the values that could be undeclared fills. `see` each block once, then `report`."""

    def __init__(self) -> None:
        self._counts: Counter[float] = Counter()
        self._others = [math.inf, -math.inf]
        """The range of the values that are not counted."""

    def see(self, block: Tensor) -> None:
        block = _real(block)
        ends = torch.stack(torch.aminmax(block)).tolist()
        if suspects := sorted({end for end in ends if _least_distance(end)}):
            counts, ranges = [], []
            for part in block.reshape(-1).split(tile(block.device)):
                is_each = torch.stack([part == suspect for suspect in suspects])
                counts.append(is_each.sum(1))
                low, high = (part.masked_fill(is_each.any(0), end) for end in (math.inf, -math.inf))
                ranges.append(torch.stack([low.amin(), -high.amax()]))
            totals = torch.stack(counts).sum(0).tolist()
            self._counts.update(dict(zip(suspects, totals, strict=True)))
            least, negated = torch.stack(ranges).amin(0).tolist()
            ends = [least, -negated]
        self._others = [min(self._others[0], ends[0]), max(self._others[1], ends[1])]

    def report(self) -> None:
        (least, most), counts = self._others, self._counts
        extremes = {min([least, *counts]), max([most, *counts])}
        inner = counts.keys() - extremes
        least, most = min([least, *inner]), max([most, *inner])
        for fill in sorted(extremes & counts.keys()):
            distance = max(fill - most, least - fill)
            if counts[fill] > 1 and 0 < (most - least) * _least_distance(fill) < distance:
                test = f"data {'<' if fill > most else '>'} {_between(fill, least, most):.3g}"
                warn(
                    f"{counts[fill]:,} cells are {fill:.7g}, far from the others, which run from "
                    f"{least:.4g} to {most:.4g}; if that marks missing cells, hide them with a "
                    f"mask such as `{test}`, or declare it as the file's _FillValue or no-data "
                    "value"
                )


def warn_of_fills(values: Tensor) -> None:
    """`FillWatch` for values that are all at hand."""
    if values.numel():
        watch = FillWatch()
        watch.see(values)
        watch.report()


def could_be_fill(value: float) -> bool:
    return bool(_least_distance(value))


def _least_distance(value: float) -> int:
    """From the other values, in units of their range, for this to be a fill; 0 if it is none."""
    if _CUSTOMARY.fullmatch(f"{value:.7g}"):
        return 1
    return _FAR_IF_HUGE if _HUGE <= abs(value) < math.inf else 0


def _between(fill: float, least: float, most: float) -> float:
    return fill / 2 + (most if fill > most else least) / 2


def _real(values: Tensor) -> Tensor:
    return values.real if values.is_complex() else values
