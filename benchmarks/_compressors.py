"""SZ3 and SPERR, from hdf5plugin, with every advantage that we can give them.

Each is tried in several layouts, and is credited with the fewest bytes of any and the least time of
any. The clock leaves out rearranging the data and opening the file, which is in memory. Whole
numbers with a bound under a half get a bound of nearly a half, and are rounded afterwards.
"""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import h5py
import hdf5plugin
import numpy as np

from benchmarks._harness import timed

_BISECTIONS = 9  # from a range of 2⁸, these bring the bound within 1%


class Packed(NamedTuple):
    nbytes: int
    error: float
    seconds: float
    decoding_seconds: float


class Layout(NamedTuple):
    array: np.ndarray
    chunks: tuple[int, ...]


Compressor = Callable[..., Packed]
"""For an array, a bound on each cell, and how many times to run the fastest layout."""


def sz3(data: np.ndarray, bound: float, repeats: int = 1) -> Packed:
    arrays = [data] if data.ndim <= 4 else [data.reshape(-1, *data.shape[-3:])]
    if data.ndim > 3:
        arrays.append(_stacked(data))
    layouts = [Layout(array, array.shape) for array in arrays]
    return _at_best(lambda limit: hdf5plugin.SZ3(absolute=limit), layouts, bound, repeats)


def sperr(data: np.ndarray, bound: float, repeats: int = 1) -> Packed:
    stacked = _stacked(data)
    layouts = [Layout(stacked, stacked.shape)]
    if data.ndim > 3:
        layouts.append(Layout(stacked, (1, *stacked.shape[1:])))
    # Without `swap`, it takes the modes in Fortran's order.
    return _at_best(lambda it: hdf5plugin.Sperr(absolute=it, swap=True), layouts, bound, repeats)


PEERS = {"SZ3": sz3, "SPERR": sperr}


def within_error(compressor: Compressor, data: np.ndarray, error: float) -> Packed:
    """At the loosest bound on each cell that meets a relative error."""
    low = error * math.sqrt(np.square(data, dtype=float).mean())
    high, best = 2**8 * low, compressor(data, low)
    for _ in range(_BISECTIONS):
        if (found := compressor(data, middle := math.sqrt(low * high))).error <= error:
            low, best = middle, min(best, found)
        else:
            high = middle
    return best


def least_times(runs: Sequence[Packed]) -> Packed:
    """The smallest of some runs, with the least times of any."""
    return min(runs)._replace(
        seconds=min(run.seconds for run in runs),
        decoding_seconds=min(run.decoding_seconds for run in runs),
    )


def _at_best(
    filter_for: Callable[[float], Any], layouts: Sequence[Layout], bound: float, repeats: int
) -> Packed:
    data = layouts[0].array
    slack = float(np.spacing(np.abs(data).max()))  # SPERR's bound holds before it rounds to float32
    nearly_half = 0.5 - max(1e-4, slack)
    rounds = bound < nearly_half and np.array_equal(data, np.rint(data))
    options = filter_for(nearly_half if rounds else bound)

    def run(layout: Layout) -> Packed:
        nbytes, decoded, seconds, decoding_seconds = _round_trip(layout, options)
        original = layout.array.astype(float)
        misses = original - (np.rint(decoded) if rounds else decoded)
        if not (worst := np.abs(misses).max()) <= bound + slack:
            raise ValueError(f"{options.filter_name} is off by {worst}, for a bound of {bound}")
        error = float(np.linalg.norm(misses) / np.linalg.norm(original))
        return Packed(nbytes, error, seconds, decoding_seconds)

    runs = list(map(run, layouts))
    places = range(len(layouts))
    fastest = {
        min(places, key=lambda n: runs[n].seconds),
        min(places, key=lambda n: runs[n].decoding_seconds),
    }
    return least_times(runs + [run(layouts[n]) for n in fastest for _ in range(repeats - 1)])


def _round_trip(layout: Layout, options: Any) -> tuple[int, np.ndarray, float, float]:
    array, chunks = layout
    # With no cache of chunks, the filter runs within the write.
    with h5py.File(stream := io.BytesIO(), "w", rdcc_nbytes=0) as file:
        dataset = file.create_dataset("x", array.shape, array.dtype, chunks=chunks, **options)
        _, seconds = timed(lambda: dataset.write_direct(array))
    with h5py.File(stream, rdcc_nbytes=0) as file:
        dataset = file["x"]
        if dataset.id.get_chunk_info(0).filter_mask:
            raise ValueError(f"{options.filter_name} does not take chunks of {chunks}")
        decoded, decoding_seconds = timed(lambda: dataset[...])
        return dataset.id.get_storage_size(), decoded, seconds, decoding_seconds


def _stacked(data: np.ndarray) -> np.ndarray:
    """With three modes: the shortest ones are merged, and come first."""
    if data.ndim == 3:
        return data
    short = sorted(np.argsort(data.shape)[:-2], key=data.shape.__getitem__)
    data = np.moveaxis(data, short, range(len(short)))
    return np.ascontiguousarray(data.reshape(-1, *data.shape[-2:]))
