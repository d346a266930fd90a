"""A stream of entropy-coded integers, on constriction's asymmetric numeral systems (Duda, 2013)."""

from __future__ import annotations

import functools

import constriction
import numpy as np

from torchtr.encoding.coding import tables
from torchtr.encoding.coding.tables import DIRECT, FIRST, SPARE_BITS, TOKENS, VARIANTS, Tables

_Coder = constriction.stream.stack.AnsCoder
_CATEGORICAL = constriction.stream.model.Categorical(perfect=False)
_UNIFORM = constriction.stream.model.Uniform()
_PIECE = 16  # the most bits in one uniform symbol
_LIST_LEVELS = 64  # every other level from the lowest is enough for side information


class Writer:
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
        tokens = tables.tokens_of(folded)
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
        folded = tables.fold(np.asarray(values, np.int64))
        table = _list_table()
        counts = np.bincount(tables.tokens_of(folded), minlength=TOKENS)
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


class Reader:
    """The inverse of `Writer`, call for call."""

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
        return tables.unfold(self.tokens(_list_table(), rows)[0])

    def walk(self, count: int) -> np.ndarray:
        first = self.bits(9) - 256
        return np.cumsum([first, *(self.integers(count - 1).tolist() if count > 1 else ())])

    def finish(self) -> None:
        if not self._coder.is_empty():
            raise ValueError("a stream does not end where its contents do")


@functools.cache
def _list_table() -> np.ndarray:
    return Tables().frequencies(TOKENS, slice(0, 2 * VARIANTS * _LIST_LEVELS, 2 * VARIANTS))
