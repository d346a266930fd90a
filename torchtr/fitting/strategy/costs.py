"""The cost model. It counts work and never reads a clock, so that decisions repeat exactly."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from torchtr import _chain
from torchtr._linalg import narrow_dtype
from torchtr.sources.kernels.mode_sketches import sketch_shape
from torchtr.sources.kernels.probe import PROBE_ENTRIES
from torchtr.sources.profile import Profile


class _Device(NamedTuple):
    rate: float
    """Multiply-adds a second in a large float32 product."""
    launches: float
    """The multiply-adds that take as long as starting the kernels of one core's update."""
    double: float
    """How many times dearer double precision is."""


_CPU = _Device(rate=9e10, launches=5e7, double=2)  # measured on two cores
# Assumed, for a consumer GPU. What matters is that small problems and float64 do not pay there.
_ACCELERATOR = _Device(rate=5e12, launches=5e9, double=64)

# Measured on a CPU, as the multiply-adds that take as long as...
_PASS_COST = 60  # ...one entry of a narrow product or of a copy,
_GATHER_COST = 300  # ...fetching one entry from a random place,
_EIGEN_COST = 12  # ...and n⁻³ of a Hermitian eigenproblem.
_SLICE_COST = 6  # P² multiply-adds for each slice of P unknowns: two solves, at half rate, and more
_ITERATED = 4  # products with a sketch for each direction, in subspace iteration
_COMPLEX_COST = 4  # real products in a complex one
_FREE_SHARE = 1 / 128  # of a sweep: work that costs little even at a consumer GPU's float64 rate
_CORE_COPIES = 5  # current, previous, best, extrapolated and new


@dataclass(frozen=True)
class Costs:
    """Work, in float32 multiply-adds at the rate of a large product."""

    profile: Profile

    def of_core(self, sizes: Sequence[int]) -> Costs:
        """The costs on a dense tensor of these sizes."""
        own = self.profile
        return Costs(Profile(tuple(sizes), own.dtype, own.device, math.prod(sizes), own.room))

    def narrowed(self) -> Costs:
        return Costs(replace(self.profile, dtype=narrow_dtype(self.profile.dtype)))

    def seconds(self, work: float) -> float:
        return work / self._device.rate

    def exact_sweep(self, ranks: Sequence[int]) -> float:
        return self._weight * self.profile.sweep_work(ranks) + self._solves(ranks)

    def is_widening_free(self, ranks: Sequence[int]) -> bool:
        """Whether an exact sweep's solves are so small a part of it that they may be in double
        precision. That spares it the pass which measures errors below about 0.01."""
        passes = 2 * self.profile.entries * min(_chain.unknowns(ranks))
        return self.profile.visits_every_cell and self._solving_work(ranks) < _FREE_SHARE * passes

    def sampled_sweep(
        self, ranks: Sequence[int], sizes: Sequence[int], reads: bool = True
    ) -> float:
        shape = self.profile.shape
        work = self.profile.reading_work * len(shape) * reads
        work += PROBE_ENTRIES * (max(ranks) ** 2 + _PASS_COST)
        for rows, size, count in zip(sizes, shape, _chain.unknowns(ranks), strict=True):
            chain = len(shape) * count * (2 * _PASS_COST + len(shape) * max(ranks))
            work += rows * (size * (count + _GATHER_COST) + 2 * count**2 + chain)
        return self._weight * work + self._solves(ranks) + 2 * self._launches

    def compression(self, sizes: Sequence[int]) -> float:
        """Finding each mode's leading directions, and projecting on them."""
        profile = self.profile
        work = 2 * profile.reading_work + profile.entries * (min(sizes) + _PASS_COST)
        shapes = [sketch_shape(profile.shape, n, k, profile.room) for n, k in enumerate(sizes)]
        work += _PASS_COST * profile.entries * len(set(shapes) - {profile.shape})
        for shape, count, size in zip(shapes, sizes, profile.shape, strict=True):
            is_iterated = size > _ITERATED * count
            work += math.prod(shape) * (min(size, _ITERATED * count) + _PASS_COST)
            work += _EIGEN_COST * (count if is_iterated else size) ** 3
        return self._weight * work + self._launches

    def spectrum(self, rank: int) -> float:
        """The singular values of an unfolding of this rank, in double precision."""
        work = self.profile.entries * (rank + _GATHER_COST) + _EIGEN_COST * rank**3
        return 2 * self._weight * work + self._device.launches

    def narrow_pass(self) -> float:
        """Projecting the data on a few directions."""
        work = self.profile.reading_work + 2 * _PASS_COST * self.profile.entries
        return self._weight * work + self._device.launches

    def sweep_bytes(self, ranks: Sequence[int]) -> int:
        """The memory of an exact sweep, beyond the data."""
        shape, dtype = self.profile.shape, self.profile.dtype
        widest, wide = max(_chain.unknowns(ranks)), torch.promote_types(dtype, torch.float64)
        solves = (len(shape) + _CORE_COPIES) * widest**2 + _CORE_COPIES * max(shape) * widest
        cores = _CORE_COPIES * _chain.count_parameters(shape, ranks)
        return solves * wide.itemsize + (cores + self.profile.sweep_entries(ranks)) * dtype.itemsize

    def _solves(self, ranks: Sequence[int]) -> float:
        return self._weight * self._solving_work(ranks) + self._launches

    def _solving_work(self, ranks: Sequence[int]) -> float:
        """For each core: its transfer matrix, the product of the others', Cholesky and solves."""
        shape, work = self.profile.shape, 0
        for mode, count in enumerate(_chain.unknowns(ranks)):
            between = _chain.others(ranks, mode)[1:]
            product = count**2 * sum(rank**2 for rank in between)
            work += product + count**3 + _SLICE_COST * shape[mode] * count**2
        return work

    @property
    def _device(self) -> _Device:
        return _CPU if self.profile.device.type == "cpu" else _ACCELERATOR

    @property
    def _launches(self) -> float:
        return len(self.profile.shape) * self._device.launches

    @property
    def _weight(self) -> float:
        dtype = self.profile.dtype
        products = _COMPLEX_COST if dtype.is_complex else 1
        return products * (1 if dtype == narrow_dtype(dtype) else self._device.double)
