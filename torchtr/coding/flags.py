"""Coding arrays of flags, as JBIG codes a page: each by the pattern of eleven earlier neighbours.

Every pattern has its own probability of a set flag, which follows the flags that it has seen.
"""

from __future__ import annotations

import numpy as np

from torchtr.coding.compiling import helper, kernel
from torchtr.coding.context import coding_order
from torchtr.coding.entropy import PRECISION, EntropyReader, EntropyWriter, popped, symbol

_TOTAL, _PATTERNS = 2**PRECISION, 2**11
_LEAST = 2**6  # of a frequency, so that a surprise costs 18 bits at most
_RATES = 2**16 // np.arange(2, 2**10 + 2)  # by the flags seen; the last serves from then on


def write_flags(writer: EntropyWriter, flags: np.ndarray, is_coded: np.ndarray | None) -> None:
    """Those that are not coded must be False."""
    writer.bits(int(flags.any()), 1)
    if flags.any():
        padded, inside, mask = _planes(flags.shape, is_coded)
        inside[...] = flags.transpose(coding_order(flags.shape)).reshape(inside.shape)
        symbols = np.empty(flags.size, np.int64)
        writer.add(symbols[: _walk(padded, mask, symbols, np.empty(0, np.uint32), 0, 0)[1]])


def read_flags(
    reader: EntropyReader, shape: tuple[int, ...], is_coded: np.ndarray | None
) -> np.ndarray:
    if not reader.bits(1):
        return np.zeros(shape, bool)
    (padded, inside, mask), order = _planes(shape, is_coded), coding_order(shape)
    arguments = np.empty(0, np.int64), reader.words, reader.state, reader.left
    reader.state, reader.left = _walk(padded, mask, *arguments)
    return inside.view(bool).reshape([shape[axis] for axis in order]).transpose(np.argsort(order))


def _planes(
    shape: tuple[int, ...], is_coded: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Zeros on three axes, with a margin for the neighbours; their inside; and what is coded."""
    order = coding_order(shape)
    *leading, length = (shape[axis] for axis in order)
    rows = next((size for size in reversed(leading) if size > 1), 1)
    mask = np.ones(shape, bool) if is_coded is None else is_coded.transpose(order).copy()
    mask = mask.reshape(-1, rows, length)
    padded = np.zeros(np.add(mask.shape, (1, 3, 2)), np.uint8)
    return padded, padded[1:, 2:-1, 1:-1], mask


@helper
def _at(row: np.ndarray, index: int) -> int:
    return np.int64(row[np.uint64(index)])  # type: ignore[return-value]


@kernel
def _walk(
    padded: np.ndarray,
    mask: np.ndarray,
    symbols: np.ndarray,
    words: np.ndarray,
    state: int,
    count: int,
) -> tuple[int, int]:
    """List the flags' `symbols` and count them; or, with no room for any, read the flags from
    `words`, of which `count` are left."""
    chances, seen = np.full(_PATTERNS, _TOTAL // 2, np.int64), np.zeros(_PATTERNS, np.int64)
    for i in range(mask.shape[0]):
        for j in range(mask.shape[1]):
            row, above, higher = padded[i + 1, j + 2], padded[i + 1, j + 1], padded[i + 1, j]
            behind, before, after = padded[i, j + 2], padded[i, j + 1], padded[i, j + 3]
            is_coded, left = mask[i, j], 0
            up, back = _at(above, 1), _at(behind, 1)
            for k in range(mask.shape[2]):
                up, back = (2 * up + _at(above, k + 2)) & 7, (2 * back + _at(behind, k + 2)) & 7
                flag = 0
                if _at(is_coded, k):
                    far = 4 * _at(higher, k + 1) + 2 * _at(before, k + 1) + _at(after, k + 1)
                    pattern = np.uint64(left + 4 * (up + 8 * (back + 8 * far)))
                    ones = min(max(chances[pattern], _LEAST), _TOTAL - _LEAST)
                    if len(symbols):
                        flag = _at(row, k + 1)
                        own = symbol(_TOTAL - ones, ones) if flag else symbol(0, _TOTAL - ones)
                        symbols[np.uint64(count)], count = own, count + 1
                    elif state & (_TOTAL - 1) >= _TOTAL - ones:
                        state, count = popped(words, state, count, _TOTAL - ones, ones)
                        row[np.uint64(k + 1)] = flag = 1
                    else:
                        state, count = popped(words, state, count, 0, _TOTAL - ones)
                    rate = _RATES[np.uint64(seen[pattern])]
                    chances[pattern] += (flag * _TOTAL - chances[pattern]) * rate >> 16
                    seen[pattern] = min(seen[pattern] + 1, len(_RATES) - 1)
                left = (2 * left + flag) & 3
    return state, count
