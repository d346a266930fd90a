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
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _lapack
from torchtr._chain import Cores
from torchtr._linalg import epsilon
from torchtr.als import gauge
from torchtr.als.acceleration import Annealing
from torchtr.als.algorithm import Iterate, State, als
from torchtr.als.precision import Precision
from torchtr.als.problem import LeastSquares
from torchtr.als.stopping import Stopping
from torchtr.als.updates import Cholesky, Stride
from torchtr.fitting import starts
from torchtr.sources.base import Data, Fittable
from torchtr.sources.dense import DenseSource
from torchtr.sources.equations import ChainGram, Equations, RingProducts, Sweep, formed
from torchtr.sources.filling import plainly_filled
from torchtr.sources.masked import GappedData


class Segment(NamedTuple):
    """Some rows of the basis, which are ``rows @ turn``."""

    rows: Tensor
    turn: Tensor


@dataclass(frozen=True)
class GrowingBasis:
    """An orthonormal basis with a row for each slice of the stream.

    Each batch multiplies all earlier rows by a matrix. So that this does not cost more as they grow
    in number, the matrices are gathered for segments of rows, and applied when two segments of like
    length are merged.
    """

    segments: tuple[Segment, ...] = ()

    def __len__(self) -> int:
        return sum(len(segment.rows) for segment in self.segments)

    def extended(self, turn: Tensor, rows: Tensor) -> GrowingBasis:
        """This basis times `turn`, followed by `rows`."""
        segments = [Segment(old, earlier @ turn) for old, earlier in self.segments]
        # A segment shorter than it is wide would take more memory for its turn than for its rows.
        while segments and len(segments[-1].rows) <= max(rows.shape):
            rows = torch.cat([torch.matmul(*segments.pop()), rows])
        unturned = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
        return GrowingBasis((*segments, Segment(rows, unturned)))

    def times(self, matrix: Tensor) -> Tensor:
        return torch.cat([matrix[:0], *(rows @ (turn @ matrix) for rows, turn in self.segments)])


_INERTIA = 0.1  # of a new slice's every cell, so that it cannot run wild where it is not observed


class JoinedData(Fittable):
    """What a stream fits: a ring that stands for the past, and after it the slices that are new.

    The past is never formed: its share of each equation is a product of transfer matrices. Missing
    cells are taken to hold what the ring has there, as in the EM algorithm. So the ring stays
    bounded in them, which it must if it is to be the past of the next batch.
    """

    def __init__(self, past: Cores, new: Data | None) -> None:
        self._length, *rest = _chain.shape_of(past)
        shape = (self._length + (new.shape[0] if new else 0), *rest)
        super().__init__(shape, past[0].dtype, past[0].device)
        self._past, self._new = RingProducts(past), new
        self.has_gaps = bool(new and new.profile.has_gaps)
        self._energy = float(self._past.energy) + (new.energy if new else 0)
        self._halves: _chain.PerCore[Sequence[Tensor]] = _chain.PerCore()

    @property
    def energy(self) -> float:
        return self._energy

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterator[Equations]:
        (earlier, later), new = self.parted(cores), self._new
        gram = self.complete_gram(cores, mode, wide=True)
        rhs = _chain.as_rows(self._past.rhs(earlier, mode))
        if new and self.has_gaps and mode == 0:
            yield Equations(gram, rhs)
            inertia = _INERTIA * gram.formed()
            for own, residual, _ in new.equations(later, 0, Sweep(0, self.device, refine=True)):
                yield Equations(formed(own) + inertia, residual, of_residual=True)
            return
        if new and self.has_gaps:
            own = ChainGram.of(later, mode, wide=True).times(_chain.as_rows(cores[mode]))
            rhs = rhs + own + _chain.as_rows(new.residual_rhs(later, mode))
        elif new:
            share = _chain.as_rows(new.as_source("a stream").rhs(later, mode))
            rhs = rhs + share if mode else torch.cat([rhs, share])
        yield Equations(gram, rhs)

    def residual_energy(self, cores: Cores) -> Tensor:
        earlier, later = self.parted(cores)
        total = self._past.residual_energy(earlier)
        return total + self._new.residual_energy(later) if self._new else total

    def parted(self, cores: Cores) -> tuple[list[Tensor], list[Tensor]]:
        """The ring of the past's slices, and that of the new ones."""
        earlier, later = self._halves.get(cores, 0, lambda _, c: c.tensor_split([self._length], 1))
        return [earlier, *cores[1:]], [later, *cores[1:]]


# The summary's ranks exceed those asked for by a share. Less forgets more, but time goes as the
# 6th power of a rank; so past a few more directions, which is enough on real data, it is smaller.
_SLACK, _FEW, _LEAST_SLACK = 3 / 4, 6, 1 / 3
_ABSORBING = Stopping(4e-3, window=1, max_sweeps=30, patience=1)
_ROUTINE = 1.05  # a batch that raises the error by less than this leaves little for a second sweep
_CUTTING = Stopping(1e-3, window=4, max_sweeps=300)
_STARTS = 6  # of a cut, at most
_VISIBLE = 10  # times ε is the least share of the energy that a difference can show
_GENTLE = 0.1  # annealing of a start that is not random
_WORKING_MEMORY = 2**30  # bytes; it only sizes tiles


def summary_ranks(ranks: Sequence[int]) -> tuple[int, ...]:
    return tuple(r + math.ceil(min(_SLACK * r, max(_FEW, _LEAST_SLACK * r))) for r in ranks)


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
    observed: int = 0
    """The number of cells that were observed."""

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
        batch: Data = DenseSource(values, _WORKING_MEMORY)
        slices = like.new_zeros(len(like), len(values), like.shape[2])
        if observed is not None and not observed.any():
            same = torch.eye(old, dtype=like.dtype, device=like.device)
            return replace(self, basis=self.basis.extended(same, like.new_zeros(len(values), old)))
        if observed is not None:
            batch = GappedData(DenseSource(values, _WORKING_MEMORY), observed)
            slices = _solved([slices, *self.cores[1:]], plainly_filled(values, observed))
        data = JoinedData(self.cores, batch)
        stopping = replace(_ABSORBING, target=_ROUTINE * self._error_within(data))
        fit = self._fit(data, [torch.cat([like, slices], 1), *self.cores[1:]], stopping)
        cores = gauge.balanced(fit.cores)
        turn, rows = _lapack.qr(_chain.as_rows(cores[0]))
        return replace(
            self,
            cores=[_chain.from_rows(rows, len(cores[0])), *cores[1:]],
            basis=self.basis.extended(turn[:old], turn[old:]),
            energy=self.energy + batch.energy,
            lost=self.lost + self._loss(data, batch, fit),
            observed=self.observed + batch.entries,
        )

    @property
    def ranks(self) -> tuple[int, ...]:
        """Those that were asked for."""
        return (self.first_fit[-1].shape[2], *_chain.ranks_of(self.first_fit))

    def cut(self, generator: torch.Generator) -> tuple[Cores, float]:
        """The nearest ring of the ranks asked for, and its squared distance from the summary."""
        data = JoinedData(self.cores, None)
        first = self.cores[0].new_zeros(self.ranks[0], data.shape[0], self.ranks[1])

        def fits() -> Iterator[Iterate]:
            yield self._fit(
                data, starts.resized(self.cores, self.ranks, generator), _CUTTING, _GENTLE
            )
            yield self._fit(data, [first, *self.first_fit], _CUTTING, _GENTLE)
            while True:
                yield self._fit(data, starts.random_cores(data, self.ranks, generator), _CUTTING, 1)

        found: list[Iterate] = []
        for fit in itertools.islice(fits(), _STARTS):
            found.append(fit)
            # The farther a fit is from the summary's own error, the likelier it is stuck.
            if min(it.error for it in found) <= (1 + len(found)) * self._error_within(data):
                break
        cores = min(found, key=lambda fit: fit.error).cores
        return cores, float(data.residual_energy(cores))

    def lifted(self, cores: Cores) -> list[Tensor]:
        """A ring in the summary's basis, with a slice for each of the data's."""
        rows = self.basis.times(_chain.as_rows(cores[0]))
        return [_chain.from_rows(rows, len(cores[0])), *cores[1:]]

    def _loss(self, data: JoinedData, batch: Data, fit: Iterate) -> float:
        """The squared error on the batch, and on the cells of the past that were observed."""
        loss = fit.error**2 * (data.energy + self.lost) - self.lost
        share = (
            self.observed / (len(self.basis) * math.prod(data.shape[1:])) if self.observed else 1
        )
        if share == 1 and loss > _VISIBLE * epsilon(data.dtype) * data.energy:
            return loss
        own = float(batch.residual_energy(data.parted(fit.cores)[1]))
        if loss - own > _VISIBLE * epsilon(data.dtype) * data.energy:
            return own + share * (loss - own)
        return own

    def _error_within(self, data: Fittable) -> float:
        """The summary's own, or the least that can be seen."""
        return math.sqrt(max(self.lost / (data.energy + self.lost), _VISIBLE * epsilon(data.dtype)))

    def _fit(
        self, data: JoinedData, start: Cores, stopping: Stopping, anneal: float = 0
    ) -> Iterate:
        problem = LeastSquares(data, self.lost)
        error = math.inf if anneal == 1 else self._error_within(data)
        precision = Precision(measures=data.has_gaps, widens=True)
        state = State.at(Iterate(start, error), Annealing(anneal), precision)
        return als(problem, [Cholesky()] * data.order, state, stopping).best


def _solved(cores: Cores, values: Tensor) -> Tensor:
    """The first core that fits the values best."""
    sweep, stride = Sweep(0, values.device), Stride(math.sqrt(epsilon(values.dtype)))
    equations = DenseSource(values, _WORKING_MEMORY).equations(cores, 0, sweep)
    return Cholesky().move(cores[0], equations, sweep, stride).core
