"""Improving cores on the true objective, for layouts in which ALS can only approximate it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtr._linalg import matmul
from torchtr.nn.calibration.covariance import damped_cholesky
from torchtr.nn.ring_weight.contraction import column_matrix, row_matrix
from torchtr.nn.ring_weight.layout import Layout
from torchtr.nn.weight_fit.objective import Objective
from torchtr.nn.weight_fit.whitening import Whitening
from torchtr.ring.gauge import balanced

# The steps that L-BFGS remembers: the usual choice, and each costs two copies of the cores.
_HISTORY = 10
# The loss starts at 1, so a change below this is lost in rounding.
_LEAST_CHANGE = 1e-9
# A solve damps its change by this share of the mean curvature, so that no large terms cancel.
_DAMPING = 3e-3


def solve_rows(
    cores: Sequence[Tensor], layout: Layout, objective: Objective, scale: float = 1.0
) -> tuple[Tensor, Tensor]:
    """The best first core, if it holds all the rows, and the Gram matrix that its slices meet.

    The cores give the objective's matrix times ``scale``.
    """
    rows, columns = row_matrix(cores, layout), (column_matrix(cores, layout) / scale).contiguous()
    residual = objective.matrix - matmul(rows.contiguous(), columns)
    if objective.covariance is not None:
        columns, residual = map(objective.covariance.pooled().weigh, (columns, residual))
    norm = float(torch.linalg.vector_norm(columns)) / len(columns) ** 0.5 or 1.0
    columns = columns / norm
    gram = matmul(columns, columns.T)
    factor = damped_cholesky(gram.clone(), _DAMPING)
    change = torch.linalg.solve_triangular(factor, matmul(columns, residual.T) / norm, upper=False)
    rows = rows + torch.linalg.solve_triangular(factor.T, change, upper=True).T
    return rows.unflatten(1, (cores[0].shape[2], -1)).permute(2, 0, 1), gram


def refine(
    cores: Sequence[Tensor], whitening: Whitening, objective: Objective, steps: int, ridge: float
) -> list[Tensor]:
    """Improve cores by L-BFGS. The whitening serves as its preconditioner.

    ``ridge`` times the whitened cores' squared norms is added to the squared relative error.
    """
    start = objective.error(cores, whitening.layout)
    if not 0 < start < float("inf"):
        return list(cores)
    leaves = [core.contiguous().requires_grad_() for core in balanced(whitening.apply(cores))]
    optimizer = torch.optim.LBFGS(
        leaves,
        max_iter=steps,
        history_size=_HISTORY,
        tolerance_grad=0,
        tolerance_change=_LEAST_CHANGE,
        line_search_fn="strong_wolfe",
    )

    def loss() -> Tensor:
        error = objective.squared_error(whitening.undo(leaves), whitening.layout)
        return (error + ridge * sum(leaf.square().sum() for leaf in leaves)) / start**2

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value.detach()

    before = optimizer.step(closure)
    return whitening.undo([leaf.detach() for leaf in leaves]) if loss() < before else list(cores)
