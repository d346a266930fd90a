"""Rounding a Tucker model, and guessing the step at which to start.

The higher-order SVD packs a tensor's energy into few entries of its core, most of which then round
to zero. So the core is left large, and the step of the grid alone decides what is kept. A mode
keeps its factor only if that saves more bits in the core than it costs; else the mode is left as it
is, or takes the cosine transform. Core and factors are then refitted to each other as they are
rounded.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr import _lapack
from torchtr._linalg import widen
from torchtr.coding.compiling import kernel, summing_kernel
from torchtr.encoding import rounding
from torchtr.encoding.model import CodedModel, ModelLayout, Part, as_paths
from torchtr.encoding.rounding import DEAD_ZONE, WORTHWHILE, Rounded, cosine, values_of
from torchtr.fitting.spectra import as_shares, resolution, signal_rank
from torchtr.tucker.hosvd import Hosvd
from torchtr.tucker.sums import mode_products, unfolding

_NOISE = 0.55  # squared steps that a kept entry loses, with its share of the factors' error
_BITS = 4  # that a kept entry takes, besides the logarithm of its size
_SPAN = 1.0  # of the step's logarithm, over which a slope is taken
_ERROR_SLOPES, _SIZE_SLOPES = (0.3, 1), (-1.5, -0.1)  # a core of few entries gives wilder ones
_EVEN = 20  # the most by which a ring's shares exceed their median, apart from that of a mean
_NEAR_END = 2  # the ratio within which a spectrum's end is where the entries that matter end
_ABOVE_WHITE = 1.5  # times the spread of white noise's spectrum
_SHORT = 12  # indices; the ranks of even a small ring can fill so short a mode
_LEAST_CORNER = 32  # entries; a smaller one takes next to no bytes
_RIVAL = 1.3  # times the price of a factor, up to which its other form is tried too
_EMPTY = 1e-3  # the squared norm below which a factor's column has been rounded away


class StepGuess:
    """The squared error and the bytes that each of many steps would give, estimated from a
    histogram of the sizes of a core's entries."""

    def __init__(self, core: Tensor, lost: float, numbers: int) -> None:
        numbers_of = torch.view_as_real(core.resolve_conj()) if core.is_complex() else core
        counts, sums = _histogram(numbers_of.contiguous().view(-1).numpy())
        self.energy = float(sums.sum())
        """The core's."""
        counts, sums = (
            np.append(counts[sums > 0], 1),
            np.append(sums[sums > 0], sums.sum() + 1e-300),
        )
        # Step k keeps the entries of bin k and above; the last keeps none.
        self._steps, self._numbers = np.sqrt(sums / counts) / DEAD_ZONE, numbers
        logs = np.log2(self._steps)
        counts[-1] = 0
        kept = counts[::-1].cumsum()[::-1]
        self._energies = lost + np.append(0, sums[:-1].cumsum()) + _NOISE * self._steps**2 * kept
        self._bytes = ((counts * logs)[::-1].cumsum()[::-1] + (_BITS - logs) * kept) / 8
        self._lost = lost

    def step_for_energy(self, allowed: float, spacing: float) -> float:
        """If the core alone cannot reach it, the step for a residual of this spacing."""
        if allowed <= self._lost:
            return self.step_for_residual(spacing)
        if allowed <= self._energies[0]:
            share = (allowed - self._lost) / (self._energies[0] - self._lost)
            return float(self._steps[0] * share**0.5)
        return float(np.interp(allowed, np.maximum.accumulate(self._energies), self._steps))

    def energy_at(self, step: float) -> float:
        return float(np.interp(step, self._steps, self._energies))

    def slopes(self, step: float) -> tuple[float, float]:
        """Of the error and of the bytes against the step, in logarithms."""
        steps = step * np.exp([-_SPAN / 2, _SPAN / 2])
        error, size = (
            np.diff(np.log(np.interp(steps, self._steps, it) + 1e-300))[0] / _SPAN
            for it in (np.sqrt(self._energies), self._bytes)
        )
        return float(np.clip(error, *_ERROR_SLOPES)), float(np.clip(size, *_SIZE_SLOPES))

    def step_for_bytes(self, nbytes: float) -> float:
        return float(np.interp(-nbytes, -self._bytes, self._steps))

    def step_for_residual(self, spacing: float) -> float:
        """The step at which the model and a residual of white noise are smallest together."""
        return float(self._steps[np.argmin(self._totals(spacing))])

    def bytes_with_residual(self, spacing: float) -> float:
        return float(self._totals(spacing).min())

    def _totals(self, spacing: float) -> np.ndarray:
        variances = self._energies / self._numbers / spacing**2
        # This is the entropy of a rounded Gaussian, to a fifth of a bit, and vanishes as that does.
        bits = np.log2(1 + 2 * math.pi * math.e * variances**2 / (variances + 1 / 12)) / 2
        return self._bytes + self._numbers * bits / 8


@kernel
def _histogram(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The count and the sum of the squares in each eighth of an octave."""
    counts, sums = np.zeros(2**14, np.int64), np.zeros(2**14)
    for value in values:
        square = np.float64(value) ** 2
        # The leading bits of a float are its logarithm.
        place = np.float64(square).view(np.uint64) >> np.uint64(49) & np.uint64(2**14 - 1)
        counts[place] += 1
        sums[place] += square
    return counts, sums


class TuckerFamily:
    """A `ModelFamily`. `room` is the most cells that a core may have."""

    def __init__(
        self, hosvd: Hosvd, shape: tuple[int, ...], room: int, step: float, guess: StepGuess
    ) -> None:
        self.guess = guess
        self._hosvd, self._shape, self._room = hosvd, shape, room
        self.lost, self.step, self._chosen_at = hosvd.lost, step, math.inf

    def __call__(self, step: float) -> Rounded:
        # The corner for one step holds all that a coarser one needs, and a new choice makes the
        # size jump, so the choice lasts longer in that direction.
        if not 1 / rounding.DRIFT < step / self._chosen_at < rounding.DRIFT**2:
            self._chosen, self._chosen_at = self._chosen_bases(step), step
        core, bases, cosines, outside = self._chosen
        core = core * (self._chosen_at / step)
        wanted, parts, grams = _with_rounded_factors(core, bases)
        ranks = tuple(size if n in bases else 0 for n, size in enumerate(wanted.shape))
        layout = ModelLayout(self._shape, False, ranks, tuple(cosines), wanted.is_complex())
        unexplained = step**2 * (_model_energy(core, {}) - _model_energy(wanted, grams))
        lost = self.lost + outside + max(0, unexplained)
        paths = as_paths(wanted.mul_(step).movedim(layout.lead, 0).resolve_conj().numpy())
        return _Core(layout, paths, parts, grams, lost).rounded(step)

    def looks_like_ring(self) -> bool:
        """Whether the spectrum of every mode ends abruptly, or is about even and yet not noise's.

        A ring fills a corner of the core, or all of it, and has far fewer numbers than that. The
        spectra of most real data fade away, and their cores cost too little for a ring to save any.
        """
        core, corner = self._hosvd.core, self._corner(self.step)
        is_matrix = sum(size > 1 for size in self._shape) < 3  # whose best ring is its SVD
        if is_matrix or math.prod(corner) < _LEAST_CORNER:
            return False
        ends, evens, shorts, is_white = [], [], [], True
        for mode in self._hosvd.factors:
            size, others = self._shape[mode], [n for n in range(core.ndim) if n != mode]
            shares = sorted(as_shares(torch.linalg.vector_norm(core, dim=others).square()))[::-1]
            rank = signal_rank(shares, resolution(core.dtype, wide=True)) or 0
            ends.append(corner[mode] / _NEAR_END < rank < _NEAR_END * corner[mode])
            evens.append(shares[:2][-1] < _EVEN * shares[len(shares) // 2])
            shorts.append(len(shares) <= _SHORT)
            # White noise has no share above the edge of the Marchenko–Pastur law.
            edge = (1 + _ABOVE_WHITE * size / math.sqrt(math.prod(self._shape))) ** 2 / size
            is_white &= shares[0] * (1 - self.lost / self._hosvd.energy) < edge
        if any(ends):
            return all(map(any, zip(ends, evens, shorts, strict=True)))
        return all(evens) and not is_white

    def _corner(self, step: float) -> list[int]:
        """The sizes past which no entry pays for its bits."""
        marks = (peaks > WORTHWHILE**0.5 * step for peaks in self._peaks)
        return [int(np.flatnonzero(each).max(initial=0)) + 1 for each in marks]

    @functools.cached_property
    def _peaks(self) -> list[np.ndarray]:
        """The largest magnitude in each slice of the core."""
        sizes, peaks = self._hosvd.core.abs(), []
        for _ in self._shape:
            peaks.append(sizes.reshape(len(sizes), -1).amax(1).numpy())
            sizes = sizes.amax(0)
        return peaks

    def _chosen_bases(self, step: float) -> tuple[Tensor, dict[int, Tensor], list[bool], float]:
        """The core in steps, the bases that are to be stored, the modes in cosines, and the energy
        outside the core's corner. The choice is made in the core's own precision."""
        corner = zip(self._corner(step), self._hosvd.bases, strict=True)
        core = self._hosvd.core[tuple(slice(None if it is None else size) for size, it in corner)]
        outside = max(0.0, self.guess.energy - _model_energy(widen(core).contiguous(), {}))
        core, bases, cosines = (core / step).contiguous(), {}, []
        least = rounding.cost(core)
        for mode, basis in enumerate(self._hosvd.bases):
            best, is_cosine, price = core, False, 0.0
            others: list[tuple[bool, Tensor | None]] = [(True, None)]
            if basis is not None:
                basis = _orthonormal(basis[:, : core.shape[mode]])
                both = {False: basis, True: cosine(basis, 0)}
                weights = _slice_sums(core, mode)[0].sqrt()
                prices = {key: rounding.cost(it * weights) for key, it in both.items()}
                is_cosine = prices[True] < prices[False]
                bases[mode], price = both[is_cosine], prices[is_cosine]
                # Where a factor is far cheaper in one form, so is the core without that factor.
                fits = core.numel() // core.shape[mode] * len(basis) <= self._room
                others = [it for it in both.items() if fits and prices[it[0]] <= _RIVAL * price]
            for in_cosines, matrix in others:
                other = (
                    cosine(core, mode)
                    if matrix is None
                    else mode_products(core, {mode: matrix.to(core.dtype)})
                )
                if (cost := rounding.cost(other)) < least + price:
                    best, least, price, is_cosine = other, cost, 0.0, in_cosines
                    bases.pop(mode, None)
            core = best
            cosines.append(is_cosine)
        return widen(core), bases, cosines, outside


def _orthonormal(basis: Tensor) -> Tensor:
    """To double precision, by a Newton step. Errors are found by Pythagoras, which needs that."""
    basis = widen(basis)
    return 1.5 * basis - 0.5 * basis @ (basis.mH @ basis)


class _Core(NamedTuple):
    """The best core for some rounded factors, and the squared error that it leaves."""

    layout: ModelLayout
    paths: np.ndarray
    factors: list[Part]
    grams: dict[int, Tensor]
    lost: float

    def rounded(self, step: float) -> Rounded:
        core = rounding.round_evenly(errors := self.paths / step)
        errors[tuple(map(slice, core.points.shape))] -= core.points
        # Rounding errors are nearly uncorrelated, so only the diagonals of the Gram matrices count.
        squares = torch.from_numpy(np.square(errors, out=errors)).sum(-2)
        weights = {n: gram.diagonal().real[None] for n, gram in self.grams.items()}
        order = [*(n for n in range(squares.ndim) if n != self.layout.lead), self.layout.lead]
        weighted = mode_products(squares, {order.index(n): it for n, it in weights.items()})
        model = CodedModel(self.layout, [core, *self.factors], step)
        return Rounded(model, step, self.lost + step**2 * float(weighted.sum()), self.rounded)


def _model_energy(core: Tensor, grams: dict[int, Tensor]) -> float:
    """Of the tensor that a core stands for, from the Gram matrices of its factors."""
    return float(torch.vdot(core.flatten(), mode_products(core, grams).flatten()).real)


def _with_rounded_factors(
    core: Tensor, bases: dict[int, Tensor]
) -> tuple[Tensor, list[Part], dict[int, Tensor]]:
    """The best core for rounded stand-ins of the bases; those factors, and their Gram matrices."""
    sparse, maps, parts, grams = core.where(core.abs() > DEAD_ZONE, 0), {}, [], {}
    for mode, basis in bases.items():
        kept = _paying(sparse, mode, basis)
        sparse = sparse.index_select(mode, kept)
        maps[mode] = torch.eye(basis.shape[1], dtype=basis.dtype, device="cpu")[kept]
    for mode, basis in bases.items():
        del maps[mode]  # `core` has been led to the earlier factors, and `rest` to the later too
        rest = mode_products(core, maps)
        part, factor = _factor(unfolding(sparse, mode), unfolding(rest, mode), basis)
        parts.append(part)
        grams[mode] = gram = factor.mH @ factor
        gram = gram + (gram.diagonal().real < _EMPTY).diag()
        core = mode_products(core, {mode: _lapack.pinv(gram, hermitian=True) @ factor.mH @ basis})
    return core, parts, grams


def _slice_sums(core: Tensor, mode: int) -> Tensor:
    """For each slice, the energy that it keeps once it is rounded, and what that gains."""
    sizes = core.abs() if core.is_complex() else core
    blocks = sizes.contiguous().view(math.prod(core.shape[:mode]), core.shape[mode], -1)
    return torch.from_numpy(_kept_and_gained(blocks.numpy()))


@summing_kernel
def _kept_and_gained(blocks: np.ndarray) -> np.ndarray:
    sums = np.zeros((2, blocks.shape[1]))
    for before in range(len(blocks)):
        for index in range(blocks.shape[1]):
            kept = gained = 0.0
            for after in range(np.uint64(blocks.shape[2])):
                square = np.float64(blocks[before, index, after]) ** 2
                kept += square if square > DEAD_ZONE**2 else 0.0
                gained += max(square - WORTHWHILE, 0.0)
            sums[0, index] += kept
            sums[1, index] += gained
    return sums


def _paying(core: Tensor, mode: int, factor: Tensor) -> Tensor:
    """The directions that remove more error than their columns of the factor cost."""
    kept, gains = _slice_sums(core, mode)
    pays = gains > rounding.costs(factor * kept.sqrt()).sum(0)
    pays[gains.argmax()] = True
    return pays.nonzero()[:, 0]


def _factor(rows: Tensor, wanted: Tensor, basis: Tensor) -> tuple[Part, Tensor]:
    """The rounded factor F for which F @ rows is nearest to basis @ wanted."""
    gram = rows @ rows.mH
    gram.diagonal().mul_(1 + 1e-9).add_(1)
    factor = basis @ (wanted @ rows.mH) @ _lapack.inv_ex(gram).inverse
    part = rounding.round_weighted(factor, gram.T, 1)  # the rows are nearly orthogonal
    return part, values_of(part, factor.shape)
