"""The direct solve: one Cholesky factor for each Gram matrix."""

from __future__ import annotations

from torch import Tensor

from torchtr import _lapack
from torchtr.fitting.als.update import LeastSquares
from torchtr.sources.equations import Equations, Gram, formed


class Cholesky(LeastSquares):
    def prepared(self, equations: Equations) -> Equations:
        return equations._replace(gram=formed(equations.gram))

    def solve(self, gram: Gram, gradient: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        assert isinstance(gram, Tensor)
        factor, failed = factorised(gram, shift)
        columns = gradient.T if gram.ndim == 2 else gradient[..., None]
        half = _lapack.solve_triangular(factor, columns, upper=False)
        change = _lapack.solve_triangular(factor.mH, half, upper=True)
        return change.T if gram.ndim == 2 else change[..., 0], failed


def factorised(gram: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor of each Gram matrix with `shift` on its diagonal, and which have none."""
    damped = gram.clone()
    damped.diagonal(dim1=-2, dim2=-1).add_(shift)
    # The adjoint of a Hermitian matrix is itself, in the column-major order that LAPACK wants.
    factor, failed = _lapack.cholesky_ex(damped.mH)
    return factor, failed != 0
