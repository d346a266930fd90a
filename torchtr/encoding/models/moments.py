"""The singular vectors of every mode, from one pass.

Where the boxes of the pass span a mode, their Gram matrices add up to the mode's. Where they cut
it, a fibre arrives in pieces, so the fibres are hashed into fewer by a TensorSketch (Pagh, 2013),
whose Gram matrix is taken at the end.
"""

from __future__ import annotations

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchtr import _lapack
from torchtr._linalg import wide_dtype
from torchtr.encoding.blocks import Blocks
from torchtr.sources.kernels.boxes import Box

_LONGEST_FACTOR = 2**11  # an eigendecomposition of this size takes a second or two
_GRAM_BYTES = 64  # of the memory limit for each entry of a Gram matrix, with its eigenvectors
_SKETCH_BYTES = 24  # the same for each number of the sketches
_FIBRES_PER_SLICE = 128  # in a sketch, whose basis then costs under 1% more bytes


def longest_factor(data: Blocks) -> int:
    """A longer mode gets no factor."""
    return min(
        _LONGEST_FACTOR, math.isqrt(data.memory_limit // _GRAM_BYTES // (1 + data.is_complex))
    )


def working_device(data: Blocks) -> torch.device:
    has_doubles = wide_dtype(torch.float32, data.device) == torch.float64
    return data.device if has_doubles else torch.device("cpu")


def rows_of(tensor: Tensor, mode: int) -> Tensor:
    if mode == tensor.ndim - 1:
        return tensor.reshape(-1, tensor.shape[mode]).T
    return tensor.movedim(mode, 0).reshape(tensor.shape[mode], -1)


class Moments:
    def __init__(self, data: Blocks) -> None:
        self._device = working_device(data)
        dtype = torch.complex128 if data.is_complex else torch.float64
        sizes = {n: size for n, size in enumerate(data.shape) if size <= longest_factor(data)}
        cut = [mode for mode, size in sizes.items() if data.sides[mode] < size]
        room = data.memory_limit // _SKETCH_BYTES // (1 + data.is_complex)
        self._sums: dict[int, Tensor] = {}
        self._hashes: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        for mode, size in sizes.items():
            columns = size
            if mode in cut:
                most = max(1, room // sum(sizes[n] for n in cut))
                columns = min(data.cells // size, max(2**14, _FIBRES_PER_SLICE * size), most)
                self._hashes[mode] = _hashes(data.shape, mode, columns)
            self._sums[mode] = torch.zeros(size, columns, dtype=dtype, device=self._device)

    def add(self, box: Box, values: np.ndarray) -> None:
        block = torch.from_numpy(values).to(self._device)
        for mode, total in self._sums.items():
            rows = rows_of(block, mode)
            if mode not in self._hashes:
                total.addmm_(rows, rows.mH)
                continue
            parts = zip(self._hashes[mode], box[:mode] + box[mode + 1 :], strict=True)
            numbers, signs = zip(*((a[part], b[part]) for (a, b), part in parts), strict=True)
            buckets = functools.reduce(np.add.outer, numbers).ravel() % total.shape[1]
            sign = torch.from_numpy(functools.reduce(np.multiply.outer, signs).ravel())
            index = torch.from_numpy(buckets).to(self._device)
            total[box[mode]].index_add_(1, index, rows * sign.to(self._device))

    def scale(self, share: float) -> None:
        for mode, total in self._sums.items():
            total.mul_(share if mode in self._hashes else share**2)

    def finish(self) -> tuple[dict[int, Tensor], dict[int, np.ndarray]]:
        """By mode, the singular vectors and their squared values, largest first."""
        bases, spectra = {}, {}
        for mode in list(self._sums):
            total = self._sums.pop(mode)
            values, vectors = _lapack.eigh(total @ total.mH if mode in self._hashes else total)
            bases[mode], spectra[mode] = vectors.flip(1), values.flip(0).numpy(force=True)
        return bases, spectra


def _hashes(shape: tuple[int, ...], mode: int, columns: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each index of the other modes, a term of its fibre's bucket and a factor of its sign."""
    sizes, generator = shape[:mode] + shape[mode + 1 :], np.random.default_rng(mode)
    if math.prod(sizes) == columns:  # each fibre has its own
        return [(np.arange(s) * math.prod(sizes[n + 1 :]), np.ones(s)) for n, s in enumerate(sizes)]
    return [(generator.integers(columns, size=s), generator.choice([-1.0, 1.0], s)) for s in sizes]
