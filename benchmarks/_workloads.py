"""The parts of `encoding` that leave the corpus: awkward data, large files and stores of chunks."""

from __future__ import annotations

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any
from unittest import mock

import dask.array
import h5py
import numpy as np
import zarr

import torchtr
from benchmarks import _data
from benchmarks._encoder import SHARES, ours, range_of, ratio_table, warm_up
from benchmarks._harness import header, in_fresh_process, peak_bytes, row, timed

Corpus = dict[str, np.ndarray]

_BOUND = {"max_abs_error": 0.03}  # for `_data.evolving`, about 0.3% of its range
_CHUNK = 4, 500, 500  # 4 MB


def thread_settings(count: int) -> dict[str, str]:
    """The environment in which torch, numba and BLAS start with so many threads."""
    libraries = "OMP", "MKL", "OPENBLAS", "NUMBA"
    return {f"{library}_NUM_THREADS": str(count) for library in libraries}


def awkward(corpus: Corpus, arguments: argparse.Namespace) -> None:
    """The time for each cell, against its geometric mean on the corpus at the usual bounds."""
    options = {"repeats": arguments.repeats, "device": arguments.device}
    usual = geometric_mean(
        ours(data, max_abs_error=share * range_of(data), **options).seconds / data.size
        for data, share in itertools.product(corpus.values(), SHARES)
    )
    rows: dict[str, dict[str, Any]] = {}
    for name, data in _data.awkward(arguments.side).items():
        spread = float(np.nanstd(data) / np.sqrt(np.nanmean(np.square(data))))
        bounds = {
            "cells within 10%": {"max_abs_error": 0.1 * range_of(data)},
            "cells within 0.01%": {"max_abs_error": 1e-4 * range_of(data)},
            "error 30% of the spread": {"max_error": 0.3 * spread},
            "error 0.1% of the spread": {"max_error": 1e-3 * spread},
        }
        rows[name] = {
            f"{label} ÷ usual": ours(data, **bound, **options).seconds / data.size / usual
            for label, bound in bounds.items()
        }
    ratio_table(f"time for each cell; usual is {1e9 * usual:.3g} ns", rows)


def cell(_: Corpus, arguments: argparse.Namespace) -> None:
    """Opening a large file and reading one cell, against decoding all of it."""
    with _field_on_disk(arguments.cell_mb) as source:
        path = source.with_suffix(".tr")
        with h5py.File(source) as file:
            shape = file["x"].shape
            torchtr.encode(file["x"], **_BOUND, seed=0, device=arguments.device).save(path)
        places = np.random.default_rng(0).integers(shape, size=(9, len(shape)))
        each = [timed(lambda at=at: torchtr.load(path)[tuple(at)])[1] for at in places]
        whole = _least_seconds(lambda: np.asarray(torchtr.load(path)), arguments.repeats)
        header("MB", "file, MB", "all, seconds", "a cell, ms", "a cell ÷ all: median", "worst")
        row(
            arguments.cell_mb, path.stat().st_size / 1e6, whole, 1000 * median(each),
            median(each) / whole, max(each) / whole,
        )  # fmt: skip


def startup(corpus: Corpus, arguments: argparse.Namespace) -> None:
    """A new process that loads a file and reads a cell, against one that imports torch."""

    def process(program: str) -> float:
        command = [sys.executable, "-c", program]
        subprocess.run(command, check=True)  # fills the caches
        return _least_seconds(lambda: subprocess.run(command, check=True), arguments.repeats)

    data = next(iter(corpus.values()))
    place = tuple(size // 2 for size in data.shape)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "x.tr")
        torchtr.encode(data, max_abs_error=SHARES[1] * range_of(data), seed=0).save(path)
        read = _least_seconds(lambda: torchtr.load(path)[place], arguments.repeats)
        new = process(f"import torchtr; torchtr.load({path!r})[{place}]")
    heavy = process("import torch")
    header("new process, seconds", "`import torch`", "the read", "÷ (a third of the import + read)")
    row(new, heavy, read, new / (heavy / 3 + read))


def disk(_: Corpus, arguments: argparse.Namespace) -> None:
    """Data on disk under a limit on memory, against the first part of it in memory."""
    header(
        f"{arguments.disk_mb} MB on disk", "MB/s", "MB/s in memory", "time ÷ that in memory",
        "passes", "file, MB", "peak, MB", "(peak − file) ÷ `memory_limit`",
    )  # fmt: skip
    limit = arguments.memory_limit
    with _field_on_disk(arguments.disk_mb) as path:
        with h5py.File(path) as file:
            part = file["x"][:200]
        for bound in (_BOUND, {"max_error": 0.02}):
            options = {**bound, "device": arguments.device}
            usual = part.nbytes / 1e6 / ours(part, **options).seconds
            seconds, passes, size, peak = in_fresh_process(_from_disk, path, options, limit)
            rate = arguments.disk_mb / seconds
            row(
                bound, rate, usual, usual / rate, passes, size / 1e6, round(peak / 1e6),
                (peak - size) / limit,
            )  # fmt: skip


class _Counted:
    """An array on disk that counts the cells that are read."""

    def __init__(self, array: Any) -> None:
        self._array, self.cells_read = array, 0
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def __getitem__(self, key: Any) -> np.ndarray:
        block = self._array[key]
        self.cells_read += block.size
        return block


def _from_disk(path: Path, options: dict[str, Any], limit: float) -> tuple[float, float, int, int]:
    warm_up(["balanced"], options["device"])
    with h5py.File(path) as file:
        data = _Counted(file["x"])
        (small, seconds), peak = peak_bytes(
            lambda: timed(lambda: torchtr.encode(data, **options, seed=0, memory_limit=limit))
        )
        return seconds, data.cells_read / file["x"].size, small.nbytes, peak


def chunks(_: Corpus, arguments: argparse.Namespace) -> None:
    """Chunks of 4 MB through zarr and dask. Each of dask's workers has one thread."""
    header(
        "workers", "writing, MB/s", "speed-up", "reading, MB/s", "speed-up",
        "longest wait of another thread, ms",
    )  # fmt: skip
    counts = sorted({1, arguments.cores})
    with mock.patch.dict(os.environ, thread_settings(1)):
        found = in_fresh_process(_through_dask, arguments.chunks_mb, counts, arguments.repeats)
    for workers, (writing, reading, wait) in zip(counts, found, strict=True):
        row(workers, writing, writing / found[0][0], reading, reading / found[0][1], 1000 * wait)


def _through_dask(megabytes: int, counts: list[int], repeats: int) -> list[tuple[float, ...]]:
    warm_up(["balanced"], "cpu")
    data = np.stack(list(_data.evolving(megabytes)))
    codec = torchtr.codecs.ZarrCodec(**_BOUND)
    store = zarr.create_array(
        {}, shape=data.shape, chunks=_CHUNK, dtype=data.dtype, serializer=codec, compressors=None
    )
    source, stored = dask.array.from_array(data, _CHUNK), dask.array.from_zarr(store)

    def write() -> None:
        source.store(store, lock=False)

    found = []
    for workers in counts:
        with dask.config.set(scheduler="threads", num_workers=workers):
            times = [_least_seconds(work, repeats) for work in (write, stored.compute)]
            wait = max(map(_longest_wait, (write, stored.compute)))
        found.append((*(megabytes / seconds for seconds in times), wait))
    assert np.abs(store[...].astype(float) - data).max() <= _BOUND["max_abs_error"]
    return found


def _longest_wait(work: Callable[[], object]) -> float:
    """Of a thread that asks to run every millisecond. A kernel that holds the GIL shows here."""
    longest = 0.0
    with ThreadPoolExecutor(1) as pool:
        last, running = time.perf_counter(), pool.submit(work)
        while not running.done():
            time.sleep(0.001)
            now = time.perf_counter()
            longest, last = max(longest, now - last), now
        running.result()
    return longest


@contextmanager
def _field_on_disk(megabytes: int) -> Iterator[Path]:
    """An HDF5 file. Pages of a mapped file would count as the process's memory."""
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := Path(folder) / "field.h5", "w") as file:
            dataset = file.create_dataset("x", (megabytes, *_data.FRAME), np.float32)
            for step, frame in enumerate(_data.evolving(megabytes)):
                dataset[step] = frame
        yield path


def _least_seconds(work: Callable[[], object], repeats: int) -> float:
    return min(timed(work)[1] for _ in range(repeats))
