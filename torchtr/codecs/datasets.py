"""`to_zarr`: a whole dataset as one zarr store, with a bound for each variable.

The store is written under a scratch name, read back and compared, and only then moved into place.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from torchtr._checks import check_flag, plain
from torchtr._extras import import_optional, is_installed
from torchtr._files import PathLike, is_store, replacing_all
from torchtr._progress import is_interactive, progress_bar
from torchtr.codecs import conventions
from torchtr.codecs.chunks import is_plain
from torchtr.codecs.report import Report, summed, sums_of_variables
from torchtr.encoding.blocks import block_sides
from torchtr.encoding.cells import Range
from torchtr.encoding.ranges import fences, share_of_range
from torchtr.encoding.request import MOST_KEPT, Request

_CHUNK_CELLS = 2**22
_DIVISOR_RATIO = 1.6  # how far a chunk's side may move, to divide its mode and so need no padding
_SECONDS_TO_DRAIN = 60
_SAMPLED_CELLS = 256  # of each chunk, to tell outliers by

Compute = Callable[[str, Any], Any]
"""Runs dask's tasks, under a bar with the given name."""


def to_zarr(
    dataset: Any,
    path: PathLike,
    bounds: Mapping[Any, Mapping[str, Any]],
    *,
    effort: str = "balanced",
    rewritable: bool = False,
    chunks: Mapping[Any, int] | None = None,
    zarr_format: int = 2,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Report:
    """Store an xarray `Dataset`, with a bound for each variable. `xarray.open_zarr` reads it.

    It runs under dask, and on a `distributed` cluster if one is open, whose workers must see
    `path`. The store appears only once it has been read back and compared.

    Parameters
    ----------
    dataset
        Variables that have no bound, coordinates and attributes are kept exactly.
    path
        The folder to make.
    bounds
        By a variable's name, one bound of `encode` and perhaps its `keep`, in physical units.
        ``"*"`` stands for every other variable of floats, except those that describe the grid.
    effort, rewritable
        As in the codecs.
    chunks
        The sizes of the chunks along some dimensions. The others are chosen.
    zarr_format
        2, which every version of zarr reads, or 3.
    overwrite
        Whether to replace a store that exists.
    progress
        Whether to show a bar. By default one appears in a terminal or notebook after two seconds.

    Returns
    -------
    Report
        Each variable's bytes and errors, as they were read back.

    Examples
    --------
    >>> import numpy as np
    >>> import torchtr
    >>> import xarray
    >>> heat = 280 + np.sin(np.arange(6000) / 50).reshape(60, 100)
    >>> dataset = xarray.Dataset({"heat": (("day", "place"), heat)})
    >>> report = torchtr.codecs.to_zarr(dataset, "heat.zarr", {"heat": {"max_abs_error": 0.01}})
    >>> report["heat"].max_abs_error <= 0.01
    True
    """
    xarray, zarr, _ = (import_optional(name, "to_zarr") for name in ("xarray", "zarr", "dask"))
    if not isinstance(dataset, xarray.Dataset):
        raise TypeError(f"dataset must be an xarray Dataset, not a {type(dataset).__name__}")
    if not isinstance(path, str | os.PathLike) or "://" in os.fspath(path):
        raise TypeError(f"path must name a folder, not {path!r}; for other stores, use the codecs")
    if zarr_format not in ((2,) if zarr.__version__.startswith("2.") else (2, 3)):
        raise ValueError(f"zarr {zarr.__version__} cannot write zarr_format={zarr_format!r}")
    if unknown := set(chunks or ()) - set(dataset.dims):
        raise ValueError(f"chunks= names {unknown}, but the dimensions are {list(dataset.dims)}")
    path = Path(os.path.expanduser(path))
    _check_replaceable(path, check_flag(overwrite, "overwrite"))
    requests = _requests(dataset, bounds, {"effort": effort, "rewritable": rewritable})
    packed = [name for name in requests if conventions.is_packed(dataset[name])]
    stored = (original := conventions.unpacked(dataset, packed)).copy()
    for name, variable in stored.variables.items():
        conventions.prepare(variable, is_bounded=name in requests)
        if name not in stored.indexes and variable.dtype.kind in "biufc" and variable.ndim:
            sides = _chunk_sides(variable.sizes, chunks or {})
            variable.data = variable.chunk(sides).data
            variable.encoding["chunks"] = tuple(sides[it] for it in variable.dims)
    stored.attrs[conventions.NETCDF_NOTES] = conventions.netcdf_notes(stored, dataset)
    with (
        replacing_all(path, [path], is_folder=True) as scratch,
        _finishing_writes(zarr),
        computing(progress) as compute,
    ):
        for name, request in requests.items():
            variable = stored.variables[name]
            requests[name] = _in_stored_terms(request, variable, compute)
            variable.encoding |= _codec(requests[name], zarr, zarr_format)
        options = {"zarr_format": zarr_format, "consolidated": zarr_format == 2}
        # With no fill value, a chunk of zeros that was left out would be undefined.
        compute(
            "encode", stored.to_zarr(scratch, compute=False, write_empty_chunks=True, **options)
        )
        with xarray.open_zarr(scratch, **options, **_decoding_like(xarray, original)) as decoded:
            report = compared(original, decoded, scratch, compute)
        _check_report(report, requests)
        _check_replaceable(path, overwrite)
    return report


def compared(original: Any, decoded: Any, store: Path | None, compute: Compute) -> Report:
    """For the variables of one dataset, which the other must have."""
    original, decoded = (
        # Floats could not hold all of a wide integer, so its fills are compared as values.
        conventions.unpacked(it, [k for k in original.variables if not _is_wide(it.variables[k])])
        for it in (original, decoded)
    )
    tasks = {k: sums_of_variables(it, decoded.variables[k]) for k, it in original.variables.items()}
    names = [*original.data_vars, *original.coords]
    found = compute("compare", [tasks[name] for name in names])
    sizes = [bytes_in(store / str(name)) if store else None for name in names]
    return Report(zip(names, map(summed, found, sizes), strict=True))


@contextlib.contextmanager
def computing(progress: bool | None) -> Iterator[Compute]:
    """It ends only when no task is running, so that none writes into a store that is gone."""
    dask = import_optional("dask", "a whole dataset")
    is_shown, client = is_interactive() if progress is None else progress, None
    options = {"unit": " tasks", "delay": 0 if progress else 2, "disable": not is_shown}
    if is_installed("distributed"):
        with contextlib.suppress(ValueError):
            client = import_optional("distributed", "a cluster").default_client()

    def in_threads(name: str, tasks: Any) -> Any:
        def count(_key: Any, _result: Any, _graph: Any, state: Any, _worker: Any) -> None:
            bar.total = sum(len(state[it]) for it in ("ready", "waiting", "running", "finished"))
            bar.update()

        with progress_bar(desc=name, **options) as bar:
            callbacks = [(None, None, None, count, None)]
            return dask.compute(tasks, scheduler="threads", pool=pool, callbacks=callbacks)[0]

    def on_cluster(name: str, tasks: Any) -> Any:
        assert client
        futures = [client.compute(dask.delayed(tasks))]
        try:
            if is_shown:
                import_optional("distributed", "a cluster").progress(futures, notebook=False)
            return futures[0].result()
        except BaseException:
            client.cancel(futures)
            _drain(client)
            raise

    with ThreadPoolExecutor(dask.config.get("num_workers", dask.system.CPU_COUNT)) as pool:
        yield on_cluster if client else in_threads


@contextlib.contextmanager
def _finishing_writes(zarr: Any) -> Iterator[None]:
    """zarr 3 writes in an event loop of its own, which goes on after a call has failed."""

    async def wait() -> None:
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(others, timeout=_SECONDS_TO_DRAIN)

    try:
        yield
    except BaseException:
        if not zarr.__version__.startswith("2."):
            zarr.core.sync.sync(wait())
        raise


def _is_wide(variable: Any) -> bool:
    return variable.dtype.name in ("int64", "uint64") and not conventions.is_packed(variable)


def _drain(client: Any) -> None:
    """A task that is cancelled still runs to its end."""
    end = time.monotonic() + _SECONDS_TO_DRAIN
    while time.monotonic() < end:
        time.sleep(0.2)
        if not any(client.run(lambda dask_worker: len(dask_worker.state.executing)).values()):
            return


def _check_replaceable(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass overwrite=True to replace it")
    if path.exists() and not is_store(path):
        raise FileExistsError(f"{path} exists and is no zarr store, so it is not replaced")


def _decoding_like(xarray: Any, dataset: Any) -> dict[str, Any]:
    """The options under which a store is decoded just where this dataset is."""
    kinds = {name: variable.dtype.kind for name, variable in dataset.variables.items()}
    coder = xarray.coders.CFDatetimeCoder
    return {
        "mask_and_scale": {k: not conventions.is_raw(it) for k, it in dataset.variables.items()},
        "decode_times": {k: it in "MO" and coder(use_cftime=it == "O") for k, it in kinds.items()},
        "decode_timedelta": {name: kind == "m" for name, kind in kinds.items()},
    }


def _requests(dataset: Any, bounds: Any, shared: dict[str, Any]) -> dict[Any, Request]:
    if not (isinstance(bounds, Mapping) and all(isinstance(it, Mapping) for it in bounds.values())):
        raise TypeError('bounds must be like {"heat": {"max_abs_error": 0.05}}')
    requests = {name: Request.checked(**{**shared, **own}) for name, own in bounds.items()}
    for name, request in requests.items():
        if request.bound == "max_bytes":
            raise ValueError(f"{name!r} needs a bound on its error, not max_bytes")
        if name != "*" and name not in dataset.data_vars:
            raise ValueError(f"there is no data variable {name!r}, only {list(dataset.data_vars)}")
        if name != "*" and not (dataset[name].ndim and dataset[name].dtype.kind in "biufc"):
            raise TypeError(f"{name!r} is not an array of numbers, so it can have no bound")
    if others := requests.pop("*", None):
        requests = dict.fromkeys(conventions.measurements(dataset), others) | requests
    return {name: request for name, request in requests.items() if dataset[name].size}


def _chunk_sides(sizes: Mapping[Any, int], given: Mapping[Any, int]) -> dict[Any, int]:
    """Near cubes, since a chunk can use only what its own cells have in common."""
    sides = {
        k: max(1, size) if given[k] == -1 else given[k] for k, size in sizes.items() if k in given
    }
    free = {name: max(1, size) for name, size in sizes.items() if name not in given}
    cells = max(1, _CHUNK_CELLS // max(1, math.prod(sides.values())))
    cube = block_sides(list(free.values()), cells) if free else ()
    for (name, size), side in zip(free.items(), cube, strict=True):
        near = range(math.ceil(side / _DIVISOR_RATIO), int(side * _DIVISOR_RATIO) + 1)
        divisors = [it for it in near if size % it == 0]
        sides[name] = divisors[np.abs(np.subtract(divisors, side)).argmin()] if divisors else side
    return sides


def _in_stored_terms(request: Request, variable: Any, compute: Compute) -> Request:
    """The codec is told the values that mark missing cells, and the range of the whole variable."""
    cells, marks = variable.data, conventions.fills(variable)
    if (valid := conventions.valid_range(variable)) != (-np.inf, np.inf):
        outside = np.unique(cells[(cells < valid[0]) | (cells > valid[1])])
        marks += list(compute("the valid range", outside))
    marks = [plain(value) for value in marks if np.isfinite(value)]
    if len(keep := tuple(dict.fromkeys([*request.keep, *marks]))) > MOST_KEPT:
        raise ValueError(
            f"a variable has {len(keep):,} distinct values outside its valid range of {valid}, "
            "which count as missing; mask them, mend the attribute, or give it no bound"
        )
    if request.bound == "max_range_error":
        bounds = _range_of(cells, keep, compute)
        limit = share_of_range(request.limit, bounds, is_rewritable=request.rewritable)
        request = request._replace(bound="max_abs_error", limit=limit)
    return request._replace(keep=keep)


def _range_of(cells: Any, keep: tuple[float, ...], compute: Compute) -> Range:
    """As `encode` finds it: without the values that are kept, and without outliers."""
    task = import_optional("dask", "a whole dataset").delayed(_ends_and_sample)

    def surveyed(within: tuple[float, float]) -> tuple[Range, np.ndarray]:
        tasks = [task(block, keep, within) for block in cells.to_delayed().ravel()]
        values = np.concatenate(compute("the range", tasks))
        low, high = (values.min(), values.max()) if len(values) else (0, 0)
        return Range(cells.dtype.name, float(low), float(high)), values

    bounds, sample = surveyed((-math.inf, math.inf))
    return surveyed(within)[0] if (within := fences(sample, bounds, 0)) else bounds


def _ends_and_sample(
    block: np.ndarray, keep: tuple[float, ...], within: tuple[float, float]
) -> np.ndarray:
    values = block[is_plain(block, keep)]
    values = values.view(values.real.dtype)  # real and imaginary parts share their range
    if not len(values := values[(within[0] <= values) & (values <= within[1])]):
        return values
    return np.r_[values.min(), values.max(), values[:: len(values) // _SAMPLED_CELLS | 1]]


def _codec(request: Request, zarr: Any, zarr_format: int) -> dict[str, Any]:
    if zarr_format == 3:
        from torchtr.codecs.for_zarr import ZarrCodec

        return {"serializer": ZarrCodec(**request.arguments()), "compressors": None}
    from torchtr.codecs.for_numcodecs import NumcodecsCodec

    codec = NumcodecsCodec(**request.arguments())
    return {"compressor": codec} if zarr.__version__.startswith("2.") else {"compressors": [codec]}


def _check_report(report: Report, requests: Mapping[Any, Request]) -> None:
    for name, found in report.items():
        bound, limit = requests[name][:2] if name in requests else ("max_abs_error", 0)
        # The report has no norm of the data, so `max_error` rests on each chunk's own measurement.
        errors = {"max_error": 0, "max_rmse": found.rmse, **found._asdict()}
        if found.changed_missing or not errors[bound] <= limit:
            raise ValueError(
                f"{name!r} was read back with errors of up to {found.max_abs_error:.3g} and "
                f"{found.changed_missing:,} changed missing cells, so nothing was stored. Its "
                "encoding may not suit its values; then call the dataset's drop_encoding() first"
            )


def bytes_in(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
