"""`to_zarr`: a whole dataset as one zarr store, with a bound for each variable.

The store is written under a scratch name, read back and compared, and only then moved into place.
"""

from __future__ import annotations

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
from torchtr.codecs.report import Report, summed, sums_of_variables
from torchtr.encoding.blocks import block_sides
from torchtr.encoding.request import Request

_NETCDF_NOTES = "_nc_torchtr"
"""The attribute for what only netCDF can say. xarray hides names that begin like this."""

_CHUNK_CELLS = 2**22
_DIVISOR_RATIO = 1.6  # how far a chunk's side may move, to divide its mode and so need no padding
_SECONDS_TO_DRAIN = 60
_FILLS, _SCALES = ("_FillValue", "missing_value"), ("scale_factor", "add_offset")
_PACKING = ("dtype", "_Unsigned", *_FILLS, *_SCALES)
# The attributes by which CF names the variables that describe another.
_ROLES = ("bounds", "climatology", "grid_mapping", "coordinates", "cell_measures", "formula_terms")
_MEANING = (*_PACKING, *_ROLES, "units", "calendar")  # the rest of an encoding is about a file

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
    original = _unmasked(xarray, dataset)
    requests = _requests(original, bounds, {"effort": effort, "rewritable": rewritable})
    stored = original.copy()
    for name, variable in stored.variables.items():
        _prepare(variable, is_bounded=name in requests)
        if name not in stored.indexes and variable.dtype.kind in "biufc" and variable.ndim:
            sides = _chunk_sides(variable.sizes, chunks or {})
            variable.data = variable.chunk(sides).data
    stored.attrs[_NETCDF_NOTES] = _netcdf_notes(stored, dataset.encoding)
    with replacing_all(path, [path], is_folder=True) as scratch, computing(progress) as compute:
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


def restore_for_netcdf(dataset: Any, path: Path) -> Any:
    """A store's dataset with what `_netcdf_notes` has noted, and with no encoding of zarr's."""
    group = import_optional("zarr", "a whole dataset").open_group(str(path), mode="r")
    notes: Any = group.attrs.get(_NETCDF_NOTES, {"unlimited": [], "types": {}, "order": []})
    for name, owner in {"": dataset, **dataset.variables}.items():
        types = notes["types"].get(name, {})
        for attrs in (owner.attrs, owner.encoding):
            attrs |= {k: np.array(attrs[k], types[k])[()] for k in types.keys() & attrs.keys()}
    for variable in dataset.variables.values():
        encoding = {name: it for name, it in variable.encoding.items() if name in _MEANING}
        variable.encoding = {"_FillValue": None, **encoding}
        if variable.dtype.kind in "OUT":  # zarr's types for text are not netCDF's
            variable.encoding.pop("dtype", None)
        elif "dtype" in encoding:
            variable.encoding["dtype"] = np.dtype(encoding["dtype"].name)
    names = dict.fromkeys([*notes["order"], *dataset.variables])
    dataset = dataset[[name for name in names if name in dataset.variables]]
    dataset.encoding = {"unlimited_dims": notes["unlimited"]}
    return dataset


def compared(original: Any, decoded: Any, store: Path | None, compute: Compute) -> Report:
    """For the variables of one dataset, which the other must have."""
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


def _unmasked(xarray: Any, dataset: Any) -> Any:
    """In physical units and with NaN where cells are missing, however it was opened."""
    if not any(set(it.attrs) & {*_FILLS, *_SCALES} for it in dataset.variables.values()):
        return dataset
    return xarray.decode_cf(
        dataset, decode_coords=False, decode_times=False, decode_timedelta=False
    )


def _decoding_like(xarray: Any, dataset: Any) -> dict[str, Any]:
    """The options under which a store gives times just where this dataset has them."""
    kinds = {name: variable.dtype.kind for name, variable in dataset.variables.items()}
    coder = xarray.coders.CFDatetimeCoder
    return {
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
        describing = {
            word
            for variable in dataset.variables.values()
            for role in _ROLES
            for word in str({**variable.encoding, **variable.attrs}.get(role)).split()
        }
        for name, variable in dataset.data_vars.items():
            is_float = variable.dtype.kind in "fc" and not _is_masked_integer(variable)
            if is_float and variable.ndim and name not in describing:
                requests.setdefault(name, others)
    return {name: request for name, request in requests.items() if dataset[name].size}


def _is_masked_integer(variable: Any) -> bool:
    """xarray gives such a variable as floats, only to have NaN for its missing cells."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    return stored.kind in "iu" and not set(_SCALES) & set(variable.encoding)


def _prepare(variable: Any, *, is_bounded: bool) -> None:
    """Give a variable an encoding under which zarr holds the very values that it has."""
    encoding = {name: value for name, value in variable.encoding.items() if name in _MEANING}
    scales = [np.asarray(encoding[name]) for name in _SCALES if name in encoding]
    # Packing would round a second time; and JSON cannot say that a scale is a single.
    if scales and (is_bounded or any(it.dtype != float for it in scales)):
        scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
        for name in ("valid_range", "valid_min", "valid_max"):
            if (packed := np.asarray(variable.attrs.get(name, 0.0))).dtype.kind in "iu":
                variable.attrs[name] = (packed * scale + offset).astype(variable.dtype)[()]
        encoding = {name: value for name, value in encoding.items() if name not in _PACKING}
    elif "dtype" in encoding and not set(_FILLS) & set(encoding):
        encoding["_FillValue"] = None  # or xarray would add one that the file did not have
    fills = _fills(encoding)
    if fills and "missing_value" in encoding and len(set(fills)) > 1:  # xarray writes only one
        del encoding["missing_value"]
        encoding["_FillValue"] = fills[0]
    variable.encoding = encoding


def _fills(encoding: Mapping[str, Any]) -> list[Any]:
    listed = (np.ravel(encoding[name]) for name in _FILLS if encoding.get(name) is not None)
    return [value for values in listed for value in values]


def _chunk_sides(sizes: Mapping[Any, int], given: Mapping[Any, int]) -> dict[Any, int]:
    """Near cubes, since a chunk can use only what its own cells have in common."""
    sides = {k: size if given[k] == -1 else given[k] for k, size in sizes.items() if k in given}
    free = {name: max(1, size) for name, size in sizes.items() if name not in given}
    cells = max(1, _CHUNK_CELLS // max(1, math.prod(sides.values())))
    cube = block_sides(list(free.values()), cells) if free else ()
    for (name, size), side in zip(free.items(), cube, strict=True):
        near = range(math.ceil(side / _DIVISOR_RATIO), int(side * _DIVISOR_RATIO) + 1)
        divisors = [it for it in near if size % it == 0]
        sides[name] = divisors[np.abs(np.subtract(divisors, side)).argmin()] if divisors else side
    return sides


def _in_stored_terms(request: Request, variable: Any, compute: Compute) -> Request:
    """The codec is told the fill values, and the range of the whole variable."""
    if request.bound == "max_range_error":
        cells = variable.data.astype(np.result_type(variable.dtype, np.float32))
        is_plain = np.isfinite(cells)
        for value in request.keep:
            is_plain &= cells != value
        parts = [cells.real, cells.imag] if cells.dtype.kind == "c" else [cells]
        tasks = [np.where(is_plain, s * it, -np.inf).max() for s in (1, -1) for it in parts]
        ends = np.reshape(compute("the range", tasks), (2, -1)).max(1).astype(float)
        limit = float((request.limit * ends).sum()) if np.isfinite(ends).all() else 0.0
        request = request._replace(bound="max_abs_error", limit=limit)
    fills = [plain(value) for value in _fills(variable.encoding) if np.isfinite(value)]
    return request._replace(keep=tuple(dict.fromkeys([*request.keep, *fills])))


def _codec(request: Request, zarr: Any, zarr_format: int) -> dict[str, Any]:
    if zarr_format == 3:
        from torchtr.codecs.for_zarr import ZarrCodec

        return {"serializer": ZarrCodec(**request.arguments()), "compressors": None}
    from torchtr.codecs.for_numcodecs import NumcodecsCodec

    codec = NumcodecsCodec(**request.arguments())
    return {"compressor": codec} if zarr.__version__.startswith("2.") else {"compressors": [codec]}


def _netcdf_notes(dataset: Any, encoding: Mapping[str, Any]) -> dict[str, Any]:
    """The unlimited dimensions, the variables' order, and the types of the attributes by owner."""
    owners = {"": dataset, **dataset.variables}
    types = {
        str(name): {k: it.dtype.name for k, it in owner.attrs.items() if hasattr(it, "dtype")}
        for name, owner in owners.items()
    }
    unlimited = sorted(set(encoding.get("unlimited_dims") or ()) & set(dataset.dims))
    types = {name: it for name, it in types.items() if it}
    return {"unlimited": unlimited, "types": types, "order": list(map(str, dataset.variables))}


def _check_report(report: Report, requests: Mapping[Any, Request]) -> None:
    for name, found in report.items():
        bound, limit = requests[name][:2] if name in requests else ("max_abs_error", 0)
        errors = {"max_error": 0, "max_rmse": found.rmse, **found._asdict()}
        if found.changed_missing or not errors[bound] <= limit:
            raise ValueError(
                f"{name!r} was read back with errors of up to {found.max_abs_error:.3g} and "
                f"{found.changed_missing:,} changed missing cells, so nothing was stored. Its "
                "encoding may not suit its values; then call the dataset's drop_encoding() first"
            )


def bytes_in(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
