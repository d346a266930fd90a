"""SZ3 and SPERR, each in the layout that suits it best."""

from __future__ import annotations

import io
import math
from collections.abc import Callable
from typing import NamedTuple

import h5py
import hdf5plugin
import numpy as np
from numcodecs_wasm_sperr import Sperr

_BISECTIONS = 9  # from a range of 2⁸, these bring the bound within 1%


class Packed(NamedTuple):
    nbytes: int
    error: float


Compressor = Callable[[np.ndarray, float], Packed]
"""For an array, and a bound on each cell."""


def sz3(data: np.ndarray, bound: float) -> Packed:
    def packed(array: np.ndarray) -> Packed:
        with h5py.File(stream := io.BytesIO(), "w") as file:
            options = {"chunks": array.shape, **hdf5plugin.SZ3(absolute=bound)}
            file.create_dataset("x", data=array, **options)
        with h5py.File(stream) as file:
            return Packed(file["x"].id.get_storage_size(), _error(array, file["x"][...]))

    return min(map(packed, [data] if data.ndim == 3 else [data, _stacked(data)]))


def sperr(data: np.ndarray, bound: float) -> Packed:
    def packed(array: np.ndarray) -> Packed:
        codec = Sperr(mode="pwe", pwe=bound)
        stream = codec.encode(array)
        return Packed(len(stream), _error(array, np.reshape(codec.decode(stream), array.shape)))

    stacked = _stacked(data)
    return min(map(packed, [stacked] if data.ndim == 3 else [stacked, stacked[:, None]]))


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


def _stacked(data: np.ndarray) -> np.ndarray:
    """With three modes: the shortest ones are merged, and come first."""
    if data.ndim == 3:
        return data
    short = sorted(np.argsort(data.shape)[:-2], key=data.shape.__getitem__)
    data = np.moveaxis(data, short, range(len(short)))
    return np.ascontiguousarray(data.reshape(-1, *data.shape[-2:]))


def _error(data: np.ndarray, decoded: np.ndarray) -> float:
    data = data.astype(float)
    return float(np.linalg.norm(data - decoded) / np.linalg.norm(data))
