"""Noticing a number that marks missing cells, where nothing declares it.

Such cells hold nearly all of the norm, so a fit reports a small error and yet loses the data.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchtr._checks import warn
from torchtr._memory import tile

# Customary fills: runs of nines, and the ends of the 16-bit integers.
_CUSTOMARY = re.compile(r"-?9{3,}(\.9+)?|-3276[78]|32767|65535")
# So are 1e20, 9.97e36 and others without a pattern. But data can be as large, in small units,
# so these must lie this many times the range of the rest away from it, and not just once.
_HUGE, _FAR_IF_HUGE = 1e9, 1000


def extremes(values: Tensor) -> Tensor:
    return torch.stack(torch.aminmax(_real(values)))


def check(values: Tensor) -> None:
    if values.numel():
        check_blocks(extremes(values), lambda: [values])


def check_blocks(ends: Tensor, blocks: Callable[[], Iterable[Tensor]], scale: float = 1) -> None:
    """`ends` are the `extremes` of the blocks, which are read only if one could be a fill."""
    candidates = [end for end in extremes(ends).tolist() if _least_distance(end * scale)]
    if not candidates:
        return
    counts, ranges = [], []
    for block in blocks():
        for part in _real(block).reshape(-1).split(tile(block.device)):
            is_each = torch.stack([part == candidate for candidate in candidates])
            counts.append(is_each.sum(1))
            low, high = (part.masked_fill(is_each.any(0), end) for end in (math.inf, -math.inf))
            ranges.append(torch.stack([low.amin(), -high.amax()]))
    least, negated = torch.stack(ranges).amin(0).tolist()
    least, most = least * scale, -negated * scale
    for candidate, count in zip(candidates, torch.stack(counts).sum(0).tolist(), strict=True):
        fill = candidate * scale
        distance = max(fill - most, least - fill)
        if count > 1 and 0 < (most - least) * _least_distance(fill) < distance:
            test = f"data {'<' if fill > most else '>'} {_between(fill, least, most):.3g}"
            warn(
                f"{count:,} cells are {fill:.7g}, far from the others, which run from {least:.4g} "
                f"to {most:.4g}; if that marks missing cells, hide them with a mask such as "
                f"`{test}`, or declare it as the file's _FillValue or no-data value"
            )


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
