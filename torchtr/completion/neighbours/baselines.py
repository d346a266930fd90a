"""The simple ways to fill a gap, which a user would try first."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtr.completion.neighbours.fibres import Fibres
from torchtr.completion.neighbours.variogram import Likeness
from torchtr.sources.storages.masked import ObservedCells

Guess = Callable[[Tensor], Tensor]
"""The values at N × count indices of missing cells; NaN where it has nothing to go by."""


class Baselines:
    def __init__(
        self,
        data: ObservedCells,
        fibres: Sequence[Fibres],
        smooth: Mapping[int, Likeness],
        variables: int | None,
        names: Sequence[Any],
    ) -> None:
        self._smooth = [fibres[mode] for mode in smooth]
        self.guesses: dict[str, Guess] = {}
        for mode, likeness in smooth.items():
            self.guesses[f"line along {names[mode]}"] = fibres[mode].line
            if likeness.period:
                phases = Fibres(data, mode, likeness.period)
                self.guesses[f"period before along {names[mode]}"] = phases.line
                self.guesses[f"mean period along {names[mode]}"] = phases.means
        if smooth:
            self.guesses["nearest cell"] = self._nearest
        for mode in range(data.order):
            if mode != variables and data.shape[mode] > 1:
                self.guesses[f"mean over {names[mode]}"] = fibres[mode].means

    def clues(self, cells: Tensor) -> list[Tensor]:
        """Signs of a hard gap: how far the nearest cell is, and how much its sides differ."""
        distances, jumps = [], []
        for fibres in self._smooth:
            before, after = fibres.sides(cells)
            distances.append(before.distances.minimum(after.distances))
            jumps.append((before.values - after.values).abs().nan_to_num())
        if not distances:
            return []
        nearest = functools.reduce(torch.minimum, distances).nan_to_num(posinf=0)
        nearest = nearest.to(jumps[0].dtype)
        return [nearest.sqrt(), nearest, *jumps]

    def _nearest(self, cells: Tensor) -> Tensor:
        sides = [side for fibres in self._smooth for side in fibres.sides(cells)]
        values, distances = (torch.stack(parts, 1) for parts in zip(*sides, strict=True))
        return values.gather(1, distances.argmin(1, keepdim=True))[:, 0]
