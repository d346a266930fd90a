"""The cost model. It counts work and never reads a clock, so that decisions repeat exactly."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from torchtr import _chain
from torchtr._linalg import narrow_dtype
from torchtr.als.updates import steps_across
from torchtr.sources.kernels.chain_gram import gram_work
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
_KERNELS = 20  # products of two matrices that take as long to start as a direct update
_CORE_COPIES = 5  # current, previous, best, extrapolated and new


@dataclass(frozen=True)
class Costs:
    """Work, in float32 multiply-adds at the rate of a large product."""

    profile: Profile

    def of_core(self, sizes: Sequence[int]) -> Costs:
        """The costs on a core or a sample of these sizes."""
        return Costs(self.profile.resized(sizes))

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
        return self._weight * work + self._solves(ranks) + 2 * self.launches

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
        return self._weight * work + self.launches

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
        return self._weight * self._solving_work(ranks) + self.launches

    def _solving_work(self, ranks: Sequence[int]) -> float:
        shape = self.profile.shape
        return sum(
            gram_work(shape, ranks, mode) + min(self._solvers(ranks, mode))
            for mode in range(len(shape))
        )

    def iterates(self, ranks: Sequence[int]) -> tuple[bool, ...]:
        """For each core, whether conjugate gradients are cheaper than a Cholesky factor."""
        pairs = (self._solvers(ranks, mode) for mode in range(len(ranks)))
        return tuple(iterative < direct for direct, iterative in pairs)

    def _solvers(self, ranks: Sequence[int], mode: int) -> tuple[float, float]:
        """The work of a core's direct solve, and of its iterative one."""
        (a, b), size, narrowest = _chain.arc(ranks, mode, 2), self.profile.shape[mode], min(ranks)
        direct = (a * b) ** 2 * (narrowest**2 + a * b + _SLICE_COST * size)
        if self.profile.has_gaps:
            return direct, math.inf
        # Two for the bases, and the Gram matrix for the gradient and for each step.
        products = 2 + narrowest**2 * (1 + steps_across(narrowest))
        passes = products * size * a * b * (a + b + 2 * _PASS_COST)
        bases = self._device.double * _EIGEN_COST * (a**3 + b**3)
        return direct, passes + bases + self._device.launches * (1 + products / _KERNELS)

    @property
    def _device(self) -> _Device:
        return _CPU if self.profile.device.type == "cpu" else _ACCELERATOR

    @property
    def launches(self) -> float:
        return len(self.profile.shape) * self._device.launches

    @property
    def _weight(self) -> float:
        dtype = self.profile.dtype
        products = _COMPLEX_COST if dtype.is_complex else 1
        return products * (1 if dtype == narrow_dtype(dtype) else self._device.double)
