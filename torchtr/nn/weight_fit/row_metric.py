"""How much an error in each of a layer's outputs matters."""

import torch
from torch import Tensor

from torchtr._linalg import matmul
from torchtr.nn.calibration.covariance import LEAST_DAMPING, damped_cholesky


class RowMetric:
    """A positive definite ``G = R Rᵀ``, from the matrix itself or from its diagonal."""

    def __init__(self, gram: Tensor) -> None:
        self._is_diagonal = gram.ndim == 1
        self._factor = (
            gram.sqrt().unsqueeze(1) if self._is_diagonal else damped_cholesky(gram, LEAST_DAMPING)
        )

    def diagonal(self) -> Tensor:
        """That of ``G``."""
        return self._factor.square().sum(1)

    def weigh(self, matrix: Tensor) -> Tensor:
        """``Rᵀ @ matrix``."""
        return matrix * self._factor if self._is_diagonal else matmul(self._factor.T, matrix)

    def unweigh(self, matrix: Tensor) -> Tensor:
        """The inverse of `weigh`."""
        if self._is_diagonal:
            return matrix / self._factor
        return torch.linalg.solve_triangular(self._factor.T, matrix, upper=True)
