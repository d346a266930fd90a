"""`max_pointwise_error`, `keep` and a bound of 0, each against what a user would do instead."""

from __future__ import annotations

import argparse
import math
from typing import Any

import numcodecs
import numpy as np
import xarray

from benchmarks import _data
from benchmarks._compressors import sz3
from benchmarks._encoder import SHARES, ours, range_of, ratio_table
from benchmarks._workloads import Corpus

_POINTWISE = 0.01
_ZSTD = numcodecs.Zstd(9)


def bounds(corpus: Corpus, arguments: argparse.Namespace) -> None:
    """The time of each is set beside that of a plain bound on each cell, of 0.1% of the range."""
    tensors = dict(corpus)
    if path := _data.locate(arguments.data, "era5_cities.nc"):
        cities = xarray.load_dataset(path)
        tensors |= {"rain": cities["pr"].values, "humidity": cities["huss"].values}
    for effort in (it for it in arguments.efforts if it != "best"):
        options = {"effort": effort, "device": arguments.device}
        pointwise: dict[str, dict[str, Any]] = {}
        for name, data in tensors.items():
            plain = ours(data, arguments.repeats, max_abs_error=1e-3 * range_of(data), **options)
            mine = ours(data, arguments.repeats, max_pointwise_error=_POINTWISE, **options)
            pointwise[name] = {
                "kB": mine.nbytes / 1000,
                "÷ BitRound's": mine.nbytes / _zstd_bytes(_bit_rounded(data)),
                "÷ SZ3's on logarithms": mine.nbytes / _sz3_on_logarithms(data),
                "time ÷ plain": mine.seconds / plain.seconds,
            }
        ratio_table(f"`max_pointwise_error={_POINTWISE}`, {effort}", pointwise)
        kept: dict[str, dict[str, Any]] = {}
        for share in SHARES if "CT" in corpus else ():
            data, options["max_abs_error"] = corpus["CT"], share * range_of(corpus["CT"])
            plain, mine = (ours(data, arguments.repeats, keep=it, **options) for it in ([], [0]))
            kept[f"CT, {100 * share:g}%"] = {
                "bytes ÷ plain": mine.nbytes / plain.nbytes,
                "time ÷ plain": mine.seconds / plain.seconds,
            }
        ratio_table(f"`keep=[0]`, {effort}", kept)
    lossless = {
        name: {"÷ zstd's": ours(data, max_abs_error=0, effort="fast").nbytes / _zstd_bytes(data)}
        for name, data in tensors.items()
    }
    ratio_table("a bound of 0, fast", lossless)


def _bit_rounded(data: np.ndarray) -> np.ndarray:
    """With the fewest bits that keep the bound: rounding to k bits is off by 2⁻ᵏ⁻¹ at most."""
    bits = math.ceil(-math.log2(_POINTWISE)) - 1
    return numcodecs.BitRound(bits).encode(data.copy())


def _zstd_bytes(data: np.ndarray) -> int:
    """With and without shuffling the bytes, whichever is smaller."""
    data = np.ascontiguousarray(data)
    return min(
        len(_ZSTD.encode(it)) for it in (data, numcodecs.Shuffle(data.itemsize).encode(data))
    )


def _sz3_on_logarithms(data: np.ndarray) -> int:
    """Signs and zeros are packed apart by zstd, and a zero gets the least logarithm."""
    sizes = np.abs(data)
    logarithms = np.log(np.where(sizes > 0, sizes, sizes[sizes > 0].min()))
    flags = (np.packbits(it) for it in (data < 0, data == 0) if it.any())
    return sz3(logarithms, math.log1p(_POINTWISE)).nbytes + sum(
        len(_ZSTD.encode(it)) for it in flags
    )
