"""The entropy coder: asymmetric numeral systems (Duda, 2013), with tables that learn.

An integer is folded to 0, 1, -1, 2, ... A small one is its own *token*; a large one is a token for
its leading two bits, and the rest of its bits as they are. A *context* is a level of magnitude and
a variant. Its table of frequencies starts as Student's t, and is made anew from time to time from
the tokens that it has coded. All of that is integer arithmetic, and so the same on every machine.

The coder is a stack. So the writer lists *symbols*, each a frequency and the sum of those
before it, and pushes them in reverse at the end.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from torchtr.coding.compiling import helper, kernel, top_bit

PRECISION = 24  # bits of a frequency
LARGEST = 2**40  # magnitude of a coded array's entries, so that no sum leaves 64 bits
DIRECT, TOKENS = 16, 102
LEVELS, UNIT_LEVEL = 208, 40  # four to an octave, from a mean magnitude of 2⁻¹⁰
ONE = 2**12  # of `MAGNITUDES`

# The variants of a context: the distance from an integer to the mean, or a trellis's odd states.
CENTRED, QUARTER, HALF, ODD = range(4)
VARIANTS = 4
_MEANS = (0, 4, 7, 8)  # in sixteenths
_KNOTS, _KNOTS_PER_UNIT = 2048, 32

_TOTAL = 2**PRECISION
_LEAST_STATE = 2**31  # below this, the state takes in a word
GUIDE_BITS = 7  # of a slot, by which the search for its token is started
ROW = 2**GUIDE_BITS
_FIRST_WAIT, _LONGEST_WAIT = 8, 2**12  # tokens of a context, between the makings of its table
_MOST_COUNT = 2**16  # tokens that a context remembers; then its counts are halved
_LIST_LEVELS = 64  # every other level from the lowest is enough for side information

MAGNITUDES = np.array([math.isqrt(math.isqrt(2 ** (n + 8))) for n in range(LEVELS)], np.int64)
"""The mean magnitude at each level, in units of 1 / `ONE`."""

_tokens = np.arange(TOKENS + 1, dtype=np.int64)
SPARE_BITS = np.where(_tokens < DIRECT, 0, (_tokens - DIRECT) // 2 + 3)
FIRST = np.where(_tokens < DIRECT, _tokens, (2 + _tokens % 2) << SPARE_BITS)
"""The least folded integer of each token."""


def fold(values: np.ndarray) -> np.ndarray:
    return 2 * np.abs(values) - (values > 0)


def unfold(folded: np.ndarray) -> np.ndarray:
    return -((folded >> 1) ^ -(folded & 1))


def tokens_of(folded: np.ndarray | int) -> np.ndarray:
    return np.searchsorted(FIRST, folded, side="right") - 1


@functools.cache
def prior() -> np.ndarray:
    """The probability of each token in each context, in units of 2⁻²⁴."""
    spread = 7 * (2 * _KNOTS_PER_UNIT) ** 2  # seven degrees of freedom
    density = [2**40 * spread**4 // (spread + (2 * j + 1) ** 2) ** 4 for j in range(_KNOTS)]
    area = np.cumsum([0, *density, 0], dtype=np.int64)
    area = (area >> 8) * 2**23 // (area[-1] >> 8)
    # At small magnitudes the tail decides the mean, so the scale falls as their seventh root.
    floors = MAGNITUDES[UNIT_LEVEL + (np.arange(LEVELS) - UNIT_LEVEL) // 7] // 4
    pairs = zip(MAGNITUDES.tolist(), floors.tolist(), strict=True)
    scales = np.array([math.isqrt(mean**2 + floor**2) for mean, floor in pairs], np.int64)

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
    return np.stack(tables, 1).reshape(-1, TOKENS).astype(np.int32)


class Tables(NamedTuple):
    """What the contexts have learnt. Each has a `ROW` of entries in all arrays but the last."""

    prior: np.ndarray
    counts: np.ndarray
    starts: np.ndarray
    """For each token, the sum of the frequencies before it."""
    guides: np.ndarray
    """For the leading bits of a slot, the first token that it can be."""
    waits: np.ndarray
    """The tokens until each context's table is made anew."""

    @classmethod
    def new(cls) -> Tables:
        contexts = LEVELS * VARIANTS
        return cls(
            _prior_weights(),
            np.zeros(contexts * ROW, np.int32),
            np.empty(contexts * ROW, np.int32),
            np.empty(contexts * ROW, np.uint8),
            np.zeros(contexts, np.int32),
        )


@functools.cache
def _prior_weights() -> np.ndarray:
    """The prior is worth 128 tokens, each of which weighs 2¹²."""
    return np.pad((prior() >> 5) + 1, [(0, 0), (0, ROW - TOKENS)]).ravel()


@kernel
def make_table(
    priors: np.ndarray,
    counts: np.ndarray,
    starts: np.ndarray,
    guides: np.ndarray,
    first: int,
    size: int,
) -> int:
    """Make the table that begins at `first`, for `size` tokens. Gives the number it is to code."""
    seen = total = 0
    for each in range(np.uint64(first), np.uint64(first + size)):
        seen += counts[each]
        total += priors[each] + (counts[each] << 12)
    scale, end = ((_TOTAL - size) << 32) // total, _TOTAL
    for token in range(size - 1, 0, -1):  # token 0 gets what is left
        entry = np.uint64(first + token)
        starts[entry + np.uint64(1)] = end
        end -= 1 + ((priors[entry] + (counts[entry] << 12)) * scale >> 32)
    starts[first], starts[first + 1] = 0, end
    if len(guides):
        token = 0
        for place in range(2**GUIDE_BITS):
            while starts[np.uint64(first + token + 1)] <= place << (PRECISION - GUIDE_BITS):
                token += 1
            guides[np.uint64(first + place)] = token
    if seen >= _MOST_COUNT:
        counts[first : first + size] >>= 1
    return min(max(seen // 2, _FIRST_WAIT), _LONGEST_WAIT)


@helper
def token_of(folded: int) -> int:
    if folded < DIRECT:
        return folded
    spare = top_bit(folded) - 1
    return DIRECT + 2 * (spare - 3) + (folded >> spare & 1)


@helper
def symbol(start: int, frequency: int) -> int:
    return start << 32 | frequency


@helper
def put_bits(symbols: np.ndarray, count: int, value: int, bits: int) -> int:
    """List the low bits of a value after `count` symbols, and give the new count."""
    while bits > 0:
        now = min(bits, PRECISION)
        rest = PRECISION - now
        symbols[count] = symbol((value & ((1 << now) - 1)) << rest, 1 << rest)
        count, value, bits = count + 1, value >> now, bits - now
    return count


@helper
def popped(words: np.ndarray, state: int, left: int, start: int, frequency: int) -> tuple[int, int]:
    """The state once a symbol has been read, and the words that are left."""
    state = frequency * (state >> PRECISION) + (state & (_TOTAL - 1)) - start
    if state < _LEAST_STATE and left > 0:
        return state << 32 | np.int64(words[np.uint64(left - 1)]), left - 1
    return state, left


@helper
def take_bits(words: np.ndarray, state: int, left: int, bits: int) -> tuple[int, int, int]:
    """A value of so many bits, and then as `popped`."""
    value, done = 0, 0
    while done < bits:
        rest = PRECISION - min(bits - done, PRECISION)
        piece = (state & (_TOTAL - 1)) >> rest
        state, left = popped(words, state, left, piece << rest, 1 << rest)
        value, done = value | piece << done, done + PRECISION - rest
    return value, state, left


class EntropyWriter:
    """Collects the symbols of one stream, in the order in which they will be read."""

    def __init__(self) -> None:
        self.tables = Tables.new()
        self._symbols: list[np.ndarray] = []

    def add(self, symbols: np.ndarray) -> None:
        self._symbols.append(symbols)

    def bits(self, value: int, count: int) -> None:
        assert 0 <= value < 2**count <= _TOTAL
        rest = PRECISION - count
        self.add(np.array([int(value) << rest << 32 | 1 << rest], np.int64))

    def below(self, value: int, limit: int) -> None:
        """Write a value that the reader knows to be below a limit."""
        left = (limit - 1).bit_length()
        while left > 0:
            self.bits(value % _TOTAL, min(left, PRECISION))
            value, left = value >> PRECISION, left - PRECISION

    def integers(self, values: np.ndarray) -> None:
        """Write a list, whose length the reader knows, by the fixed table that suits it best."""
        folded, (starts, logs) = fold(np.asarray(values, np.int64)), _list_tables()
        row = int((logs * np.bincount(tokens_of(folded), minlength=TOKENS)).sum(1).argmax())
        self.bits(row, 6)
        self.add(_list_symbols(folded, starts[row]))

    def walk(self, values: np.ndarray) -> None:
        """Write a list that starts within ±256, and changes slowly."""
        self.bits(int(values[0]) + 256, 9)
        if len(values) > 1:
            self.integers(np.diff(values))

    def finish(self) -> bytes:
        words = np.empty(sum(map(len, self._symbols)) + 2, np.uint32)
        state = count = 0
        for symbols in reversed(self._symbols):
            state, count = _pushed(symbols, words, state, count)
        words[count : count + 2] = state % 2**32, state >> 32
        return words[: count + 2].astype("<u4", copy=False).tobytes().rstrip(b"\0")


class EntropyReader:
    """The inverse of `EntropyWriter`, call for call."""

    def __init__(self, stream: bytes) -> None:
        self.tables = Tables.new()
        padded = bytes(stream).rstrip(b"\0")
        self.words = np.frombuffer(padded + bytes(-len(padded) % 4), "<u4").astype(np.uint32)
        self.state, self.left = 0, len(self.words)
        while self.state < _LEAST_STATE and self.left:
            self.left -= 1
            self.state = self.state << 32 | int(self.words[self.left])

    def bits(self, count: int) -> int:
        value, self.state, self.left = _read_bits(self.words, self.state, self.left, count)
        return int(value)

    def below(self, limit: int) -> int:
        if (value := self.bits((limit - 1).bit_length())) >= limit:
            raise ValueError("a size is out of range")
        return value

    def integers(self, count: int) -> np.ndarray:
        starts, folded = _list_tables()[0][self.bits(6)], np.empty(count, np.int64)
        self.state, self.left = _read_list(self.words, self.state, self.left, starts, folded)
        return unfold(folded)

    def walk(self, count: int) -> np.ndarray:
        values = np.full(count, self.bits(9) - 256, np.int64)
        if count > 1:
            values[1:] = self.integers(count - 1)
        if np.abs(values).max() > 2**10 or np.abs(values := values.cumsum()).max() > 2**10:
            raise ValueError("a walk is out of range")
        return values

    def finish(self) -> None:
        if self.state or self.left:
            raise ValueError("a stream does not end where its contents do")


@functools.cache
def _list_tables() -> tuple[np.ndarray, np.ndarray]:
    """The starts of the tables for lists, and the logarithms of their frequencies."""
    tables, contexts = Tables.new(), range(0, 2 * VARIANTS * _LIST_LEVELS, 2 * VARIANTS)
    for context in contexts:
        make_table(tables.prior, tables.counts, tables.starts, tables.guides, context * ROW, TOKENS)
    starts = tables.starts.reshape(-1, ROW)[contexts, : TOKENS + 1]
    return starts, np.log(np.diff(starts))


@kernel
def _list_symbols(folded: np.ndarray, starts: np.ndarray) -> np.ndarray:
    symbols, count = np.empty(3 * len(folded), np.int64), 0
    for value in folded:
        token = token_of(value)
        symbols[count] = symbol(np.int64(starts[token]), starts[token + 1] - starts[token])
        count = put_bits(symbols, count + 1, value, SPARE_BITS[token])
    return symbols[:count]


@kernel
def _read_list(
    words: np.ndarray, state: int, left: int, starts: np.ndarray, folded: np.ndarray
) -> tuple[int, int]:
    for index in range(len(folded)):
        token = 0
        while starts[token + 1] <= state & (_TOTAL - 1):
            token += 1
        state, left = popped(words, state, left, starts[token], starts[token + 1] - starts[token])
        spare, state, left = take_bits(words, state, left, SPARE_BITS[token])
        folded[index] = FIRST[token] + spare
    return state, left


@kernel
def _read_bits(words: np.ndarray, state: int, left: int, bits: int) -> tuple[int, int, int]:
    return take_bits(words, state, left, bits)


@kernel
def _pushed(symbols: np.ndarray, words: np.ndarray, state: int, count: int) -> tuple[int, int]:
    """The state once the symbols have been pushed from last to first, and the count of words."""
    for index in range(len(symbols) - 1, -1, -1):
        packed = symbols[np.uint64(index)]
        start, frequency = packed >> 32, packed & 0xFFFFFFFF
        if state >> (63 - PRECISION) >= frequency:
            words[np.uint64(count)] = state & 0xFFFFFFFF
            state, count = state >> 32, count + 1
        quotient = np.int64(np.uint64(state) // np.uint64(frequency))
        state += quotient * (_TOTAL - frequency) + start
    return state, count
