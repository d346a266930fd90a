"""Tokens, and the tables of their frequencies.

An integer is folded to 0, 1, -1, 2, ... A small one is its own token; a large one is a token for
its leading two bits, and the rest of its bits as they are. A *context* is a class of magnitudes
and a variant. Its table starts as Student's t, and learns from the tokens that it codes.
"""

from __future__ import annotations

import functools
import math

import numpy as np

PRECISION = 24  # bits of a probability in constriction's coder
LARGEST = 2**40  # magnitude of a coded array's entries, so that no sum leaves 64 bits
DIRECT, TOKENS = 16, 102
LEVELS, UNIT_LEVEL = 208, 40  # four to an octave, from a mean magnitude of 2⁻¹⁰
ONE = 2**12  # of `MAGNITUDES`

# The variants of a context: the distance from an integer to the mean, or a trellis's odd states.
CENTRED, QUARTER, HALF, ODD = range(4)
VARIANTS = 4
_MEANS = (0, 4, 7, 8)  # in sixteenths

_PRIOR_WEIGHT = 128  # the number of tokens that the starting table is worth
_KNOTS, _KNOTS_PER_UNIT = 2048, 32

MAGNITUDES = np.array([math.isqrt(math.isqrt(2 ** (level + 8))) for level in range(LEVELS)])
"""The mean magnitude at each level, in units of 1 / `ONE`."""

_tokens = np.arange(TOKENS + 1)
SPARE_BITS = np.where(_tokens < DIRECT, 0, (_tokens - DIRECT) // 2 + 3)
FIRST = np.where(_tokens < DIRECT, _tokens, (2 + _tokens % 2) << SPARE_BITS)
"""The least folded integer of each token."""


def narrowed(values: np.ndarray) -> np.ndarray:
    """Whole numbers in the smallest type in which they can be folded."""
    most = max(-values.min(initial=0), values.max(initial=0))
    return values.astype(np.int16 if most < 2**13 else np.int32 if most < 2**29 else np.int64)


def fold(values: np.ndarray) -> np.ndarray:
    return 2 * np.abs(values) - (values > 0)


def unfold(folded: np.ndarray) -> np.ndarray:
    return -((folded >> 1) ^ -(folded & 1))


def tokens_of(folded: np.ndarray) -> np.ndarray:
    if folded.max(initial=0) < DIRECT:
        return folded
    return np.searchsorted(FIRST, folded, side="right").astype(np.int8) - 1


class Tables:
    """The frequencies of the first `size` tokens in every context."""

    def __init__(self) -> None:
        self._counts = np.zeros((LEVELS * VARIANTS, TOKENS), np.int64)

    def learn(self, contexts: np.ndarray, tokens: np.ndarray) -> None:
        counts = np.bincount(contexts.astype(np.intp) * TOKENS + tokens)
        self._counts.reshape(-1)[: len(counts)] += counts

    def frequencies(self, size: int, contexts: slice) -> np.ndarray:
        """One less than each frequency. A row sums to what constriction would scale it to, so its
        floating-point arithmetic is exact, and changes nothing."""
        counts = self._counts[contexts, :size] << 12
        weights = (prior()[contexts, :size] * _PRIOR_WEIGHT >> 12) + counts + 1
        weights >>= np.frexp(weights.sum(1, keepdims=True) >> 36)[1]
        free = 2**PRECISION - size
        shares = weights * free // weights.sum(1, keepdims=True)
        shares[:, 0] += free - shares.sum(1)
        return shares.astype(np.float32)


@functools.cache
def prior() -> np.ndarray:
    """The probability of each token in each context, in units of 2⁻²⁴."""
    spread = 7 * (2 * _KNOTS_PER_UNIT) ** 2  # seven degrees of freedom
    density = [2**40 * spread**4 // (spread + (2 * j + 1) ** 2) ** 4 for j in range(_KNOTS)]
    area = np.cumsum([0, *density, 0])
    area = (area >> 8) * 2**23 // (area[-1] >> 8)
    # At small magnitudes the tail decides the mean, so the scale falls as their seventh root.
    floors = MAGNITUDES[UNIT_LEVEL + (np.arange(LEVELS) - UNIT_LEVEL) // 7] // 4
    scales = np.array(
        [math.isqrt(int(m) ** 2 + int(f) ** 2) for m, f in zip(MAGNITUDES, floors, strict=True)]
    )

    def within(sixteenths: np.ndarray) -> np.ndarray:
        """The probability between the mean and a bound, for each level."""
        drop = np.frexp(scales >> 24)[1][:, None]
        bound = np.minimum(np.abs(sixteenths) >> drop, 2**36)
        place = (bound * (ONE * _KNOTS_PER_UNIT * 16)) // (scales[:, None] >> drop)
        knot, part = np.divmod(np.minimum(place, _KNOTS * 256), 256)
        return np.sign(sixteenths) * (area[knot] + ((area[knot + 1] - area[knot]) * part >> 8))

    # The tokens before a given one cover an interval of integers.
    above, below = 16 * (FIRST // 2) + 8, 16 * ((FIRST - 1) // 2) + 8
    tables = []
    for mean in _MEANS:
        high, low = above - mean, below + mean
        covered = within(high) + within(low)
        covered[:, 0] = 0
        tables.append(np.diff(covered))
    return np.stack(tables, 1).reshape(-1, TOKENS)
