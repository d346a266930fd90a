"""Measuring `encode` as its peers are measured, and tables of the ratios."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch

import torchtr
from benchmarks._compressors import Packed, least_times
from benchmarks._harness import header, row, timed
from benchmarks._versions import Version, version

SHARES = 0.01, 0.001
"""The usual bounds on each cell, as shares of the data's range."""


def ours(data: np.ndarray, repeats: int = 1, **options: Any) -> Packed:
    """From an array to bytes and back, with a check of the bound. NaN marks a missing cell."""
    runs = []
    for _ in range(repeats):
        stream, seconds = timed(
            lambda: torchtr.encode(data, seed=0, progress=False, **options).to_bytes()
        )
        decoded, decoding = timed(lambda s=stream: np.asarray(torchtr.Encoded.from_bytes(s)))
        runs.append(Packed(len(stream), 0.0, seconds, decoding))
    is_observed = ~np.isnan(data)
    original = data[is_observed].astype(float)
    misses = decoded[is_observed] - original
    error = float(np.linalg.norm(misses) / np.linalg.norm(original))
    reached = {"max_error": error, "max_abs_error": np.abs(misses).max(), "max_bytes": len(stream)}
    for name in reached.keys() & options.keys():
        assert reached[name] <= options[name], f"{name} is {reached[name]}, with {options}"
    return least_times(runs)._replace(error=error)


def range_of(data: np.ndarray) -> float:
    return float(np.nanmax(data)) - float(np.nanmin(data))


def warm_up(efforts: Sequence[str], device: str) -> None:
    """Compile or load the kernels."""
    x, y, z = np.ogrid[0:1:40j, 0:1:40j, 0:1:40j]
    noise = np.random.default_rng(0).normal(0, 0.01, (40, 40, 40))
    data = (np.sin(5 * x * y + 3 * z) + noise).astype(np.float32)
    for effort in efforts:
        for bound in ({"max_error": 0.05}, {"max_abs_error": 0.005}):
            ours(data, effort=effort, device=device, **bound)


@contextmanager
def baseline(arguments: argparse.Namespace) -> Iterator[Version | None]:
    """The commit of ``--against``, if there is one."""
    if not arguments.against:
        yield None
        return
    with version(arguments.against) as old:
        old.encode(torch.rand(30, 30, 30), max_abs_error=0.1)  # loads the kernels
        yield old


def theirs(old: Version, data: np.ndarray, **options: Any) -> Packed:
    """By another version, which is timed once."""
    return Packed(*old.encode(torch.from_numpy(data), seed=0, **options))


def ratio_table(title: str, rows: dict[str, dict[str, Any]]) -> None:
    """Print rows, and sum up each column of ratios, which has ÷ in its name. Less is better."""
    columns = list(next(iter(rows.values())))
    header(title, *columns)
    for name, cells in rows.items():
        row(name, *cells.values())
    for name, summary in {"**geometric mean**": geometric_mean, "**worst**": max}.items():
        row(name, *(summary([it[c] for it in rows.values()]) if "÷" in c else "" for c in columns))
