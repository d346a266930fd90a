"""A mask that has size 1 along the modes where nothing changes, so that a map of land is small."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchtr import _memory
from torchtr.sources.kernels.boxes import (
    Box,
    box_shape,
    boxes,
    bytes_of,
    copy_picked,
    narrowed,
    unpacked,
)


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
