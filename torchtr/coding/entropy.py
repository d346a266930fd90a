"""A stream of entropy-coded integers, and the tables of frequencies that it uses.

An integer is folded to 0, 1, -1, 2, ... A small one is its own *token*; a large one is a token for
its leading two bits, and the rest of its bits as they are. A *context* is a class of magnitudes
and a variant. Its table starts as Student's t, and learns from the tokens that it codes. The coder
is constriction's, by asymmetric numeral systems (Duda, 2013).
"""

from __future__ import annotations

import functools
import math

import constriction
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


_Coder = constriction.stream.stack.AnsCoder
_CATEGORICAL = constriction.stream.model.Categorical(perfect=False)
_UNIFORM = constriction.stream.model.Uniform()
_PIECE = 16  # the most bits in one uniform symbol
_LIST_LEVELS = 64  # every other level from the lowest is enough for side information


class EntropyWriter:
    """The coder is a stack, so what is written waits for `finish` to push it in reverse."""

    def __init__(self) -> None:
        self.tables = Tables()
        self._queue: list[tuple[np.ndarray, np.ndarray | None, np.ndarray]] = []

    def bits(self, value: int, count: int) -> None:
        assert 0 <= value < 2**count
        self._queue.append((np.array([value]), None, np.array([2**count])))

    def below(self, value: int, limit: int) -> None:
        if limit > 1:
            self.bits(value, (limit - 1).bit_length())

    def tokens(self, folded: np.ndarray, table: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Write folded integers, each by its row of `table`; gives their tokens."""
        tokens = tokens_of(folded)
        self._queue.append((tokens, table, rows))
        if tokens is not folded:
            spare, left = folded - FIRST[tokens], SPARE_BITS[tokens]
            while len(spare := spare[left > 0]):
                left = left[left > 0]
                sizes = 1 << np.minimum(left, _PIECE)
                self._queue.append((spare % sizes, None, sizes))
                spare, left = spare >> _PIECE, left - _PIECE
        return tokens

    def integers(self, values: np.ndarray) -> None:
        """Write a short list, whose length the reader knows, by the table that suits it best."""
        folded = fold(np.asarray(values, np.int64))
        table = _list_table()
        counts = np.bincount(tokens_of(folded), minlength=TOKENS)
        row = int((np.log(table + 1) @ counts).argmax())
        self.bits(row, 6)
        self.tokens(folded, table, np.full(len(folded), row))

    def walk(self, values: np.ndarray) -> None:
        """Write a list that starts within ±256, and changes slowly."""
        self.bits(int(values[0]) + 256, 9)
        if len(values) > 1:
            self.integers(np.diff(values))

    def finish(self) -> bytes:
        coder = _Coder()
        for symbols, table, rows in reversed(self._queue):
            if table is None:
                coder.encode_reverse(symbols.astype(np.int32), _UNIFORM, rows.astype(np.int32))
            elif len(rows):
                coder.encode_reverse(symbols.astype(np.int32), _CATEGORICAL, table.take(rows, 0))
        return bytes(coder.get_compressed().astype("<u4").tobytes().rstrip(b"\0"))


class EntropyReader:
    """The inverse of `EntropyWriter`, call for call."""

    def __init__(self, stream: bytes) -> None:
        self.tables = Tables()
        padded = bytes(stream) + bytes(-len(stream) % 4)
        self._coder = _Coder(np.frombuffer(padded, "<u4").astype(np.uint32))

    def bits(self, count: int) -> int:
        return int(self._coder.decode(_UNIFORM, np.array([2**count], np.int32))[0])

    def below(self, limit: int) -> int:
        if (value := self.bits((limit - 1).bit_length()) if limit > 1 else 0) >= limit:
            raise ValueError("a size is out of range")
        return value

    def tokens(self, table: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Folded integers, and their tokens."""
        tokens = self._coder.decode(_CATEGORICAL, table.take(rows, 0))
        folded = FIRST.take(tokens)
        places, shift = (tokens >= DIRECT).nonzero()[0], 0
        while len(places):
            left = SPARE_BITS.take(tokens.take(places)) - shift
            sizes = (1 << np.minimum(left, _PIECE)).astype(np.int32)
            folded[places] += self._coder.decode(_UNIFORM, sizes).astype(np.int64) << shift
            places, shift = places[left > _PIECE], shift + _PIECE
        return folded, tokens

    def integers(self, count: int) -> np.ndarray:
        rows = np.full(count, self.bits(6))
        return unfold(self.tokens(_list_table(), rows)[0])

    def walk(self, count: int) -> np.ndarray:
        first = self.bits(9) - 256
        return np.cumsum([first, *(self.integers(count - 1).tolist() if count > 1 else ())])

    def finish(self) -> None:
        if not self._coder.is_empty():
            raise ValueError("a stream does not end where its contents do")


@functools.cache
def _list_table() -> np.ndarray:
    return Tables().frequencies(TOKENS, slice(0, 2 * VARIANTS * _LIST_LEVELS, 2 * VARIANTS))
