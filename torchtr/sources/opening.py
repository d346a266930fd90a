"""Opening data that has been recognised: choosing its storage, and reading what is to be held.

`outline` decides the dtype, the device and the storage without reading anything. Then `open_data`
gives the `Data` that a fit works on, `open_observed` the list of cells that completion works on,
and `load_whole` a plain tensor for a stream. `expected_profile` tells a plan what `open_data`
would find.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr import _limits, _memory
from torchtr._arrays import as_tensor, check_precision, compute_dtype, scratch
from torchtr._boxes import Box, box_shape, whole
from torchtr._checks import check_real
from torchtr._linalg import wide_dtype
from torchtr.labels.description import joined
from torchtr.labels.missing import MissingCells
from torchtr.sources.base import Data, Source
from torchtr.sources.blocks import Block, BlockReader
from torchtr.sources.dense import DenseSource
from torchtr.sources.inputs import Given
from torchtr.sources.masked import GappedData, ObservedCells, listed_bytes
from torchtr.sources.masks import (
    NOT_SPARSE,
    as_mask,
    count_observed,
    is_stored,
    missing_cells,
    unrepeated,
    within,
)
from torchtr.sources.peers import Shard, peers_of
from torchtr.sources.profile import PROFILES, GappedProfile, MaskedProfile, Profile, room_within
from torchtr.sources.screening import check_narrowing, warn_of_fills
from torchtr.sources.sharded import open_sharded
from torchtr.sources.sparse import SparseSource
from torchtr.sources.sparse_tensor import SparseTensor
from torchtr.sources.streamed import StreamedSource
from torchtr.sources.upload import to_device

_EXACT_INTEGERS = 2**24  # float32 holds every integer up to this
_LIST_SIZE = 2  # a list of the observed cells may take so many times the bytes of the dense data
_SHARES = 3  # data that must be copied is held if the memory limit is so many times its size
_GLANCE = 2**20  # cells of a slice on disk that a plan looks at for gaps
_SHARD_WITH_MASK = "mask cannot be used with sharded data; fit on one process"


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
    """Decide how to hold the array of a `Given`."""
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
    """The data in its storage, with a `description` that also says which cells are missing."""
    if given.shard:
        return _open_shards(given, given.shard, placement)
    found = outline(given.array, placement)
    _check_size(found)
    opened: Data
    if is_stored(given.mask):
        if found.storage != "sparse":
            raise ValueError(NOT_SPARSE)
        opened = ObservedCells.checked(*_entries(found), found.shape, found.memory_limit)
        missing = MissingCells.all_but(list(opened.cells.cpu().numpy()), found.shape)
    elif found.storage == "streamed":
        return _open_streamed(found, given, placement.max_passes)
    elif found.storage == "sparse" and given.mask is None:
        opened = SparseSource.checked(*_entries(found), found.shape, found.memory_limit)
        missing = None
    else:
        values, mask = _load(found, given.mask)
        opened = _open_dense(values, mask, found.memory_limit)
        missing = None if mask is None else missing_cells(mask)
    opened.description = replace(given.description, missing=missing)
    return opened


def open_observed(given: Given, placement: Placement) -> ObservedCells:
    """The observed cells as a list. NaN is left out, and without a mask what is not stored."""
    found = outline(given.whole("completed"), placement)
    _check_size(found)
    observed = _observed_cells(found, given.mask)
    stored = _stored_dtype(found.array)
    is_integer = not (stored.is_floating_point or stored.is_complex)
    if is_integer and not placement.dtype:
        peak = float(observed.values.abs().max()) * observed.scale
        if peak >= _EXACT_INTEGERS:
            wide = replace(found, dtype=wide_dtype(found.dtype, found.device))
            return _observed_cells(wide, given.mask)
    return observed


def load_whole(given: Given, placement: Placement) -> tuple[Tensor, Tensor | None]:
    """The values as a dense tensor, and an `unrepeated` mask if there is one."""
    found = outline(given.array, placement)
    size = math.prod(found.shape) * found.dtype.itemsize
    _memory.require(size, found.device, f"data of shape {found.shape}", "pass it in parts")
    return _load(found, given.mask)


def expected_profile(found: Outline, mask: Any) -> tuple[Profile, bool]:
    """The profile that the data would have once opened, judged with next to no reading; and
    whether a pass would be spent on finding its mask."""
    shape, room = found.shape, room_within(found.memory_limit, found.dtype)
    fields = shape, found.dtype, found.device
    if is_stored(mask):
        return MaskedProfile(*fields, found.entries, room), False
    plain = PROFILES[found.storage](*fields, found.entries, room)
    # The user's mask is at hand whole. The array's own may have to be judged from a part.
    masks = [] if mask is None else [unrepeated(as_mask(mask, shape)).cpu()]
    share = count_observed(masks[0], shape) / found.entries if masks else 1.0
    reader, is_streamed = BlockReader(found.array), found.storage == "streamed"
    if reader.may_have_gaps:
        own = _glance(reader) if is_streamed else reader.read().observed
        if own is not None:
            masks.append(own := unrepeated(own))
            share = share * int(own.count_nonzero()) / own.numel()
    looks = is_streamed and (reader.may_have_gaps or mask is not None)
    if share == 1:
        return plain, looks
    mask_shape = tuple(
        size if any(each.shape[mode] > 1 for each in masks) else 1
        for mode, size in enumerate(shape)
    )
    return GappedProfile(*fields, round(share * found.entries), room, plain, mask_shape), looks


def _open_dense(values: Tensor, mask: Tensor | None, memory_limit: int) -> Data:
    """For a tensor in memory, and a mask that is `unrepeated`."""
    if mask is None or bool(mask.all()):
        return DenseSource.checked(values, memory_limit)
    if _is_worth_listing(count_observed(mask, values.shape), values, math.inf):
        mask = mask.expand_as(values)
        warn_of_fills(observed := values[mask])
        return ObservedCells(mask.nonzero().T, observed, values.shape, memory_limit)
    _memory.require(2 * values.nbytes, values.device, "fitting with a mask", "pass memory_limit")
    zeroed = scratch(values.numel(), values).view(values.shape)
    torch.where(mask, values, values.new_zeros(()), out=zeroed)
    return GappedData(DenseSource.checked(zeroed, memory_limit), mask)


def _open_streamed(found: Outline, given: Given, max_passes: float) -> Data:
    """With its mask, if the first pass finds one. If few cells are observed, they are listed."""
    source = StreamedSource(found.array, found.dtype, found.device, found.memory_limit, given.mask)
    source.description, source.max_passes = replace(given.description, missing=None), max_passes
    if source.may_have_gaps:
        source.scan()
    if source.mask is None:
        return source
    data = GappedData(source, source.mask)
    if not source.passes_left or not _is_worth_listing(data.entries, data, source.memory_limit):
        return data
    blocks = ((box, Block(values, within(data.mask, box))) for box, values in source.blocks())
    listed = _listed(blocks, found, source.memory_limit)
    listed.scale, listed.description = listed.scale * source.scale, source.description
    return listed


def _open_shards(given: Given, shard: Shard, placement: Placement) -> Data:
    if given.mask is not None:
        raise ValueError(_SHARD_WITH_MASK)
    open_local = functools.partial(_open_local, placement)
    opened = open_sharded(shard, peers_of(shard, placement.device), open_local)
    opened.max_passes = placement.max_passes
    opened.description = joined(opened.peers.gather(given.description), opened.shape)
    return opened


def _open_local(placement: Placement, array: Any) -> Source:
    """This process's shard, which may be empty but may have no gaps."""
    found = outline(array, placement, may_be_empty=True)
    _check_size(found)
    if found.storage == "sparse":
        return SparseSource.checked(*_entries(found), found.shape, found.memory_limit)
    if found.storage == "streamed":
        source = StreamedSource(array, found.dtype, found.device, found.memory_limit)
        source.scan()
        if source.mask is not None:
            raise ValueError(_SHARD_WITH_MASK)
        return source
    values, mask = _load(found, None)
    if mask is not None:
        raise ValueError(_SHARD_WITH_MASK)
    return DenseSource.checked(values, found.memory_limit)


def _observed_cells(found: Outline, mask: Any) -> ObservedCells:
    if found.storage == "sparse" and (mask is None or is_stored(mask)):
        cells, values = _entries(found)
        is_kept = ~values.isnan()
        return ObservedCells.checked(
            cells[:, is_kept], values[is_kept], found.shape, found.memory_limit
        )
    if found.storage == "streamed":
        reader = BlockReader(found.array, mask)
        room = min(room_within(found.memory_limit, found.dtype), _memory.tile(found.device))
        blocks = reader.blocks(reader.box_shape(room), hides_nan=True)
        return _listed(blocks, found, found.memory_limit)
    block = _load(found, mask, hides_nan=True)
    return _listed([(whole(found.shape), block)], found, _memory.capacity(found.device))


def _load(found: Outline, mask: Any, *, hides_nan: bool = False) -> Block:
    """All of the data, contiguous and in its place, with a mask that is `unrepeated`."""
    array = found.array
    if found.storage == "sparse":  # duplicates must add in the dtype of the fit
        array = SparseTensor(*_entries(found), found.shape)
    values, observed = BlockReader(array, mask).read(hides_nan=hides_nan)
    check_narrowing(values, found.dtype)
    if values.device != found.device:
        values = to_device(values, found.device, found.dtype)
    values = values.to(found.dtype, memory_format=torch.contiguous_format)
    values = values.resolve_conj().resolve_neg().contiguous()
    return Block(values, None if observed is None else unrepeated(observed).to(found.device))


def _entries(found: Outline) -> tuple[Tensor, Tensor]:
    """The indices and values of sparse data, in their place."""
    sparse = found.array
    check_narrowing(sparse.values, found.dtype)
    return sparse.indices.to(found.device), sparse.values.detach().to(found.device, found.dtype)


def _listed(blocks: Iterable[tuple[Box, Block]], found: Outline, limit: int) -> ObservedCells:
    """The observed cells of some blocks, if their list fits in `limit` bytes."""
    indices, values, count = [], [], 0
    for box, (block, observed) in blocks:
        block = block.to(found.device, found.dtype)
        if observed is None:
            observed = block.new_ones((), dtype=torch.bool)
        observed = observed.to(found.device).expand_as(block)
        count += int(observed.sum())
        if (size := listed_bytes(count, len(found.shape))) > limit:
            raise _memory.TooLargeError(
                f"with a mask the observed entries are held in memory, which would need at least "
                f"{_memory.format_bytes(size)}; fit part of the tensor, or raise memory_limit, now "
                f"{_memory.format_bytes(found.memory_limit)}"
            )
        local = observed.nonzero()
        indices.append(local + local.new_tensor([part.start for part in box]))
        values.append(block[observed])
    cells = torch.cat(indices).T
    return ObservedCells.checked(cells, torch.cat(values), found.shape, found.memory_limit)


def _is_worth_listing(count: int, data: Data | Tensor, limit: float) -> bool:
    """Whether so many observed cells are few enough to be held as a list."""
    size = math.prod(data.shape) * data.dtype.itemsize
    return listed_bytes(count, len(data.shape)) <= min(_LIST_SIZE * size, limit)


def _glance(reader: BlockReader) -> Tensor | None:
    """Where a corner of the first and of the middle slice is observed."""
    corner = whole(box_shape(reader.shape[1:], _GLANCE))
    blocks = [reader.read((slice(n, n + 1), *corner)) for n in (0, reader.shape[0] // 2)]
    if all(block.observed is None for block in blocks):
        return None
    return torch.cat(
        [
            torch.ones_like(values, dtype=torch.bool) if observed is None else observed
            for values, observed in blocks
        ]
    )


def _stored_dtype(array: Any) -> torch.dtype:
    is_torch = isinstance(array, Tensor | SparseTensor)
    dtype: torch.dtype = array.dtype if is_torch else as_tensor(np.empty(0, array.dtype)).dtype
    return dtype


def _check_size(found: Outline) -> None:
    if found.storage != "sparse":
        _limits.check_cells(found.shape, found.dtype.itemsize, "data")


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
