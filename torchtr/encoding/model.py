"""The two models that a file can hold, and the values that they stand for.

One is a plain ring. The other is a Tucker model: a dense core with a factor along some modes, which
is a factored ring with one bond of rank 1. In both, a mode may be stored as its cosine transform.
A `CodedModel` is a `ModelLayout` and a rounded `Part` for each core or factor. Expanding it gives
`TuckerValues` or `RingValues`, which compute any block of cells.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchtr.coding import arrays, version1
from torchtr.coding.context import THOROUGH, MagnitudeProfile, outer_sum
from torchtr.coding.entropy import EntropyReader, EntropyWriter

STEPS_PER_OCTAVE = 4  # a step is then within 9% of the best, which costs under 0.01 bit a number
MOST_UNKNOWNS = 2**12  # in a slice of a ring's core; their Gram matrix takes seconds to factorise
_MOST_NUMBERS = 2**26
_COSINE_MATRIX = 2**18  # entries, up to which a product is faster than the FFT
_THIN = 8  # columns, below which a batch of products is slower than transposing

Array = Any
"""NumPy's for a reader. The encoder has the same code work on torch's, on its device."""

Index = Sequence[slice | np.ndarray]
"""For each mode, the slices that are wanted."""


@dataclass(frozen=True)
class Part:
    """Points of a trellis along the first axis, times a step for each index of the other axes."""

    points: np.ndarray
    """Of the leading corner, beyond which all is zero. They are laid out by `as_paths`."""
    exponents: Sequence[np.ndarray]
    """Of the steps, for each axis but the first; or none."""
    profile: MagnitudeProfile | None = None
    """With `floor`, how they are to be written."""
    floor: int = 0

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.points.shape[-1], *self.points.shape[:-2]

    def values(self, shape: Sequence[int] | None = None) -> np.ndarray:
        """In double precision, with zeros up to any `shape`."""
        corner = self.points[..., 0, :].astype(float)
        if self.points.shape[-2] == 2:
            corner = corner + 1j * self.points[..., 1, :]
        if self.exponents:
            corner *= steps_of(self.exponents)[..., None]
        corner = np.moveaxis(corner, -1, 0)
        if shape is None or tuple(shape) == corner.shape:
            return corner
        padded = np.zeros(shape, corner.dtype)
        padded[tuple(map(slice, corner.shape))] = corner
        return padded

    def write(self, writer: EntropyWriter, shape: Sequence[int]) -> None:
        assert self.profile
        for size, full in zip(self.sizes, shape, strict=True):
            writer.below(size - 1, full)
        writer.bits(bool(self.exponents), 1)
        for exponents in self.exponents:
            writer.walk(exponents)
        arrays.write_points(writer, self.points, self.profile, self.floor, THOROUGH)

    @classmethod
    def read(
        cls, reader: EntropyReader | version1.Version1Reader, shape: Sequence[int], is_complex: bool
    ) -> Part:
        sizes, numbers = [reader.below(full) + 1 for full in shape], 2 if is_complex else 1
        exponents = [reader.walk(size) for size in sizes[1:]] if reader.bits(1) else []
        if any(np.abs(each).max() > 2**10 for each in exponents):
            raise ValueError("a step is out of range")
        if isinstance(reader, EntropyReader):
            return cls(arrays.read_points(reader, (*sizes[1:], numbers, sizes[0])), exponents)
        return cls(np.moveaxis(version1.read_points(reader, (*sizes, numbers)), 0, -1), exponents)


def as_paths(values: np.ndarray) -> np.ndarray:
    """With the first axis last, and before it one for the real and any imaginary part."""
    paths = np.moveaxis(values, 0, -1)
    if np.iscomplexobj(paths):
        return np.ascontiguousarray(np.stack([paths.real, paths.imag], -2))
    return np.ascontiguousarray(paths[..., None, :])


def steps_of(exponents: Sequence[np.ndarray]) -> np.ndarray:
    return np.exp2(outer_sum(exponents) / STEPS_PER_OCTAVE)


def cosine(array: np.ndarray, axis: int, *, inverse: bool = False) -> np.ndarray:
    """The orthonormal DCT-II along an axis, or its inverse, by Makhoul's FFT (1980)."""
    if np.iscomplexobj(array):
        real, imaginary = (cosine(part, axis, inverse=inverse) for part in (array.real, array.imag))
        return real + 1j * imaginary
    rows, (order, twiddles) = np.moveaxis(array, axis, -1), _plan(array.shape[axis])
    if inverse:
        rows = np.fft.fft(rows * twiddles).real[..., order.argsort()]
    else:
        rows = (np.fft.fft(rows[..., order]) * twiddles).real
    return np.ascontiguousarray(np.moveaxis(rows, -1, axis), array.dtype)


@functools.lru_cache(maxsize=16)
def _plan(size: int) -> tuple[np.ndarray, np.ndarray]:
    index = np.arange(size, dtype=np.int64)
    twiddles = np.exp(-0.5j * np.pi * index / size) * np.sqrt(np.where(index, 2, 1) / size)
    return np.r_[index[::2], index[1::2][::-1]], twiddles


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
        """The longest mode of a Tucker core. It comes first in its part, for the trellis."""
        return self.core_shape.index(max(self.core_shape))

    @property
    def part_shapes(self) -> list[tuple[int, ...]]:
        if self.is_ring:
            after = (*self.ranks[1:], self.ranks[0])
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
        if self.is_ring and max(left * right for _, left, right in shapes) > MOST_UNKNOWNS:
            return False
        return self.numbers <= _MOST_NUMBERS and all(min(shape) > 0 for shape in shapes)


class TuckerValues:
    """A core with a matrix, or `None`, along each mode."""

    def __init__(self, core: Array, factors: Sequence[Array | None]) -> None:
        self.core, self.factors = core, factors

    def converted(self, convert: Callable[[np.ndarray], Array]) -> TuckerValues:
        factors = [None if it is None else convert(it) for it in self.factors]
        return TuckerValues(convert(self.core), factors)

    def values(self, index: Index) -> Array:
        """A block of cells, which must not be written to."""
        block, matrices = self.core, {}
        for mode, (factor, wanted) in enumerate(zip(self.factors, index, strict=True)):
            if factor is None:
                block = block[(slice(None),) * mode + (wanted,)]
            else:
                matrices[mode] = factor[wanted]
        # The products that shrink the block most, or grow it least, come first.
        for mode in sorted(matrices, key=lambda n: 1 / matrices[n].shape[1] - 1 / len(matrices[n])):
            block = _mode_product(block, matrices[mode], mode)
        return block

    def largest_sum(self) -> float:
        """A bound on the magnitudes of the terms of a cell, added up."""
        rows = (np.linalg.norm(it, axis=1).max() for it in self.factors if it is not None)
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.linalg.norm(self.core.ravel())) * math.prod(map(float, rows))


def _mode_product(block: Array, matrix: Array, mode: int) -> Array:
    shape = block.shape
    before, after = math.prod(shape[:mode]), math.prod(shape[mode + 1 :])
    block = block.reshape(before, shape[mode], after)
    if after < _THIN:
        rows = block.swapaxes(1, 2).reshape(-1, shape[mode]) @ matrix.T
        product = rows.reshape(before, after, -1).swapaxes(1, 2)
    else:
        product = matrix @ block[0] if before == 1 else matrix[None] @ block
    return product.reshape(*shape[:mode], len(matrix), *shape[mode + 1 :])


class RingValues:
    """The cores of a plain ring."""

    def __init__(self, cores: Sequence[Array]) -> None:
        self.cores = cores

    def converted(self, convert: Callable[[np.ndarray], Array]) -> RingValues:
        return RingValues(list(map(convert, self.cores)))

    def values(self, index: Index) -> Array:
        """A block of cells, from one product of two chains of about equal length."""
        cores = [core[:, wanted] for core, wanted in zip(self.cores, index, strict=True)]
        shape, ranks = [core.shape[1] for core in cores], list(map(len, cores))
        # Both chains grow from the first bond. If that would make them vast, the least one leads.
        if ranks[0] * max(ranks) <= MOST_UNKNOWNS:
            return _closed(cores).reshape(shape)
        first = ranks.index(min(ranks))
        turned = _closed(cores[first:] + cores[:first])
        return turned.reshape(-1, math.prod(shape[:first])).T.reshape(shape)

    def largest_sum(self) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return math.prod(float(np.linalg.norm(core, axis=(0, 2)).max()) for core in self.cores)


def _closed(cores: Sequence[Array]) -> Array:
    """A ring's cells in row-major order, as a matrix."""
    shape = [core.shape[1] for core in cores]
    cut = min(range(1, len(shape)), key=lambda n: math.prod(shape[:n]) + math.prod(shape[n:]))
    left = functools.reduce(_joined, cores[:cut])
    right = functools.reduce(lambda chain, core: _joined(core, chain), reversed(cores[cut:]))
    rows = left.swapaxes(0, 1).reshape(left.shape[1], -1)
    return rows @ right.swapaxes(0, 2).swapaxes(1, 2).reshape(-1, right.shape[1])


def _joined(left: Array, right: Array) -> Array:
    product = left.reshape(-1, len(right)) @ right.reshape(len(right), -1)
    return product.reshape(len(left), -1, right.shape[2])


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
    def read(cls, layout: ModelLayout, unit: float, stream: bytes, version: int) -> CodedModel:
        reader = version1.Version1Reader(stream) if version == 1 else EntropyReader(stream)
        parts = [Part.read(reader, shape, layout.is_complex) for shape in layout.part_shapes]
        reader.finish()
        model = cls(layout, parts, unit)
        vars(model)["stream"] = stream  # coding it again could give other bytes
        return model

    @functools.cached_property
    def expanded(self) -> TuckerValues | RingValues:
        layout = self.layout
        if layout.is_ring:
            cores = list(map(Part.values, self.parts, layout.part_shapes))
            cores[0] *= self.unit
            cores = list(map(_uncosine, cores, layout.cosines))
            return RingValues([np.ascontiguousarray(core.swapaxes(0, 1)) for core in cores])
        first, *rest = self.parts
        core = np.moveaxis(first.values(), 0, layout.lead)
        core *= self.unit
        factors: list[np.ndarray | None] = []
        modes = zip(layout.shape, layout.ranks, layout.cosines, core.shape, strict=True)
        for mode, (size, rank, is_cosine, used) in enumerate(modes):
            if rank:
                factor = _uncosine(rest.pop(0).values((size, rank))[:, :used], is_cosine)
                factors.append(np.ascontiguousarray(factor))
            elif is_cosine and size * used <= _COSINE_MATRIX:
                factors.append(_uncosine(np.eye(size, used, dtype=core.dtype), True))
            else:
                factors.append(None)
                padding = [(0, size - used if n == mode else 0) for n in range(core.ndim)]
                core = _uncosine(np.pad(core, padding), is_cosine, mode)
        return TuckerValues(np.ascontiguousarray(core), factors)


def _uncosine(array: np.ndarray, is_cosine: bool, axis: int = 0) -> np.ndarray:
    return cosine(array, axis, inverse=True) if is_cosine else array
