"""Forecasting the days that are missing at an end of a mode, from the days before.

Cells that are held back show how the ring and the field do on one stretch. But days differ: what
predicts a Saturday best says little of the Sunday. Copies of earlier days need no fit, so they can
be judged on many days, each from those before it (Tashman, "Out-of-sample tests of forecasting
accuracy", 2000). The forecast is their weighted mean.

A *day* is the mode's period, or a seventh of it if that is whole; with no period, it is one slice.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr.completion.fibres import Fibres
from torchtr.completion.holdout import on_host
from torchtr.completion.stacking import best_weights
from torchtr.sources.masked import ObservedCells

_WEEK = 7
_DAYS = 4 * _WEEK  # that a forecast looks at, and on which it is judged
_SAMPLE = 2000  # cells of each of those
_FEWEST_CELLS = 20  # of a day; with fewer, chance is all that tells days apart
_FEWEST_DAYS = 3
# Until there are days enough to judge by, the weights are drawn towards the mean of the day before
# and the week before. That guess counts for so many days, times the square of their unlikeness.
_GUESS, _GUESS_DAYS = np.array([0.5, 0.5, 0, 0]), 4
# The day before gets a weight of at least twice the days' unlikeness, up to this. That costs a
# little on most days, and limits the harm when the week before or the day itself is odd.
_HEDGE = 0.65
COPIES = len(_GUESS)


class Record(NamedTuple):
    """How a forecast has done on earlier days."""

    loss: float
    """The mean squared error to expect."""
    unlikeness: float
    """The standard deviation, among the days, of the log of the squared change from the last."""
    hardness: float
    """The squared change to expect, over its value on the last known day."""
    spans_a_day: bool
    """Whether the gap does. A shorter one is best told from the cells just before it."""


class Seasonal(NamedTuple):
    """The forecast along one mode. Before the first known slice, it runs backwards."""

    fibres: Fibres
    mode: int
    day: int
    known: tuple[int, int]
    """The first and the last slice that have observed cells."""
    weights: Tensor

    @classmethod
    def of(cls, data: ObservedCells, fibres: Fibres, mode: int, period: int | None) -> Seasonal:
        """With the weights that are guessed."""
        day = period or 1
        first, last = (int(end) for end in data.cells[mode].aminmax())
        weights = data.values.real.new_tensor(_GUESS.tolist())
        return cls(fibres, mode, day if day % _WEEK else day // _WEEK, (first, last), weights)

    def on(self, data: ObservedCells, fibres: Sequence[Fibres]) -> Seasonal:
        """With the same day, for other cells of the tensor."""
        return self.of(data, fibres[self.mode], self.mode, None)._replace(day=self.day)

    def at(self, cells: Tensor) -> Tensor:
        """NaN in the cells that are not beyond an end."""
        ahead = self._ahead(cells)
        places = ahead.nonzero()[:, 0]
        copies = [
            self._copies(cells[:, part], ahead[part]) for part in places.split(_SAMPLE * _DAYS)
        ]
        forecasts = (torch.cat(copies) * self.weights).sum(1)
        return forecasts.new_full(ahead.shape, torch.nan).index_copy_(0, places, forecasts)

    def fitted(self, wanted: Tensor) -> tuple[Seasonal, Record | None]:
        """With the weights that would have done best on cells like these, on earlier days. There
        is no record if those are too few."""
        cells = wanted[:, self._ahead(wanted) != 0].unique(dim=1)
        if cells.shape[1] < _FEWEST_CELLS:
            return self, None
        places = cells[self.mode].unique()
        cells = cells[:, :: -(-cells.shape[1] // _SAMPLE) | 1]
        products, has_week, is_weekday = self._products(cells)
        changes = products[:, 0, 0]
        if len(changes) < _FEWEST_DAYS:
            return self, None

        # Each day counts by its share of the error of copying the day before.
        unlikeness = float(np.log(changes).std())
        judged = has_week if has_week.any() else ~has_week
        away = np.eye(COPIES) - _GUESS[:, None]
        total = (products / changes[:, None, None])[judged].sum(0)
        total += (_GUESS_DAYS * unlikeness**2 + np.finfo("f4").eps) * away.T @ away
        total += np.finfo("f4").eps * np.diag(total.diagonal())
        weights = best_weights(total, list(range(COPIES)))
        if (least := min(_HEDGE, 2 * unlikeness)) > weights[0]:
            weights *= (1 - least) / (1 - weights[0])
            weights[0] = least
        losses = weights @ products @ weights
        loss = losses[has_week].mean() if has_week.sum() >= _FEWEST_DAYS else losses.mean()
        change = changes.mean()
        if is_weekday.any():  # some days of the week are harder than the rest
            loss = (loss + losses[is_weekday].mean()) / 2
            change = (change + changes[is_weekday].mean()) / 2
        record = Record(loss, unlikeness, change / changes[0], len(places) >= self.day)
        return self._replace(weights=self.weights.new_tensor(weights.tolist())), record

    def _products(self, cells: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each earlier day that changed, the latest first: the mean products of the copies'
        misses; whether over a week came before it; and whether it is the cells' day of the week."""
        ahead = self._ahead(cells)
        back = ahead.abs().max() + torch.arange(_DAYS, device=cells.device)
        earlier = self._moved(cells, ahead.sign() * back[:, None])
        ahead = ahead.repeat(_DAYS)
        copies = self._copies(earlier, ahead)
        misses = on_host(copies - self.fibres.at(earlier)[:, None]).reshape(_DAYS, -1, COPIES)
        week_before = self._moved(earlier, (ahead + _WEEK * ahead.sign())[None])
        has_week = on_host(~self.fibres.at(week_before).isnan().view(_DAYS, -1).all(1))
        counts = np.isfinite(misses[..., 0]).sum(1).clip(1)
        misses = np.nan_to_num(misses)
        products = (misses.conj().swapaxes(1, 2) @ misses).real / counts[:, None, None]
        has_changed = products[:, 0, 0] > 0
        return products[has_changed], has_week[has_changed], on_host(back % _WEEK == 0)[has_changed]

    def _copies(self, cells: Tensor, ahead: Tensor) -> Tensor:
        """A column for each way to copy from days that are at least so far back: the last day, the
        same day of the week, that plus the last day's change in a week, and the mean day."""
        back = ahead.abs() + torch.arange(_DAYS, device=cells.device)[:, None]
        days = self.fibres.at(self._moved(cells, ahead.sign() * back)).view(back.shape)

        def latest(is_allowed: Tensor) -> Tensor:
            rows = (is_allowed & is_known).int().argmax(0, keepdim=True)
            return days.where(is_allowed, torch.nan).gather(0, rows)[0]

        is_known = ~days.isnan()
        last, weekday = latest(is_known), latest(back % _WEEK == 0)
        weekday = weekday.where(~weekday.isnan(), last)
        change = days[0] - days[_WEEK]
        drifted = weekday + change.where(~change.isnan(), 0)
        mean = days.where(is_known, 0).sum(0) / is_known.sum(0)
        return torch.stack([last, weekday, drifted, mean], 1)

    def _ahead(self, cells: Tensor) -> Tensor:
        """By how many days each cell is after the last known slice, or else before the first as a
        negative number; or 0."""
        beyond = cells[self.mode] - cells[self.mode].clamp(*self.known)
        return beyond.sign() * ((beyond.abs() + self.day - 1) // self.day)

    def _moved(self, cells: Tensor, days: Tensor) -> Tensor:
        """The cells, moved back by each row of `days` in turn."""
        moved = cells.repeat(1, len(days))
        moved[self.mode] -= self.day * days.flatten()
        return moved
