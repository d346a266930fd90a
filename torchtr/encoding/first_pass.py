"""What the memory limit allows the encoder, and the directions that its first pass finds."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr import _lapack, _random
from torchtr._boxes import Box
from torchtr._linalg import energy, wide_dtype
from torchtr.encoding.blocks import LARGEST_BLOCK
from torchtr.sources.maps import Hash, Map
from torchtr.tucker.subspaces import LEAST_COLUMNS_PER_DIRECTION, ModeSketches, Subspace

_BOX_BYTES = 128  # bytes that the work on a box takes for each number, in its several copies
_LEAST_BOX, _LARGEST_BOX = 2**12, 2**24  # numbers: fewer are all overhead, and more no faster
_ROUNDING_BYTES = 128  # for each number of a Tucker core that is rounded and coded
_SMALL_CORE = 2**20  # numbers: such a core must fit the limit, but the work on it need not
_LARGEST_CORE = 2**25  # numbers, which take seconds to round and to decode
_LARGEST_GRAM = 2**11  # an eigendecomposition of this size takes a second or two
_GRAM_PER_SIDE = (
    8  # times the cube root of the cells: the size whose eigenvectors take a few passes
)
_TALL = 4  # slices of a long mode for each direction, at least; then its Gram matrix is not needed
_FEW_FIBRES = 8  # a long mode of no more gains too little by a factor
_SKETCH_SHARE = 2  # of the memory limit, for all the sketches
_COLUMNS_PER_SLICE, _LEAST_COLUMNS = 128, 2**14  # of a sketch whose basis costs under 1% more


class Budget(NamedTuple):
    """The sizes that a memory limit allows, in cells."""

    memory_limit: int
    parts: int
    """The real numbers in a cell."""

    @property
    def box(self) -> int:
        return min(_LARGEST_BOX, max(_LEAST_BOX, self.memory_limit // _BOX_BYTES)) // self.parts

    @property
    def block(self) -> int:
        """Of the residual. As with a small core, the work on it need not fit the limit: each
        block's code is learnt afresh, so small ones cost many bytes."""
        return max(1, min(LARGEST_BLOCK, self.core()))

    def core(self, bytes_each: int = _ROUNDING_BYTES) -> int:
        """A Tucker core, if work on it takes so much of the limit for each number."""
        small = min(_SMALL_CORE, self.memory_limit // np.dtype(float).itemsize)
        return min(_LARGEST_CORE, max(small, self.memory_limit // bytes_each)) // self.parts

    def cramps(self, cells: int) -> bool:
        """Whether more memory would allow data of this size a larger Tucker core."""
        return self.core() < min(cells, _LARGEST_CORE // self.parts)


class FirstPass:
    """Gathers the directions of the modes from the blocks that it is given.

    A mode that the blocks span gets its Gram matrix, unless it is too long. The others share half
    of the memory limit for TensorSketches. Where a long mode could also stay whole, it gets
    only as many directions as keep the time in proportion to the cells.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        sides: tuple[int, ...],
        dtype: torch.dtype,
        device: torch.device,
        budget: Budget,
    ) -> None:
        cells = math.prod(shape)
        self._wide = wide_dtype(dtype, device)
        self.energy = 0.0
        """Of the blocks, with whatever fills their missing cells."""
        self.counts: dict[int, int] = {}
        """The directions that will be found, for each mode that will have any."""
        folds, wanted, longest = {}, {}, _LARGEST_GRAM
        if fits := cells <= budget.core():
            longest = min(longest, round(_GRAM_PER_SIDE * cells ** (1 / 3)))
        for mode, size in enumerate(shape):
            fibres, enough = cells // size, max(_LEAST_COLUMNS, _COLUMNS_PER_SLICE * size)
            if size == sides[mode] <= longest:
                folds[mode], self.counts[mode] = fibres // enough, min(size, fibres)
            elif size <= longest:
                wanted[mode] = size * min(fibres, enough)
            elif not fits or fibres > _FEW_FIBRES:
                wanted[mode] = size * min(fibres, longest)
        columns = _columns(
            shape, budget, wanted, budget.memory_limit // _SKETCH_SHARE // dtype.itemsize
        )
        for mode, count in columns.items():
            most = longest // _TALL if fits and shape[mode] > longest else shape[mode]
            self.counts[mode] = min(most, _directions(shape, budget, mode, count))
        self.is_sketched = bool(columns)
        """Whether some mode's directions are only near its singular vectors."""
        # A sketch with a column for each fibre is the data itself.
        unmapped: list[Map] = [None] * len(shape)
        maps = {n: unmapped for n, count in columns.items() if count * shape[n] == cells}
        hashes = {
            mode: _hashes(shape, mode, count, dtype, device)
            for mode, count in columns.items()
            if mode not in maps
        }
        generator = _random.stream(0, device)
        self._sketches = ModeSketches(
            shape, dtype, generator, maps=maps, hashes=hashes, folds=folds
        )

    def add(self, box: Box, block: Tensor) -> None:
        self._sketches.add(box, block.contiguous())
        self.energy += float(energy(block))

    def scale(self, factor: float) -> None:
        """Change the units of the blocks so far."""
        self._sketches.rescale(factor)
        self.energy *= factor**2

    def finish(self) -> dict[int, Subspace]:
        """The directions. The sketches are freed, so this can be called only once."""
        found = self._sketches.subspaces(
            self.counts, dtype=self._wide, total=self.energy, eigenpairs=_eigenpairs
        )
        del self._sketches
        return found


def _columns(
    shape: Sequence[int], budget: Budget, wanted: Mapping[int, int], room: int
) -> dict[int, int]:
    """Each sketch gets the entries wanted, or an equal share of what smaller ones have left."""
    found = {}
    for place, mode in enumerate(sorted(wanted, key=wanted.__getitem__)):
        size = shape[mode]
        columns = min(wanted[mode], room // (len(wanted) - place)) // size
        is_enough = columns >= min(LEAST_COLUMNS_PER_DIRECTION, math.prod(shape) // size)
        if is_enough and size <= budget.core():
            found[mode], room = columns, room - size * columns
    return found


def _hashes(
    shape: Sequence[int], mode: int, columns: int, dtype: torch.dtype, device: torch.device
) -> list[Hash]:
    """Those of one mode's TensorSketch. They are drawn on the host, so that a file does not depend
    on the device's random numbers. The mode's own hash is never used, and is empty."""
    generator, hashes = np.random.default_rng(mode), []
    for other, size in enumerate(shape):
        size = 0 if other == mode else size
        buckets = torch.from_numpy(generator.integers(columns, size=size))
        signs = torch.from_numpy(generator.choice([-1.0, 1.0], size))
        hashes.append(Hash(buckets.to(device), signs.to(device, dtype.to_real()), columns))
    return hashes


def _eigenpairs(gram: Tensor, basis: Tensor | None, count: int) -> tuple[Tensor, Tensor]:
    """In double precision, the plain eigendecomposition is accurate even under a large mean."""
    values, vectors = _lapack.eigh(gram)
    values, vectors = values.flip(0)[:count], vectors.flip(1)[:, :count]
    return vectors if basis is None else basis @ vectors, values


def _directions(shape: Sequence[int], budget: Budget, mode: int, columns: int) -> int:
    """All of a mode's, if its sketch is wide; else those that the sketch can tell apart."""
    size = shape[mode]
    if columns >= size:
        return size
    count = (
        columns if size * columns == math.prod(shape) else columns // LEAST_COLUMNS_PER_DIRECTION
    )
    return max(1, min(count, budget.core() // size))
