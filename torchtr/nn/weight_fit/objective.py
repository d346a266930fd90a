"""The error that a fit minimises: that of the weight, of the layer's output or of the model's."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtr._linalg import energy
from torchtr.nn.calibration.covariance import Covariance
from torchtr.nn.calibration.sensitivity import Sensitivity
from torchtr.nn.calibration.statistics import Statistics
from torchtr.nn.ring_weight.contraction import full_weight
from torchtr.nn.ring_weight.layout import Layout
from torchtr.nn.weight_fit.row_metric import RowMetric

# New inputs differ from the calibration batches by more than their own statistics suggest, so
# this share of the rows' importance is spread evenly.
_EVEN_SHARE = 0.25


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

    def squared_error(self, cores: Sequence[Tensor], layout: Layout) -> Tensor:
        """The squared relative error of a ring; differentiable."""
        residual = self.weigh(full_weight(cores, layout).flatten(1) - self.matrix)
        return residual.square().sum() / self.energy

    def error(self, cores: Sequence[Tensor], layout: Layout) -> float:
        """The relative error of a ring; infinite if its fit broke down."""
        error = math.sqrt(self.squared_error(cores, layout))
        return error if math.isfinite(error) else math.inf

    def stored_error(self, cores: Sequence[Tensor], layout: Layout) -> float:
        """The relative error of a ring at the weight's own scale and precision."""
        weight = full_weight([core.to(self.dtype) for core in cores], layout).flatten(1)
        residual = weight.to(self.matrix.dtype).div_(self.scale).sub_(self.matrix)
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
