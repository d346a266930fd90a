"""A start for data with gaps, from a sample of its slices.

Where the mask varies, each slice of a core has a Gram matrix of its own, and a mode cannot be
compressed. But a few slices of each mode fix the other cores, so the many first sweeps are made on
those. Every other slice is then solved once, from its cells in the sample of the other modes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtr._chain import Cores
from torchtr.fitting.als.cholesky import Cholesky
from torchtr.fitting.als.precision import Precision
from torchtr.fitting.als.update import Stride
from torchtr.sketches.exact import ExactProblem
from torchtr.sketches.problem import Problem
from torchtr.sources.base import Data
from torchtr.sources.equations import Sweep

_RIDGE = 1e-3  # times the squared error: it tames slices that the sample has few cells of


class ThinnedProblem(ExactProblem):
    least_trusted = math.inf

    def __init__(
        self, parent: Problem, crosses: dict[int, Data], picks: list[Sequence[int]], sample: Data
    ) -> None:
        super().__init__(sample)
        self._parent, self._crosses, self._picks = parent, crosses, picks
        self.discarded = parent.discarded * sample.energy / parent.data.energy

    @classmethod
    def of(
        cls, parent: Problem, sizes: Sequence[int], generator: torch.Generator
    ) -> ThinnedProblem | None:
        """In one pass. `None` if the sample holds nothing."""
        shape = parent.data.shape
        picks = [
            _stratified(size, count, generator) for size, count in zip(shape, sizes, strict=True)
        ]
        modes = [mode for mode, size in enumerate(shape) if sizes[mode] < size]
        requests = [[*picks[:n], range(shape[n]), *picks[n + 1 :]] for n in modes]
        sample, *crosses = parent.data.thinned([picks, *requests])
        if sample is None or not sample.energy:
            return None
        return cls(
            parent, {n: it for n, it in zip(modes, crosses, strict=True) if it}, picks, sample
        )

    def bases(self) -> list[Tensor]:
        return self._parent.bases()

    def enter(self, cores: Cores) -> list[Tensor]:
        pairs = zip(self._parent.enter(cores), self._picks, strict=True)
        return [core[:, list(picks)].contiguous() for core, picks in pairs]

    def leave(self, cores: Cores) -> list[Tensor]:
        whole, data = list(cores), self.data
        sweep, damping = (
            Sweep(0, data.device, wide=False),
            Precision().damping(1, data.dtype, data.device),
        )
        stride = Stride(damping, _RIDGE * float(data.residual_energy(cores)) / data.energy)
        for mode, cross in self._crosses.items():
            a, _, b = cores[mode].shape
            zeros = cores[mode].new_zeros(a, cross.shape[mode], b)
            equations = cross.equations([*cores[:mode], zeros, *cores[mode + 1 :]], mode, sweep)
            whole[mode] = Cholesky().move(zeros, equations, sweep, stride).core
        return self._parent.leave(whole)


def _stratified(size: int, count: int, generator: torch.Generator) -> Sequence[int]:
    """One index from each of so many equal runs: evenly spaced ones could fall into a period."""
    if count == size:
        return range(size)
    draws = torch.rand(count, generator=generator, device=generator.device).tolist()
    ends = [run * size // count for run in range(count + 1)]
    return [
        int(low + draw * (high - low))
        for low, high, draw in zip(ends, ends[1:], draws, strict=False)
    ]
