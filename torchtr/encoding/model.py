"""The two models that a file can hold, and the values that they stand for.

One is a plain ring. The other is a Tucker model: a dense core with a factor along some modes, which
is a factored ring with one bond of rank 1. In both, a mode may be stored as its cosine transform.
A `CodedModel` is a `ModelLayout` and a rounded `Part` for each core or factor. Expanding it gives
`TuckerValues` or `RingValues`, which compute any block of cells.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchtr import _chain, _memory
from torchtr.coding import arrays
from torchtr.coding.context import LONGEST_AXIS, MagnitudeProfile, merged, outer_sum
from torchtr.coding.entropy import EntropyReader, EntropyWriter
from torchtr.ring.factored import FactoredRing
from torchtr.ring.tensor_ring import TensorRing
from torchtr.tucker.sums import mode_products

STEPS_PER_OCTAVE = 4  # a step is then within 9% of the best, which costs under 0.01 bit a number
_LONGEST_PATH = 2**10  # longer ones are cut and laid side by side, so that they are coded together


@dataclass(frozen=True)
class Part:
    """Points of a trellis along the first axis, times a step for each index of the other axes."""

    points: np.ndarray
    """Laid out by `folded`."""
    profile: MagnitudeProfile
    floor: int
    sizes: tuple[int, ...]
    """Of the corner that is coded; the rest is zero."""
    exponents: Sequence[np.ndarray]
    """Of the steps, for each axis but the first; or none."""
    is_complex: bool

    def values(self, shape: Sequence[int]) -> Tensor:
        """In double precision, with zeros up to `shape`."""
        points = unfolded(self.points, (*self.sizes, reals_in(self.is_complex))).astype(
            float, order="C"
        )
        corner = points.view(complex if self.is_complex else float)[..., 0]
        if self.exponents:
            corner *= steps_of(self.exponents)
        padding = [(0, full - size) for full, size in zip(shape, self.sizes, strict=True)]
        return torch.from_numpy(np.pad(corner, padding) if np.any(padding) else corner)

    def write(self, writer: EntropyWriter, shape: Sequence[int]) -> None:
        for size, full in zip(self.sizes, shape, strict=True):
            writer.below(size - 1, full)
        writer.bits(bool(self.exponents), 1)
        for exponents in self.exponents:
            writer.walk(exponents)
        arrays.write_points(writer, self.points, self.profile, self.floor)


def read_part(reader: EntropyReader, shape: Sequence[int], is_complex: bool) -> Part:
    sizes = tuple(reader.below(full) + 1 for full in shape)
    exponents = [reader.walk(size) for size in sizes[1:]] if reader.bits(1) else []
    if any(np.abs(each).max() > 2**10 for each in exponents):
        raise ValueError("a step is out of range")
    points, profile, floor = arrays.read_points(
        reader, folded_shape((*sizes, reals_in(is_complex)))
    )
    return Part(points, profile, floor, sizes, exponents, is_complex)


def reals_in(is_complex: bool) -> int:
    """The real numbers in one value."""
    return 2 if is_complex else 1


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
    twiddles = np.exp(-0.5j * np.pi * index / size) * np.sqrt(np.where(index > 0, 2, 1) / size)
    return torch.from_numpy(np.r_[index[::2], index[1::2][::-1]]), torch.from_numpy(twiddles)


MOST_UNKNOWNS = 2**12  # in a slice of a ring's core; their Gram matrix takes seconds to factorise
_MOST_NUMBERS = 2**26
_COSINE_MATRIX = 2**18  # entries, up to which a product is faster than the FFT

Index = Sequence[slice | np.ndarray]
"""For each mode, the slices that are wanted."""


@dataclass(frozen=True)
class ModelLayout:
    shape: tuple[int, ...]
    is_ring: bool
    ranks: tuple[int, ...]
    """A ring's; or for each mode the columns of its factor, and 0 if it has none."""
    cosines: tuple[bool, ...]
    is_complex: bool

    @property
    def core_shape(self) -> tuple[int, ...]:
        return tuple(rank or size for rank, size in zip(self.ranks, self.shape, strict=True))

    @property
    def lead(self) -> int:
        """The longest mode of a Tucker core. It is stored first, and the trellis runs along it."""
        return self.core_shape.index(max(self.core_shape))

    @property
    def part_shapes(self) -> list[tuple[int, ...]]:
        if self.is_ring:
            after = _chain.arc(self.ranks, 1, len(self.ranks))
            return list(zip(self.shape, self.ranks, after, strict=True))
        rest = list(self.core_shape)
        factors = [pair for pair in zip(self.shape, self.ranks, strict=True) if pair[1]]
        return [(rest.pop(self.lead), *rest), *factors]

    @property
    def numbers(self) -> int:
        return sum(map(math.prod, self.part_shapes))

    @property
    def is_codable(self) -> bool:
        shapes = self.part_shapes
        if self.is_ring and max(_chain.unknowns(self.ranks)) > MOST_UNKNOWNS:
            return False
        return self.numbers <= _MOST_NUMBERS and all(min(s) > 0 and can_code(s) for s in shapes)


def core_is_codable(shape: Sequence[int]) -> bool:
    return ModelLayout(tuple(shape), False, (0,) * len(shape), (), False).is_codable


class TuckerValues:
    """A core with a matrix, or `None`, along each mode."""

    def __init__(self, core: Tensor, factors: Sequence[Tensor | None]) -> None:
        self.core, self.factors = core, factors

    def values(self, index: Index) -> Tensor:
        block, matrices = self.core, {}
        for mode, (factor, wanted) in enumerate(zip(self.factors, index, strict=True)):
            if factor is None:
                block = block[(slice(None),) * mode + (wanted,)]
            else:
                matrices[mode] = factor[wanted]
        return mode_products(block, matrices) if matrices else block.clone()

    def largest_sum(self) -> float:
        """A bound on the magnitudes of the terms of a cell, added up."""
        rows = (float(f.norm(dim=1).max()) for f in self.factors if f is not None)
        return float(self.core.norm()) * math.prod(rows)

    def ring(self) -> TensorRing:
        """The core is the middle one of a train, and the others only pass their index on to it."""
        shape, order = self.core.shape, self.core.ndim
        before = [math.prod(shape[:n]) for n in range(order + 1)]
        ranks = [min(size, self.core.numel() // size) for size in before]
        middle = max(n for n in range(order) if ranks[n] == before[n])
        size = self.core.element_size() * _chain.count_parameters(shape, ranks[:-1])
        _memory.require(size, self.core.device, "this data's ring", "index the data instead")
        shapes = list(zip(ranks, shape, ranks[1:], strict=False))
        cores = [
            (self.core if n == middle else self.core.new_ones(max(a, b)).diag()).reshape(a, i, b)
            for n, (a, i, b) in enumerate(shapes)
        ]
        return FactoredRing(TensorRing(cores), self.factors)


class RingValues:
    """The cores of a plain ring."""

    def __init__(self, cores: Sequence[Tensor]) -> None:
        self.cores = cores

    def values(self, index: Index) -> Tensor:
        cores = [core[:, wanted] for core, wanted in zip(self.cores, index, strict=True)]
        return _chain.to_dense(cores)

    def largest_sum(self) -> float:
        return math.prod(float(_chain.as_rows(core).norm(dim=1).max()) for core in self.cores)

    def ring(self) -> TensorRing:
        return TensorRing(self.cores)


@dataclass(frozen=True)
class CodedModel:
    layout: ModelLayout
    parts: Sequence[Part]
    unit: float
    """What the first part's values are multiplied by."""

    @functools.cached_property
    def stream(self) -> bytes:
        writer = EntropyWriter()
        for part, shape in zip(self.parts, self.layout.part_shapes, strict=True):
            part.write(writer, shape)
        return writer.finish()

    @classmethod
    def read(cls, layout: ModelLayout, unit: float, stream: bytes) -> CodedModel:
        reader = EntropyReader(stream)
        parts = [read_part(reader, shape, layout.is_complex) for shape in layout.part_shapes]
        reader.finish()
        model = cls(layout, parts, unit)
        vars(model)["stream"] = stream  # coding it again could give other bytes
        return model

    def expanded(self) -> TuckerValues | RingValues:
        layout = self.layout
        if layout.is_ring:
            cores = list(map(Part.values, self.parts, layout.part_shapes))
            cores[0] *= self.unit
            cores = list(map(_uncosine, cores, layout.cosines))
            return RingValues([core.transpose(0, 1).contiguous() for core in cores])
        first, *rest = self.parts
        core = first.values(first.sizes).mul_(self.unit).movedim(0, layout.lead)
        factors: list[Tensor | None] = []
        modes = zip(layout.shape, layout.ranks, layout.cosines, core.shape, strict=True)
        for mode, (size, rank, is_cosine, used) in enumerate(modes):
            if rank:
                factors.append(_uncosine(rest.pop(0).values((size, rank))[:, :used], is_cosine))
            elif is_cosine and size * used <= _COSINE_MATRIX:
                eye = torch.eye(size, used, dtype=core.dtype, device="cpu")
                factors.append(_uncosine(eye, True))
            else:
                factors.append(None)
                after = [0, 0] * (core.ndim - 1 - mode)
                core = _uncosine(
                    torch.nn.functional.pad(core, [*after, 0, size - used]), is_cosine, mode
                )
        return TuckerValues(core.contiguous(), factors)


def _uncosine(tensor: Tensor, is_cosine: bool, axis: int = 0) -> Tensor:
    return cosine(tensor, axis, inverse=True) if is_cosine else tensor
