"""What `complete` gives."""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr import _memory
from torchtr._linalg import full_precision
from torchtr.completion.draws import Draws
from torchtr.ring import TensorRing
from torchtr.ring.indexing import as_cells
from torchtr.sources.kernels.boxes import Box, crop_all, whole
from torchtr.sources.labelled import frames, xarray_out
from torchtr.sources.labelled.carriers import Exportable
from torchtr.sources.labelled.description import Description, Labels
from torchtr.sources.storages.masked import ObservedCells

_COPIES = 6  # of the dense tensor, while the moments are found


class Completion(Exportable):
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

    @property
    def shape(self) -> torch.Size:
        """The size of each mode."""
        return self.ring.shape

    @property
    def labels(self) -> Labels | None:
        """For labelled data: each mode's name, and the label of each slice."""
        return self.ring.labels

    @property
    def description(self) -> Description:
        """That of `ring`."""
        return self.ring.description

    @description.setter
    def description(self, description: Description | None) -> None:
        self.ring.description = description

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
        size = _COPIES * math.prod(self.shape) * self.ring.dtype.itemsize
        _memory.require(
            size, self.ring.device, f"filling shape {tuple(self.shape)}", "use predict()"
        )
        mean, deviation = self._within(whole(self.shape))
        return (mean, deviation) if return_std else mean

    def to_xarray(self, *, fill: bool = True, return_std: bool = False) -> Any:
        """`filled`, with the names, coordinates and attributes that the data had.

        Parameters
        ----------
        fill
            False leaves NaN in the cells that were missing.
        return_std
            Also give the standard deviations, as a second array.

        Returns
        -------
        xarray.DataArray
            Or a `Dataset`, if the data was one or was a table with several columns of values.

        Examples
        --------
        >>> import torchtr, xarray
        >>> data = xarray.DataArray([[1, 2, 3], [2, float("nan"), 6]], dims=("site", "day"))
        >>> torchtr.complete(data, rank=1, draws=2).to_xarray().dims
        ('site', 'day')
        """
        mean, deviation = (each.numpy(force=True) for each in self.filled(return_std=True))
        if not fill:
            mean = np.where(self._is_observed(), mean, np.float32("nan"))
        values = xarray_out.labelled(mean, self.description)
        if not return_std:
            return values
        return values, xarray_out.labelled(deviation, Deviations(self).description)

    def to_frame(self) -> Any:
        """A pandas table with a row for each cell.

        Returns
        -------
        pandas.DataFrame
            Its columns are each mode's label; the value, under its own name if it had one; ``std``,
            its standard deviation; and ``observed``, which is False where it is a prediction.

        Examples
        --------
        >>> import torchtr
        >>> result = torchtr.complete([[1, 2, 3], [2, float("nan"), 6]], rank=1, draws=2)
        >>> list(result.to_frame())
        ['dim_0', 'dim_1', 'value', 'std', 'observed']
        """
        size = 8 * (len(self.shape) + _COPIES) * math.prod(self.shape)
        _memory.require(size, torch.device("cpu"), "a row for each cell", "use predict()")
        mean, deviation = (each.numpy(force=True) for each in self.filled(return_std=True))
        columns = [(frames.value_name(self.description), mean), ("std", deviation)]
        columns.append(("observed", self._is_observed()))
        return frames.long_table(frames.mode_columns(self.description), columns)

    def __repr__(self) -> str:
        return (
            f"Completion(validation_error={self.validation_error:.4g}, ranks={self.ring.ranks}, "
            f"smooth_modes={self.smooth_modes}, seconds={self.seconds:.3g})"
        )

    def _block(self, box: Box) -> np.ndarray:
        return self._within(box)[0].numpy(force=True)

    def _within(self, box: Box) -> tuple[Tensor, Tensor]:
        """`filled` and its deviations, in a box."""
        starts, stops = (
            self._cells.new_tensor([[getattr(side, end)] for side in box])
            for end in ("start", "stop")
        )
        inside = ((starts <= self._cells) & (self._cells < stops)).all(0)
        cells = tuple(self._cells[:, inside] - starts)
        with full_precision():
            mean, deviation = _cropped(self._draws, box).everywhere()
            mean[cells], deviation[cells] = self._values[inside], deviation.new_zeros(())
            return self._in_units(mean, deviation, True)

    def _is_observed(self) -> np.ndarray:
        observed = np.zeros(self.shape, bool)
        observed[tuple(self._cells.numpy(force=True))] = True
        return observed

    def _in_units(self, mean: Tensor, deviation: Tensor, return_std: bool) -> Any:
        mean = mean * self._scale
        return (mean, deviation * self._scale) if return_std else mean


class Deviations(Exportable):
    """A completion's standard deviations, as something that can be written."""

    def __init__(self, completion: Completion) -> None:
        self.shape, self._completion = completion.shape, completion
        self.description = completion.description.derived(keeps_units=True)

    def _block(self, box: Box) -> np.ndarray:
        return self._completion._within(box)[1].numpy(force=True)


def _cropped(draws: Draws, box: Box) -> Draws:
    kriging = draws.kriging
    for mode, side in enumerate(box):
        kriging = kriging and kriging.mapped(mode, operator.itemgetter(side))
    factors = [factor[side] for factor, side in zip(draws.noise.factors, box, strict=True)]
    return draws._replace(
        rings=[crop_all(cores, box) for cores in draws.rings],
        varied=[crop_all(cores, box) for cores in draws.varied],
        noise=draws.noise._replace(factors=factors),
        kriging=kriging,
    )
