"""A change of basis in each mode, after which the Frobenius norm stands for an objective."""

import functools
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtr._chain import multiply_mode
from torchtr.nn.ring_weight.layout import Layout
from torchtr.nn.weight_fit.objective import Objective


class Whitening:
    """The bases for one layout.

    Attributes
    ----------
    factors
        By mode, the triangular factor of the inputs' covariance.
    is_exact
        Whether a plain decomposition of `tensor` minimises the objective itself.
    """

    def __init__(self, objective: Objective, layout: Layout) -> None:
        self.layout, self._matrix = layout, objective.matrix
        cut, covariance = len(layout.row_modes), objective.covariance
        factors = [] if covariance is None else covariance.mode_factors(layout.modes[cut:])
        self.factors = {mode: each for mode, each in enumerate(factors, cut) if each is not None}
        whole_rows = layout.row_modes == objective.shape[:1]
        self._rows = objective.rows if whole_rows else None
        self.is_exact = (
            layout.padded_shape[:2] == objective.shape[:2]
            and self._rows is objective.rows
            and (covariance is None or covariance.is_kronecker(layout.modes[cut:]))
        )

    def tensor(self) -> Tensor:
        """The weight in the new bases, with the modes of the layout."""
        rows, columns, kernel = self.layout.padded_shape
        matrix = self._matrix if self._rows is None else self._rows.weigh(self._matrix)
        surplus = (0, columns * kernel - matrix.shape[1], 0, rows - len(matrix))
        tensor = (F.pad(matrix, surplus) if any(surplus) else matrix).reshape(self.layout.modes)
        for mode, factor in self.factors.items():
            tensor = multiply_mode(tensor, factor.T, mode)
        return tensor

    def apply(self, cores: Sequence[Tensor]) -> list[Tensor]:
        """The cores of `tensor`, from those of the weight."""
        cores = list(cores)
        if self._rows is not None:
            cores[0] = _along_mode(self._rows.weigh, cores[0])
        for mode, factor in self.factors.items():
            cores[mode] = multiply_mode(cores[mode], factor.T, 1)
        return cores

    def undo(self, cores: Sequence[Tensor]) -> list[Tensor]:
        """The cores of the weight, from those of `tensor`; differentiable."""
        cores = list(cores)
        if self._rows is not None:
            cores[0] = _along_mode(self._rows.unweigh, cores[0])
        for mode, factor in self.factors.items():
            solve = functools.partial(torch.linalg.solve_triangular, factor.T, upper=True)
            cores[mode] = _along_mode(solve, cores[mode])
        return cores


def _along_mode(function: Callable[[Tensor], Tensor], core: Tensor) -> Tensor:
    slices = core.transpose(0, 1)
    return function(slices.flatten(1)).reshape(slices.shape).transpose(0, 1)
