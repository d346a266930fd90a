"""Choosing the source for what a user passes as data."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr import _limits, _memory
from torchtr._arrays import as_tensor, check_precision, compute_dtype
from torchtr._checks import check_real
from torchtr._linalg import wide_dtype
from torchtr.sources.adoption import Given, is_stored
from torchtr.sources.base import Data, Source
from torchtr.sources.disk_array import layout_of
from torchtr.sources.gaps.data import GappedData
from torchtr.sources.gaps.mask import count_observed, unrepeated, within
from torchtr.sources.kernels.boxes import Box, box_shape, boxes, whole
from torchtr.sources.labelled.description import joined
from torchtr.sources.labelled.missing_cells import MissingCells
from torchtr.sources.missing import as_mask, missing_cells, split_missing
from torchtr.sources.profile import room_within
from torchtr.sources.sparse_tensor import SparseTensor
from torchtr.sources.storages import fills
from torchtr.sources.storages.dense import DenseSource
from torchtr.sources.storages.magnitude import check_narrowing
from torchtr.sources.storages.masked import MaskedData, ObservedCells, listed_bytes
from torchtr.sources.storages.sharded import open_sharded, peers_of
from torchtr.sources.storages.sparse import SparseSource
from torchtr.sources.storages.streamed import StreamedSource
from torchtr.sources.storages.upload import to_device

_EXACT_INTEGERS = 2**24  # float32 holds every integer up to this
_LIST_SIZE = 2  # times the data's bytes: the most that a list of its observed cells may take
_SHARES = 3  # of the memory limit, of which data that must be copied may take one


@dataclass(frozen=True)
class Placement:
    """Where, in what precision and within what memory to compute; `None` asks for the default."""

    device: torch.device | str | None = None
    dtype: torch.dtype | None = None
    memory_limit: float | None = None
    max_passes: float = math.inf


@dataclass(frozen=True)
class Outline:
    """What is known of data without reading it."""

    array: Any
    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    memory_limit: int
    storage: str
    entries: int


def outline(array: Any, placement: Placement, *, may_be_empty: bool = False) -> Outline:
    """For the array of a `Given`."""
    shape = tuple(int(size) for size in array.shape)
    if len(shape) < 2:
        raise ValueError(f"data must have order 2 or more, not shape {shape}; reshape it")
    if 0 in shape and not may_be_empty:
        raise ValueError(f"data is empty: its shape is {shape}")
    is_torch = isinstance(array, Tensor | SparseTensor)
    stored, home = _stored_dtype(array), array.device if is_torch else torch.device("cpu")
    dtype, device = compute_dtype(stored, placement.dtype), _resolve(placement.device or home)
    check_precision(dtype, device, "pass dtype={}, or device='cpu' to keep the precision")
    limit = _memory.default_limit(device)
    if placement.memory_limit is not None:
        limit = int(check_real(placement.memory_limit, "memory_limit", positive=True))
        if limit < 2**12:
            raise ValueError(f"memory_limit={limit} is too little to work in; it counts bytes")
    if isinstance(array, SparseTensor):
        return Outline(array, shape, dtype, device, limit, "sparse", array.nnz)
    is_ready = (stored, home) == (dtype, device) and _is_contiguous_in_memory(array)
    size = math.prod(shape) * dtype.itemsize
    is_small = _SHARES * size <= limit
    if placement.memory_limit is None and home != device and not is_small:
        # Sending data to an accelerator for every pass is slow, so it stays if there is any room.
        spare = _memory.available(device) - size
        if is_small := _SHARES * spare >= size:
            limit = min(limit, spare)
    storage = "dense" if is_ready or is_small else "streamed"
    return Outline(array, shape, dtype, device, limit, storage, math.prod(shape))


def open_data(given: Given, placement: Placement) -> Data:
    """The data's source, whose `description` also says which cells are missing."""
    opened: Data
    if shard := given.shard:
        if given.mask is not None or isinstance(shard.data, np.ma.MaskedArray):
            raise ValueError("mask cannot be used with sharded data; fit on one process")
        open_local = functools.partial(_open_shard, placement)
        opened = open_sharded(shard, peers_of(shard, placement.device), open_local)
        opened.max_passes = placement.max_passes
        opened.description = joined(opened.peers.gather(given.description), opened.shape)
        return opened
    found = outline(given.array, placement)
    if found.storage == "streamed" and not is_stored(given.mask):
        source = _open_streamed(found, given)
        source.max_passes = placement.max_passes
        return settled(source)
    found, mask = _with_own_mask(found, given.mask)
    if mask is None:
        opened, missing = _open_source(found), None
    elif is_stored(mask):
        opened = _open_stored(found)
        missing = MissingCells.all_but(list(opened.cells.cpu().numpy()), found.shape)
    else:
        mask = unrepeated(as_mask(mask, found.shape).to(found.device))
        opened = open_dense(_load(found), mask, found.memory_limit)
        missing = missing_cells(mask)
    opened.description = replace(given.description, missing=missing)
    return opened


def settled(source: StreamedSource) -> Data:
    """The data with its mask, if it turns out to have one. Few observed cells are listed."""
    if source.may_have_gaps:
        source.energy  # noqa: B018 (the first pass finds the mask)
    if source.mask is None:
        return source
    data = GappedData(source, source.mask)
    if not source.passes_left or not _lists(data.entries, data, source.memory_limit):
        return data
    blocks = ((box, block, within(data.mask, box)) for box, block in source.blocks())
    listed = _listed(blocks, data, source.memory_limit)
    listed.scale, listed.description = listed.scale * source.scale, source.description
    return listed


def open_dense(values: Tensor, mask: Tensor | None, memory_limit: int) -> Data:
    """For a tensor in memory, and a mask that is `unrepeated`."""
    if mask is None or bool(mask.all()):
        return DenseSource.checked(values, memory_limit)
    if _lists(count_observed(mask, values.shape), values, math.inf):
        mask = mask.expand_as(values)
        fills.check(observed := values[mask])
        return ObservedCells(mask.nonzero().T, observed, values.shape, memory_limit)
    _memory.require(2 * values.nbytes, values.device, "fitting with a mask", "pass memory_limit")
    zeroed = _memory.scratch(values.numel(), values).view(values.shape)
    torch.where(mask, values, values.new_zeros(()), out=zeroed)
    return GappedData(DenseSource.checked(zeroed, memory_limit), mask)


def load_whole(given: Given, placement: Placement) -> tuple[Tensor, Tensor | None]:
    """The values as a dense tensor, and an `unrepeated` mask if there is one."""
    found = outline(given.array, placement)
    size = math.prod(found.shape) * found.dtype.itemsize
    _memory.require(size, found.device, f"data of shape {found.shape}", "pass it in parts")
    found, mask = _with_own_mask(found, given.mask)
    if is_stored(mask):
        cells = _open_stored(found).cells
        mask = torch.zeros(found.shape, dtype=torch.bool, device=found.device)
        mask[tuple(cells)] = True
    mask = None if mask is None else unrepeated(as_mask(mask, found.shape).to(found.device))
    return _load(found), mask


def open_observed(given: Given, placement: Placement) -> ObservedCells:
    """The observed cells as a list. NaN is left out, and without a mask what is not stored."""
    found, mask = outline(given.whole("completed"), placement), given.mask
    stored = _stored_dtype(found.array)
    is_rounded = not (placement.dtype or stored.is_floating_point or stored.is_complex)
    observed = _observed(found, mask)
    if is_rounded and float(observed.values.abs().max()) * observed.scale >= _EXACT_INTEGERS:
        return _observed(replace(found, dtype=wide_dtype(found.dtype, found.device)), mask)
    return observed


def _observed(found: Outline, mask: Any) -> ObservedCells:
    if found.storage == "streamed" and not is_stored(mask):
        _check_size(found)
        return _listed(_known_blocks(found, mask), found, found.memory_limit)
    found, mask = _with_own_mask(found, mask)
    if found.storage != "sparse" or not (mask is None or is_stored(mask)):
        values, mask = _load(found), as_mask(True if mask is None else mask, found.shape)
        block = whole(found.shape), values, mask.to(found.device) & ~values.isnan()
        return _listed([block], found, _memory.capacity(found.device))
    cells, values = _entries(found)
    is_kept = ~values.isnan()
    return MaskedData.from_entries(
        cells[:, is_kept], values[is_kept], found.shape, found.memory_limit
    )


def _stored_dtype(array: Any) -> torch.dtype:
    is_torch = isinstance(array, Tensor | SparseTensor)
    dtype: torch.dtype = array.dtype if is_torch else as_tensor(np.empty(0, array.dtype)).dtype
    return dtype


def _with_own_mask(found: Outline, mask: Any) -> tuple[Outline, Any]:
    _check_size(found)
    array, observed = split_missing(found.array)
    if observed is not None:
        mask = observed if mask is None else observed & as_mask(mask, found.shape).to(observed)
    return replace(found, array=array), mask


def _check_size(found: Outline) -> None:
    if found.storage != "sparse":
        _limits.check_cells(found.shape, found.dtype.itemsize, "data")


def _open_shard(placement: Placement, data: Any) -> Source:
    _check_size(found := outline(data, placement, may_be_empty=True))
    return _open_source(found)


def _open_source(found: Outline) -> Source:
    if found.storage == "sparse":
        return SparseSource.checked(*_entries(found), found.shape, found.memory_limit)
    if found.storage == "streamed":
        return StreamedSource(found.array, found.dtype, found.device, found.memory_limit)
    return DenseSource.checked(_load(found), found.memory_limit)


def _open_stored(found: Outline) -> ObservedCells:
    if found.storage != "sparse":
        raise ValueError("mask='stored' needs sparse data; for dense data pass a boolean mask")
    return MaskedData.from_entries(*_entries(found), found.shape, found.memory_limit)


def _open_streamed(found: Outline, given: Given) -> StreamedSource:
    _check_size(found)
    mask = None if given.mask is None else as_mask(given.mask, found.shape)
    source = StreamedSource(found.array, found.dtype, found.device, found.memory_limit, mask)
    source.description = replace(given.description, missing=None)
    return source


def _lists(count: int, data: Data | Tensor, limit: float) -> bool:
    """Whether so many observed cells are few enough to be held as a list."""
    size = math.prod(data.shape) * data.dtype.itemsize
    return listed_bytes(count, len(data.shape)) <= min(_LIST_SIZE * size, limit)


def _known_blocks(found: Outline, mask: Any) -> Iterator[tuple[Box, Tensor, Tensor]]:
    """Each box of an array on disk, with its values and where they are observed and not NaN."""
    mask, (chunks, order) = (
        as_mask(True if mask is None else mask, found.shape),
        layout_of(found.array),
    )
    entries = min(room_within(found.memory_limit, found.dtype), _memory.tile(found.device))
    sizes = box_shape(found.shape, entries, fortran=order == "F", chunks=chunks)
    for box in boxes(found.shape, sizes, fortran=order == "F"):
        values, observed = split_missing(found.array[box])
        values = as_tensor(values).detach().to(found.device, found.dtype)
        known = mask[box].to(found.device) & ~values.isnan()
        yield box, values, known if observed is None else known & observed.to(found.device)


def _listed(
    blocks: Iterable[tuple[Box, Tensor, Tensor]], data: Data | Outline, limit: int
) -> ObservedCells:
    indices, values, count = [], [], 0
    for box, block, observed in blocks:
        observed = observed.to(data.device).expand_as(block)
        count += int(observed.sum())
        if (size := listed_bytes(count, len(data.shape))) > limit:
            raise _memory.TooLargeError(
                f"with a mask the observed entries are held in memory, which would need at least "
                f"{_memory.format_bytes(size)}; fit part of the tensor, or raise memory_limit, now "
                f"{_memory.format_bytes(data.memory_limit)}"
            )
        local = observed.nonzero()
        indices.append(local + local.new_tensor([part.start for part in box]))
        values.append(block[observed])
    cells = torch.cat(indices).T
    return MaskedData.from_entries(cells, torch.cat(values), data.shape, data.memory_limit)


def _resolve(device: torch.device | str) -> torch.device:
    try:
        resolved = torch.empty(0, device=device).device
    except (AssertionError, RuntimeError, ImportError) as error:
        raise ValueError(f"device={device!r} cannot be used: {error}") from error
    if resolved.type == "meta":
        raise ValueError("data on the meta device has no values; move it to a real device")
    return resolved


def _is_contiguous_in_memory(array: Any) -> bool:
    if isinstance(array, Tensor):
        return array.is_contiguous()
    in_memory = isinstance(array, np.ndarray) and not isinstance(array, np.memmap)
    return in_memory and array.flags.c_contiguous and array.dtype.isnative


def _entries(found: Outline) -> tuple[Tensor, Tensor]:
    sparse = found.array
    check_narrowing(sparse.values, found.dtype)
    return sparse.indices.to(found.device), sparse.values.detach().to(found.device, found.dtype)


def _load(found: Outline) -> Tensor:
    array = found.array
    if isinstance(array, SparseTensor):
        return SparseTensor(*_entries(found), found.shape).to_dense()
    tensor = as_tensor(array[(slice(None),) * len(found.shape)]).detach()
    check_narrowing(tensor, found.dtype)
    if tensor.device != found.device:
        tensor = to_device(tensor, found.device, found.dtype)
    tensor = tensor.to(found.dtype, memory_format=torch.contiguous_format)
    return tensor.resolve_conj().resolve_neg().contiguous()
