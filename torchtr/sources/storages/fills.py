"""Noticing a number that marks missing cells, where nothing declares it.

Such cells hold nearly all of the norm, so a fit reports a small error and yet loses the data.
"""

from __future__ import annotations

import math
import re
from collections import Counter

import torch
from torch import Tensor

from torchtr._checks import warn
from torchtr._memory import tile

# Customary fills: runs of nines, and the ends of the 16-bit integers.
_CUSTOMARY = re.compile(r"-?9{3,}(\.9+)?|-3276[78]|32767|65535")
# So are 1e20, 9.97e36 and others without a pattern. But data can be as large, in small units,
# so these must lie this many times the range of the rest away from it, and not just once.
_HUGE, _FAR_IF_HUGE = 1e9, 1000


class FillWatch:
    """It is shown each block once."""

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


def check(values: Tensor) -> None:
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
