"""Guessing a first step from the sizes of a Tucker core's entries."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchtr.encoding.models.rounding import DEAD_ZONE

_NOISE = 0.55  # squared steps that a kept entry loses, with its share of the factors' error
_BITS = 4  # that a kept entry takes, besides the logarithm of its size


class Spectrum:
    """The squared error and the bytes that each of many steps would give."""

    def __init__(self, core: Tensor, lost: float, numbers: int) -> None:
        squares = np.square(core.numpy().ravel().view(float))
        # The leading bits of a double are its logarithm, here in eighths of an octave.
        bins = squares.view(np.int64) >> 49
        counts, sums = np.bincount(bins), np.bincount(bins, squares)
        counts, sums = (
            np.append(counts[sums > 0], 1),
            np.append(sums[sums > 0], sums.sum() + 1e-300),
        )
        # Step k keeps the entries of bin k and above; the last keeps none.
        self._steps, self._numbers = np.sqrt(sums / counts) / DEAD_ZONE, numbers
        logs = np.log2(self._steps)
        counts[-1] = 0
        kept = counts[::-1].cumsum()[::-1]
        self._energies = lost + np.append(0, sums[:-1].cumsum()) + _NOISE * self._steps**2 * kept
        self._bytes = ((counts * logs)[::-1].cumsum()[::-1] + (_BITS - logs) * kept) / 8
        self._lost = lost

    def step_for_energy(self, energy: float, spacing: float) -> float:
        """If the core alone cannot reach it, the step for a residual of this spacing."""
        if energy <= self._lost:
            return self.step_for_residual(spacing)
        if energy <= self._energies[0]:
            share = (energy - self._lost) / (self._energies[0] - self._lost)
            return float(self._steps[0] * share**0.5)
        return float(np.interp(energy, np.maximum.accumulate(self._energies), self._steps))

    def step_for_bytes(self, nbytes: float) -> float:
        return float(np.interp(-nbytes, -self._bytes, self._steps))

    def step_for_residual(self, spacing: float) -> float:
        """The step at which the model and a Gaussian residual are smallest together."""
        variances = self._energies / self._numbers / spacing**2
        # This is the entropy of a rounded Gaussian, to a fifth of a bit, and vanishes as that does.
        bits = np.log2(1 + 2 * np.pi * np.e * variances**2 / (variances + 1 / 12)) / 2
        return float(self._steps[np.argmin(self._bytes + self._numbers * bits / 8)])
