"""The two models that a file can hold, and the values that they stand for.

One is a plain ring. The other is a Tucker model: a dense core with a factor along some modes, which
is a factored ring with one bond of rank 1. In both, a mode may be stored as its cosine transform.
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
from torchtr.encoding.coding.stream import Reader, Writer
from torchtr.encoding.models.parts import Part, can_code, cosine, read_part
from torchtr.ring.factored import FactoredRing
from torchtr.ring.tensor_ring import TensorRing

MOST_UNKNOWNS = 2**12  # in a slice of a ring's core; their Gram matrix takes seconds to factorise
_MOST_NUMBERS = 2**26
_COSINE_MATRIX = 2**18  # entries, up to which a product is faster than the FFT

Index = Sequence[slice | np.ndarray]
"""For each mode, the slices that are wanted."""


@dataclass(frozen=True)
class Layout:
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
    return Layout(tuple(shape), False, (0,) * len(shape), (), False).is_codable


class Dense:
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
        return multiplied(block, matrices) if matrices else block.clone()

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


class Chain:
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


def multiplied(tensor: Tensor, matrices: dict[int, Tensor]) -> Tensor:
    """Mode products, with those that shrink the tensor most coming first."""
    for mode in sorted(matrices, key=lambda n: 1 / matrices[n].shape[1] - 1 / len(matrices[n])):
        tensor = _chain.multiply_mode(tensor, matrices[mode], mode)
    return tensor


@dataclass(frozen=True)
class Model:
    layout: Layout
    parts: Sequence[Part]
    unit: float
    """What the first part's values are multiplied by."""

    @functools.cached_property
    def stream(self) -> bytes:
        writer = Writer()
        for part, shape in zip(self.parts, self.layout.part_shapes, strict=True):
            part.write(writer, shape)
        return writer.finish()

    @classmethod
    def read(cls, layout: Layout, unit: float, stream: bytes) -> Model:
        reader = Reader(stream)
        parts = [read_part(reader, shape, layout.is_complex) for shape in layout.part_shapes]
        reader.finish()
        model = cls(layout, parts, unit)
        vars(model)["stream"] = stream  # coding it again could give other bytes
        return model

    def expanded(self) -> Dense | Chain:
        layout = self.layout
        if layout.is_ring:
            cores = list(map(Part.values, self.parts, layout.part_shapes))
            cores[0] *= self.unit
            cores = list(map(_uncosine, cores, layout.cosines))
            return Chain([core.transpose(0, 1).contiguous() for core in cores])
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
        return Dense(core.contiguous(), factors)


def _uncosine(tensor: Tensor, is_cosine: bool, axis: int = 0) -> Tensor:
    return cosine(tensor, axis, inverse=True) if is_cosine else tensor
