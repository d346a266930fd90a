"""Sharing a budget of parameters or bytes between weights.

Each weight has a curve of its damage against its size, scaled by how much it moves the model's
output. The total damage is least when all curves are cut at the same slope, as in rate-distortion
bit allocation. So the steepest steps of the curves' convex hulls are taken until one does not fit,
and what is left is spent greedily.
"""

import heapq
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchtr.nn.cores import WeightLayout
from torchtr.nn.objective import LowRank
from torchtr.nn.search import WeightFit

# A gain of this share of a weight's largest damage is rounding error, and buys no parameters.
_NEGLIGIBLE_DAMAGE = 1e-10
# Keeps the damage finite when nothing of a weight is left.
_LEAST_ENERGY_KEPT = 1e-9


def damage(error: float) -> float:
    """The harm of a relative error: its square when small, and unbounded as no signal is left.

    It is minus the logarithm of the energy kept, so it adds up along a chain of layers.
    """
    return -math.log1p(-min(error**2, 1 - _LEAST_ENERGY_KEPT))


def ring_advantage(low_rank: LowRank, fit: WeightFit) -> float:
    """How many times more parameters the truncated SVD needs for the error of ``fit``."""
    errors = np.array(low_rank.errors)
    rank = float(np.interp(-fit.error, -errors, range(len(errors))))
    if fit.layout == low_rank.layout or rank <= 1:
        return 1.0
    return max(rank * low_rank.parameters_per_rank / fit.num_parameters, 1.0)


@dataclass(frozen=True)
class Curve:
    """The sizes a weight may take, in rising order up to dense, and the damage at each."""

    sizes: NDArray[np.int64]
    damages: NDArray[np.float64]

    @classmethod
    def estimate(cls, low_rank: LowRank, fewest: int, advantage: float, largest: int) -> "Curve":
        """The SVD's curve, with sizes divided by a ring's ``advantage`` up to ``largest``."""
        errors, entries = low_rank.errors, math.prod(low_rank.layout.shape)
        step = low_rank.parameters_per_rank / advantage

        # Below matrix rank 1, take the energy kept to be proportional to the size.
        size, points = fewest, {}
        while size < step:
            points[size] = math.sqrt(1 - (1 - errors[1] ** 2) * size / step)
            size *= 2
        for rank in range(1, len(errors)):
            size = math.ceil(rank * step)
            if size > largest:
                size = rank * low_rank.parameters_per_rank
            points[max(size, fewest)] = errors[rank]
        sizes = sorted(size for size in points if size < entries)
        damages = [damage(points[size]) for size in sizes]
        return cls(np.array([*sizes, entries]), np.array([*damages, 0.0]))

    def times(self, importance: float) -> "Curve":
        """The same curve for a weight that matters so many times more."""
        return Curve(self.sizes, importance * self.damages)

    @cached_property
    def hull(self) -> NDArray[np.int64]:
        """The positions on the lower convex hull, as far as parameters still buy something."""
        sizes, damages = self.sizes.tolist(), self.damages.tolist()

        def rate(start: int, end: int) -> float:
            return (damages[start] - damages[end]) / (sizes[end] - sizes[start])

        corners = [0]
        for position in range(1, len(sizes)):
            if damages[corners[-1]] - damages[position] > _NEGLIGIBLE_DAMAGE * damages[0]:
                while len(corners) > 1 and rate(*corners[-2:]) <= rate(corners[-1], position):
                    corners.pop()
                corners.append(position)
        return np.array(corners)

    def best_move(self, position: int, spare: int) -> tuple[float, int] | None:
        """The most damage per parameter that ``spare`` more can undo, and where that leads."""
        end = np.searchsorted(self.sizes, self.sizes[position] + spare, side="right")
        if end <= position + 1:
            return None
        gains = self.damages[position] - self.damages[position + 1 : end]
        rates = gains / (self.sizes[position + 1 : end] - self.sizes[position])
        best = int(rates.argmax())
        if gains[best] <= _NEGLIGIBLE_DAMAGE * self.damages[0]:
            return None
        return float(rates[best]), position + 1 + best


@dataclass
class WeightTrial:
    """What a trial fit showed of a weight.

    Attributes
    ----------
    layouts, advantage
        The best ring's layout, if there is one, and how many parameters of the truncated SVD each
        of its own is worth.
    importance
        The squared relative error of the model's output for a unit of damage, if it is known.
    """

    curve: Curve
    layouts: list[WeightLayout]
    advantage: float
    importance: float | None = None


class Allocator:
    """What is left of a budget, and the curves of the weights that are still to share it."""

    def __init__(
        self, total: int, trials: Mapping[str, WeightTrial], importances: Mapping[str, float]
    ) -> None:
        self.trials, self._left, self._importances = trials, total, importances
        self._damage_done = 0.0
        self._curves = {
            label: trials[label].curve.times(each) for label, each in importances.items()
        }

    def share(self, label: str, curve: Curve) -> tuple[int, int]:
        """The size that a weight deserves by its latest curve, and what nobody else wants."""
        self._curves[label] = curve.times(self._importances[label])
        sizes = dict(zip(self._curves, allocate([*self._curves.values()], self._left), strict=True))
        return sizes[label], self._left - sum(sizes.values())

    def outlook(self, label: str) -> tuple[int, Callable[[Any, Any], Any]]:
        """The most that a weight may take, and the whole model's damage as a function of this
        weight's size and damage, if the others make the best of the rest."""
        others = [curve for each, curve in self._curves.items() if each != label]
        room = self._left - sum(int(curve.sizes[0]) for curve in others)
        prices, gains, _ = _hull_steps(others)
        # Summed from the end, where it is least, the damage that is left loses no digits.
        left = np.cumsum([sum(each.damages[each.hull[-1]] for each in others), *gains[::-1]])[::-1]
        spent = np.cumsum([0, *prices])

        def total_damage(sizes: Any, damages: Any) -> Any:
            own = self._damage_done + self._importances[label] * damages
            return np.where(sizes <= room, own + np.interp(room - sizes, spent, left), np.inf)

        return room, total_damage

    def spend(self, label: str, size: int, harm: float = 0.0) -> None:
        """Take a weight out. What it did not use goes to the others."""
        del self._curves[label]
        self._left -= size
        self._damage_done += self._importances[label] * harm


def _hull_steps(curves: Sequence[Curve]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The price, the gain and the curve of each step along the hulls, the steepest first."""
    prices = np.concatenate([[], *(np.diff(curve.sizes[curve.hull]) for curve in curves)])
    gains = np.concatenate([[], *(-np.diff(curve.damages[curve.hull]) for curve in curves)])
    owners = np.repeat(np.arange(len(curves)), [len(curve.hull) - 1 for curve in curves] or 0)
    order = np.argsort(-gains / prices, kind="stable")
    return prices[order], gains[order], owners[order]


def _along_hulls(curves: Sequence[Curve], budget: int) -> list[int]:
    """The positions after taking the steepest steps of all the hulls, until one does not fit."""
    prices, _, owners = _hull_steps(curves)
    taken = np.cumsum(prices) <= budget - sum(curve.sizes[0] for curve in curves)
    steps = np.bincount(owners[taken], minlength=len(curves))
    return [int(curve.hull[count]) for curve, count in zip(curves, steps, strict=True)]


def allocate(curves: Sequence[Curve], budget: int) -> list[int]:
    """A size for each curve, adding parameters wherever they undo the most damage."""
    positions = _along_hulls(curves, budget)
    spare = budget - sum(int(curve.sizes[at]) for curve, at in zip(curves, positions, strict=True))
    moves: list[tuple[float, int, int]] = []

    def offer(index: int) -> None:
        if move := curves[index].best_move(positions[index], spare):
            heapq.heappush(moves, (-move[0], index, move[1]))

    for index in range(len(curves)):
        offer(index)
    while moves:
        _, index, position = heapq.heappop(moves)
        sizes = curves[index].sizes
        price = int(sizes[position] - sizes[positions[index]])
        if price <= spare:
            positions[index], spare = position, spare - price
        offer(index)
    return [int(curve.sizes[position]) for curve, position in zip(curves, positions, strict=True)]
