"""The cost model: the work of each stage, and from that whether it pays.

It counts work and never reads a clock, so that decisions repeat exactly.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from torchtr import _chain
from torchtr._linalg import narrow_dtype
from torchtr.als.stopping import TYPICAL_SWEEPS
from torchtr.als.updates import steps_across
from torchtr.fitting.compression import SLACK
from torchtr.sketches.tucker import useful_sizes
from torchtr.sources.batch import sweep_entries
from torchtr.sources.equations import gram_work
from torchtr.sources.probe import PROBE_ENTRIES, shrink_evenly
from torchtr.sources.profile import Profile
from torchtr.tucker.subspaces import sketch_shape


class _Device(NamedTuple):
    rate: float
    """Multiply-adds a second in a large float32 product."""
    launch: float
    """The seconds that it takes to start a kernel, with the Python and the waits around it."""
    solver: float
    """The seconds that an eigenproblem or a QR holds the host up, beyond its arithmetic."""
    double: float
    """How many times dearer double precision is."""
    haste: float
    """How many seconds of a budget one second uses up."""


_CPU = _Device(rate=9e10, launch=1 / 36_000, solver=0, double=2, haste=1)  # fitted on two cores
# Assumed, for a consumer GPU. What matters is that small problems and float64 do not pay there.
_ACCELERATOR = _Device(rate=5e12, launch=2.5e-5, solver=2e-3, double=64, haste=2)

# As `benchmarks/launches.py` counts them, the launches of...
_UPDATE_LAUNCHES = 20  # ...one core's share of an exact sweep, or one of a search's passes,
_PRODUCT_LAUNCHES = 1  # ...each product of two matrices in an iterative solve,
_BATCH_LAUNCHES = 1.5  # ...and a sweep of a batch of starts, as a multiple of one start's.
# A start's arithmetic in a batch takes this many times its count. Tiny products run slower still,
# which adds so many times more, up to so many multiply-adds.
_BATCH_WORK, _TINY_WORK, _TINY_UP_TO = 2, 6, 4e7

# Measured on a CPU, as the multiply-adds that take as long as...
_PASS_COST = 60  # ...one entry of a narrow product or of a copy,
_GATHER_COST = 300  # ...fetching one entry from a random place,
_EIGEN_COST = 12  # ...and n⁻³ of a Hermitian eigenproblem.
_SLICE_COST = 6  # P² multiply-adds for each slice of P unknowns: two solves, at half rate, and more
_ITERATED = 4  # products with a sketch for each direction, in subspace iteration
_COMPLEX_COST = 4  # real products in a complex one
_FREE_SHARE = 1 / 128  # of a sweep: work that costs little even at a consumer GPU's float64 rate
_SOLVERS = 3  # that find a mode's directions: two QRs and an eigenproblem
_CORE_COPIES = 5  # current, previous, best, extrapolated and new

_LEAST_SLACK = 2  # entries of the core for each parameter; see `SLACK`
_WORTHWHILE = 0.8  # a detour must bring the modelled work below this share, as the model is rough
_CORE_WORK = 0.5  # of a sweep's arithmetic; a core that saves less is not worth what it discards
_FEWEST_SLICES, _SLICES_PER_UNKNOWN = 48, 1.25  # in a sample of a mode; fewer gave poor starts
_CELLS_PER_UNKNOWN = 8  # that a slice of the sample has, at least
_THINNING_GAIN = 1.8  # how much cheaper a sweep on such a sample must be
_REAL_SHARE = 1 / 3  # of a mode that real data typically needs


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
        """As the budgets of a call count them."""
        return self._device.haste * work / self._device.rate

    def exact_sweep(self, ranks: Sequence[int]) -> float:
        return _exact_sweep(self, tuple(ranks))

    def batch_sweep(self, ranks: Sequence[int], count: int) -> float:
        """An exact sweep of so many starts at once."""
        arithmetic = self.exact_sweep(ranks) - self.launches
        each = _BATCH_WORK * arithmetic + min(_TINY_WORK * arithmetic, _TINY_UP_TO)
        return _BATCH_LAUNCHES * self.launches + count * each

    def starts_at_once(self, ranks: Sequence[int], wanted: int, *, all_needed: bool) -> int:
        """How many of the starts to sweep as a batch; 1 if they are better made in turn.

        Unless all are needed, any may be the last, so the batch takes only as many as add less
        than its launches cost.
        """
        profile, alone = self.profile, self.exact_sweep(ranks)
        if not profile.is_resident or any(self.iterates(ranks)):
            return 1
        count = min(wanted, profile.room // sweep_entries(profile.shape, ranks))
        if not all_needed:
            fixed = self.batch_sweep(ranks, 0)
            count = min(count, int(fixed / (self.batch_sweep(ranks, 1) - fixed)))
        return count if self.batch_sweep(ranks, count) < _WORTHWHILE * count * alone else 1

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
        waits = _SOLVERS * len(sizes) * self._device.solver * self._device.rate
        return self._weight * work + self.launches + waits

    def spectrum(self, rank: int) -> float:
        """The singular values of an unfolding of this rank, in double precision."""
        work = self.profile.entries * (rank + _GATHER_COST) + _EIGEN_COST * rank**3
        return 2 * self._weight * work + self._launching(_UPDATE_LAUNCHES)

    def narrow_pass(self) -> float:
        """Projecting the data on a few directions."""
        work = self.profile.reading_work + 2 * _PASS_COST * self.profile.entries
        return self._weight * work + self._launching(_UPDATE_LAUNCHES)

    def sweep_bytes(self, ranks: Sequence[int]) -> int:
        """The memory of an exact sweep, beyond the data."""
        shape, dtype = self.profile.shape, self.profile.dtype
        widest, wide = max(_chain.unknowns(ranks)), torch.promote_types(dtype, torch.float64)
        solves = (len(shape) + _CORE_COPIES) * widest**2 + _CORE_COPIES * max(shape) * widest
        cores = _CORE_COPIES * _chain.count_parameters(shape, ranks)
        return solves * wide.itemsize + (cores + self.profile.sweep_entries(ranks)) * dtype.itemsize

    def most_directions(self, ranks: Sequence[int]) -> tuple[int, ...]:
        """Of each mode, in a Tucker core: what the ring can use and memory allows."""
        return self.within_memory(useful_sizes(self.profile.shape, ranks))

    def within_memory(self, wanted: Sequence[int]) -> tuple[int, ...]:
        """The sizes of a Tucker core, cut to what memory allows. Only mixable modes are cut."""
        profile = self.profile
        modes, sizes = profile.mixable_modes, list(profile.shape)
        kept = math.prod(size for mode, size in enumerate(sizes) if mode not in modes)
        cut = shrink_evenly([wanted[mode] for mode in modes], max(1, profile.largest_core // kept))
        for mode, size in zip(modes, cut, strict=True):
            sizes[mode] = size
        return tuple(sizes)

    def should_compress(self, ranks: Sequence[int]) -> bool:
        """Whether a fit on a Tucker core, with the compression and a polish, is likely to pay."""
        profile = self.profile
        if not profile.mixable_modes or (profile.has_gaps and profile.is_streamed):
            return False
        likely = most = list(self.most_directions(ranks))
        if not profile.has_gaps:
            # The data is not known yet. Real data usually allows as small a core as the ring does.
            likely = [
                min(k, math.ceil(_REAL_SHARE * n)) for k, n in zip(most, profile.shape, strict=True)
            ]
            likely = shrink_evenly(
                most, max(math.prod(likely), int(SLACK * _chain.count_parameters(likely, ranks)))
            )
        sweep = self.exact_sweep(ranks)
        detour = self.compression(most) + TYPICAL_SWEEPS * self.of_core(likely).exact_sweep(ranks)
        return detour + sweep < _WORTHWHILE * TYPICAL_SWEEPS * sweep

    def core_pays(self, sizes: Sequence[int], ranks: Sequence[int]) -> bool:
        """Whether a Tucker core of these sizes saves much. At large ranks, solves outweigh it."""
        small, large = self.of_core(sizes).exact_sweep(ranks), self.exact_sweep(ranks)
        return small < min(
            _WORTHWHILE * large, self.launches + _CORE_WORK * (large - self.launches)
        )

    def should_narrow(self, ranks: Sequence[int]) -> bool:
        """Whether to begin in single precision."""
        return self.narrowed().exact_sweep(ranks) < (1 + _WORTHWHILE) / 2 * self.exact_sweep(ranks)

    def thinned_sizes(self, ranks: Sequence[int]) -> tuple[int, ...]:
        """The slices of each mode in a sample of data with gaps, if that would be cheaper."""
        profile, counts = self.profile, _chain.unknowns(ranks)
        if not profile.can_be_thinned:
            return ()
        least = (max(_FEWEST_SLICES, math.ceil(_SLICES_PER_UNKNOWN * count)) for count in counts)
        sizes = list(map(min, shape := profile.shape, least))
        while tuple(sizes) != shape and any(
            profile.resized(sizes).entries < _CELLS_PER_UNKNOWN * count * size
            for size, count in zip(sizes, counts, strict=True)
        ):
            sizes = [min(size + size // 4, most) for size, most in zip(sizes, shape, strict=True)]
        pairs = zip(sizes, shape, strict=True)
        crosses = sum(math.prod(sizes) // size * whole for size, whole in pairs if size < whole)
        is_cheaper = _THINNING_GAIN * self.of_core(sizes).exact_sweep(ranks) < self.exact_sweep(
            ranks
        )
        return tuple(sizes) if is_cheaper and crosses <= 2 * profile.room else ()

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
        return direct, passes + bases + self._launching(
            _UPDATE_LAUNCHES + _PRODUCT_LAUNCHES * products
        )

    @property
    def _device(self) -> _Device:
        return _CPU if self.profile.device.type == "cpu" else _ACCELERATOR

    @property
    def launches(self) -> float:
        """The multiply-adds that take as long as starting the kernels of an exact sweep."""
        return self._launching(len(self.profile.shape) * _UPDATE_LAUNCHES)

    def _launching(self, kernels: float) -> float:
        return kernels * self._device.launch * self._device.rate

    @property
    def _weight(self) -> float:
        dtype = self.profile.dtype
        products = _COMPLEX_COST if dtype.is_complex else 1
        return products * (1 if dtype == narrow_dtype(dtype) else self._device.double)


@functools.lru_cache(maxsize=256)
def _exact_sweep(costs: Costs, ranks: tuple[int, ...]) -> float:
    """The planner and the stages ask for this many times."""
    return costs._weight * costs.profile.sweep_work(ranks) + costs._solves(ranks)


def has_slack(profile: Profile, parameters: float) -> bool:
    """Whether the largest Tucker core is well above the size of a ring."""
    return _LEAST_SLACK * parameters <= profile.largest_core


def core_suffices(profile: Profile, ranks: Sequence[int]) -> bool:
    """Whether a ring that is fitted on the largest core is near one that is fitted on the data."""
    shape, useful = profile.shape, useful_sizes(profile.shape, ranks)
    sizes = [useful[n] if n in profile.mixable_modes else size for n, size in enumerate(shape)]
    is_whole = math.prod(sizes) <= profile.largest_core
    return is_whole or has_slack(profile, _chain.count_parameters(sizes, ranks))
