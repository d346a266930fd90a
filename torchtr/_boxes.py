"""Cutting a tensor into boxes, and cores to match.

A box is a tuple with one slice for each mode, each with a start and a stop. Whatever is too large
to handle at once is handled a box at a time.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:  # labels use this module, and have no need of torch
    from torch import Tensor

    from torchtr._chain import Cores

Box = tuple[slice, ...]


def box_shape(
    shape: Sequence[int],
    entries: int,
    *,
    fortran: bool = False,
    chunks: Sequence[int] | None = None,
) -> tuple[int, ...]:
    """The largest box of at most `entries` that is contiguous in storage, in whole chunks."""
    sizes = [min(a, b) for a, b in zip(chunks or [1] * len(shape), shape, strict=True)]
    volume = math.prod(sizes)
    if volume > entries:
        return box_shape(sizes, entries, fortran=fortran)
    for mode in range(len(shape)) if fortran else reversed(range(len(shape))):
        grown = min(shape[mode], sizes[mode] * max(1, entries // volume))
        volume = volume // sizes[mode] * grown
        sizes[mode] = grown
    return tuple(sizes)


def boxes(shape: Sequence[int], sizes: Sequence[int], *, fortran: bool = False) -> Iterator[Box]:
    """Boxes of the given sizes that cover a tensor, in storage order."""
    cuts = [
        [slice(start, min(start + size, length)) for start in range(0, length, size)]
        for length, size in zip(shape, sizes, strict=True)
    ]
    step = -1 if fortran else 1
    return (box[::step] for box in itertools.product(*cuts[::step]))


def runs(
    shape: Sequence[int], sizes: Sequence[int], mode: int
) -> Iterator[tuple[slice, list[Box]]]:
    """Each run of a mode's slices, with the boxes that cover it."""
    section = (*shape[:mode], 1, *shape[mode + 1 :])
    for (part,) in boxes(shape[mode : mode + 1], sizes[mode : mode + 1]):
        yield part, [(*box[:mode], part, *box[mode + 1 :]) for box in boxes(section, sizes)]


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def bytes_of(box: Box) -> tuple[Box, slice]:
    """Where the last mode is packed eight cells to a byte: a box's bytes, and its bits in those."""
    start, stop = box[-1].start, box[-1].stop
    place = slice(start // 8, math.ceil(stop / 8))
    return (*box[:-1], place), slice(start % 8, start % 8 + stop - start)


def unpacked(bits: np.ndarray, box: Box) -> np.ndarray:
    """A box of a boolean array that is packed so."""
    place, inside = bytes_of(box)
    return np.unpackbits(bits[place], axis=-1)[..., inside].view(bool)


def narrowed(box: Box, shape: Sequence[int]) -> Box:
    """The box in an array that is broadcast along its modes of size 1."""
    return tuple(slice(0, 1) if size == 1 else part for part, size in zip(box, shape, strict=True))


def crop(core: Tensor, part: slice) -> Tensor:
    """A core's slices in a range; the core itself if that is all, so that caches know it."""
    return core if part.stop - part.start == core.shape[1] else core[:, part].contiguous()


def crop_all(cores: Cores, box: Box) -> list[Tensor]:
    return [crop(core, part) for core, part in zip(cores, box, strict=True)]


def collapsed(array: np.ndarray) -> np.ndarray:
    """A view with size 1 along each mode whose slices are all alike."""
    for mode in range(array.ndim):
        first = array[(slice(None),) * mode + (slice(0, 1),)]
        if array.strides[mode] == 0 or (array == first).all():
            array = first
    return array
