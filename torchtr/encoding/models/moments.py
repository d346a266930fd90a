"""The singular vectors of every mode, from one pass.

Where the boxes of the pass span a mode, their Gram matrices add up to the mode's. Where they cut
it, a fibre arrives in pieces, so the fibres are hashed into fewer by a TensorSketch (Pagh, 2013),
whose Gram matrix is taken at the end. A mode that is too long for a Gram matrix is sketched too,
and only its leading vectors are found.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr import _lapack
from torchtr._linalg import narrow_dtype, wide_dtype, widen
from torchtr.encoding.blocks import Blocks
from torchtr.sources.kernels.boxes import Box

_LARGEST_GRAM = 2**11  # an eigendecomposition of this size takes a second or two
_SKETCH_SHARE = 2  # of the memory limit, for all the sketches
_FIBRES_PER_SLICE, _LEAST_FIBRES = 128, 2**14  # in a sketch, whose basis then costs under 1% more
_FIBRES_PER_VECTOR = 2  # in a sketch that is too narrow to give them all
_FOLDING_COST = 128  # multiply-adds that take as long as adding a number into another fibre
_WIDE_DATA = ("float64", "complex128", "int32", "int64", "uint32", "uint64")


class Directions(NamedTuple):
    basis: Tensor
    """Orthonormal columns, the strongest first. Those of a long mode may not span it."""
    energies: np.ndarray
    """Along each of those, and then along any that were too weak to be found."""
    blur: float
    """For each direction kept, the share of the energy left that a sketch has made it miss."""


def working_device(data: Blocks) -> torch.device:
    has_doubles = wide_dtype(torch.float32, data.device) == torch.float64
    return data.device if has_doubles else torch.device("cpu")


def rows_of(tensor: Tensor, mode: int) -> Tensor:
    if mode == tensor.ndim - 1:
        return tensor.reshape(-1, tensor.shape[mode]).T
    return tensor.movedim(mode, 0).reshape(tensor.shape[mode], -1)


class Moments:
    def __init__(self, data: Blocks) -> None:
        self._device, self._core_room = working_device(data), data.core_room()
        wide = torch.complex128 if data.is_complex else torch.float64
        narrow = wide if data.dtype in _WIDE_DATA else narrow_dtype(wide)
        self._sums: dict[int, Tensor] = {}
        self._hashes: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        self._folds, self._generator, wanted = {}, np.random.default_rng(0), {}
        for mode, size in enumerate(data.shape):
            fibres, enough = data.cells // size, max(_LEAST_FIBRES, _FIBRES_PER_SLICE * size)
            if size == data.sides[mode] <= _LARGEST_GRAM:
                self._sums[mode] = torch.zeros(size, size, dtype=wide, device=self._device)
                self._folds[mode] = fibres // enough
            elif size <= _LARGEST_GRAM:
                wanted[mode] = size * min(fibres, enough)
            elif data.cells > self._core_room:  # else the mode can stay whole
                wanted[mode] = size * min(fibres, _LARGEST_GRAM)
        room = data.memory_limit // _SKETCH_SHARE // narrow.itemsize
        for place, mode in enumerate(sorted(wanted, key=wanted.__getitem__)):
            size = data.shape[mode]
            columns = min(wanted[mode], room // (len(wanted) - place)) // size
            if columns >= min(_FIBRES_PER_VECTOR, data.cells // size) and size <= self._core_room:
                self._sums[mode] = torch.zeros(size, columns, dtype=narrow, device=self._device)
                self._hashes[mode], room = _hashes(data.shape, mode, columns), room - size * columns
        self._fibres = [data.cells // size for size in data.shape]

    @property
    def modes(self) -> list[int]:
        """Those whose directions will be found."""
        return list(self._sums)

    @property
    def is_sketched(self) -> bool:
        """Whether some mode's directions are only near its singular vectors."""
        return bool(self._hashes)

    def add(self, box: Box, values: np.ndarray) -> None:
        block = torch.from_numpy(values).to(self._device)
        for mode, total in self._sums.items():
            rows = rows_of(block.to(total.dtype), mode)
            if mode not in self._hashes:
                rows = self._folded(rows, min(self._folds[mode], rows.shape[1]))
                total.addmm_(rows, rows.mH)
                continue
            parts = zip(self._hashes[mode], box[:mode] + box[mode + 1 :], strict=True)
            numbers, signs = zip(*((a[part], b[part]) for (a, b), part in parts), strict=True)
            buckets = functools.reduce(np.add.outer, numbers).ravel() % total.shape[1]
            sign = torch.from_numpy(functools.reduce(np.multiply.outer, signs).ravel())
            index = torch.from_numpy(buckets).to(self._device)
            total[box[mode]].index_add_(1, index, rows * sign.to(total))

    def _folded(self, rows: Tensor, count: int) -> Tensor:
        """Sums of so many fibres with random signs, which have about the same Gram matrix."""
        if count < 2 or len(rows) * (1 - 1 / count) < _FOLDING_COST:
            return rows
        signs = torch.from_numpy(self._generator.choice([-1.0, 1.0], rows.shape[1])).to(rows)
        parts = list(zip(rows.chunk(count, 1), signs.chunk(count), strict=True))
        total = torch.zeros_like(parts[0][0])
        for part, sign in parts:
            total[:, : len(sign)].addcmul_(part, sign)
        return total

    def scale(self, share: float) -> None:
        for mode, total in self._sums.items():
            total.mul_(share if mode in self._hashes else share**2)

    def finish(self) -> dict[int, Directions]:
        return {mode: self._directions(mode, self._sums.pop(mode)) for mode in sorted(self._sums)}

    def _directions(self, mode: int, total: Tensor) -> Directions:
        (size, columns), gram = total.shape, total
        if mode in self._hashes:
            rows = total if size <= columns else total.mH
            gram = widen(rows.new_zeros(len(rows), len(rows)))
            for part in map(widen, rows.split(_LARGEST_GRAM, 1)):
                gram.addmm_(part, part.mH)
        values, vectors = _lapack.eigh(gram)
        values, vectors = values.flip(0).clamp(min=0), vectors.flip(1)
        if columns < size:
            found = columns if columns == self._fibres[mode] else columns // _FIBRES_PER_VECTOR
            vectors = vectors[:, : max(1, min(found, self._core_room // size))]
            spanning = [widen(part) @ vectors for part in total.split(_LARGEST_GRAM)]
            vectors = _lapack.qr(torch.cat(spanning)).Q
        blur = 1 / columns - 1 / self._fibres[mode] if mode in self._hashes else 0.0
        return Directions(vectors[:, : self._fibres[mode]], values.numpy(force=True), blur)


def _hashes(shape: tuple[int, ...], mode: int, columns: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each index of the other modes, a term of its fibre's bucket and a factor of its sign."""
    sizes, generator = shape[:mode] + shape[mode + 1 :], np.random.default_rng(mode)
    if math.prod(sizes) == columns:  # each fibre has its own
        return [(np.arange(s) * math.prod(sizes[n + 1 :]), np.ones(s)) for n, s in enumerate(sizes)]
    return [(generator.integers(columns, size=s), generator.choice([-1.0, 1.0], s)) for s in sizes]
