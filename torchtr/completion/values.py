"""What the values are: in which units, of which kind, and within which bounds.

If the slices of one mode have their own units, each is a *variable*; otherwise the data is one.
Each is standardised before anything is fitted, so that the fills do not depend on its units or its
origin. Only a lone amount keeps its zero, from which it is a product of factors.

Each variable is also classed as real, nonnegative or a count, which decides how its fills are
clipped and how its intervals are shaped.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtr._checks import plain
from torchtr._linalg import epsilon, widen
from torchtr.labels.description import VARIABLE, Description
from torchtr.sources.masked import ObservedCells

LIKELIHOODS = "auto", "gaussian", "nonnegative", "count"
# The mean Jeffreys divergence between neighbouring slices, from which they have their own units.
# It is 30 for scales in the ratio 8, or for means 5.5 standard deviations apart.
_UNLIKE = 30
_FEWEST_CELLS = 20  # that tell a slice's mean and scale
_NEAR_ZERO = 2  # standard deviations; nonnegative values with a larger mean are hardly skewed
_MANY_ZEROS = 0.1  # of the values; a symmetric interval would then miss its level
_BISECTIONS = 40
_LEVEL_ROUNDS = 3
_LEAST_LEVEL = 0.2  # of the mean; a slice that is nearly all zeros has little to tell but noise


class Values(NamedTuple):
    """Each tensor has an entry for each variable. A standardised value is (x − offset) ÷ scale."""

    mode: int | None
    """The one whose slices are variables. Without it, the data is one variable."""
    offsets: Tensor
    scales: Tensor
    means: Tensor
    deviations: Tensor
    is_nonnegative: Tensor
    is_count: Tensor
    is_amount: Tensor
    """Nonnegative and near zero, so that it is skewed, and its total is to be kept."""
    is_often_zero: Tensor
    bounds: tuple[float, float]

    @classmethod
    def of(
        cls,
        data: ObservedCells,
        description: Description,
        likelihood: str,
        bounds: tuple[float, float],
    ) -> Values:
        # A bound that is too large for the dtype becomes infinite.
        ends = [end / data.scale for end in bounds]
        low, high = torch.tensor(ends, dtype=data.dtype.to_real(), device="cpu")
        bounds = float(low), float(high)
        _check_within(data, likelihood, bounds)
        named = description.names.index(VARIABLE) if description.variables else None
        mode = _unlike_mode(data) if named is None else named
        index = torch.zeros_like(data.cells[0]) if mode is None else data.cells[mode]
        size, real = 1 if mode is None else data.shape[mode], data.values.real
        _, means, deviations = _moments(data.values, index, size)

        def share(flags: Tensor) -> Tensor:
            return _moments(flags.to(real.dtype), index, size)[1]

        may_be_bounded = likelihood != "gaussian" and not data.dtype.is_complex
        is_nonnegative = (share(real < 0) == 0) & may_be_bounded
        is_count = is_nonnegative & (share(real % 1 != 0) == 0) & (data.scale == 1)
        is_amount = is_nonnegative & (means.real < _NEAR_ZERO * deviations)
        scales = deviations.where(deviations > epsilon(data.dtype) * means.abs(), means.abs())
        return cls(
            mode=mode,
            offsets=means.where(~is_amount, 0) if mode is None else means,
            scales=scales.where(scales > 0, 1),
            means=means,
            deviations=deviations,
            is_nonnegative=is_nonnegative,
            is_count=is_count & (likelihood != "nonnegative"),
            is_amount=is_amount,
            is_often_zero=is_amount & (share(real == 0) > _MANY_ZEROS),
            bounds=bounds,
        )

    @property
    def likelihood(self) -> str | tuple[str, ...]:
        flags = zip(self.is_count.tolist(), self.is_nonnegative.tolist(), strict=True)
        names = tuple(
            "count" if is_count else "nonnegative" if is_nonnegative else "gaussian"
            for is_count, is_nonnegative in flags
        )
        return names[0] if self.mode is None else names

    @property
    def is_centred(self) -> bool:
        return self.mode is not None or not bool(self.is_amount)

    @property
    def standard_means(self) -> Tensor:
        return (self.means - self.offsets) / self.scales

    def variables(self, cells: Tensor) -> Tensor:
        """The variable of each of N × count cells."""
        return torch.zeros_like(cells[0]) if self.mode is None else cells[self.mode]

    def standardised(self, data: ObservedCells) -> ObservedCells:
        index = self.variables(data.cells)
        values = (data.values - self.offsets[index]) / self.scales[index]
        return data.listing(data.cells, values, data.shape)

    def restored(self, standardised: Tensor, variables: Tensor) -> Tensor:
        return standardised * self.scales[variables] + self.offsets[variables]

    def clipped(self, values: Tensor, variables: Tensor) -> Tensor:
        if values.is_complex():
            return values
        return values.where((values > 0) | ~self.is_nonnegative[variables], 0).clamp(*self.bounds)

    def shifts(self, fills: Tensor, variables: Tensor) -> Tensor:
        """What to take off each amount, so that clipping it at zero leaves its total as it was."""
        fills = widen(fills.real)
        low = fills.new_zeros(len(self.scales))
        if not bool(self.is_amount.any()):
            return low.to(self.scales.dtype)

        def totals(values: Tensor) -> Tensor:
            return torch.zeros_like(low).index_add_(0, variables, values)

        total, high = totals(fills), totals((-fills).clamp(min=0)) * self.is_amount
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_short = totals((fills - middle[variables]).clamp(min=0)) <= total
            low, high = low.where(is_short, middle), middle.where(is_short, high)
        return low.to(self.scales.dtype)

    def bias(self, residuals: Tensor, cells: Tensor) -> Tensor:
        """Each amount's mean residual. A robust fit follows the median, which is below the mean."""
        return _moments(residuals, self.variables(cells), len(self.scales))[1] * self.is_amount


def slice_levels(data: ObservedCells) -> list[Tensor]:
    """For an amount, how high each slice lies: the factors of a ring of rank 1 that has the data's
    total in each slice, by iterative proportional fitting (Deming and Stephan, 1940).

    Rings are started and drawn in these units. Otherwise the busiest station takes terms of its
    own, which tell nothing of its missing days, and the prior pulls it down to the others.
    """
    values = data.values / data.values.mean()
    fit, levels = torch.ones_like(values), [values.new_ones(size) for size in data.shape]
    for _ in range(_LEVEL_ROUNDS):
        for mode, index in enumerate(data.cells):
            one_cell, rest = torch.ones_like(levels[mode]), fit / levels[mode][index]
            levels[mode] = one_cell.index_add(0, index, values) / one_cell.index_add(0, index, rest)
            fit = rest * levels[mode][index]
    return [each + _LEAST_LEVEL for each in levels]


def levelled(data: ObservedCells, levels: Sequence[Tensor] | None) -> ObservedCells:
    if levels is None:
        return data
    units = functools.reduce(torch.mul, map(operator.getitem, levels, data.cells))
    return data.listing(data.cells, data.values / units, data.shape)


def check_likelihood(likelihood: Any) -> str:
    if not isinstance(likelihood, str) or likelihood not in LIKELIHOODS:
        raise ValueError(f"likelihood must be one of {LIKELIHOODS}, not {likelihood!r}")
    return likelihood


def check_bounds(bounds: Any) -> tuple[float, float]:
    try:
        low, high = (None, None) if bounds is None else map(plain, plain(bounds))
        low, high = (
            -math.inf if low is None else low + 0.0,
            math.inf if high is None else high + 0.0,
        )
        is_ordered = low < high
    except (TypeError, ValueError):
        raise TypeError(
            f"bounds must be (low, high), each a number or None; not {bounds!r}"
        ) from None
    if not is_ordered:
        raise ValueError(f"bounds must have its low below its high, not {bounds!r}")
    return low, high


def _check_within(data: ObservedCells, likelihood: str, bounds: tuple[float, float]) -> None:
    is_bounded = likelihood in ("nonnegative", "count")
    if not is_bounded and bounds == (-math.inf, math.inf):
        return
    if data.dtype.is_complex:
        raise ValueError("complex values have no order, so they take neither bounds nor likelihood")
    span = "the observed values run from {:g} to {:g}".format(
        *(data.scale * float(end) for end in data.values.aminmax())
    )
    if bool((data.values.clamp(*bounds) != data.values).any()):
        raise ValueError(f"{span}, which is outside bounds; widen those, or mask such cells")
    if is_bounded and bool((data.values < 0).any()):
        raise ValueError(f"likelihood={likelihood!r} allows no negative value, but {span}")
    if likelihood == "count" and bool((widen(data.values) * data.scale % 1 != 0).any()):
        raise ValueError("likelihood='count' needs whole numbers; use likelihood='nonnegative'")


def _unlike_mode(data: ObservedCells) -> int | None:
    """The mode whose slices have their own units, if there is one."""
    divergences = {}
    for mode, size in enumerate(data.shape):
        counts, means, deviations = _moments(data.values, data.cells[mode], size)
        is_told = (counts >= _FEWEST_CELLS) & (deviations > epsilon(data.dtype) * means.abs())
        if int(is_told.sum()) > 1 and 2 * int((counts >= _FEWEST_CELLS).sum()) > size:
            scales, steps = widen(deviations[is_told]), widen(means[is_told]).diff().abs()
            ratios = scales[1:] / scales[:-1]
            terms = (ratios - 1 / ratios) ** 2 + (steps / scales[1:]) ** 2 * (1 + ratios**2)
            divergences[mode] = float(terms.mean()) / 2
    mode = max(divergences, key=divergences.__getitem__, default=0)
    return mode if divergences.get(mode, 0) > _UNLIKE else None


def _moments(values: Tensor, index: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """The count, mean and standard deviation for each index. An unused one gets those of all."""
    counts, wide = torch.bincount(index, minlength=size), widen(values)

    def mean(terms: Tensor) -> Tensor:
        sums = terms.new_zeros(size).index_add_(0, index, terms)
        return (sums / counts).where(counts > 0, terms.mean())

    means = mean(wide)
    variances = mean((wide - means[index]).abs().square()).where(counts > 1, wide.var(correction=0))
    return counts, means.to(values.dtype), variances.sqrt().to(values.dtype.to_real())
