"""One rounded array of a model: a core or a factor."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtr.encoding.coding import arrays
from torchtr.encoding.coding.grid import LONGEST_AXIS, merged, outer_sum
from torchtr.encoding.coding.profile import Profile
from torchtr.encoding.coding.stream import Reader, Writer

STEPS_PER_OCTAVE = 4  # a step is then within 9% of the best, which costs under 0.01 bit a number
_LONGEST_PATH = 2**10  # longer ones are cut and laid side by side, so that they are coded together


@dataclass(frozen=True)
class Part:
    """Points of a trellis along the first axis, times a step for each index of the other axes."""

    points: np.ndarray
    """Laid out by `folded`."""
    profile: Profile
    floor: int
    sizes: tuple[int, ...]
    """Of the corner that is coded; the rest is zero."""
    exponents: Sequence[np.ndarray]
    """Of the steps, for each axis but the first; or none."""
    is_complex: bool

    def values(self, shape: Sequence[int]) -> Tensor:
        """In double precision, with zeros up to `shape`."""
        points = unfolded(self.points, (*self.sizes, 1 + self.is_complex)).astype(float, order="C")
        corner = points.view(complex if self.is_complex else float)[..., 0]
        if self.exponents:
            corner *= steps_of(self.exponents)
        padding = [(0, full - size) for full, size in zip(shape, self.sizes, strict=True)]
        return torch.from_numpy(np.pad(corner, padding) if np.any(padding) else corner)

    def write(self, writer: Writer, shape: Sequence[int]) -> None:
        for size, full in zip(self.sizes, shape, strict=True):
            writer.below(size - 1, full)
        writer.bits(bool(self.exponents), 1)
        for exponents in self.exponents:
            writer.walk(exponents)
        arrays.write_points(writer, self.points, self.profile, self.floor)


def read_part(reader: Reader, shape: Sequence[int], is_complex: bool) -> Part:
    sizes = tuple(reader.below(full) + 1 for full in shape)
    exponents = [reader.walk(size) for size in sizes[1:]] if reader.bits(1) else []
    if any(np.abs(each).max() > 2**10 for each in exponents):
        raise ValueError("a step is out of range")
    points, profile, floor = arrays.read_points(reader, folded_shape((*sizes, 1 + is_complex)))
    return Part(points, profile, floor, sizes, exponents, is_complex)


def steps_of(exponents: Sequence[np.ndarray]) -> np.ndarray:
    return np.exp2(outer_sum(exponents) / STEPS_PER_OCTAVE)


def can_code(shape: Sequence[int]) -> bool:
    return max(folded_shape((*shape, 2))) <= LONGEST_AXIS


def _paths(rows: int) -> tuple[int, int]:
    """The length and the number of the pieces of a path."""
    count = -(-rows // _LONGEST_PATH)
    return -(-rows // count), count


def folded_shape(shape: Sequence[int]) -> tuple[int, ...]:
    return merged((*_paths(shape[0]), *shape[1:]))


def folded(array: np.ndarray) -> np.ndarray:
    """An array as the coder takes it: with paths that are not too long, and at most four axes."""
    length, count = _paths(len(array))
    rows = array.reshape(len(array), -1)
    if count > 1:
        rows = np.pad(rows, [(0, length * count - len(array)), (0, 0)])
    return rows.reshape(count, length, -1).swapaxes(0, 1).reshape(folded_shape(array.shape))


def unfolded(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    pieces = array.reshape(*_paths(shape[0]), -1).swapaxes(0, 1)
    return pieces.reshape(-1, math.prod(shape[1:]))[: shape[0]].reshape(shape)


def cosine(tensor: Tensor, axis: int, *, inverse: bool = False) -> Tensor:
    """The orthonormal DCT-II along an axis, or its inverse, by Makhoul's FFT (1980)."""
    if tensor.is_complex():
        parts = cosine(torch.view_as_real(tensor.resolve_conj()), axis, inverse=inverse)
        return torch.view_as_complex(parts.contiguous())
    rows, (order, twiddles) = tensor.movedim(axis, -1), _plan(tensor.shape[axis])
    if inverse:
        rows = torch.fft.fft(rows * twiddles).real[..., order.argsort()]
    else:
        rows = (torch.fft.fft(rows[..., order]) * twiddles).real
    return rows.movedim(-1, axis).to(tensor.dtype).contiguous()


@functools.lru_cache(maxsize=16)
def _plan(size: int) -> tuple[Tensor, Tensor]:
    index = np.arange(size)
    twiddles = np.exp(-0.5j * np.pi * index / size) * np.sqrt((1 + (index > 0)) / size)
    return torch.from_numpy(np.r_[index[::2], index[1::2][::-1]]), torch.from_numpy(twiddles)
