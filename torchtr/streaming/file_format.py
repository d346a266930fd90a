"""The stream file. See docs/formats.md."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _limits
from torchtr._arrays import COMPUTE_DTYPES, check_precision
from torchtr._checks import check_int, check_ints, check_ranks, check_real
from torchtr._files import PathLike, interpreting, read_tensors, write_tensors
from torchtr._linalg import wide_dtype
from torchtr.ring import TensorRing
from torchtr.sources.labelled import serial
from torchtr.sources.labelled.carriers import dtype_name
from torchtr.sources.labelled.description import Description
from torchtr.streaming.basis import GrowingBasis
from torchtr.streaming.state import StreamState
from torchtr.streaming.summary import Summary

KIND, _VERSION = "stream", 1
_DTYPES = {None: None} | {dtype_name(dtype): dtype for dtype in COMPUTE_DTYPES}


class Saved(NamedTuple):
    rank: int | tuple[int, ...]
    mode: int | str
    seed: int
    dtype: torch.dtype | None
    state: StreamState | None = None
    description: Description | None = None


def write(path: PathLike, saved: Saved) -> None:
    rank, mode, seed, dtype, state, description = saved
    dtype = state.dtype if state else dtype
    metadata: dict[str, Any] = {"rank": rank, "mode": mode, "seed": seed}
    metadata["dtype"] = dtype and dtype_name(dtype)
    tensors: dict[str, Tensor] = {}
    if state and description:
        metadata |= {"zeros": state.zeros, "scale": state.scale}
        text = torch.frombuffer(bytearray(serial.to_bytes(description)), dtype=torch.uint8)
        tensors |= {"held": state.held, "description": text}
    if state and (summary := state.summary):
        metadata |= {"energy": summary.energy, "lost": summary.lost, "observed": summary.observed}
        like = summary.cores[0]
        unturned = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
        tensors["basis"] = summary.basis.times(unturned)
        tensors |= {f"summary.{n}": core for n, core in enumerate(summary.cores)}
        tensors |= {f"first.{n}": core for n, core in enumerate(summary.first_fit, 1)}
    write_tensors(path, tensors, kind=KIND, version=_VERSION, metadata=metadata)


def read(path: PathLike, device: torch.device) -> Saved:
    tensors, metadata = read_tensors(path, kind=KIND, version=_VERSION)
    with interpreting(path):
        mode, seed = metadata["mode"], check_int(metadata["seed"], "its seed", -(2**64))
        mode = mode if isinstance(mode, str) else check_int(mode, "its mode", -_limits.MOST_MODES)
        saved = Saved(check_ints(metadata["rank"], "rank"), mode, seed, _DTYPES[metadata["dtype"]])
    if saved.dtype:
        check_precision(saved.dtype, device, "load it on the CPU")
    with interpreting(path):
        return _restored(saved, tensors, metadata, device) if tensors else saved


def _restored(
    saved: Saved, tensors: dict[str, Tensor], metadata: dict[str, Any], device: torch.device
) -> Saved:
    mode, text, dtype = saved.mode, tensors.pop("description"), saved.dtype
    if dtype is None or not isinstance(mode, int) or not 0 <= mode < tensors["held"].ndim > 1:
        raise ValueError("its mode or its dtype does not fit its slices")
    size = sum(each.nbytes for each in tensors.values())
    if any(each.is_complex() != dtype.is_complex for each in tensors.values()):
        raise ValueError("it mixes real and complex numbers")
    tensors = {name: each.to(device, wide_dtype(dtype, device)) for name, each in tensors.items()}
    held = tensors.pop("held")
    ranks = tuple(_chain.arc(check_ranks(saved.rank, held.ndim), mode, held.ndim))
    zeros, summary = check_int(metadata["zeros"], "its zeros", 0), None
    if tensors:
        summary = _summary(tensors, metadata, ranks, held)
    shape = ((len(summary.basis) if summary else zeros) + len(held), *held.shape[1:])
    if 0 in shape or held.isinf().any() or (len(held) and not (summary or held.nan_to_num().any())):
        raise ValueError("its slices are empty or infinite")
    _limits.check_growth(_chain.count_parameters(shape, ranks), size, "its ring")
    scale = check_real(metadata["scale"], "its scale", positive=True)
    description = serial.from_bytes(text.numpy().tobytes(), _chain.arc(shape, -mode, held.ndim))
    state = StreamState(ranks, saved.seed, dtype, held, zeros, scale, summary)
    return saved._replace(state=state, description=description)


def _summary(
    tensors: dict[str, Tensor],
    metadata: dict[str, Any],
    ranks: tuple[int, ...],
    held: Tensor,
) -> Summary:
    if not all(bool(each.isfinite().all()) for each in tensors.values()):
        raise ValueError("it holds NaN or infinity")
    cores = TensorRing(tensors[f"summary.{n}"] for n in range(held.ndim)).cores
    first, basis = [tensors[f"first.{n}"] for n in range(1, held.ndim)], tensors["basis"]
    shape, observed = (1, *held.shape[1:]), check_int(metadata["observed"], "its count")
    first_shapes = list(zip(ranks, shape, _chain.arc(ranks, 1, len(ranks)), strict=True))[1:]
    fits = (
        _chain.shape_of(cores) == (basis.shape[-1], *shape[1:])
        and basis.ndim == 2
        and [tuple(core.shape) for core in first] == first_shapes
        and all(bool(core.any()) for core in cores)
        and observed <= len(basis) * math.prod(shape)
    )
    energy = check_real(metadata["energy"], "its energy", positive=True)
    lost = check_real(metadata["lost"], "what it has lost")
    if not fits or not math.isfinite(energy + lost):
        raise ValueError("the parts of its summary do not fit together")
    return Summary(cores, GrowingBasis().extended(basis, basis), first, energy, lost, observed)
