"""The Bayesian ring, and its Gibbs sampler. A draw is one sweep of ALS:

    refit the noise to the residuals, and draw each observed cell's precision
    move the constant that is added to the ring, if there is one
    for each mode n:
        draw the prior of core n's slices, given those slices
        draw each slice, given that prior and the other cores

Given everything else, a slice is Gaussian with precision G + Λ, where G is the Gram matrix of its
observed cells weighted by their precisions, and Λ is the prior's. One Cholesky factor of that gives
both its mean and its noise. `Posterior` supplies G, and `GibbsDraw` takes the place of the solve.

After burn-in the noise and the priors change little, and only every third sweep renews them.

The prior (`SlicePrior`) is learnt. Slices are Gaussian with a mean and a full covariance
(Salakhutdinov and Mnih, "Bayesian probabilistic matrix factorization using Markov chain Monte
Carlo", 2008). Along an ordered mode each slice's mean also depends on the slice before, as a vector
autoregression (Chen and Sun, "Bayesian temporal factorization for multidimensional time series
prediction", 2021). Both are linear regressions with a conjugate normal-inverse-Wishart prior.

The `Noise` is Student's t, with a scale that is a product of one factor for each slice. Heavy tails
keep outliers from bending the ring. The factors let busy stations or bright bands be noisier than
the rest, which both weights the fit and widens their intervals. The variance of a count or an
amount may also grow with its mean, as in a quasi-Poisson model (Wedderburn, 1974).
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _lapack, _random
from torchtr._chain import Cores
from torchtr._linalg import energy, widen
from torchtr._memory import tile
from torchtr.als import gauge
from torchtr.als.acceleration import Annealing
from torchtr.als.algorithm import Iterate, State, als
from torchtr.als.precision import Precision
from torchtr.als.problem import Problem
from torchtr.als.stopping import Stopping
from torchtr.als.updates import Cholesky, Move, Stride, Update
from torchtr.completion.fibres import fibre_numbers
from torchtr.fitting import starts
from torchtr.fitting.costs import Costs
from torchtr.sources.equations import Equations, Sweep, formed
from torchtr.sources.masked import ObservedCells, entries_of

_START_SWEEPS = 8  # of annealed ALS; a chain from a random ring takes long to find weak structure
# Burn-in goes on while its last few sweeps have left less than this share of the error.
_STILL_FALLING = 0.9
_FALLING_SWEEPS, _MOST_BURN_IN = 3, 150
# Times the last error: only rounding makes such a draw, and the chain would not recover.
_SPOILT = 3
_RENEWAL = 3  # sweeps for which the noise and the priors are kept, after burn-in
_MEAN_SWEEPS = 2  # of conditional means, which take the noise out of the last draw


def least_squares_start(
    data: ObservedCells,
    ranks: tuple[int, ...],
    has_offset: bool,
    seed: int,
    on_sweep: Callable[[], object],
) -> Drawn:
    """A ring for a chain to start from."""
    cores = starts.random_cores(data, ranks, _random.stream(seed, data.device, "start"))
    problem = OffsetProblem(data, ranks, data.values.new_zeros(()) if has_offset else None)
    if not data.energy:
        return Drawn([0 * core for core in cores], problem.offset)

    def after_sweep(state: State) -> None:
        if has_offset:
            problem.reweigh(problem.weights)
        on_sweep()

    state = als(
        problem,
        [Cholesky()] * data.order,
        State.at(Iterate(cores), Annealing(1.0), Precision(measures=True)),
        Stopping(0, max_sweeps=_START_SWEEPS),
        seed=seed,
        is_random=True,
        after_sweep=after_sweep,
    )
    return Drawn([core.to(data.dtype) for core in gauge.balanced(state.best.cores)], problem.offset)


class Drawn(NamedTuple):
    cores: Cores
    offset: Tensor | None
    """The constant that is added to the ring."""


class MarkovChain:
    """One chain of the sampler. It may go on with the `noise` of another. Given an `offset`, it
    takes the data for a ring plus a constant, and learns that from there. Given `levels`,
    its priors are of the slices divided by those."""

    def __init__(
        self,
        data: ObservedCells,
        start: Cores,
        model: Model,
        seed: int,
        on_sweep: Callable[[], object],
        noise: Noise | None = None,
        offset: Tensor | None = None,
        levels: Sequence[Tensor] | None = None,
    ) -> None:
        self.posterior, self._levels = Posterior(data, start, model, noise, offset), levels
        self._updates = self.posterior.updates(levels, is_drawing=True)
        self._seed, self._on_sweep = seed, on_sweep
        error = math.sqrt(float(self.posterior.residual_energy(start)) / (data.energy or 1))
        self._state = State.at(Iterate(start, error))

    @property
    def cores(self) -> Cores:
        return self._state.current.cores

    @property
    def error(self) -> float:
        """Of the last draw, on the observed cells."""
        return self._state.current.error

    def draw(self, renews: bool = True) -> Cores:
        if not self.posterior.data.energy:
            return self.cores
        if renews:
            self.posterior.is_stale = True
            for update in self._updates:
                update.prior = None
        offset = self.posterior.offset
        state, precision = self._swept(self._state), self._state.precision
        if not (state.current.error < _SPOILT * self.error or precision.widens):
            # Go back to the last draw's residuals, and draw again in double precision.
            self.posterior.offset = offset
            self.posterior.residual_energy(self.cores)
            state = self._swept(replace(self._state, precision=replace(precision, widens=True)))
        self._state = state
        self._on_sweep()
        return self.cores

    def burn_in(self, sweeps: int) -> None:
        """At least so many sweeps, and more while the error falls fast, as on noiseless data."""
        errors: list[float] = []
        while len(errors) < max(sweeps, 2) or (
            len(errors) < _MOST_BURN_IN
            and errors[-1] < _STILL_FALLING * max(errors[-1 - _FALLING_SWEEPS :])
        ):
            self.draw()
            errors.append(self.error)

    def drawn(self, count: int) -> list[Drawn]:
        """So many draws after burn-in."""
        return [
            Drawn(self.draw(renews=number % _RENEWAL == 0), self.posterior.offset)
            for number in range(count)
        ]

    def mean(self) -> Cores:
        """One ring near the mean of the draws. This ends the chain."""
        self._updates = self.posterior.updates(self._levels, is_drawing=False)
        for _ in range(_MEAN_SWEEPS):
            self.draw()
        return self.cores

    def _swept(self, state: State) -> State:
        one_sweep = Stopping(0, max_sweeps=state.sweeps + 1)
        return als(self.posterior, self._updates, state, one_sweep, seed=self._seed)


_RELAXATION = 1.8  # overshooting the conditional mean (Adler, 1981) makes the chain mix faster
_NEIGHBOUR_ROUNDS = 3  # of drawing even slices given odd and odd given even, to cross a gap
_FLOOR = 0.1  # of the data's mean: added to a cell's, which a ring may put at zero or below
_WEIGHTING_COST = 60  # multiply-adds that take as long as weighting one entry of a design
_MEMORY = 0.7  # of the running mean of the draws, from which the variances follow


class Model(NamedTuple):
    """What a chain assumes of the data, besides the ranks. Its `repr` goes into seeds."""

    ordered: tuple[int, ...] = ()
    """The modes whose slices depend on their neighbours."""
    is_robust: bool = True
    """Whether cells are weighted by the noise model. If the residual is mostly structure that the
    ring lacks the rank for, equal weights give the lower squared error."""
    is_poisson: bool = False
    """Whether the variance grows with the mean. If so, cells are weighted in any case, and
    `is_robust` only gives them heavy tails."""


class OffsetProblem(Problem):
    """Weighted least squares on the observed cells, for a ring plus any `offset`."""

    is_exact = True

    def __init__(self, data: ObservedCells, ranks: Sequence[int], offset: Tensor | None) -> None:
        super().__init__(data)
        self._observed, self.offset = data, offset
        self.weights = torch.ones_like(data.values.real)
        self._cells = DenseCells(data) if DenseCells.pay(data, ranks) else ListedCells(data)
        self._cells.weigh(self._targets(), self.weights)

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterable[Equations]:
        return self._cells.equations(cores, mode, sweep)

    def residual_energy(self, cores: Cores) -> Tensor:
        """ALS calls this after each sweep, so the residuals are kept for the next."""
        self._residuals = self._targets() - self._cells.entries(cores)
        return energy(self._residuals)

    def reweigh(self, weights: Tensor) -> None:
        """Take other weights, and refit the offset."""
        self.weights = weights
        if self.offset is not None:
            self.offset = self.offset + (weights / weights.sum() * self._residuals).sum()
        self._cells.weigh(self._targets(), weights)

    def _targets(self) -> Tensor:
        values = self._observed.values
        return values if self.offset is None else values - self.offset


class Posterior(OffsetProblem):
    """The normal equations, with each cell weighted by its precision under the noise."""

    is_exact = False

    def __init__(
        self,
        data: ObservedCells,
        start: Cores,
        model: Model,
        noise: Noise | None,
        offset: Tensor | None,
    ) -> None:
        super().__init__(data, _chain.ranks_of(start), offset)
        self.model = model
        self.is_stale = True
        """Whether the next sweep is to renew the noise and the offset."""
        self.least_variance = 0.0
        """Added to each squared residual."""
        self.residual_energy(start)
        floor = _FLOOR * float(data.values.mean()) if model.is_poisson else None
        self.noise = (noise or Noise.even(self._residuals, data.shape))._replace(floor=floor)
        self._mean = data.values - self._residuals

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterable[Equations]:
        if self.is_stale:
            self.reweigh(self._drawn_precisions(sweep.generator))
            self.is_stale = False
        return super().equations(cores, mode, sweep)

    def _drawn_precisions(self, generator: torch.Generator) -> Tensor:
        data, model = self._observed, self.model
        if model.is_poisson:
            self._mean = torch.lerp(data.values - self._residuals, self._mean, _MEMORY)
        level = self.noise.level(self._mean)
        squares = self._residuals.abs().square() + self.least_variance
        self.noise, precisions = self.noise.after(squares / level, data, model.is_robust, generator)
        if model.is_robust or model.is_poisson:
            return precisions / level
        return _floored(squares.mean()).reciprocal().expand(data.entries)

    def updates(self, levels: Sequence[Tensor] | None, *, is_drawing: bool) -> list[GibbsDraw]:
        data = self._observed
        magnitude = (data.energy / data.entries) ** (1 / data.order)
        return [
            GibbsDraw(magnitude, n in self.model.ordered, is_drawing, levels[n] if levels else None)
            for n in range(data.order)
        ]


class ListedCells:
    """The weighted equations of the observed cells, for values that `weigh` sets."""

    def __init__(self, data: ObservedCells) -> None:
        self._data = copy.copy(data)

    def weigh(self, values: Tensor, weights: Tensor) -> None:
        self._data.values, self._weights = values, weights

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterable[Equations]:
        return self._data.equations(cores, mode, sweep, self._weights)

    def entries(self, cores: Cores) -> Tensor:
        return entries_of(cores, self._data.cells, self._data.room)


class DenseCells:
    """The same for a small tensor, with a weight of zero in its gaps. Visiting every cell takes
    more arithmetic than listing those observed, but fewer kernels."""

    def __init__(self, data: ObservedCells) -> None:
        self._places = fibre_numbers(data.cells, data.shape, data.order - 1) * data.shape[-1]
        self._places += data.cells[-1]
        self._weights, self._weighted = data.values.new_zeros(2, *data.shape)

    @staticmethod
    def pay(data: ObservedCells, ranks: Sequence[int]) -> bool:
        cells, unknowns = math.prod(data.shape), _chain.unknowns(ranks)
        has_room = cells * max(unknowns) <= min(data.room, tile(data.device))
        work = cells * sum(count * (count + _WEIGHTING_COST) for count in unknowns)
        return has_room and work < Costs(data.profile).launches

    def weigh(self, values: Tensor, weights: Tensor) -> None:
        self._weights.view(-1).index_copy_(0, self._places, weights.to(values.dtype))
        self._weighted.view(-1).index_copy_(0, self._places, weights * values)

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterable[Equations]:
        rest = [widen(core) if sweep.wide else core for core in _chain.others(cores, mode)]
        design = _chain.as_design(_chain.merge(rest).transpose(0, 1))
        turned = _chain.arc(range(len(cores)), mode, len(cores))
        weights, weighted = (
            each.permute(turned).flatten(1).to(design.dtype)
            for each in (self._weights, self._weighted)
        )
        grams = ((weights[..., None] * design).mT @ design.conj()).mT
        return [Equations(grams, weighted @ design.conj())]

    def entries(self, cores: Cores) -> Tensor:
        return _chain.to_dense(cores).flatten().index_select(0, self._places)


@dataclass
class GibbsDraw(Update):
    """Draws a core from its conditional distribution, where ALS would solve for it."""

    magnitude: float
    """A core's even share of a typical cell's square."""
    is_ordered: bool
    is_drawing: bool = True
    """If not, each slice gets its conditional mean."""
    levels: Tensor | None = None
    """If given, the prior is of each slice divided by its level."""
    prior: SlicePrior | None = None
    """The last that was drawn. Without one, the next move draws it."""

    descends = False
    allows_balancing = False  # the priors belong to the present bases

    def move(self, core: Tensor, parts: Iterable[Equations], sweep: Sweep, stride: Stride) -> Move:
        if (levels := self.levels) is None:
            return self._moved(core, parts, sweep, stride)
        move = self._moved(core / levels[:, None], _levelled(parts, levels), sweep, stride)
        return move._replace(core=move.core * levels[:, None])

    def _moved(
        self, core: Tensor, parts: Iterable[Equations], sweep: Sweep, stride: Stride
    ) -> Move:
        rows = core.transpose(0, 1).clone(memory_format=torch.contiguous_format).flatten(1)
        variance = self.magnitude / math.sqrt(rows.shape[1])
        prior = self.prior or SlicePrior.draw(rows, variance, self.is_ordered, sweep.generator)
        self.prior, failures, start = prior, [], 0
        # Slices of an ordered mode depend on their neighbours, so even and odd ones take turns.
        turns = [slice(0, None, 2), slice(1, None, 2)] * _NEIGHBOUR_ROUNDS
        for likelihood, rhs, _ in parts:
            part, start = slice(start, start + len(rhs)), start + len(rhs)
            gram = formed(likelihood).add_(prior.precisions(part, len(rows)))
            # The prior makes it definite, so the damping need only keep rounding out.
            damped = gram.clone()
            damped.diagonal(dim1=1, dim2=2).mul_(1 + stride.damping)
            factor, failed = _lapack.cholesky_ex(damped.mH)
            is_failed = failed.bool()[:, None, None]
            for which in [slice(None)] if prior.lag is None else turns:
                own = rows[part][which]
                pull = rhs[which] + prior.pulls(rows, part)[which].to(rhs.dtype)
                change = self._change(own.to(rhs.dtype), gram[which], factor[which], pull, sweep)
                change = change.masked_fill_(is_failed[which], 0)[..., 0]
                own.add_(change, alpha=_RELAXATION if self.is_drawing else 1)
            failures.append(failed.count_nonzero())
        return Move(_chain.from_rows(rows, len(core)), functools.reduce(torch.add, failures))

    def _change(
        self, old: Tensor, gram: Tensor, factor: Tensor, pull: Tensor, sweep: Sweep
    ) -> Tensor:
        """A column for each slice: the way to its conditional mean, plus any noise."""
        gradient = torch.baddbmm(pull[..., None], gram, old[..., None], alpha=-1)
        half = _lapack.solve_triangular(factor, gradient, upper=False)
        if self.is_drawing:
            normal = _random.normal(half.shape, half.dtype, sweep.generator)
            half.add_(normal, alpha=math.sqrt((2 - _RELAXATION) / _RELAXATION))
        return _lapack.solve_triangular(factor.mH, half, upper=True)


def _levelled(parts: Iterable[Equations], levels: Tensor) -> Iterator[Equations]:
    """The equations of slices that are divided by their levels."""
    for gram, rhs, _ in parts:
        own, levels = levels[: len(rhs), None], levels[len(rhs) :]
        yield Equations(formed(gram).mul_(own[..., None].square()), rhs * own)


# The prior's guess at a covariance, in units of one slice's, and its weight in slices.
_SPREAD = 1.0
_LAG_WEIGHT = 10.0  # in slices, of the guess that one number says how slices follow each other
_FIRST_WEIGHT = 0.1  # on the precision of an ordered mode's first slice


class SlicePrior(NamedTuple):
    """Row i is N(mean + (row i−1 − mean) @ lag, Σ), where `root` @ its adjoint is `precision`,
    which is Σ's inverse."""

    mean: Tensor
    root: Tensor
    precision: Tensor
    lag: Tensor | None

    @classmethod
    def draw(
        cls, rows: Tensor, variance: float, is_ordered: bool, generator: torch.Generator
    ) -> SlicePrior:
        """A draw given the slices, a row each. `variance` is that of a typical entry of a core."""
        rows, (count, width) = widen(rows), rows.shape
        identity = torch.eye(width, dtype=rows.dtype, device=rows.device)
        mean = rows.sum(0) / (count + 1)
        centred = rows - mean
        scatter = torch.addr(identity, mean.conj(), mean, beta=_SPREAD * variance)
        if not is_ordered or count < 2:
            root, own = _wishart(scatter.addmm_(centred.mH, centred), count + width, generator)
            mean = mean.add_(_noise(root, 1, generator)[0], alpha=(count + 1) ** -0.5)
            return cls(mean, root, own, None)
        before, after = centred[:-1], centred[1:]
        energy = before.abs().square().sum() + variance
        guess = ((before.conj() * after).sum().real / energy).clamp(0, 1) * identity
        weight = _LAG_WEIGHT * energy / before.numel()
        factor = _lapack.cholesky_ex(before.mH @ before + weight * identity).L
        half = _lapack.solve_triangular(factor, before.mH @ after + weight * guess, upper=False)
        lag = _lapack.solve_triangular(factor.mH, half, upper=True)
        surprise = torch.cat([after - before @ lag, weight.sqrt() * (lag - guess)])
        root, own = _wishart(scatter.addmm_(surprise.mH, surprise), count + width, generator)
        noise = _noise(root, width, generator)
        return cls(mean, root, own, lag + _lapack.solve_triangular(factor.mH, noise, upper=True))

    def precisions(self, part: slice, count: int) -> Tensor:
        """For each of a run of the `count` slices, its precision given all the others."""
        own = self.precision
        if self.lag is None:
            return own.T
        places = torch.arange(part.start, part.stop, device=own.device)[:, None, None]
        from_next = (self.lag @ own @ self.lag.mH).where(places < count - 1, 0)
        return (own * self._own_weights(places) + from_next).mT

    def pulls(self, rows: Tensor, part: slice) -> Tensor:
        """For a run of slices, each one's precision times its mean given all the others."""
        own = self.precision
        if self.lag is None:
            return (self.mean @ own).expand(part.stop - part.start, -1)
        places = torch.arange(part.start, part.stop, device=own.device)
        before, after = (widen(rows[(places + step) % len(rows)]) - self.mean for step in (-1, 1))
        places = places[:, None]
        before = before.where(places > 0, 0)
        forward = (self.mean + before @ self.lag) @ own * self._own_weights(places)
        backward = (after + self.mean @ self.lag) @ own @ self.lag.mH
        return forward + backward.where(places < len(rows) - 1, 0)

    def _own_weights(self, places: Tensor) -> Tensor:
        """The first slice follows none, so little is known of it."""
        return torch.where(places == 0, _FIRST_WEIGHT, 1.0).to(self.root.dtype)


def _wishart(scatter: Tensor, freedom: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """A triangular root of a draw from the Wishart distribution with scale scatter⁻¹; and the
    draw."""
    normal = _random.normal((freedom, len(scatter)), scatter.dtype, generator)
    factor = _lapack.cholesky_ex(scatter).L
    root = _lapack.solve_triangular(factor.mH, normal.mH, upper=True)
    drawn = root @ root.mH
    return _lapack.cholesky_ex(drawn).L, drawn


def _noise(root: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Rows whose precision has this triangular root."""
    normal = _random.normal((count, len(root)), root.dtype, generator)
    return _lapack.solve_triangular(root, normal, upper=False, left=False)


_FREEDOM = 4  # of the t distribution
_PRIOR_CELLS = 20.0  # the weight of the guess that a slice is as noisy as the rest

Cells = Tensor | Sequence[Tensor]
"""A tensor of indices for each mode."""


class Noise(NamedTuple):
    """A cell's squared scale is `variance` times its slices' `factors`, one from each mode."""

    variance: Tensor
    factors: list[Tensor]
    floor: float | None = None
    """If there is one, the variance is also in proportion to the mean plus this."""

    @classmethod
    def even(cls, residuals: Tensor, shape: Sequence[int]) -> Noise:
        """The same in every cell."""
        variance = residuals.abs().square().mean()
        return cls(variance, [variance.new_ones(size) for size in shape])

    def at(self, cells: Cells) -> Tensor:
        """The squared scale at the cells, but for their `level`."""
        total = self.variance
        for factor, index in zip(self.factors, cells, strict=True):
            total = total * _gathered(factor, index)
        return _floored(total)

    def level(self, mean: Tensor) -> Tensor | float:
        return 1.0 if self.floor is None else mean.clamp(min=0) + self.floor

    def after(
        self,
        squares: Tensor,
        data: ObservedCells,
        has_tails: bool,
        generator: torch.Generator,
    ) -> tuple[Noise, Tensor]:
        """The noise refitted to squared residuals, and a draw of each cell's precision.

        A t variable is a Gaussian whose precision is drawn from a χ² distribution.
        """
        cells, counts, parts = data.cells, data.counts, 2 if data.dtype.is_complex else 1
        squares = squares / (scales := self.at(cells))
        weights: Tensor | float = 1.0
        if has_tails:
            normal = _random.normal((_FREEDOM + parts, len(squares)), squares.dtype, generator)
            weights = normal.square_().sum(0) / (_FREEDOM + parts * squares)
            squares *= weights
        level = squares.mean().clamp(min=torch.finfo(squares.dtype).eps)
        change, factors = level.expand_as(squares), []
        for old, index, count in zip(self.factors, cells, counts, strict=True):
            sums = (_PRIOR_CELLS / old).index_add_(0, index, squares / change)
            ratio = sums / (count + _PRIOR_CELLS)
            change = change * ratio.index_select(0, index)
            factors.append(old * ratio)
        return Noise(self.variance * level, factors, self.floor), weights / _floored(
            scales * change
        )


def _floored(scales: Tensor) -> Tensor:
    return scales.clamp(min=torch.finfo(scales.dtype).tiny ** 0.5)


def _gathered(vector: Tensor, index: Tensor) -> Tensor:
    """`vector[index]`, by a faster way where there is one."""
    return vector.index_select(0, index) if index.ndim == 1 else vector[index]
