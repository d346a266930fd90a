"""What `complete` gives."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchtr import _memory
from torchtr._linalg import full_precision
from torchtr.completion.draws import Draws
from torchtr.ring import TensorRing
from torchtr.ring.indexing import as_cells
from torchtr.sources.storages.masked import ObservedCells

_COPIES = 6  # of the dense tensor, while the moments are found


class Completion:
    """The result of `complete`. Its predictions are the mean of many rings.

    Attributes
    ----------
    ring
        One ring that is close to that mean, and somewhat less accurate.
    validation_error
        The relative error on observed cells that were held back in the pattern of the gaps. It is
        what to expect on the missing cells, if they are like the observed ones.
    smooth_modes
        The modes along which neighbouring slices were taken to be alike.
    seconds
        The time that the call took.
    """

    def __init__(
        self,
        ring: TensorRing,
        data: ObservedCells,
        draws: Draws,
        validation_error: float,
        smooth_modes: tuple[int, ...],
    ) -> None:
        self.ring, self.validation_error = ring, validation_error
        self.smooth_modes, self.seconds = smooth_modes, 0.0
        self._cells, self._values, self._scale = data.cells, data.values, data.scale
        self._draws = draws

    def predict(self, indices: Any, *, return_std: bool = False) -> Any:
        """The predictions at the rows of a K × N integer tensor. The dense tensor is never built.

        With `return_std`, also their standard deviations, noise included. The interval of 1.645 of
        those on either side holds about 90% of the true values.
        """
        cells = torch.stack(as_cells(indices, self.ring.shape, self.ring.device))
        with full_precision():
            return self._in_units(*self._draws.at(cells, sparsely=True), return_std)

    def filled(self, *, return_std: bool = False) -> Any:
        """The dense tensor: observed cells as they were given, and the rest predicted.

        With `return_std`, also the standard deviations, which are 0 where the data is observed.
        """
        shape = tuple(self.ring.shape)
        size = _COPIES * math.prod(shape) * self.ring.dtype.itemsize
        _memory.require(size, self.ring.device, f"filling shape {shape}", "use predict()")
        with full_precision():
            mean, deviation = self._draws.everywhere()
            mean[tuple(self._cells)] = self._values
            deviation[tuple(self._cells)] = deviation.new_zeros(())
            return self._in_units(mean, deviation, return_std)

    def __repr__(self) -> str:
        return (
            f"Completion(validation_error={self.validation_error:.4g}, ranks={self.ring.ranks}, "
            f"smooth_modes={self.smooth_modes}, seconds={self.seconds:.3g})"
        )

    def _in_units(self, mean: Tensor, deviation: Tensor, return_std: bool) -> Any:
        mean = mean * self._scale
        return (mean, deviation * self._scale) if return_std else mean
