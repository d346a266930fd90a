"""All that a stream keeps of its slices: a ring of higher rank than was asked for.

A batch is absorbed by a few sweeps on that ring joined to the batch, and the ring that was asked
for is fitted to it on demand. As in an incremental SVD, what each fit leaves is orthogonal to what
it keeps, so the squared errors add up. The mode that grows comes first. Its core is an orthonormal
basis times at most R² slices, and sweeps see only those.

References
----------
Y. Yu and H. Li, "Tracking tensor ring decompositions of streaming tensors", arXiv:2307.00719,
which keeps sums of normal equations, and leaves the slices of the past as they were first fitted.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtr import _chain, _lapack
from torchtr._chain import Cores
from torchtr._linalg import epsilon
from torchtr.fitting import gauge, starts
from torchtr.fitting.als.annealing import Annealing
from torchtr.fitting.als.cholesky import Cholesky
from torchtr.fitting.als.loop import Loop
from torchtr.fitting.als.state import Iterate
from torchtr.fitting.als.stopping import Stopping
from torchtr.sketches.exact import ExactProblem
from torchtr.sources.base import Data
from torchtr.sources.gaps.data import GappedData
from torchtr.sources.storages.dense import DenseSource
from torchtr.streaming.basis import GrowingBasis
from torchtr.streaming.joined import JoinedData, Past

SLACK = 1.5
"""The summary's ranks over those asked for. Less forgets more, and time goes as its 6th power."""

_ABSORBING = Stopping(2e-3, window=1, max_sweeps=30, patience=1)
_ROUTINE = 1.02  # a batch that raises the error by less than this leaves little for a second sweep
_CUTTING = Stopping(1e-3, window=4, max_sweeps=300)
_EVEN = 0.25  # cells that were all seen at least this share of the mean may count alike
_STUCK, _STARTS = 2.0, 6  # a cut with so many times the summary's error gets up to so many starts
_VISIBLE = 10  # times ε
_WORKING_MEMORY = 2**30  # bytes; it only sizes tiles
_GENTLE = 0.1  # annealing of a start that is not random


def summary_ranks(ranks: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(math.ceil(SLACK * rank) for rank in ranks)


@dataclass(frozen=True)
class Summary:
    """It is never changed in place, so a batch that fails leaves no trace."""

    cores: Cores
    basis: GrowingBasis
    first_fit: Cores
    """The cores, but for the first, that the first slices had at the ranks asked for."""
    energy: float = 0.0
    lost: float = 0.0
    """The squared distance from the ring to the data."""
    counted: int = 0
    """The slices that had any observed cell."""
    absences: Tensor | None = None
    """In how many of those each cell was missing, if any ever was."""

    @classmethod
    def around(cls, fit: Cores, zeros: int, generator: torch.Generator) -> Summary:
        """A summary of so many slices of zeros, with cores that are ready for data like `fit`."""
        cores = starts.resized(fit, summary_ranks(_chain.ranks_of(fit)), generator)
        nothing = fit[0].new_zeros(zeros, 1)
        basis = GrowingBasis().extended(nothing, nothing)
        return cls([torch.zeros_like(cores[0][:, :1]), *cores[1:]], basis, fit[1:])

    def with_batch(self, values: Tensor, observed: Tensor | None) -> Summary:
        """`values` are 0 where they are missing, and `observed` broadcasts to them."""
        like, old = self.cores[0], self.cores[0].shape[1]
        if observed is not None and not observed.any():
            same = torch.eye(old, dtype=like.dtype, device=like.device)
            return replace(self, basis=self.basis.extended(same, like.new_zeros(len(values), old)))
        source = DenseSource(values, _WORKING_MEMORY)
        data, root = self._joined(source if observed is None else GappedData(source, observed))
        stopping = replace(_ABSORBING, target=_ROUTINE * self._error_within(data))
        fit = self._fit(data, self.cores[1:], stopping)
        cores = gauge.balanced(fit.cores)
        rows = _chain.as_rows(cores[0])
        turn, rows = _lapack.qr(torch.cat([rows[:old] / root, rows[old:]]))
        return replace(
            self._counting(observed, len(values)),
            cores=[_chain.from_rows(rows, len(cores[0])), *cores[1:]],
            basis=self.basis.extended(turn[:old], turn[old:]),
            energy=self.energy + source.energy,
            lost=fit.error**2 * (data.energy + self.lost),
        )

    def cut(self, generator: torch.Generator) -> tuple[list[Tensor], float]:
        """The ring of the ranks that were asked for, and its relative error on the data."""
        data, root = self._joined(None)
        ranks = (self.first_fit[-1].shape[2], *_chain.ranks_of(self.first_fit))
        good_enough = _STUCK * self._error_within(data)

        def fits() -> Iterator[Iterate]:
            for start in (starts.resized(self.cores, ranks, generator)[1:], self.first_fit):
                yield self._fit(data, start, _CUTTING, _GENTLE)
            while True:
                yield self._fit(data, starts.random_cores(data, ranks, generator)[1:], _CUTTING, 1)

        found: list[Iterate] = []
        for fit in itertools.islice(fits(), _STARTS):
            found.append(fit)
            if fit.error <= good_enough:
                break
        cores, error, *_ = min(found, key=lambda fit: fit.error)
        first = _chain.from_rows(self.basis.times(_chain.as_rows(cores[0]) / root), ranks[0])
        return [first, *cores[1:]], error * math.sqrt((data.energy + self.lost) / self.energy)

    def _joined(self, batch: Data | None) -> tuple[JoinedData, float]:
        """The past counts as much as it was observed: by a factor, or by a weight for each cell."""
        weights, root = None, 1.0
        if self.absences is not None:
            weights = 1 - self.absences.to(self.cores[0].dtype.to_real()) / self.counted
            least, mean = torch.stack([weights.min(), weights.mean()]).tolist()
            if least > _EVEN * mean:
                weights, root = None, math.sqrt(mean)
        return JoinedData(Past([self.cores[0] * root, *self.cores[1:]], weights), batch), root

    def _error_within(self, data: Data) -> float:
        """The summary's own, or the least that a difference of energies can show."""
        return math.sqrt(max(self.lost / (data.energy + self.lost), _VISIBLE * epsilon(data.dtype)))

    def _fit(self, data: Data, start: Cores, stopping: Stopping, anneal: float = 0.0) -> Iterate:
        """From all cores but the first, which is solved for first."""
        problem = ExactProblem(data)
        problem.discarded = self.lost
        loop = Loop(problem, [Cholesky()] * data.order, seed=0)
        first = start[0].new_zeros(start[-1].shape[2], data.shape[0], len(start[0]))
        error = math.inf if anneal == 1 else self._error_within(data)
        state = loop.init(Iterate([first, *start], error), Annealing(anneal), widens=True)
        for state in loop.run(state, stopping):  # noqa: B007, B020 (the last one is wanted)
            pass
        return state.best

    def _counting(self, observed: Tensor | None, length: int) -> Summary:
        if observed is None:
            return replace(self, counted=self.counted + length)
        repeats, observed = length // len(observed), observed[observed.flatten(1).any(1)]
        absences = repeats * (~observed).sum(0, keepdim=True)
        absences = absences if self.absences is None else self.absences + absences
        return replace(self, counted=self.counted + repeats * len(observed), absences=absences)
