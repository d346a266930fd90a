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
from torchtr.als.precision import Precision
from torchtr.als.problem import ExactProblem, Problem
from torchtr.als.updates import Cholesky, Stride
from torchtr.sources.base import Data
from torchtr.sources.equations import Sweep

_RIDGE = 1e-3  # times the squared error: it tames slices that the sample has few cells of


class ThinnedProblem(ExactProblem):
    least_trusted = math.inf

    def __init__(
        self, parent: Problem, picks: list[Sequence[int]], sample: Data, kept: list[Data | None]
    ) -> None:
        super().__init__(sample)
        self._parent, self._picks, self._kept = parent, picks, kept
        self.discarded = parent.discarded * sample.energy / parent.data.energy

    @classmethod
    def of(
        cls, parent: Problem, sizes: Sequence[int], generator: torch.Generator
    ) -> ThinnedProblem | None:
        """In one pass. `None` if the sample holds nothing."""
        data = parent.data
        picks = [_stratified(*pair, generator) for pair in zip(data.shape, sizes, strict=True)]
        # Together these can be as large as the data, so they are kept only to save passes.
        crosses = _crosses(data.shape, picks).values() if data.profile.is_streamed else ()
        sample, *kept = data.thinned([picks, *crosses])
        return cls(parent, picks, sample, kept) if sample and sample.energy else None

    def bases(self) -> list[Tensor]:
        return self._parent.bases()

    def enter(self, cores: Cores) -> list[Tensor]:
        pairs = zip(self._parent.enter(cores), self._picks, strict=True)
        return [core[:, list(picks)].contiguous() for core, picks in pairs]

    def leave(self, cores: Cores) -> list[Tensor]:
        whole, data, parent = list(cores), self.data, self._parent.data
        sweep, damping = (
            Sweep(0, data.device, wide=False),
            Precision().damping(1, data.dtype, data.device),
        )
        stride = Stride(damping, _RIDGE * float(data.residual_energy(cores)) / data.energy)
        data.release()
        for place, (mode, picks) in enumerate(_crosses(parent.shape, self._picks).items()):
            if not (cross := self._kept[place] if self._kept else parent.thinned([picks])[0]):
                continue
            a, _, b = cores[mode].shape
            zeros = cores[mode].new_zeros(a, cross.shape[mode], b)
            equations = cross.equations([*cores[:mode], zeros, *cores[mode + 1 :]], mode, sweep)
            whole[mode] = Cholesky().move(zeros, equations, sweep, stride).core
            cross.release()
            del cross, equations
        return self._parent.leave(whole)


def _crosses(shape: Sequence[int], picks: list[Sequence[int]]) -> dict[int, list[Sequence[int]]]:
    """For each mode that was sampled, all its slices in the sample of the other modes."""
    modes = (mode for mode, size in enumerate(shape) if len(picks[mode]) < size)
    return {n: [*picks[:n], range(shape[n]), *picks[n + 1 :]] for n in modes}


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
