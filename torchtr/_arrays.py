"""Turning users' arrays into tensors."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr._linalg import narrow_dtype, wide_dtype

COMPUTE_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def as_array(array: Any, name: str = "data") -> np.ndarray:
    """`numpy.asarray`, but the result is a masked array if the input or any part of it is one."""
    if hasattr(array, "to_tensor"):  # NumPy would stack the factors of a TensorLy model
        raise TypeError(
            f"{name} is a {type(array).__name__}, which holds factors and not entries; pass its "
            "to_tensor(), or make a torchtr.TensorRing of a ring's or a train's cores"
        )
    if isinstance(array, list | tuple) and array and _has_axes(array[0]):
        parts = [as_array(part, name) for part in array]
        return np.ma.stack(parts) if any(map(np.ma.isMaskedArray, parts)) else np.asarray(parts)
    if hasattr(array, "__dask_graph__"):  # its own conversion drops the mask
        array = array.compute()
    values = np.asanyarray(array)
    return values if np.ma.isMaskedArray(values) else np.asarray(values)


def as_tensor(array: Any, name: str = "data") -> Tensor:
    """A tensor that shares the array's memory where torch can. It must not be written to."""
    if isinstance(array, Tensor):
        return array
    values = as_array(array, name)
    if np.ma.is_masked(values):
        raise ValueError(
            f"{name} has masked entries, which cannot be left out here; fill them, or pass the "
            "whole as one numpy.ma array to decompose"
        )
    values = np.asarray(values)
    if values.dtype.kind not in "biufc":
        found = f"{type(array).__name__} of dtype {values.dtype}"
        hint = "; read a file with torchtr.read_tensor" if values.ndim == 0 else ""
        if hasattr(array, "columns"):
            hint = "; for a table of entries, use torchtr.read_tensor(table, modes=..., value=...)"
        raise TypeError(f"{name} must be a numeric tensor or array, not a {found}{hint}")
    widest = {"f": 8, "c": 16}.get(values.dtype.kind, 8)
    native = np.dtype(f"{values.dtype.kind}{min(values.dtype.itemsize, widest)}")
    awkward = any(stride < 0 or stride % values.itemsize for stride in values.strides)
    if values.dtype != native or awkward or not values.flags.aligned:
        values = values.astype(native, order="C")
    return torch.from_numpy(_unlocked(values.view(native)))


def _unlocked(array: np.ndarray) -> np.ndarray:
    """The same memory, not marked read-only. Torch has no such mark, and warns of one."""
    if array.flags.writeable:
        return array
    interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))


def _has_axes(item: Any) -> bool:
    return isinstance(item, list | tuple) or len(getattr(item, "shape", ())) > 0


def check_precision(dtype: torch.dtype, device: torch.device, mend: str) -> None:
    """Refuse double precision on a device without it, such as MPS. `mend` has {} for a dtype."""
    single = narrow_dtype(dtype)
    if (
        dtype.itemsize > single.itemsize
        and dtype in COMPUTE_DTYPES
        and wide_dtype(single, device) == single
    ):
        raise TypeError(f"{device} has no {dtype}; {mend.format(single)}")


def compute_dtype(stored: torch.dtype, requested: torch.dtype | None = None) -> torch.dtype:
    """The precision in which data of dtype `stored` is decomposed."""
    if requested is not None and not (
        isinstance(requested, torch.dtype) and (requested.is_floating_point or requested.is_complex)
    ):
        raise TypeError(
            f"dtype must be torch.float32, float64, complex64 or complex128, not {requested!r}"
        )
    chosen = requested or stored
    if stored.is_complex and not chosen.is_complex:
        raise ValueError(
            f"dtype={requested} would drop the imaginary part of {stored} data; "
            "use torch.complex64 or torch.complex128"
        )
    if chosen in COMPUTE_DTYPES:
        return chosen
    return torch.complex64 if chosen.is_complex else torch.float32


def scratch(count: int, like: Tensor) -> Tensor:
    """An empty vector. On the host NumPy allocates it, as NumPy asks for huge pages."""
    if like.device.type != "cpu" or count < 2**20:
        return like.new_empty(count)
    return torch.from_numpy(np.empty(count * like.element_size(), np.uint8)).view(like.dtype)
