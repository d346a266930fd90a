"""The books of ALS, kept alike for one ring and for a batch of them.

What is a float or a bool for one ring is a NumPy array for a batch, with an entry for each member.
The rules of ALS are written once, in arithmetic, `&`, `|` and the functions here. The cores of a
batch have a leading axis.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchtr._chain import Cores

Each: TypeAlias = Any
"""A number or a bool, or an array of them with one for each member of a batch."""


def pick(condition: Each, chosen: Each, other: Each) -> Each:
    if isinstance(condition, np.ndarray):
        return np.where(condition, chosen, other)
    return chosen if condition else other


def lesser(first: Each, second: Each) -> Each:
    return pick(second < first, second, first)


def greater(first: Each, second: Each) -> Each:
    return pick(second > first, second, first)


def no(condition: Each) -> Each:
    return condition ^ True


def some(condition: Each) -> bool:
    return bool(condition.any() if isinstance(condition, np.ndarray) else condition)


def pick_cores(condition: Each, chosen: Cores, other: Cores) -> Cores:
    if not some(no(condition)):
        return chosen
    if not some(condition):
        return other
    mask = torch.from_numpy(condition).to(chosen[0].device).view(-1, 1, 1, 1)
    return [torch.where(mask, *pair) for pair in zip(chosen, other, strict=True)]


def factor_for(rows: Tensor, value: Each) -> Tensor | float:
    """A number as it is, or each member's as a factor on its part of `rows`."""
    if not isinstance(value, np.ndarray):
        return float(value)
    factors = torch.from_numpy(value).to(rows.dtype.to_real()).to(rows.device)
    return factors.view(-1, *[1] * (rows.ndim - 1))


def extended(losses: Each, loss: Each, counts: Each) -> Each:
    """A history with one more loss where that `counts`.

    A batch's is a matrix of fixed length, with NaN before the first loss of each member.
    """
    if isinstance(losses, np.ndarray):
        return np.where(counts, np.vstack([losses[1:], loss]), losses)
    return (*losses, loss) if counts else losses


def begun_again(losses: Each, among: Each) -> Each:
    """A history with only its last loss, for some members."""
    if isinstance(losses, np.ndarray):
        return np.vstack([np.where(among, np.nan, losses[:-1]), losses[-1]])
    return losses[-1:] if among else losses
