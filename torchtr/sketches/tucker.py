"""rTR-ALS: compress to a Tucker core, fit the ring there, and lift it.

    for each mode: find an orthonormal basis of its leading directions
    project the data on those bases
    fit a ring to that core by exact ALS
    multiply each of the ring's cores by its mode's basis

The method is Yuan et al.'s, "Randomized tensor ring decomposition and its application to
large-scale data reconstruction"; the remark after the paper's Algorithm 5 derives it as a sketch.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import energy, epsilon, least_visible
from torchtr.als.problem import ExactProblem
from torchtr.sketches.base import LeastSquares
from torchtr.sketches.kronecker import ModewiseSketch
from torchtr.sources.base import Data, Source, require_dense
from torchtr.sources.dense import DenseSource
from torchtr.sources.maps import map_core
from torchtr.sources.probe import shrink_evenly
from torchtr.tucker.hosvd import Bases, Hosvd, adjoints, project
from torchtr.tucker.subspaces import leading_subspaces


class Tucker(ModewiseSketch):
    """``method="tucker"``, rTR-ALS: a ring is fitted to a Tucker core, which takes two passes.

    Parameters
    ----------
    size
        The reduced size of a mode: an int, or one for each. By default `decompose` picks it.
    """

    _method, _is_exact = "tucker", True

    def prepare(
        self, source: Source, ranks: Sequence[int], generator: torch.Generator
    ) -> LeastSquares:
        sizes = list(self.sizes(source.shape, ranks))
        if self.size is None and not source.profile.is_resident:
            sizes = shrink_evenly(sizes, min(source.room, 2**24))
        counts = [k if k < size else 0 for k, size in zip(sizes, source.shape, strict=True)]
        if not any(counts):
            return ExactProblem(source)
        require_dense(source, sizes, "the Tucker core")
        subspaces = leading_subspaces(source, counts, generator)
        return CompressedProblem.of(source, [item and item.basis for item in subspaces])

    def _default_sizes(self, shape: Sequence[int], ranks: Sequence[int]) -> tuple[int, ...]:
        return useful_sizes(shape, ranks)

    def _bytes(self, source: Source, ranks: Sequence[int]) -> int:
        cells = math.prod(self.sizes(source.shape, ranks))
        return (cells if self.size else min(cells, source.room)) * source.dtype.itemsize


def useful_sizes(shape: Sequence[int], ranks: Sequence[int]) -> tuple[int, ...]:
    """A core spans at most the product of its ranks in directions; a few more are kept."""
    return tuple(
        min(size, count + min(10, 2 + count // 4))
        for size, count in zip(shape, _chain.unknowns(ranks), strict=True)
    )


class CompressedProblem(ExactProblem):
    """Exact ALS in orthonormal bases. The squared error is the core's plus what was discarded."""

    def __init__(self, core: Data, bases: Bases, total_energy: float) -> None:
        super().__init__(core)
        self.source, self.mode_bases = core.zero_filled, bases
        discarded = total_energy - core.energy
        shares = self.source.dense("a Tucker core").abs().square_().div_(total_energy or 1)
        peaks = float(core.peers.agree(energy(shares))) ** 0.5 * total_energy
        # The core gathers the energy into a few entries, each a long sum, so more is allowed.
        self.least_trusted = 9 * least_visible(core.dtype, total_energy, peaks)
        is_rounding = discarded < 10 * epsilon(core.dtype) * total_energy
        self.discarded = 0.0 if is_rounding else discarded

    @classmethod
    def of(cls, data: Data, bases: Bases) -> CompressedProblem:
        """The data in these bases, from one pass."""
        return cls.from_hosvd(data, project(data.zero_filled, bases))

    @classmethod
    def from_hosvd(cls, data: Data, hosvd: Hosvd) -> CompressedProblem:
        core = DenseSource.derived(data.zero_filled, hosvd.core)
        return cls(data.with_gaps(core), hosvd.bases, hosvd.energy)

    def bases(self) -> list[Tensor]:
        return [basis for basis in self.mode_bases if basis is not None]

    def enter(self, cores: Cores) -> list[Tensor]:
        return list(map(map_core, cores, adjoints(self.mode_bases)))

    def leave(self, cores: Cores) -> list[Tensor]:
        return list(map(map_core, cores, self.mode_bases))
