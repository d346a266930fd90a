"""The error that a fit minimises, and the ways to minimise it that need no ALS.

The `Objective` is ``‖Rᵀ (target − fit) F‖``: the error of the weight, of the layer's output or of
the model's, by how much calibration has shown. Three tools work on it:

- `LowRank`, the truncated SVD, is its exact minimum among rings of two cores.
- `Whitening` changes the basis of each mode, so that a plain decomposition comes close to it.
- `solve_rows` and `refine` improve those cores on the objective itself.
"""

import functools
import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchtr._chain import multiply_mode
from torchtr._linalg import energy, matmul, widen
from torchtr.als.gauge import balanced
from torchtr.nn.cores import Ranks, WeightLayout, column_matrix, full_weight, row_matrix
from torchtr.nn.sensitivity import Sensitivity
from torchtr.nn.statistics import LEAST_DAMPING, Covariance, Statistics, damped_cholesky

# New inputs differ from the calibration batches by more than their own statistics suggest, so
# this share of the rows' importance is spread evenly.
_EVEN_SHARE = 0.25
# Columns are taken to double precision in blocks of this many entries, to bound the copy.
_BLOCK_ENTRIES = 2**22
# The steps that L-BFGS remembers: the usual choice, and each costs two copies of the cores.
_HISTORY = 10
# The loss starts at 1, so a change below this is lost in rounding.
_LEAST_CHANGE = 1e-9
# A solve damps its change by this share of the mean curvature, so that no large terms cancel.
_DAMPING = 3e-3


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


def fitting_device(weight: Tensor, device: torch.device | None = None) -> torch.device:
    """Where to fit a weight: on ``device`` or its own, unless that lacks double precision."""
    device = device or weight.device
    return torch.device("cpu") if device.type == "mps" else device


class Objective:
    """The norm of ``Rᵀ @ (target - fit) @ F``, relative to that of the target.

    ``F Fᵀ`` is the covariance of the layer's inputs, and ``R Rᵀ`` how often each row is looked up,
    or how much the rows move the model's output. Without calibration, both are the identity.
    The target is the weight, corrected for the errors of earlier layers if those were recorded.

    Attributes
    ----------
    shape, dtype
        Those of the weight.
    matrix
        The target as outputs × inputs, in at least single precision, divided by ``scale``.
    energy
        The squared norm of ``matrix``.
    importance
        The squared relative error of the model's output for a unit squared error here, if known.
    """

    def __init__(
        self,
        weight: Tensor,
        statistics: Statistics | None = None,
        sensitivity: Sensitivity | None = None,
        device: torch.device | None = None,
    ) -> None:
        self.shape, self.dtype = tuple(weight.shape), weight.dtype
        dtype = torch.promote_types(weight.dtype, torch.float32)
        self.matrix = weight.detach().to(fitting_device(weight, device), dtype).flatten(1)
        self.rows: RowMetric | None = None
        self.covariance: Covariance | None = None
        self.is_corrected = False
        gain = self._calibrate(statistics, sensitivity or Sensitivity())

        self.scale = float(torch.linalg.vector_norm(self.matrix, math.inf)) or 1.0
        self.matrix = (self.matrix / self.scale).contiguous()
        self.energy = float(energy(self.weigh(self.matrix))) or 1.0
        importance = gain * self.energy * self.scale**2
        self.importance = importance if 0 < importance < math.inf else None

    def _calibrate(self, statistics: Statistics | None, sensitivity: Sensitivity) -> float:
        """Set the weighting, and give the factor that turns its norm into the model's error."""
        outputs = sensitivity.outputs
        if outputs is not None and outputs.ndim == 2 and sensitivity.samples < len(outputs):
            outputs = outputs.diagonal()  # too few to tell how the outputs' errors combine
        profiles, product_gain, lookup_gain = [], 0.0, 0.0
        power = 0.0 if statistics is None else statistics.power
        for energies, factor in (
            (outputs, power),
            (sensitivity.rows, 1 / self.matrix.shape[1]),
        ):
            if energies is not None and 0 < (mean := float(_diagonal(energies).mean())) < math.inf:
                profiles.append(_smoothed(energies.to(self.matrix) / mean, _EVEN_SHARE))
                product_gain += factor * mean

        if statistics is not None:
            isotropic = 0.0
            if statistics.lookups is not None and statistics.lookups.any():
                profiles.append(_frequencies(statistics.lookups.to(self.matrix)))
                lookup_gain = sensitivity.lookups / len(self.matrix)
                # A table that is also an output layer serves both uses, and lookups need every
                # direction alike.
                isotropic = lookup_gain / product_gain if lookup_gain and product_gain else 1.0
            self.covariance = statistics.covariance(isotropic)
            if (correction := statistics.correction(self.covariance)) is not None:
                self.matrix, self.is_corrected = self.matrix + correction, True
        if profiles:
            # Groups of rows with inputs of their own have errors that cannot be compared.
            if len(profiles) > 1 or self.is_grouped:
                profiles = [torch.stack([_diagonal(each) for each in profiles]).mean(0)]
            self.rows = RowMetric(profiles[0])
        return product_gain or lookup_gain

    def target(self) -> Tensor:
        """The target, in the weight's own shape and scale."""
        return (self.matrix * self.scale).view(self.shape)

    @property
    def is_grouped(self) -> bool:
        """Whether groups of rows have inputs of their own."""
        return self.covariance is not None and self.covariance.groups > 1

    @property
    def row_weights(self) -> Tensor:
        """What a squared error counts in each row, if the rows' errors are independent."""
        return torch.ones_like(self.matrix[:, 0]) if self.rows is None else self.rows.diagonal()

    def weigh(self, matrix: Tensor) -> Tensor:
        """``matrix``, changed so that its Frobenius norm is the norm of this objective."""
        if self.covariance is not None:
            matrix = self.covariance.weigh(matrix)
        return matrix if self.rows is None else self.rows.weigh(matrix)

    def squared_error(self, cores: Sequence[Tensor], layout: WeightLayout) -> Tensor:
        """The squared relative error of a ring; differentiable."""
        residual = self.weigh(full_weight(cores, layout).flatten(1) - self.matrix)
        return residual.square().sum() / self.energy

    def error(self, cores: Sequence[Tensor], layout: WeightLayout) -> float:
        """The relative error of a ring; infinite if its fit broke down."""
        error = math.sqrt(self.squared_error(cores, layout))
        return error if math.isfinite(error) else math.inf

    def stored_error(self, cores: Sequence[Tensor], layout: WeightLayout) -> float:
        """The relative error of a ring at the weight's own scale and precision."""
        return self.error_of(full_weight([core.to(self.dtype) for core in cores], layout))

    def error_of(self, weight: Tensor) -> float:
        """The relative error of other values for the weight."""
        residual = (weight.flatten(1).to(self.matrix) / self.scale).sub_(self.matrix)
        return math.sqrt(float(energy(self.weigh(residual))) / self.energy)


def _diagonal(profile: Tensor) -> Tensor:
    return profile if profile.ndim == 1 else profile.diagonal()


def _smoothed(profile: Tensor, even_share: float | Tensor) -> Tensor:
    result = (1 - even_share) * profile
    _diagonal(result).add_(even_share)
    return result


def _frequencies(lookups: Tensor) -> Tensor:
    """How likely each row is on new input, scaled to a mean of 1.

    By Good and Turing's estimate, rows never seen are together as likely as those seen once.
    """
    unseen = ((lookups == 1).sum() / lookups.sum()).clamp(min=_EVEN_SHARE)
    return _smoothed(lookups / lookups.mean(), unseen)


class Whitening:
    """A basis for each mode of a layout, in which the Frobenius norm stands for the objective.

    Attributes
    ----------
    factors
        By mode, the triangular factor of the inputs' covariance.
    is_exact
        Whether a plain decomposition of `tensor` minimises the objective itself.
    """

    def __init__(self, objective: Objective, layout: WeightLayout) -> None:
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


class LowRank:
    """The best approximations of a weight, at every matrix rank.

    Each projects the weight on the leading left singular vectors of its weighed form. That needs
    no inverse of the inputs' covariance, so it serves inputs of any width.

    Attributes
    ----------
    errors
        The relative error at each rank, from 0 up.
    parameters_per_rank
        What one more rank costs.
    """

    def __init__(self, objective: Objective) -> None:
        self.layout = WeightLayout.of_matrix(objective.shape)
        self.parameters_per_rank = sum(self.layout.modes)
        self._objective = objective
        weighed = self._weighed()
        self._wide = weighed.shape[0] <= weighed.shape[1]

        # In double precision the smaller Gram matrix is as accurate as a single-precision SVD,
        # and several times faster.
        short = weighed if self._wide else weighed.T
        blocks = map(widen, short.split(max(_BLOCK_ENTRIES // len(short), 1), dim=1))
        energies, basis = torch.linalg.eigh(sum(block @ block.T for block in blocks))
        energies = energies[-min(objective.matrix.shape) :]
        self._basis = basis.flip(1)[:, : len(energies)].to(weighed.dtype)
        tails = F.pad(energies.clamp(min=0).cumsum(0).flip(0), (0, 1))
        self.errors: list[float] = (tails / (float(tails[0]) or 1.0)).sqrt().tolist()

    @property
    def full_rank(self) -> int:
        """The rank at which nothing is lost."""
        return self._basis.shape[1]

    def rank_for(self, error: float) -> int:
        """The least rank, from 1 up, whose error is at most ``error``."""
        return next(rank for rank in range(1, len(self.errors)) if self.errors[rank] <= error)

    def cores(self, ranks: Ranks) -> list[Tensor]:
        """Cores whose two bonds together carry the leading singular vectors."""
        rank, matrix, rows = ranks[0] * ranks[1], self._objective.matrix, self._objective.rows
        basis = self._basis[:, :rank].contiguous()
        if not self._wide:
            basis = torch.linalg.qr(matmul(self._weighed(), basis)).Q
        basis = F.pad(basis, (0, rank - basis.shape[1]))
        left = basis if rows is None else rows.unweigh(basis)
        right = matmul(basis.T, matrix if rows is None else rows.weigh(matrix))
        return [
            left.unflatten(1, (ranks[1], ranks[0])).permute(2, 0, 1),
            right.unflatten(0, (ranks[1], ranks[0])).mT,
        ]

    def _weighed(self) -> Tensor:
        objective = self._objective
        matrix = objective.matrix
        if objective.covariance is not None:
            matrix = objective.covariance.pooled().weigh(matrix)
        return matrix if objective.rows is None else objective.rows.weigh(matrix)


def solve_rows(
    cores: Sequence[Tensor], layout: WeightLayout, objective: Objective, scale: float = 1.0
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
    return rows.unflatten(1, (cores[0].shape[2], -1)).permute(2, 0, 1), gram * norm**2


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
