"""A start from a sample of data with gaps, on which the many first sweeps are cheap.

Where a mask varies, each slice of a core has a Gram matrix of its own, and a mode cannot be
compressed. But a few slices of each mode fix the other cores, so such data is sampled by slices.
Every other slice is then solved once, from its cells in the sample of the other modes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtr._chain import Cores
from torchtr.als.precision import Precision
from torchtr.als.problem import ExactProblem, Problem
from torchtr.als.stopping import PLATEAU, TYPICAL_SWEEPS, Stopping
from torchtr.als.updates import Cholesky, Stride
from torchtr.fitting.costs import Costs
from torchtr.fitting.pipeline import Fit, Stage, run
from torchtr.fitting.session import Method
from torchtr.fitting.stages import WINDOW
from torchtr.sources.base import Data
from torchtr.sources.equations import Sweep

_RIDGE = 1e-3  # times the squared error: it tames slices that the sample has few cells of


@dataclass(frozen=True, kw_only=True)
class ThinnedStart(Stage):
    """Run stages on a sample of each mode's slices, for data with gaps."""

    stages: tuple[Stage, ...]

    role = "start"

    def run(self, fit: Fit) -> Fit:
        session, problem, ranks = fit.session.fork("sampled"), fit.method.problem, fit.ranks
        if fit.start or not (sizes := Costs(problem.data.profile).thinned_sizes(ranks)):
            return fit
        if not (sample := _SliceSample.of(problem, sizes, session.generator("slices"))):
            return fit
        method, stopping = Method.exact(self.name, sample, ranks), Stopping(window=WINDOW)
        with session.allowance.keeping(TYPICAL_SWEEPS):
            found = run(self.stages, Fit(session, ranks, reduced=method, stopping=stopping)).result
        # Those sweeps were cheap, but count as a whole fit's and not by their time.
        fit = replace(fit, began=session.allowance.seconds)
        return replace(fit, start=found.cores, is_warm=True) if found.error < PLATEAU else fit


class _SliceSample(ExactProblem):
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
    ) -> _SliceSample | None:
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
