"""The shape of the Tucker core that loses least, among those of so many entries."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

_BISECTIONS = 60
# The power is 1 if the modes lose unrelated parts of the data, and 0 if all lose the same terms.
# On the corpus, with and without noise, 0.5 to 0.7 lose least.
_POWER = 0.6
_SPREAD = 1.3  # between the floors that one noise gives, since a narrow sketch lowers its mode's


def above_noise(spectra: Sequence[Sequence[float]], lengths: Sequence[int]) -> list[np.ndarray]:
    """Less the white noise that all modes share, which the middle of their spectra tells.

    A core keeps as much of that whatever its shape. If it counted in choosing the shape, some modes
    would be kept whole for their noise, and the others would lose their signal.
    """
    pairs = list(zip(spectra, lengths, strict=True))
    floors = [length * shares[min(length // 2, len(shares) - 1)] for shares, length in pairs]
    return [
        (np.array(shares) - min(floor, _SPREAD * min(floors)) / length).clip(min=0)
        for (shares, length), floor in zip(pairs, floors, strict=True)
    ]


def worth_of(energies: ArrayLike) -> np.ndarray:
    """What a percent more of a mode gains at each of its directions: the energy times a power of
    the place. It is held from rising, as it would along a floor of noise."""
    energies = np.asarray(energies)
    return np.minimum.accumulate(energies * np.arange(1, len(energies) + 1) ** _POWER)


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
