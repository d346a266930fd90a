"""The prior on a core's slices, itself drawn given those slices, so that shrinkage is learnt.

Slices are Gaussian with a mean and a full covariance (Salakhutdinov and Mnih, "Bayesian
probabilistic matrix factorization using Markov chain Monte Carlo", 2008). Along an ordered mode
each slice's mean also depends on the slice before, as a vector autoregression (Chen and Sun,
"Bayesian temporal factorization for multidimensional time series prediction", 2021). Both are
linear regressions with a conjugate normal-inverse-Wishart prior.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _lapack, _random
from torchtr._linalg import widen

# The prior's guess at a covariance, in units of one slice's, and its weight in slices.
_SPREAD = 1.0
_LAG_WEIGHT = 10.0  # in slices, of the guess that one number says how slices follow each other
_FIRST_WEIGHT = 0.1  # on the precision of an ordered mode's first slice


class SlicePrior(NamedTuple):
    """Row i is N(mean + (row i−1 − mean) @ lag, Σ), where `root` @ its adjoint is Σ's inverse."""

    mean: Tensor
    root: Tensor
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
        scatter = _SPREAD * variance * identity + torch.outer(mean.conj(), mean)
        if not is_ordered or count < 2:
            root = _precision_root(scatter + centred.mH @ centred, count + width, generator)
            return cls(mean + _noise(root, 1, generator)[0] / (count + 1) ** 0.5, root, None)
        before, after = centred[:-1], centred[1:]
        energy = before.abs().square().sum() + variance
        guess = ((before.conj() * after).sum().real / energy).clamp(0, 1) * identity
        weight = _LAG_WEIGHT * energy / before.numel()
        factor = _lapack.cholesky_ex(before.mH @ before + weight * identity).L
        half = _lapack.solve_triangular(factor, before.mH @ after + weight * guess, upper=False)
        lag = _lapack.solve_triangular(factor.mH, half, upper=True)
        surprise = torch.cat([after - before @ lag, weight.sqrt() * (lag - guess)])
        root = _precision_root(scatter + surprise.mH @ surprise, count + width, generator)
        noise = _noise(root, width, generator)
        return cls(mean, root, lag + _lapack.solve_triangular(factor.mH, noise, upper=True))

    def precisions(self, part: slice, count: int) -> Tensor:
        """For each of a run of the `count` slices, its precision given all the others."""
        own = self.root @ self.root.mH
        if self.lag is None:
            return own.T
        places = torch.arange(part.start, part.stop, device=own.device)[:, None, None]
        return (
            own * self._own_weights(places) + (places < count - 1) * (self.lag @ own @ self.lag.mH)
        ).mT

    def pulls(self, rows: Tensor, part: slice) -> Tensor:
        """For a run of slices, each one's precision times its mean given all the others."""
        own = self.root @ self.root.mH
        if self.lag is None:
            return (self.mean @ own).expand(part.stop - part.start, -1)
        places = torch.arange(part.start, part.stop, device=own.device)
        before, after = (widen(rows[(places + step) % len(rows)]) - self.mean for step in (-1, 1))
        places = places[:, None]
        forward = (self.mean + (places > 0) * before @ self.lag) @ own * self._own_weights(places)
        backward = (after + self.mean @ self.lag) @ own @ self.lag.mH
        return forward + (places < len(rows) - 1) * backward

    def _own_weights(self, places: Tensor) -> Tensor:
        """The first slice follows none, so little is known of it."""
        return torch.where(places == 0, _FIRST_WEIGHT, 1.0).to(self.root.dtype)


def _precision_root(scatter: Tensor, freedom: int, generator: torch.Generator) -> Tensor:
    """A triangular root of a draw from the Wishart distribution with scale scatter⁻¹."""
    normal = _random.normal((freedom, len(scatter)), scatter.dtype, generator)
    factor = _lapack.cholesky_ex(scatter).L
    root = _lapack.solve_triangular(factor.mH, normal.mH, upper=True)
    return _lapack.cholesky_ex(root @ root.mH).L


def _noise(root: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Rows whose precision has this triangular root."""
    normal = _random.normal((count, len(root)), root.dtype, generator)
    return _lapack.solve_triangular(root, normal, upper=False, left=False)
