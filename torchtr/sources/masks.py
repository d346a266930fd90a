"""Masks: boolean arrays that are True where a cell is observed.

A mask is kept with size 1 along each mode in which it does not change, so a map of the land is
held once for all time steps. That of data on disk is also packed, eight cells to a byte.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr import _memory
from torchtr._arrays import as_array, as_tensor
from torchtr._boxes import Box, box_shape, boxes, bytes_of, narrowed, unpacked
from torchtr.labels.missing import MissingCells

NOT_SPARSE = "mask='stored' needs sparse data; for dense data pass a boolean mask"
NOTHING_OBSERVED = "mask hides every entry; it is True where the data is observed"


class PackedMask:
    """Eight cells to a byte, on the host. It is recorded from boxes in the order of `boxes`."""

    def __init__(self, whole: Sequence[int]) -> None:
        self._whole = tuple(whole)
        self.shape = (1,) * len(whole)
        self._bits = np.full(self.shape, 255, np.uint8)

    def __getitem__(self, box: Box) -> Tensor:
        return torch.from_numpy(unpacked(self._bits, box))

    def record(self, box: Box, observed: Tensor | None) -> None:
        """`observed` broadcasts to the box; `None` says that all of it is."""
        flags = np.ones((1,) * len(box), bool) if observed is None else unrepeated(observed).numpy()
        for mode, size in enumerate(flags.shape):
            if size > 1:
                self._spread(mode)
        # Along a mode of size 1, an earlier box has said what this one should hold.
        repeated = [n for n, part in enumerate(box) if part.start and self.shape[n] == 1]
        if repeated and (within(self, box).numpy() == flags).all():
            return
        for mode in repeated:
            self._spread(mode)
        place, inside = bytes_of(narrowed(box, self.shape))
        cells = np.unpackbits(self._bits[place], axis=-1)
        cells[..., inside] = flags
        self._bits[place] = np.packbits(cells, axis=-1)

    def _spread(self, mode: int) -> None:
        if self.shape[mode] == self._whole[mode]:
            return
        shape = (*self.shape[:mode], self._whole[mode], *self.shape[mode + 1 :])
        stored = (*shape[:-1], math.ceil(shape[-1] / 8))
        what = "the mask of the missing cells"
        _memory.require(math.prod(stored), torch.device("cpu"), what, "fit part of the data")
        bits = (self._bits >> 7) * np.uint8(255) if mode == len(shape) - 1 else self._bits
        self.shape, self._bits = shape, np.broadcast_to(bits, stored).copy()


Mask = Tensor | PackedMask
"""True where a cell is observed."""


def unrepeated(mask: Tensor) -> Tensor:
    """A view with size 1 along each mode whose slices are all alike."""
    mask = mask[tuple(slice(None if step else 1) for step in mask.stride())]
    for mode, size in enumerate(mask.shape):
        first = mask.narrow(mode, 0, 1)
        # The middle slice settles it for most modes, at little cost.
        is_alike = size > 1 and torch.equal(first, mask.narrow(mode, size // 2, 1))
        if is_alike and torch.equal(first.expand_as(mask), mask):
            mask = first
    return mask


def within(mask: Mask, box: Box) -> Tensor:
    """The part that broadcasts to a box of the data."""
    return mask[narrowed(box, mask.shape)]


def tiles(mask: Mask) -> Iterator[Tensor]:
    return (mask[box] for box in _tile_boxes(mask))


def picked(mask: Mask, picks: Sequence[Sequence[int]]) -> Tensor:
    """The mask of the cells at some rising indices of each mode, on the host."""
    picks = [range(1) if size == 1 else it for it, size in zip(picks, mask.shape, strict=True)]
    result = torch.zeros(tuple(map(len, picks)), dtype=torch.bool, device="cpu")
    for box in _tile_boxes(mask):
        copy_picked(mask[box], box, picks, result)
    return result


def count_observed(mask: Mask, shape: Sequence[int]) -> int:
    repeats = math.prod(shape) // math.prod(mask.shape)
    return repeats * sum(int(tile.count_nonzero()) for tile in tiles(mask))


def _tile_boxes(mask: Mask) -> Iterator[Box]:
    return boxes(mask.shape, box_shape(mask.shape, _memory.tile(torch.device("cpu"))))


def as_mask(mask: Any, shape: tuple[int, ...]) -> Tensor:
    """A user's mask as a boolean tensor of the data's shape."""
    if isinstance(mask, str):
        raise ValueError(
            f"mask must be a boolean array or, for sparse data, 'stored'; not {mask!r}"
        )
    # A test on masked data, such as data > 0, is itself masked where the data is.
    known = mask if isinstance(mask, Tensor) else np.ma.filled(as_array(mask, "mask"), False)
    tensor = as_tensor(known, "mask")
    if tensor.dtype != torch.bool:
        raise TypeError(
            f"mask must be boolean, True where observed, not {tensor.dtype}; pass mask != 0"
        )
    fits = tensor.ndim <= len(shape) and all(
        size in (1, full) for size, full in zip(tensor.shape[::-1], shape[::-1], strict=False)
    )
    if not fits:
        raise ValueError(
            f"mask has shape {tuple(tensor.shape)}, but data has shape {shape}; a mask broadcasts "
            "as in NumPy, from the last mode"
        )
    return tensor.to_dense().expand(shape)


def missing_cells(observed: Mask) -> MissingCells | None:
    """The form in which a description keeps a mask that is `unrepeated`."""
    return MissingCells.from_blocks(observed.shape, lambda box: ~observed[box].cpu().numpy())


def is_stored(mask: Any) -> bool:
    """Whether the mask says that only the stored entries of sparse data are observed."""
    return isinstance(mask, str) and mask == "stored"


def copy_picked(block: Tensor, box: Box, picks: Sequence[Sequence[int]], out: Tensor) -> None:
    """Copy a box's share of the cells at some rising indices of each mode to their places."""
    place = []
    for mode, (part, indices) in enumerate(zip(box, picks, strict=True)):
        place.append(
            run := slice(*(bisect.bisect_left(indices, n) for n in (part.start, part.stop)))
        )
        if run.start == run.stop:
            return
        if run.stop - run.start < block.shape[mode]:
            block = block.index_select(
                mode, torch.tensor(indices[run], device=block.device) - part.start
            )
    out[tuple(place)] = block
