"""The sizes of the Tucker core that loses least, among those of so many entries.

A core's entries are the product of its sizes, so a percent more of any mode costs the same. The
best core therefore cuts every mode where a percent more of it would gain the same energy. That
level is found by bisection. Spectra are shares of the energy, the largest first.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

Spectra = Mapping[int, Sequence[float]]
"""The spectrum of each mode that may be cut."""

_BISECTIONS = 60
# The power is 1 if the modes lose unrelated parts of the data, and 0 if all lose the same terms.
# On the corpus, with and without noise, 0.5 to 0.7 lose least.
_POWER = 0.6
_SPREAD = 1.3  # between the floors that one noise gives, since a narrow sketch lowers its mode's


def sizes_within(shape: Sequence[int], spectra: Spectra, entries: int) -> list[int]:
    """The sizes of the best core of at most so many entries. A mode that has no spectrum stays
    whole, and the others keep at least one direction."""
    gains = {mode: _gains(shares) for mode, shares in spectra.items()}

    def sizes_at(level: float) -> list[int]:
        cut = {mode: max(1, int((gain >= level).sum())) for mode, gain in gains.items()}
        return [cut.get(mode, size) for mode, size in enumerate(shape)]

    def fits(sizes: Sequence[int]) -> bool:
        return math.prod(sizes) <= entries

    low, high = 1e-30, 2 * max([1.0, *(gain[0] for gain in gains.values())])
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if fits(sizes_at(middle)) else (middle, high)
    # Room that is left goes first to the directions just at the level, which are many where a
    # spectrum is flat. Then all modes share the rest, in proportion to their sizes.
    least = sizes_at(high)
    sizes = list(least)
    for most in (sizes_at(low), sizes_at(-math.inf)):
        growing = sorted(gains)
        while growing:
            mode = min(growing, key=lambda n: (sizes[n] + 1) / least[n])
            sizes[mode] += 1
            if sizes[mode] > most[mode] or not fits(sizes):
                sizes[mode] -= 1
                growing.remove(mode)
    return sizes


def above_noise(shape: Sequence[int], spectra: Spectra) -> dict[int, list[float]]:
    """The spectra less the white noise that all modes share, which their middles tell.

    A core keeps as much of that noise whatever its shape. If it counted in choosing the shape, some
    modes would be kept whole for their noise, and the others would lose their signal.
    """
    floors = {n: shape[n] * it[min(shape[n] // 2, len(it) - 1)] for n, it in spectra.items()}
    most = _SPREAD * min(floors.values())
    return {
        mode: [max(0.0, share - min(floors[mode], most) / shape[mode]) for share in shares]
        for mode, shares in spectra.items()
    }


def _gains(shares: Sequence[float]) -> np.ndarray:
    """What a percent more of a mode gains at each of its directions: the energy there, times a
    power of the place. It is held from rising, as it would along a floor of noise."""
    return np.minimum.accumulate(np.asarray(shares) * np.arange(1, len(shares) + 1) ** _POWER)
