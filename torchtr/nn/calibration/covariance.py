"""The second moments ``C = F Fᵀ`` of a weight's inputs, in the two forms that fit in memory.

Each has a mean diagonal of 1, plus damping for the directions that calibration missed.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtr._chain import multiply_mode
from torchtr._linalg import matmul, widen

# Up to this size a covariance is cheap to gather and to factor, even in double precision.
WIDEST_CHEAP_COVARIANCE = 5000
# Bounds the condition of a factor at about 100 × √size, which float32 can still undo.
LEAST_DAMPING = 1e-4
_DAMPING_GROWTH = 10

Factors = list[Tensor | None]
"""A lower triangular factor for each column core; None stands for the identity."""


class Covariance(ABC):
    """``groups`` equal blocks of a weight's rows each have inputs of their own."""

    groups = 1

    @abstractmethod
    def weigh(self, matrix: Tensor) -> Tensor:
        """``matrix @ F``: its Frobenius norm is the norm of the layer's output."""

    @abstractmethod
    def mode_factors(self, modes: Sequence[int]) -> Factors:
        """Factors whose Kronecker product is close to ``F``."""

    @abstractmethod
    def is_kronecker(self, modes: Sequence[int]) -> bool:
        """Whether `mode_factors` are exact."""

    @abstractmethod
    def grams(self) -> list[Tensor]:
        """The matrices whose Kronecker product is the first group's ``C``."""

    def pooled(self) -> "Covariance":
        """One covariance for all the rows."""
        return self


class FullCovariance(Covariance):
    """Held as the Cholesky factor of each group."""

    def __init__(self, factors: Tensor) -> None:
        self._factors, self.groups = factors, len(factors)

    def weigh(self, matrix: Tensor) -> Tensor:
        if self.groups == 1:
            return matmul(matrix, self._factors[0])
        return (matrix.unflatten(0, (self.groups, -1)) @ self._factors).flatten(0, 1)

    def grams(self) -> list[Tensor]:
        factor = self._factors[0].contiguous()
        return [matmul(factor, factor.T)]

    def solve(self, matrix: Tensor) -> Tensor:
        """``matrix @ C⁻¹``."""
        blocks = matrix.unflatten(0, (self.groups, -1))
        blocks = torch.linalg.solve_triangular(self._factors.mT, blocks, upper=True, left=False)
        blocks = torch.linalg.solve_triangular(self._factors, blocks, upper=False, left=False)
        return blocks.flatten(0, 1)

    def mode_factors(self, modes: Sequence[int]) -> Factors:
        if self.is_kronecker(modes):
            return [self._factors[0]]
        return _marginal_factors(self._factors.mT.flatten(0, 1), modes, LEAST_DAMPING)

    def is_kronecker(self, modes: Sequence[int]) -> bool:
        return self.groups == 1 and tuple(modes) == self._factors.shape[2:]

    def pooled(self) -> Covariance:
        if self.groups == 1:
            return self
        mean = (self._factors @ self._factors.mT).mean(0, keepdim=True)
        return FullCovariance(damped_cholesky(mean, LEAST_DAMPING))


class KroneckerCovariance(Covariance):
    """That of a wide convolution's patches, taken as that of its channels ⊗ that of its taps."""

    def __init__(self, channels: Tensor, taps: Tensor) -> None:
        self._channels, self._taps = channels, taps

    def weigh(self, matrix: Tensor) -> Tensor:
        kernels = matrix.unflatten(1, (len(self._channels), -1)) @ self._taps
        return multiply_mode(kernels, self._channels.T, 1).flatten(1)

    def grams(self) -> list[Tensor]:
        return [factor @ factor.T for factor in (self._channels, self._taps)]

    def mode_factors(self, modes: Sequence[int]) -> Factors:
        if self.is_kronecker(modes):
            return [self._channels, self._taps]
        if modes[-1] != len(self._taps):
            return [None] * len(modes)
        return [*_marginal_factors(self._channels.T, modes[:-1], LEAST_DAMPING), self._taps]

    def is_kronecker(self, modes: Sequence[int]) -> bool:
        return tuple(modes) == (len(self._channels), len(self._taps))


def mode_gram(samples: Tensor, modes: Sequence[int], mode: int) -> Tensor:
    """The Gram matrix of one mode of the samples, summed over the other modes."""
    fibres = samples.unflatten(1, tuple(modes)).movedim(1 + mode, 0).flatten(1)
    return matmul(fibres, fibres.T)


def normalized_factor(gram: Tensor, damping: float) -> Tensor:
    """The Cholesky factor of a Gram matrix that is scaled to a mean diagonal of 1, then damped."""
    return damped_cholesky(gram / gram.diagonal(dim1=-2, dim2=-1).mean(), damping)


def damped_cholesky(covariance: Tensor, damping: float) -> Tensor:
    """The Cholesky factor after damping, with more of it if rounding left the matrix indefinite.

    ``covariance`` may be overwritten.
    """
    dtype = covariance.dtype
    if covariance.shape[-1] <= WIDEST_CHEAP_COVARIANCE:
        covariance = widen(covariance)
    while True:
        covariance.diagonal(dim1=-2, dim2=-1).add_(damping)
        factor, failed = torch.linalg.cholesky_ex(covariance)
        if not failed.any() or damping >= 1:
            return factor.to(dtype)
        damping *= _DAMPING_GROWTH


def _marginal_factors(samples: Tensor, modes: Sequence[int], damping: float) -> Factors:
    padded = F.pad(samples, (0, math.prod(modes) - samples.shape[1]))
    return [
        normalized_factor(mode_gram(padded, modes, mode), damping)
        if size <= WIDEST_CHEAP_COVARIANCE
        else None
        for mode, size in enumerate(modes)
    ]
