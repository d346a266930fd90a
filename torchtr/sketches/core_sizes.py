"""The shape of the Tucker core that loses least, among those of so many entries."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

_BISECTIONS = 60


def above_noise(spectra: Sequence[Sequence[float]], lengths: Sequence[int]) -> list[np.ndarray]:
    """Less the white noise that all modes share, which the middle of their spectra tells.

    A core keeps as much of that whatever its shape. If it counted in choosing the shape, some modes
    would be kept whole for their noise, and the others would lose their signal.
    """
    pairs = list(zip(spectra, lengths, strict=True))
    noise = min(length * shares[min(length // 2, len(shares) - 1)] for shares, length in pairs)
    return [(np.array(shares) - noise / length).clip(min=0) for shares, length in pairs]


def worth_of(energies: ArrayLike) -> np.ndarray:
    """What a percent more of a mode gains at each of its directions: energy times place. It is
    held from rising, as it would along a floor of noise."""
    energies = np.asarray(energies)
    return np.minimum.accumulate(energies * np.arange(1, len(energies) + 1))


def sizes_within(spectra: Sequence[ArrayLike], entries: float) -> list[int]:
    """Each mode is cut at the same worth, and all share any room that is left."""
    worths = list(map(worth_of, spectra))

    def sizes(level: float) -> list[int]:
        return [max(1, int((worth >= level).sum())) for worth in worths]

    low, high = 1e-30, 2.0
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if math.prod(sizes(middle)) <= entries else (middle, high)
    least = sizes(high)
    found, growing = list(least), list(range(len(least)))
    while growing:
        mode = min(growing, key=lambda n: (found[n] + 1) / least[n])
        found[mode] += 1
        if found[mode] > len(worths[mode]) or math.prod(found) > entries:
            found[mode] -= 1
            growing.remove(mode)
    return found
