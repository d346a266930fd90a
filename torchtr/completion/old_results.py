"""Opening a `Completion` that was pickled before there was a blend.

The first release of `complete` predicted from the draws alone, and scaled their deviations by one
factor. Such a result is given a blend that has all its weight on the ring, and whose only clue is
that deviation. It then predicts what it did, and has all of today's methods.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr import _random
from torchtr._boxes import Box
from torchtr._chain import Cores
from torchtr.completion.averaging import Draws
from torchtr.completion.blend import Blend, Predictors, Uncertainty
from torchtr.completion.fibres import Baselines, Fibres
from torchtr.completion.gibbs import Noise
from torchtr.completion.holdout import Scores, WantedCells
from torchtr.completion.kriging import Kriging
from torchtr.completion.values import Values
from torchtr.sources.masked import ObservedCells

_DEVIATION_ALONE = (0.0, 1.0, 0.0, 0.0, 0.0, 0.0)  # weights of the clues, with no smooth mode


class CalibratedDraws(NamedTuple):
    """That release's `Draws`."""

    rings: Sequence[Cores]
    noise: Noise
    room: int
    kriging: Kriging | None
    spread: float
    """The factor that calibrates the chain's standard deviations."""
    varied: Sequence[Cores]
    """If slices are empty: the rings with the errors of those added, to widen the deviations."""

    def at(self, cells: Tensor, *, sparsely: bool = False) -> tuple[Tensor, Tensor]:
        return self._calibrated(lambda draws: draws.at(cells, sparsely=sparsely))

    def within(self, box: Box) -> tuple[Tensor, Tensor]:
        return self._calibrated(lambda draws: draws.within(box))

    def _calibrated(
        self, summary: Callable[[Draws], tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        mean, deviation = summary(Draws(self.rings, self.noise, self.room, self.kriging))
        variance = (self.spread * deviation).square()
        if self.varied:
            _, wider = summary(Draws(self.varied, self.noise, self.room))
            variance += (wider.square() - deviation.square()).clamp(min=0)
        return mean, variance.sqrt()


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Today's attributes of a `Completion`, from those that it had then."""
    shape, room = tuple(state["ring"].shape), state["_draws"].room
    data = ObservedCells(state["_cells"], state["_values"], shape, room * state["_values"].itemsize)
    fibres = [Fibres(data, mode) for mode in range(data.order)]
    wanted = WantedCells(data, fibres, None, (), _random.stream(0, data.device))
    none = np.empty(0)  # it kept no held-back cells
    scores = Scores(np.empty((data.order, 0), int), none, none, none, {}, 0.0, state["_scale"])
    return state | {
        "_wanted": wanted,
        "_blend": _ring_alone(data, fibres, len(wanted.kinds)),
        "_scores": scores,
        "baselines": {},
        "variable_mode": None,
        "likelihood": "gaussian",
        "periods": {},
    }


def _ring_alone(data: ObservedCells, fibres: Sequence[Fibres], kinds: int) -> Blend:
    """A blend that passes the ring's mean and deviation on as they are."""
    zero, one = data.values.real.new_zeros(1), data.values.real.new_ones(1)
    no = torch.zeros_like(zero, dtype=torch.bool)
    origin = data.values.new_zeros(1)
    values = Values(None, origin, one, origin, one, no, no, no, no, (-math.inf, math.inf))
    baselines = Baselines(data, fibres, {}, values, range(data.order))
    weights = zero.new_zeros(kinds, 1 + len(baselines.guesses))
    weights[:, 0] = 1
    uncertainty = Uncertainty(np.array(_DEVIATION_ALONE), scores=np.empty(0))
    return Blend(values, Predictors(None, baselines), weights, [uncertainty] * kinds, zero)
