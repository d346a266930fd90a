"""Kriging: predicting a cell's residual from the observed residuals in its fibre.

What a ring leaves of real data is seldom white. The bands of one pixel, say, are all a little too
bright. More rank would overfit that, so it is modelled as a Gaussian vector along one mode, with
the covariance W·Wᴴ + D of factor analysis. A fibre's hidden residuals are then W·z, where
z = (Wᴴ·D⁻¹·W + I)⁻¹·Wᴴ·D⁻¹·r over its observed residuals r.

W and D start from the covariance of the observed pairs, and are refined by EM (Rubin and Thayer,
"EM algorithms for ML factor analysis", 1982).
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _lapack
from torchtr._linalg import matmul
from torchtr._memory import tile
from torchtr.completion.fibres import fibre_numbers
from torchtr.sources.masked import ObservedCells

_FACTORS = 24  # hyperspectral residuals need over 8, and the work grows with the square
# Shares of each variance that are added to D, to cover the noise in W: at the start, and after EM.
_FIRST_NUGGET, _NUGGET = 0.2, 0.05
_EM_STEPS = 2  # a third gains a tenth as much as these
_FEWEST_PER_FIBRE = 4  # observed cells, on average; fewer say little, and fibres take memory
_FEWEST_PAIRS = 100  # of observed cells behind a covariance, which is then known to a tenth
_LONGEST = 2048  # mode whose covariance matrix is formed


class Kriging(NamedTuple):
    """The residuals to expect in all fibres along one mode."""

    mode: int
    shape: tuple[int, ...]
    loadings: Tensor
    """W, a row for each slice of the mode."""
    scores: Tensor
    """z, a row for each fibre."""

    @classmethod
    def fit(
        cls, data: ObservedCells, residuals: Tensor, mode: int, steps: int = _EM_STEPS
    ) -> Kriging:
        size, blocks = data.shape[mode], functools.partial(_blocks, data, residuals, mode)
        products, pairs = residuals.new_zeros(size, size), residuals.real.new_zeros(size, size)
        for fibres, seen in blocks():
            products += matmul(fibres.T, fibres.conj())
            pairs += matmul(seen.T, seen)
        covariance = products / pairs.clamp(min=_FEWEST_PAIRS)
        loadings, noise = _factors(covariance)
        for _ in range(steps):
            loadings, explained = _refined(blocks(), loadings, noise)
            explained /= pairs.diagonal().clamp(min=_FEWEST_PAIRS)
            noise = _noise(covariance, explained, _NUGGET)
        scores = [_posterior(*block, loadings, noise)[0] for block in blocks()]
        return cls(mode, data.shape, loadings, torch.cat(scores))

    def mapped(self, mode: int, function: Callable[[Tensor], Tensor]) -> Kriging:
        """The predictions under a linear map of one mode's slices, which it takes as rows."""
        if mode == self.mode:
            rows = function(self.loadings)
            mapped = self._replace(loadings=rows)
        else:
            place = (mode - self.mode - 1) % len(self.shape)
            fibres = _chain.others(self.shape, self.mode)
            scores = self.scores.unflatten(0, fibres).movedim(place, 0)
            rows = function(scores.flatten(1))
            scores = rows.unflatten(1, scores.shape[1:]).movedim(0, place)
            mapped = self._replace(scores=scores.flatten(0, -2))
        return mapped._replace(shape=(*self.shape[:mode], len(rows), *self.shape[mode + 1 :]))

    def at(self, cells: Tensor) -> Tensor:
        """The residuals to expect at N × count indices."""
        parts = [
            self.scores[fibre_numbers(part, self.shape, self.mode)] * self.loadings[part[self.mode]]
            for part in cells.split(tile(cells.device) // _FACTORS, 1)
        ]
        return torch.cat([part.sum(1) for part in parts])

    def everywhere(self) -> Tensor:
        turned = [*_chain.others(range(len(self.shape)), self.mode), self.mode]
        dense = matmul(self.scores, self.loadings.T).reshape([self.shape[n] for n in turned])
        return dense.permute([turned.index(mode) for mode in range(len(turned))])


def modes_to_try(data: ObservedCells, whole: Sequence[int]) -> list[int]:
    """The modes along which there are enough observed cells to learn a covariance. `whole` is the
    shape with the empty slices, for all of whose fibres there must be memory."""
    share = data.entries / math.prod(data.shape)
    return [
        mode
        for mode, size in enumerate(data.shape)
        if _FEWEST_PER_FIBRE <= share * size <= share * _LONGEST
        and share * data.entries / size >= _FEWEST_PAIRS
        and math.prod(_chain.others(whole, mode)) <= data.entries
    ]


def _factors(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """W from the leading eigenpairs, and the diagonal of D."""
    count = min(_FACTORS, len(covariance) // 2)
    values, vectors = _lapack.eigh(covariance)
    loadings = vectors[:, -count:] * values[-count:].clamp(min=0).sqrt()
    return loadings, _noise(covariance, loadings.abs().square().sum(1), _FIRST_NUGGET)


def _noise(covariance: Tensor, explained: Tensor, nugget: float) -> Tensor:
    variances = covariance.diagonal().real
    limits = torch.finfo(variances.dtype)
    least = limits.eps * variances.mean() + limits.tiny**0.5
    return (variances - explained).clamp(min=0) + nugget * variances + least


def _posterior(
    fibres: Tensor, seen: Tensor, loadings: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Each fibre's z, and the Cholesky factor of its precision."""
    weighted = loadings.conj() / noise[:, None]
    terms = weighted[:, :, None] * loadings[:, None]
    grams = matmul(seen.to(terms.dtype), terms.flatten(1)).view(-1, *terms.shape[1:])
    grams.diagonal(dim1=1, dim2=2).add_(1)
    factor = _lapack.cholesky_ex(grams).L
    half = _lapack.solve_triangular(factor, (fibres @ weighted)[..., None], upper=False)
    return _lapack.solve_triangular(factor.mH, half, upper=True)[..., 0], factor


def _refined(
    blocks: Iterable[tuple[Tensor, Tensor]], loadings: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """A step of EM: each row of W is regressed on z. Also gives the energy that this explains."""
    size, count = loadings.shape
    identity = torch.eye(count, dtype=loadings.dtype, device=loadings.device)
    moments, rhs = identity.repeat(size, 1, 1), torch.zeros_like(loadings)  # a slice may be empty
    for fibres, seen in blocks:
        scores, factor = _posterior(fibres, seen, loadings, noise)
        root = _lapack.solve_triangular(factor, identity, upper=False)
        second = torch.baddbmm(scores[:, :, None] * scores[:, None].conj(), root.mH, root)
        moments += matmul(seen.T.to(second.dtype), second.flatten(1)).view_as(moments)
        rhs += fibres.T @ scores.conj()
    loadings = (rhs[:, None] @ _lapack.inv_ex(moments).inverse)[:, 0]
    return loadings, (loadings * rhs.conj()).sum(1).real


def _blocks(data: ObservedCells, values: Tensor, mode: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Runs of fibres as dense rows, with zeros in the gaps; and ones where they are observed."""
    size, count = data.shape[mode], math.prod(_chain.others(data.shape, mode))
    step = max(1, min(data.room, tile(data.device)) // max(size, _FACTORS**2))
    places, order = (fibre_numbers(data.cells, data.shape, mode) * size + data.cells[mode]).sort()
    starts = [*range(0, count, step), count]
    bounds = torch.searchsorted(places, places.new_tensor(starts) * size).tolist()
    for (start, first), (stop, last) in itertools.pairwise(zip(starts, bounds, strict=True)):
        block = values.new_zeros((stop - start) * size)
        seen, own = torch.zeros_like(block.real), places[first:last] - start * size
        block.index_copy_(0, own, values.index_select(0, order[first:last]))
        yield block.view(-1, size), seen.index_fill_(0, own, 1).view(-1, size)
