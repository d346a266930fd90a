"""Rounding a weight or a ring's cores for the least error at a price for each coded bit.

The loss is the `Objective`'s squared error plus 2θ for each nat, and θ is the *water level* of
reverse water-filling: the error that an entry gets, if it is worth any bits at all.

1. A kernel's taps are turned to their principal axes, which leaves most of them nearly empty.
2. Under a normal prior the rate is quadratic too. So it joins the inputs' Gram matrix as a ridge,
   and the weight shrinks in the directions that the inputs rarely take (CERWU, arXiv:2505.18758).
3. Each entry's step is about √(3θ / d), where d is what its squared error costs once later
   columns have made up for it. That is taken as a product of one scale for each axis.
4. The columns are rounded in turn, and pass their errors on as in GPTQ. Each is a path through the
   trellis of `torchtr.coding.trellis`, which weighs the bits of its points against their errors.

The factorisations are made on the objective's device, and step 4 runs on the host.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr._chain import gram_of, others, transfer
from torchtr._linalg import matmul, widen
from torchtr.als.gauge import balanced
from torchtr.coding import trellis
from torchtr.coding.matrices import expected_levels, suit_trellis
from torchtr.encoding.compensation import GramFactors, factorise_gram, round_columns
from torchtr.nn.cores import WeightLayout
from torchtr.nn.objective import Objective, Whitening, solve_rows
from torchtr.nn.rounded import RoundedTensor, largest_level, scaled_axes, shortened
from torchtr.nn.statistics import LEAST_DAMPING, WIDEST_CHEAP_COVARIANCE, damped_cholesky

# An entry's squared step, over the squared error that the water level allows it.
_SQUARED_STEP = 3.3
# This share of the prior goes into the ridge. For the rest, the trellis prices its points, and
# columns of even points have this dead zone.
_RIDGE_SHARE, _DEAD_ZONE = 0.5, 0.08
# A factorisation serves water levels within this factor of its own.
_REUSE = 2
# The largest entry of a slice, in steps. Levels have 8 bits, and the errors passed on add some.
_PEAK, _CLIP = 116, 123
# Without the trellis, steps are this many times wider, and squared errors this many times larger.
_PLAIN_STEP, _PLAIN_ERROR = math.sqrt(3), 1.2
# The significant bits of scales and of a basis. More would cost more bytes than they save.
_SCALE_BITS, _BASIS_BITS = 3, 12
# A kernel gets a basis if the weight has this many entries for each of the basis's.
_ENTRIES_PER_BASIS = 64
# No slice is taken to matter less than this share of the mean, so that all steps are finite.
_LEAST_SHARE = 1e-8
# Independent columns are rounded so many at a time, to bound the copies.
_COLUMNS_AT_ONCE = 32


class Lattice(NamedTuple):
    """Integer ``levels``, times ``step`` and a vector of ``scales`` along some axes."""

    levels: Tensor
    step: float
    scales: dict[int, Tensor]
    columns: tuple[int, ...]

    def stored(self, like: Tensor, basis: Tensor | None = None) -> RoundedTensor:
        """In the fewest bits that hold the levels, with the dtype and device of ``like``."""
        peak = max(int(self.levels.max()), -1 - int(self.levels.min()))
        bits, axes = max(peak.bit_length() + 1, 3), [*self.scales, None]
        part = RoundedTensor(self.levels.shape, axes, bits, like, basis is not None, self.columns)
        for stored, scale in zip(part.scales, self.scales.values(), strict=False):
            stored.copy_(scale.flatten())
        part.scales[-1].fill_(self.step * largest_level(bits))
        part.store(self.levels)
        if basis is not None:
            part.basis.copy_(basis)  # type: ignore[union-attr]
        return part


def zeros(weight: Tensor) -> RoundedTensor:
    """The smallest that a weight can be."""
    levels = torch.zeros(weight.shape, dtype=torch.int8, device="cpu")
    return Lattice(levels, 0.0, {}, tuple(range(1, weight.ndim))).stored(weight)


class TrellisRounder:
    """Rounds a tensor as a matrix, whose columns are the axes ``columns``.

    The squared error is that of each row under ``gram``, times that row's entry of ``weights``.
    """

    def __init__(
        self, tensor: Tensor, columns: Sequence[int], gram: Tensor | None, weights: Tensor
    ) -> None:
        self._shape, self._columns = tensor.shape, tuple(columns)
        self._rows = tuple(axis for axis in range(tensor.ndim) if axis not in columns)
        self._gram, self._weights = gram, _floored(weights.flatten())
        self._matrix = tensor.permute(*self._rows, *columns).reshape(len(self._weights), -1)
        self._spreads = _floored(self._weights @ self._matrix.square() / len(self._weights))
        self._latest: tuple[float, Tensor, GramFactors, Tensor] | None = None

    def energies(self) -> tuple[Tensor, Tensor]:
        """Roughly, losing an entry costs the product of its row's and its column's."""
        columns = self._spreads if self._gram is None else self._spreads * self._gram.diagonal()
        rows = self._weights * (self._matrix.square() @ (columns / self._spreads))
        return rows / columns.sum(), columns

    def __call__(self, water: float) -> Lattice:
        order, factors, target = None, None, self._matrix
        pivots = torch.ones_like(self._spreads)
        if self._gram is not None:
            order, factors, target = self._factorised(self._gram, water)
            pivots = _floored(factors.pivots[order.argsort()])
        step, scales, is_trellis = self._steps(water, self._as_tensor(target), pivots)
        steps = self._as_matrix(math.prod(scales.values(), start=target.new_full((), step)))
        # From here on a column is a run of memory on the host.
        target, steps = (each.T.contiguous().cpu() for each in (target, steps))
        levels, step_array = np.empty(target.shape, np.int8), steps.numpy()
        of_columns, of_rows = expected_levels((target / steps).numpy())
        are_paths = suit_trellis(of_rows, of_columns)

        def round_some(wanted: Tensor, now: slice) -> Tensor:
            points = (wanted.numpy() / step_array[now]).clip(-_CLIP, _CLIP)
            if is_trellis:
                found = 2 * np.trunc(points / 2 + np.copysign(0.5 - _DEAD_ZONE, points))
                if (paths := are_paths[now]).any():
                    arguments = points, of_columns[now], of_rows, paths * len(of_rows)
                    found[paths] = trellis.quantise(*arguments)[paths]
            else:
                found = np.rint(points)
            levels[now] = found
            return torch.from_numpy(found * step_array[now])

        if order is None or factors is None:
            for start in range(0, len(target), _COLUMNS_AT_ONCE):
                now = slice(start, start + _COLUMNS_AT_ONCE)
                round_some(target[now], now)
        else:
            order = order.cpu()
            places = order.tolist()

            def round_one(wanted: Tensor, now: slice) -> Tensor:
                return round_some(wanted.T, slice(places[now.start], places[now.start] + 1)).T

            round_columns(target[order].T, factors._replace(upper=factors.upper.cpu()), round_one)
        # Some states of the trellis have no zero, but a row of zeros, as for padding, must stay so.
        for axis in scales.keys() & self._rows:
            is_used = self._as_tensor(self._matrix).movedim(axis, 0).ne(0).flatten(1).any(1)
            scales[axis] = scales[axis] * is_used.view_as(scales[axis])
        return Lattice(self._as_tensor(torch.from_numpy(levels).T), step, scales, self._columns)

    def _factorised(self, gram: Tensor, water: float) -> tuple[Tensor, GramFactors, Tensor]:
        """The columns' order, the factors of the Gram matrix with its ridge, and the target."""
        if self._latest is None or not 1 / _REUSE < water / self._latest[0] < _REUSE:
            ridge = _RIDGE_SHARE * water / self._spreads
            order = (gram.diagonal() + ridge).argsort(descending=True, stable=True)
            gram, ridge = gram[order][:, order], ridge[order]
            gram.diagonal().add_(ridge)
            if len(gram) <= WIDEST_CHEAP_COVARIANCE:
                factors = factorise_gram(widen(gram), LEAST_DAMPING)
            else:
                factors = factorise_gram(gram)
            upper, pivots = factors.upper.to(gram.dtype), factors.pivots.to(gram.dtype)
            # W H (H + ridge)⁻¹ is W less W ridge (H + ridge)⁻¹.
            options = {"left": False, "unitriangular": True}
            loss = self._matrix[:, order] * ridge
            loss = torch.linalg.solve_triangular(upper.T, loss, upper=False, **options) / pivots
            loss = torch.linalg.solve_triangular(upper, loss, upper=True, **options)
            target = self._matrix - loss[:, order.argsort()]
            self._latest = water, order, GramFactors(upper, pivots, 1), target
        return self._latest[1:]

    def _steps(
        self, water: float, target: Tensor, pivots: Tensor
    ) -> tuple[float, dict[int, Tensor], bool]:
        """The common step, the scales in shapes that broadcast, and whether to use the trellis."""
        axes, scales = scaled_axes(self._shape), {}
        step = math.sqrt(_SQUARED_STEP * water)
        for side, costs in ((self._rows, self._weights), (self._columns, pivots)):
            logs = -costs.log().view([n if a in side else 1 for a, n in enumerate(self._shape)]) / 2
            step *= math.exp(logs.mean())
            for axis in sorted({*side} & {*axes}):
                mean = logs.mean([a for a in range(logs.ndim) if a != axis], keepdim=True)
                scales[axis] = shortened((mean - logs.mean()).exp(), _SCALE_BITS)

        # Slices whose levels would pass 8 bits get wider steps. Where they are common, the
        # trellis's finer grid is a loss.
        steps = math.prod(scales.values(), start=target.new_full((), step * _PEAK))
        sizes, longest = (target / steps).abs_(), sorted(axes, key=self._shape.__getitem__)[-2:]
        harm, widenings = _widened(sizes, longest)
        if 0 in self._rows and 0 not in axes and not target.flatten(1).any(1).all():
            harm = math.inf  # there is no scale to keep a row of zeros so, as the trellis needs
        is_trellis = harm <= _PLAIN_ERROR
        if not is_trellis:
            plain_harm, plain = _widened(sizes.div_(_PLAIN_STEP), longest)
            if not (is_trellis := harm <= _PLAIN_ERROR * plain_harm):
                step, widenings = step * _PLAIN_STEP, plain
        for along, widening in widenings.items():
            if along is None:
                step *= float(widening)
            else:
                scales[along] = shortened(scales[along] * widening, _SCALE_BITS, torch.ceil)
        return step, dict(sorted(scales.items())), is_trellis

    def _as_matrix(self, tensor: Tensor) -> Tensor:
        return (
            tensor.expand(self._shape).permute(*self._rows, *self._columns).reshape_as(self._matrix)
        )

    def _as_tensor(self, matrix: Tensor) -> Tensor:
        axes = (*self._rows, *self._columns)
        return matrix.reshape([self._shape[a] for a in axes]).movedim(tuple(range(len(axes))), axes)


def _widened(sizes: Tensor, axes: Sequence[int]) -> tuple[float, dict[int | None, Tensor]]:
    """Factors along up to two axes that bring all ``sizes`` under 1, and the mean of their squared
    product, which is how much they raise the error. With no axis there is one factor for all."""

    def excess(values: Tensor, axis: int | None) -> Tensor:
        return values.amax([a for a in range(values.ndim) if a != axis], keepdim=True).clamp(min=1)

    last = axes[-1] if axes else None
    choices = [{last: excess(sizes, last)}]
    if len(axes) == 2 and choices[0][last].max() > 1:
        # Where a fine row meets a fine column, it is best that each takes a part.
        whole = excess(sizes, axes[0])
        for share in (0.5, 1):
            second = excess(sizes / whole**share, last)
            choices.append({axes[0]: excess(sizes / second, axes[0]), last: second})
    harms = [math.prod(float(it.square().mean()) for it in each.values()) for each in choices]
    return min(harms), choices[harms.index(min(harms))]


def _floored(costs: Tensor) -> Tensor:
    return costs.clamp(min=_LEAST_SHARE * (float(costs.mean()) or 1.0))


class RateRounder:
    """Rounds the weight of ``objective``, to parts with the dtype and device of ``like``.

    Water levels and energies are relative to the objective's energy.
    """

    def __init__(self, objective: Objective, like: Tensor) -> None:
        self._objective, self._like = objective, like

    def energies(self) -> tuple[Tensor, Tensor]:
        """As for `TrellisRounder`."""
        rows, columns = self._of_weight[0].energies()
        return rows / self._objective.energy, columns

    def dense(self, water: float, transposed: bool) -> RoundedTensor:
        """The weight itself, or its transpose."""
        (rounder, basis), objective = self._of_weight, self._objective
        levels, step, scales, columns = rounder(water * objective.energy)
        if transposed:
            levels, columns = levels.T, (0,)
            scales = {1 - axis: scale for axis, scale in reversed(scales.items())}
        if basis is not None:
            basis = shortened(basis * scales.pop(2, basis.new_ones(1)).view(-1, 1), _BASIS_BITS)
            levels = levels.reshape(objective.shape)
            columns = tuple(range(1, levels.ndim)) if 2 in columns else columns
        return Lattice(levels, step * objective.scale, scales, columns).stored(self._like, basis)

    @cached_property
    def _of_weight(self) -> tuple[TrellisRounder, Tensor | None]:
        objective = self._objective
        weight, weights = objective.matrix.view(objective.shape), objective.row_weights
        grams = [] if objective.covariance is None else objective.covariance.pooled().grams()
        channels, taps = weight.shape[1], math.prod(weight.shape[2:])
        gram, basis = grams[0] if grams else None, None
        if taps > 1 and _ENTRIES_PER_BASIS * taps**2 <= weight.numel():
            of_taps = grams[-1] if grams else torch.eye(taps).to(weight)
            if len(grams) == 1:
                of_taps = of_taps.view(channels, taps, channels, taps).diagonal(0, 0, 2).mean(-1)
            weight, basis = _principal_taps(weight.flatten(2), weights, of_taps)
            if len(grams) == 1:
                for _ in range(2):  # each side
                    gram = matmul(gram.reshape(-1, taps), basis.T).view_as(gram).T  # type: ignore[union-attr, arg-type]
        if len(grams) < 2:
            return TrellisRounder(weight, range(1, weight.ndim), gram, weights), basis
        # Errors are passed along the channels alone. In their basis, the taps are independent.
        of_taps = grams[1].diagonal() if basis is None else weights.new_ones(taps)
        return TrellisRounder(weight, [1], gram, weights.outer(of_taps)), basis

    def ring(
        self, layout: WeightLayout, cores: Sequence[Tensor], water: float
    ) -> list[RoundedTensor]:
        """Cores from last to first. Each passes its errors along its slices, and the first is
        solved again to make up for the others, if it holds all the rows."""
        objective, whitening = self._objective, Whitening(self._objective, layout)
        share, water = objective.scale ** (1 / len(cores)), water * objective.energy
        # Balancing sorts each bond's directions by their strength, so the weak ones cost few bits.
        white = balanced(balanced(whitening.apply([c.to(objective.matrix) / share for c in cores])))
        transfers, cores, parts = list(map(transfer, white)), whitening.undo(white), []
        for mode in reversed(range(len(cores))):
            core = cores[mode]
            if mode == 0 and layout.row_modes == objective.shape[:1]:
                core, gram = solve_rows(cores, layout, objective)
                gram = gram.view(2 * (core.shape[2], core.shape[0])).permute(1, 0, 3, 2)
                gram = gram.flatten(2).flatten(0, 1)
                rounder = TrellisRounder(core, [0, 2], gram, objective.row_weights)
            else:
                factor = whitening.factors.get(mode)
                of_mode = None if factor is None else matmul(factor, factor.T)
                weights = gram_of(others(transfers, mode)).diagonal().to(core)
                rounder = TrellisRounder(core, [1], of_mode, weights)
            lattice = rounder(water)
            parts.append(lattice._replace(step=lattice.step * share).stored(self._like))
            cores[mode] = parts[-1]().to(core) / share
        return parts[::-1]


def _principal_taps(weight: Tensor, weights: Tensor, gram: Tensor) -> tuple[Tensor, Tensor]:
    """The weight in a basis of taps in which it is uncorrelated and ``gram`` is the identity, and
    that basis as rows."""
    factor = damped_cholesky(gram.clone(), LEAST_DAMPING)
    white = weight @ factor
    weighed = (white * weights.sqrt().view(-1, 1, 1)).flatten(0, 1)
    turn = torch.linalg.eigh(widen(weighed.T @ weighed))[1].flip(1).to(weight)
    return white @ turn, torch.linalg.solve_triangular(factor, turn.T, upper=False, left=False)
