"""torch's indexing rules, applied to cores so that only the selected entries are computed."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtr import _chain, _memory
from torchtr._arrays import as_tensor
from torchtr._chain import Cores
from torchtr._checks import check_integer_tensor


def materialise(cores: Cores, what: str) -> Tensor:
    """The dense tensor of a ring, unless it cannot fit in memory."""
    if torch.compiler.is_compiling():  # which can neither ask the system nor print a symbol
        return _chain.to_dense(cores)
    shape, ranks = _chain.shape_of(cores), _chain.ranks_of(cores)
    cut = _chain.balanced_split(shape) if len(shape) > 1 else 0
    chains = 2 * (math.prod(shape[:cut]) + math.prod(shape[cut:])) * ranks[0] * ranks[cut]
    _memory.require(
        (math.prod(shape) + chains) * cores[0].element_size(),
        cores[0].device,
        f"{what} of shape {shape}",
        "index the ring for a smaller part, or use entries()",
    )
    return _chain.to_dense(cores)


def in_range(index: Tensor, size: int, mode: int) -> Tensor:
    """Indices made non-negative, after a check of their range."""
    outside = (index < -size) | (index >= size)
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        # The indices cannot be read, so a bad one is sent past the end, where the gather fails.
        return (index % size).masked_fill(outside, size)
    if bool(outside.any()):
        bad = int(index[outside][0])
        raise IndexError(f"index {bad} is out of range for mode {mode} of size {size}")
    return index % size


def as_cells(indices: Any, shape: Sequence[int], device: torch.device) -> list[Tensor]:
    """The columns of a user's K × N indices, checked."""
    rows = check_integer_tensor(as_tensor(indices, "indices"), "indices").to(device)
    if rows.ndim != 2 or rows.shape[1] != len(shape):
        raise ValueError(
            f"indices must be K × {len(shape)}, a row per entry, not {tuple(rows.shape)}"
        )
    return [in_range(rows[:, mode], size, mode) for mode, size in enumerate(shape)]


def select(cores: Cores, key: Any) -> Tensor:
    """``full()[key]``."""
    shape, device = _chain.shape_of(cores), cores[0].device
    items = _expand(key, shape, device)
    cores = list(cores)
    arrays: dict[int, Tensor] = {}
    rest: list[Any] = []  # the key that finishes the job on the tensor of the sliced cores
    mode = 0
    for item in items:
        if item is None or item is Ellipsis or isinstance(item, bool):
            rest.append(item)
            continue
        if isinstance(item, Tensor):
            arrays[mode] = in_range(item, shape[mode], mode)
            rest.append(_Slot(mode))
        elif isinstance(item, slice):
            cores[mode] = cores[mode][:, item]
            rest.append(slice(None))
        elif -shape[mode] <= item < shape[mode]:
            cores[mode] = cores[mode][:, item, None]
            rest.append(0)
        else:
            raise IndexError(f"index {item} is out of range for mode {mode} of size {shape[mode]}")
        mode += 1
    if not arrays:
        return materialise(cores, "the selection")[tuple(rest)]

    try:
        broadcast = torch.broadcast_tensors(*arrays.values())
    except RuntimeError as error:
        shapes = [tuple(array.shape) for array in arrays.values()]
        raise IndexError(f"index tensors of shapes {shapes} do not broadcast") from error
    picked = _pick(cores, {m: index.flatten() for m, index in zip(arrays, broadcast, strict=True)})
    # The picks lie along the first indexed mode; torch itself puts that axis where it belongs.
    positions = torch.arange(broadcast[0].numel(), device=device).view(broadcast[0].shape)
    finish = {m: positions if m == min(arrays) else torch.zeros_like(positions) for m in arrays}
    return picked[tuple(finish[item.mode] if isinstance(item, _Slot) else item for item in rest)]


class _Slot:
    """Stands in a key for the index tensor of a mode."""

    def __init__(self, mode: int) -> None:
        self.mode = mode


def _pick(cores: Cores, arrays: dict[int, Tensor]) -> Tensor:
    """Entries at paired indices: the pairs run along the first indexed mode, others have size 1."""
    first = min(arrays)
    count = arrays[first].shape[0]
    sizes = [1 if mode in arrays else core.shape[1] for mode, core in enumerate(cores)]
    sizes[first] = count
    if len(arrays) == 1:
        gathered = [c[:, arrays[m]] if m == first else c for m, c in enumerate(cores)]
        return materialise(gathered, "the selection")
    if not torch.compiler.is_compiling():
        _memory.require(
            math.prod(sizes) * (8 * len(cores) + 2 * cores[0].element_size()),
            cores[0].device,
            f"the selection of {math.prod(sizes)} entries",
            "select fewer at a time",
        )
    indices = []
    for mode, core in enumerate(cores):
        axis = first if mode in arrays else mode
        index = arrays[mode] if mode in arrays else torch.arange(sizes[mode], device=core.device)
        view = [sizes[axis] if k == axis else 1 for k in range(len(sizes))]
        indices.append(index.view(view).expand(sizes).flatten())
    return _chain.entries_at(cores, indices).view(sizes)


def _expand(key: Any, shape: tuple[int, ...], device: torch.device) -> list[Any]:
    """The key with one item per mode, besides those that add axes."""
    items = [_convert(item, device) for item in (key if isinstance(key, tuple) else (key,))]
    spare = len(shape) - sum(map(_modes_taken, items))
    if spare < 0:
        raise IndexError(f"too many indices for a ring of order {len(shape)}")
    if sum(item is Ellipsis for item in items) > 1:
        raise IndexError("an index can have only one ellipsis")
    expanded: list[Any] = []
    mode = 0
    for item in items:
        taken = spare if item is Ellipsis else _modes_taken(item)
        if item is Ellipsis:
            expanded += [slice(None)] * spare or [Ellipsis]
        elif isinstance(item, Tensor) and item.dtype == torch.bool:
            if item.shape != shape[mode : mode + taken]:
                raise IndexError(
                    f"a mask of shape {tuple(item.shape)} does not match the modes it indexes, "
                    f"of shape {shape[mode : mode + taken]}"
                )
            expanded += item.nonzero(as_tuple=True)
        else:
            expanded.append(item)
        mode += taken
    return expanded


def _modes_taken(item: Any) -> int:
    if item is None or item is Ellipsis or isinstance(item, bool):
        return 0
    return item.ndim if isinstance(item, Tensor) and item.dtype == torch.bool else 1


def _convert(item: Any, device: torch.device) -> Any:
    if item is None or item is Ellipsis or isinstance(item, slice | int):
        return item
    tensor = as_tensor(item, "an index")
    if tensor.numel() and (tensor.is_floating_point() or tensor.is_complex()):
        raise IndexError(f"indices must be integers, slices or boolean masks, not {item!r}")
    is_mask = tensor.dtype in (torch.bool, torch.uint8)
    if tensor.ndim == 0 and tensor.dtype == torch.bool:
        return bool(tensor)
    if tensor.ndim == 0:  # under a transform its value cannot be read
        return tensor.to(device, torch.long) if _chain.is_transformed() else operator.index(tensor)
    return tensor.to(device, torch.bool if is_mask else torch.long)
