"""The compiled loops that predict, write and read the cells of an array.

A cell's table of frequencies is chosen by the magnitude that is expected of it, a weighted sum of:

    the magnitudes of its neighbours in earlier rows, and the running mean of each outer fibre
    through it, all relative to the array's `MagnitudeProfile`, times the cell's own profile;
    the magnitudes of the two cells to its left, and a running mean of those before.

Whatever comes from earlier rows is summed for a whole row at once, in vector instructions. Only the
cells to the left are on the serial path.

The writer runs `predict` (for values), `survey` and `write_cells`. The reader runs `read_cells`,
which must find the same means and tables from the same helpers. docs/encoded-format.md has the
formulas. These names are used throughout:

    place, cell      where a row begins in a padded array, and in one without padding
    tap              the number of a neighbour; the first two are the cells to the left
    near, far        the weights of those two; `along` is that of the row's running mean
    latest, earlier  their magnitudes; `mean` is the running mean of those before `latest`
    base             a cell's level in the profile
    relative         magnitudes over those of their bases
    scales           the part of each expected magnitude that comes from earlier rows

Compiled code checks no index. `read_cells` is safe for any stream because every token is below the
size of its table, every level is clipped, and it stops at the first value that is out of range.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from torchtr.coding.compiling import helper, kernel, top_bit
from torchtr.coding.context import AXES, MEAN_BITS, PAD, RELATIVE_ONE, Grid
from torchtr.coding.entropy import (
    DIRECT,
    FIRST,
    GUIDE_BITS,
    LEVELS,
    ODD,
    PRECISION,
    ROW,
    SPARE_BITS,
    VARIANTS,
    Tables,
    make_table,
    popped,
    put_bits,
    symbol,
    take_bits,
    token_of,
)
from torchtr.coding.trellis import NEXT_STATE

_u = np.uint64  # an index that cannot be negative, and so lets a loop be vectorised
_HIGHEST_BASE = 195  # level of a profile; with the next two, it keeps every sum within 63 bits
_RELATIVE_MOST, _SUM_MOST = 2**14, 2**22
_FRACTION = 6  # bits of a running mean, and of a magnitude to the left
_SPANS = 0x6C5B4C40  # 64 × 2^(j / 4) for j from 0 to 3, a byte each
_INVERSES = 0x4C5B6C80  # 128 × 2^(-j / 4)
_RATES = 4096 // np.arange(5, 33, dtype=np.int64)  # of a fibre's running mean by index, in 2⁻¹²
# The trellis's table as one integer, four bits to an entry, so that it stays in a register.
_NEXT_STATES = sum(int(state) << 4 * place for place, state in enumerate(NEXT_STATE.ravel()))


class Cells(NamedTuple):
    """Which cells of an array are coded, and their levels."""

    lengths: np.ndarray
    """Of the part of each row that may be coded."""
    is_coded: np.ndarray
    """For each cell; or empty, if all within the lengths are."""
    row_levels: np.ndarray
    column_levels: np.ndarray
    is_trellis: bool


@helper
def _add_neighbours(
    sums: np.ndarray,
    source: np.ndarray,
    place: int,
    count: int,
    steps: np.ndarray,
    weights: np.ndarray,
    present: int,
    taps: np.ndarray,
) -> int:
    """Add to a row's sums its weighted neighbours in earlier rows. Gives the weight of those that
    lie outside the array. `taps` is room to list the others in."""
    absent = used = 0
    for tap in range(2, len(steps)):  # the first two are to the left
        weight = weights[_u(tap)]
        if not present >> tap & 1:
            absent += weight
        elif weight:
            taps[_u(used)], taps[_u(used + 1)] = place - steps[_u(tap)], weight
            used += 2
    # Four neighbours are added in each pass over the row, so the list is filled with zero weights.
    for extra in range(used, used + 6):
        taps[_u(extra)] = 0
    for first in range(0, used, 8):
        at = _u(first)
        a, b, c, d = _u(taps[at]), _u(taps[at + _u(2)]), _u(taps[at + _u(4)]), _u(taps[at + _u(6)])
        p, q, r, s = taps[at + _u(1)], taps[at + _u(3)], taps[at + _u(5)], taps[at + _u(7)]
        for i in range(_u(count)):
            sums[i] += p * source[a + i] + q * source[b + i] + r * source[c + i] + s * source[d + i]
    return absent


@helper
def _begin_means(
    grid: Grid,
    row: int,
    weights: np.ndarray,
    values: np.ndarray,
    sums: np.ndarray,
    taps: np.ndarray,
) -> tuple[int, int, int]:
    """Sum a row's means but for the two cells to the left. Gives the place of the row, that of the
    row above, and the weight of the cell to the left, which stands in for neighbours that are
    outside."""
    count, place = grid.shape[3], row * (grid.shape[3] + 2 * PAD) + PAD
    for i in range(_u(count)):
        sums[i] = 1 << (MEAN_BITS - 1)
    absent = _add_neighbours(
        sums, values, place, count, grid.steps, weights, grid.present[row], taps
    )
    return place, place - grid.back[row], weights[0] + absent


@helper
def _end_row(values: np.ndarray, place: int, count: int) -> None:
    """A neighbour beyond the end of a row is the cell at that end."""
    for step in range(PAD):
        values[_u(place - 1 - step)] = values[_u(place)]
        values[_u(place + count + step)] = values[_u(place + count - 1)]


@helper
def _in_gap(mean: int, left: int, above: int) -> int:
    """What a cell that is not coded counts as. It cannot run away over a wide gap."""
    return min(max(mean, min(left, above)), max(left, above))


@helper
def _variant(predicted: int) -> int:
    """How far a mean is from the nearest integer."""
    distance = abs((predicted & 255) - 128)
    return (distance >= 32) + (distance >= 88)


@helper
def _base(row_level: int, column_level: int) -> int:
    return min(max(row_level + column_level, 0), _HIGHEST_BASE)


@helper
def _relative(magnitude: int, base: int) -> int:
    """A magnitude over that of a level, in units of 1 / `RELATIVE_ONE`."""
    scaled = magnitude * (_INVERSES >> 8 * (base & 3) & 255) << 9
    return min(scaled >> (base >> 2), _RELATIVE_MOST)


@helper
def _absolute(relative: int, base: int) -> int:
    """The inverse, in the same units."""
    return min(relative, _SUM_MOST) * (_SPANS >> 8 * (base & 3) & 255) << 32 >> 48 - (base >> 2)


@helper
def _followed(mean: int, magnitude: int) -> int:
    """The running mean along a row, after one more cell."""
    return mean + (magnitude - mean >> 3)


@helper
def _context(expected: int, drop: int, variant: int) -> Any:
    """Where the table for an expected magnitude, in units of 2⁻¹⁴, begins."""
    expected = max(expected >> drop, 16)
    top = top_bit(expected)
    level = min(4 * top - 20 + (expected >> top - 2), LEVELS - 1)
    return _u((level * VARIANTS + variant) * ROW)


@helper
def _fibres_of(grid: Grid, row: int) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Where the running means of a row's fibres are kept, and its index, along the outer axes."""
    _, second, third, count = grid.shape
    plane, last = np.int64(_u(row) // _u(third)), np.int64(_u(row) % _u(third))
    first, middle = np.int64(_u(plane) // _u(second)), np.int64(_u(plane) % _u(second))
    starts = middle * third + last, second * third + last, second * third + third
    return (starts[0] * count, starts[1] * count, starts[2] * count), (first, middle, last)


@kernel
def _new_fibres(grid: Grid) -> np.ndarray:
    _, second, third, count = grid.shape
    return np.full((second * third + third + 1) * count, RELATIVE_ONE << _FRACTION, np.int32)


@helper
def _follow_fibres(
    grid: Grid, row: int, relative: np.ndarray, fibres: np.ndarray, weights: np.ndarray
) -> None:
    """Bring the running means along the three outer axes past a row."""
    count, (starts, indices) = grid.shape[3], _fibres_of(grid, row)
    place = _u(row * (count + 2 * PAD) + PAD)
    for axis in range(3):
        if grid.shape[axis] > 1 and weights[len(grid.steps) + axis]:
            first, rate = _u(starts[axis]), _RATES[_u(min(indices[axis], len(_RATES) - 1))]
            if indices[axis] == grid.shape[axis] - 1:  # the next fibre starts afresh
                for i in range(_u(count)):
                    fibres[first + i] = RELATIVE_ONE << _FRACTION
                continue
            for i in range(_u(count)):
                change = ((relative[place + i] << _FRACTION) - fibres[first + i]) * rate
                fibres[first + i] += np.int32(change) >> 12


@helper
def _begin_scales(
    grid: Grid,
    cells: Cells,
    row: int,
    weights: np.ndarray,
    relative: np.ndarray,
    fibres: np.ndarray,
    sums: np.ndarray,
    scales: np.ndarray,
    taps: np.ndarray,
) -> int:
    """Find the magnitudes that earlier rows lead one to expect of a row's cells. Gives the one that
    stands in for those to the left of its first."""
    count, place = cells.lengths[row], row * (grid.shape[3] + 2 * PAD) + PAD
    row_level, columns = cells.row_levels[row], cells.column_levels
    starts = _fibres_of(grid, row)[0]
    # After the neighbours' weights come those of three fibres, of the row, and of a constant.
    a, b, c, tail = _u(starts[0]), _u(starts[1]), _u(starts[2]), len(grid.steps)
    p, q, r = weights[tail], weights[tail + 1], weights[tail + 2]
    for i in range(_u(count)):
        sums[i] = (
            p * (fibres[a + i] >> _FRACTION)
            + q * (fibres[b + i] >> _FRACTION)
            + r * (fibres[c + i] >> _FRACTION)
        )
    absent = _add_neighbours(
        sums, relative, place, count, grid.steps, weights, grid.present[row], taps
    )
    constant = (absent + weights[tail + AXES]) * RELATIVE_ONE
    for i in range(_u(count)):
        scales[i] = _absolute(sums[i] + constant, _base(row_level, columns[i]))
    return _absolute(RELATIVE_ONE, _base(row_level, columns[0]))


@helper
def _fill_relative(
    grid: Grid, cells: Cells, row: int, errors: np.ndarray, first: int, relative: np.ndarray
) -> None:
    """Set a row's relative magnitudes from its errors, which begin at `first`."""
    count, row_level, columns = cells.lengths[row], cells.row_levels[row], cells.column_levels
    place, cell = _u(row * (grid.shape[3] + 2 * PAD) + PAD), _u(row * grid.shape[3])
    is_coded = cells.is_coded
    for i in range(_u(count)):
        relative[place + i] = _relative(abs(errors[_u(first) + i]), _base(row_level, columns[i]))
    if len(is_coded):
        for i in range(_u(count)):
            relative[place + i] = relative[place + i] if is_coded[cell + i] else RELATIVE_ONE


@kernel
def predict(
    grid: Grid,
    weights: np.ndarray,
    is_coded: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    variants: np.ndarray,
) -> None:
    """Each value's distance from its mean, with the sign that leans the way the mean does."""
    count, taps = grid.shape[3], np.empty(2 * len(grid.steps) + 6, np.int64)
    sums = np.empty(count, values.dtype)
    for row in range(len(grid.present)):
        place, above, near = _begin_means(grid, row, weights, values, sums, taps)
        values[place - 1] = values[place - 2] = values[above] if row else 0
        here, cell, far = _u(place), _u(row * count), weights[1]
        if len(is_coded):  # gaps are filled first, in order, so that the rest can be vectorised
            for i in range(_u(count)):
                if not is_coded[cell + i]:
                    left = values[here + i - _u(1)]
                    mean = (sums[i] + near * left + far * values[here + i - _u(2)]) >> MEAN_BITS
                    values[here + i] = _in_gap(mean, left, values[_u(above) + i] if row else 0)
        for i in range(_u(count)):
            sums[i] += near * values[here + i - _u(1)] + far * values[here + i - _u(2)]
        for i in range(_u(count)):
            error = values[here + i] - (sums[i] >> MEAN_BITS)
            errors[cell + i] = error if sums[i] & 128 else -error
            variants[cell + i] = _variant(sums[i])
        if len(is_coded):
            for i in range(_u(count)):
                errors[cell + i] *= is_coded[cell + i]
        _end_row(values, place, count)


@kernel
def survey(
    grid: Grid, cells: Cells, errors: np.ndarray, relative: np.ndarray, spacing: int
) -> np.ndarray:
    """Fill in the relative magnitudes. Gives a column for every so many cells: all that its context
    may go by, its own magnitude, and its level. All but that are relative to the level."""
    width, taps, is_coded = grid.shape[3], len(grid.steps), cells.is_coded
    features = np.empty((cells.lengths.sum() // spacing + 1, taps + AXES + 3), np.float32)
    fibres, every, steps = _new_fibres(grid), np.ones(taps + AXES, np.int64), grid.steps
    picked, index = 0, spacing // 2
    for row in range(len(grid.present)):
        count, place, cell = cells.lengths[row], row * (width + 2 * PAD) + PAD, row * width
        _fill_relative(grid, cells, row, errors, cell, relative)
        while index < count:
            if not len(is_coded) or is_coded[cell + index]:
                own, present, starts = features[picked], grid.present[row], _fibres_of(grid, row)[0]
                base = _base(cells.row_levels[row], cells.column_levels[index])
                for tap in range(_u(taps)):
                    is_inside = present >> np.int64(tap) & 1
                    own[tap] = (
                        relative[_u(place + index - steps[tap])] if is_inside else RELATIVE_ONE
                    )
                for axis in range(3):
                    own[taps + axis] = fibres[_u(starts[axis] + index)] >> _FRACTION
                mean = latest = earlier = _absolute(RELATIVE_ONE, base)
                for before in range(max(0, index - 24), index):  # earlier ones have faded
                    if not len(is_coded) or is_coded[_u(cell + before)]:
                        mean, earlier = _followed(mean, latest), latest
                        latest = abs(np.int64(errors[_u(cell + before)])) << _FRACTION
                unit = 2.0**20 / _absolute(2**20, base)
                own[0] = min(latest * unit, _RELATIVE_MOST)
                own[1] = min(earlier * unit, _RELATIVE_MOST)
                own[taps + 3], own[taps + 4] = min(mean * unit, _RELATIVE_MOST), RELATIVE_ONE
                own[taps + 5], own[taps + 6] = relative[place + index], base
                picked += 1
            index += spacing
        index -= count
        _follow_fibres(grid, row, relative, fibres, every)
    return features[:picked].T


@kernel
def write_cells(
    grid: Grid,
    cells: Cells,
    errors: np.ndarray,
    variants: np.ndarray,
    relative: np.ndarray,
    weights: np.ndarray,
    size: int,
    tables: Tables,
    symbols: np.ndarray,
) -> int:
    """List the symbols of an array, and give their number."""
    priors, counts, starts, guides, waits = tables
    guides = guides[:0]  # only a reader needs them
    width, listed = grid.shape[3], 0
    fibres, sums, scales = _new_fibres(grid), np.empty(width, np.int32), np.empty(width, np.int64)
    taps, folded = np.empty(2 * len(grid.steps) + 6, np.int64), np.empty(width, np.int64)
    near, far, along = weights[0], weights[1], weights[-2]
    is_coded, is_trellis = cells.is_coded, cells.is_trellis
    for row in range(len(grid.present)):
        mean = latest = earlier = _begin_scales(
            grid, cells, row, weights, relative, fibres, sums, scales, taps
        )
        # First each coded cell's table is found. Those take the place of the row's sums.
        cell, count = _u(row * width), _u(0)
        for i in range(_u(cells.lengths[row])):
            if len(is_coded) and not is_coded[cell + i]:
                continue
            integer = np.int64(errors[cell + i])
            expected = scales[i] + along * mean + far * earlier + near * latest
            mean, earlier, latest = _followed(mean, latest), latest, abs(integer) << _FRACTION
            if is_trellis:  # a point is odd if its state is, and is twice its integer less that
                sums[count] = _context(expected, 1, ODD * (integer & 1))
                integer = (integer + 1) >> 1
            else:
                sums[count] = _context(expected, 0, variants[cell + i])
            folded[count] = 2 * abs(integer) - (integer > 0)
            count += _u(1)
        # Then the symbols are listed, and the tables learn.
        for i in range(count):
            table, token = _u(sums[i]), token_of(folded[i])
            if waits[table // _u(ROW)] <= 0:
                waits[table // _u(ROW)] = make_table(
                    priors, counts, starts, guides, np.int64(table), size
                )
            entry = table + _u(token)
            symbols[_u(listed)] = symbol(
                np.int64(starts[entry]), starts[entry + _u(1)] - starts[entry]
            )
            listed += 1
            if token >= DIRECT:
                listed = put_bits(symbols, listed, folded[i], SPARE_BITS[_u(token)])
            counts[entry] += 1
            waits[table // _u(ROW)] -= 1
        _follow_fibres(grid, row, relative, fibres, weights)
    return listed


@helper
def _read_integer(
    tables: Tables, size: int, table: int, words: np.ndarray, state: int, unread: int
) -> tuple[Any, int, int]:
    """A folded integer, the coder's state, and its unread words."""
    priors, counts, starts, guides, waits = tables
    if waits[table // _u(ROW)] <= 0:
        waits[table // _u(ROW)] = make_table(priors, counts, starts, guides, np.int64(table), size)
    waits[table // _u(ROW)] -= 1
    slot = state & (2**PRECISION - 1)
    token = _u(guides[table + _u(slot >> (PRECISION - GUIDE_BITS))])
    while starts[table + token + _u(1)] <= slot:
        token += _u(1)
    entry = table + token
    state, unread = popped(
        words, state, unread, starts[entry], starts[entry + _u(1)] - starts[entry]
    )
    counts[entry] += 1
    if token < DIRECT:
        return np.int64(token), state, unread
    spare, state, unread = take_bits(words, state, unread, SPARE_BITS[token])
    return FIRST[token] + spare, state, unread


@kernel
def read_cells(
    grid: Grid,
    cells: Cells,
    values: np.ndarray,
    most: int,
    mean_weights: np.ndarray,
    relative: np.ndarray,
    weights: np.ndarray,
    size: int,
    tables: Tables,
    words: np.ndarray,
    state: int,
    unread: int,
) -> tuple[int, int]:
    """Fill in an array. Gives the coder's state and its unread words; or -1 for those, if a value
    is beyond ±`most`."""
    width, fibres = grid.shape[3], _new_fibres(grid)
    sums, means = np.empty(width, np.int32), np.empty(width, values.dtype)
    taps, scales = np.empty(2 * len(grid.steps) + 6, np.int64), np.empty(width, np.int64)
    near, far, along, is_coded = weights[0], weights[1], weights[-2], cells.is_coded
    for row in range(len(grid.present)):
        mean = latest = earlier = _begin_scales(
            grid, cells, row, weights, relative, fibres, sums, scales, taps
        )
        count, cell, place = _u(cells.lengths[row]), _u(row * width), row * (width + 2 * PAD) + PAD
        # As each cell is read, its magnitude takes the place of its scale.
        if cells.is_trellis:
            path = 0  # the state of the trellis
            for i in range(count):
                expected = scales[i] + along * mean + far * earlier + near * latest
                folded, state, unread = _read_integer(
                    tables, size, _context(expected, 1, ODD * (path & 1)), words, state, unread
                )
                integer = (folded + 1) >> 1 if folded & 1 else -(folded >> 1)
                value = 2 * integer - (path & 1)
                if abs(value) > most:
                    return state, -1
                path = _NEXT_STATES >> 4 * (2 * path + (integer & 1)) & 7
                mean, earlier, latest = _followed(mean, latest), latest, abs(value) << _FRACTION
                values[_u(place) + i], scales[i] = value, abs(value)
        else:
            place, above, near_mean = _begin_means(grid, row, mean_weights, values, means, taps)
            value = previous = np.int64(values[above]) if row else 0
            far_mean = mean_weights[1]
            for i in range(count):
                predicted, previous = means[i] + far_mean * previous + near_mean * value, value
                if len(is_coded) and not is_coded[cell + i]:
                    value = _in_gap(
                        predicted >> MEAN_BITS, value, values[_u(above) + i] if row else 0
                    )
                    values[_u(place) + i], scales[i] = value, 0
                    continue
                expected = scales[i] + along * mean + far * earlier + near * latest
                folded, state, unread = _read_integer(
                    tables, size, _context(expected, 0, _variant(predicted)), words, state, unread
                )
                # With no branch: `sign` is -1 to go down from the mean, and 0 to go up.
                magnitude, sign = (folded + 1) >> 1, -((folded ^ predicted >> 7) & 1)
                value = (predicted >> MEAN_BITS) + ((magnitude ^ sign) - sign)
                if _u(value + most) > _u(2 * most):  # one test for both ends
                    return state, -1
                mean, earlier, latest = _followed(mean, latest), latest, magnitude << _FRACTION
                values[_u(place) + i], scales[i] = value, magnitude
            _end_row(values, place, width)
        _fill_relative(grid, cells, row, scales, 0, relative)
        _follow_fibres(grid, row, relative, fibres, weights)
    return state, unread
