"""Whether a mode is smooth or periodic, from its variogram.

The variogram γ(h) is the mean squared difference of observed cells that are h apart in a fibre. It
is flat if the order of the slices means nothing, low at h = 1 if they are smooth, and dips at each
multiple of a period.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtr._linalg import widen
from torchtr.completion.neighbours.fibres import Fibres

_CELLS = 2**18  # of fibres that are looked at
_FEWEST_PAIRS = 20  # behind a value of γ
_SHORTEST = 4  # mode whose order can be told from chance
_ALIKE = 0.85  # γ(1) over the mean of γ, below which a mode is smooth
_DIP = 0.9  # γ at each of a period's first multiples, over its mean in the period around that
_MULTIPLES = 3
_MEDIAN_BEND = 1.65  # of the size of white noise's second differences, over its deviation
_CLEAR = 3  # such deviations are no chance; half as many are none at several multiples
_CYCLES = 2.5  # of a period that the mode must have
_TIE = 1.1  # a multiple of a period, such as a week of days, is taken if it is this much better


class Likeness(NamedTuple):
    roughness: float = 1.0
    """γ at the shortest lag, over its mean."""
    period: int | None = None
    is_smooth: bool = False


def likeness(fibres: Fibres) -> Likeness:
    if not _SHORTEST <= fibres.length <= _CELLS * 16:
        return Likeness()
    sums, pairs = _variogram(*fibres.rows(max(1, _CELLS // fibres.length)))
    lags = (pairs >= _FEWEST_PAIRS).nonzero()[1:, 0]
    if len(lags) < 2 or not (mean := float(sums[lags].sum() / pairs[lags].sum())) > 0:
        return Likeness()
    gamma = (sums[lags] / pairs[lags] / mean).clamp(min=torch.finfo(torch.float32).eps)
    # Few slices make γ jagged by chance. Its second differences tell how much.
    noise = float(gamma.diff(n=2).abs().median()) / _MEDIAN_BEND if len(gamma) > 2 else 0.0
    first, period = float(gamma[0]), _period(lags, gamma, fibres.length, noise)
    return Likeness(first, period, period is not None or first < min(_ALIKE, 1 - _CLEAR * noise))


def _variogram(rows: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """For each lag from 0, the sum of squared differences and the number of pairs; on the host."""
    rows, seen, length = widen(rows), widen(seen), rows.shape[1]
    rows = rows - seen * rows.sum(1, keepdim=True) / seen.sum(1, keepdim=True)
    values, squares, ones = (
        torch.fft.fft(part, 2 * length) for part in (rows, rows.abs().square(), seen)
    )
    spectra = 2 * ((squares * ones.conj()).real - values.abs().square()), ones.abs().square()
    sums, pairs = (torch.fft.ifft(each.sum(0)).real[:length].cpu() for each in spectra)
    return sums, pairs.round()


def _period(lags: Tensor, gamma: Tensor, length: int, noise: float) -> int | None:
    every = torch.full((length,), torch.nan, dtype=gamma.dtype).index_copy_(0, lags, gamma)
    sums, counts = every.nan_to_num().cumsum(0), every.isfinite().cumsum(0)
    inner = gamma[1:-1]
    periods = lags[1:-1][(inner <= gamma[:-2]) & (inner <= gamma[2:]) & (inner < 1)]
    periods = periods[_CYCLES * periods <= length]
    for multiple in range(1, _MULTIPLES + 1):
        lag = multiple * periods
        low, high = ((lag + way * (periods // 2)).clamp(max=length - 1) for way in (-1, 1))
        around = (sums[high] - sums[low - 1]) / (counts[high] - counts[low - 1])
        highest = (_DIP * around).minimum(around - _CLEAR * noise / 2)
        periods = periods[(every[lag.clamp(max=length - 1)] < highest) | (lag >= length)]
    if not len(periods):
        return None
    return int(periods[every[periods] <= _TIE * every[periods].min()][0])
