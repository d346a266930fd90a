"""What `complete` gives.

A `Completion` holds no filled tensor. It keeps the draws and the blend, and predicts whichever
cells are asked for: some by their indices, or all of a box, as when a file is written.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr import _memory
from torchtr._boxes import Box, whole
from torchtr._checks import check_real, printable, warn
from torchtr._files import PathLike
from torchtr._linalg import full_precision
from torchtr.completion import old_results
from torchtr.completion.averaging import Draws
from torchtr.completion.blend import Blend, Forecast
from torchtr.completion.fibres import Smoothness
from torchtr.completion.file_format import read_completion, write_completion
from torchtr.completion.holdout import Scores, VariableScore, WantedCells, unravelled
from torchtr.labels import interop
from torchtr.labels.description import Description, Labels
from torchtr.labels.interop import Exportable
from torchtr.labels.missing import MissingCells
from torchtr.ring import TensorRing
from torchtr.ring.indexing import as_cells
from torchtr.sources.masked import ObservedCells
from torchtr.sources.masks import missing_cells, unrepeated, within

_COPIES = 6  # of the dense tensor, while the moments are found
_PER_CELL = 16  # numbers, while the predictions are blended
_MOST_LINES = 20  # of variables that are printed


class Fitted(NamedTuple):
    """What the steps of `complete` have made."""

    ring: TensorRing
    draws: Draws
    blend: Blend
    wanted: WantedCells
    scores: Scores
    smooth: Mapping[int, Smoothness]


class Completion(Exportable):
    """The result of `complete`. Print it to see its error beside those of the baselines.

    Attributes
    ----------
    ring
        One ring that is close to the mean of the draws. It is far smaller than the whole result,
        but less accurate than the predictions, which also use each gap's neighbours.
    validation_error
        The relative error on observed cells that were held back in the pattern of the gaps. It is
        what to expect on the missing cells, if they are like the observed ones.
    baselines
        The same error for each simple method, such as a line along a smooth mode, by name.
    variable_mode
        The mode whose slices have their own units, and were standardised; or None.
    likelihood
        ``"gaussian"``, ``"nonnegative"`` or ``"count"``; a tuple if there is a `variable_mode`.
    periods
        For each mode that repeats itself, its period in slices.
    smooth_modes
        The modes along which neighbouring slices were taken to be alike.
    seconds
        The time that the call took.
    """

    _can_fill = False

    def __init__(self, data: ObservedCells, fitted: Fitted, description: Description) -> None:
        self.ring, self._draws, self._blend, self._wanted, self._scores, smooth = fitted
        self._cells, self._values, self._scale = data.cells, data.values, data.scale
        scores, values = self._scores, self._blend.values
        self.validation_error = scores.relative(scores.misses)
        self.baselines = {name: scores.relative(each) for name, each in scores.baselines.items()}
        self.variable_mode, self.likelihood = values.mode, values.likelihood
        self.periods = {mode: each.period for mode, each in smooth.items() if each.period}
        self.smooth_modes, self.seconds = tuple(smooth), 0.0
        if (where := self._wanted.where) is not None and not bool(where.all()):
            description = replace(description, missing=self._left_out(where))
        self.description = description

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "_blend" in state else old_results.upgraded(state))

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
        """The predictions for some cells. No dense tensor is built for them.

        Parameters
        ----------
        indices
            K × N integers, a row for each cell. An observed cell gets the rings' value, and a
            missing one that `where` left out gets NaN.
        return_std
            Also give the standard deviations, noise included. About 90% of the true values lie
            within 1.645 of them; `interval` is more exact for counts and amounts.

        Returns
        -------
        Tensor
            K values; or with `return_std`, a pair of such tensors.
        """
        cells = torch.stack(as_cells(indices, self.ring.shape, self.ring.device))
        values, wanted = self._blend.values, self._wanted
        with full_precision():
            ring = self._draws.at(cells, sparsely=True)
            forecast = self._blend.at(cells, wanted.kind_of(cells), ring)
            own = values.clipped(values.restored(ring[0], forecast.variables), forecast.variables)
            is_observed = wanted.is_observed(cells)
            parts = own.where(is_observed, forecast.mean), self._blend.deviation(forecast)
            is_given = is_observed | wanted.allows(cells)
            mean, deviation = (part.where(is_given, torch.nan) * self._scale for part in parts)
        return (mean, deviation) if return_std else mean

    def filled(self, *, return_std: bool = False) -> Any:
        """The dense tensor: observed cells as they were given, and the wanted ones predicted.

        Parameters
        ----------
        return_std
            Also give the standard deviations, which are 0 where the data is observed.

        Returns
        -------
        Tensor
            Or with `return_std`, a pair of tensors.
        """
        self._require_dense()
        parts = self._within(whole(self.shape), return_std)
        return tuple(parts) if return_std else parts[0]

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The range in which each true value is expected to lie. It keeps within any bounds.

        Parameters
        ----------
        level
            The share of the true values that it is to hold. Of counts and of values that are often
            zero it holds more, since it cannot hold a part of the zeros.

        Returns
        -------
        lower, upper : Tensor
            Dense tensors. In an observed cell both have its value.

        Examples
        --------
        >>> import torchtr
        >>> result = torchtr.complete([[1, 2, 3], [2, float("nan"), 6]], rank=1, draws=2)
        >>> lower, upper = result.interval(0.9)
        >>> bool(lower[1, 1] <= result.filled()[1, 1] <= upper[1, 1])
        True
        """
        level = check_level(level)
        self._require_dense()
        lower, upper = self._interval(whole(self.shape), level)
        return lower, upper

    def slice_errors(self, mode: int | str) -> Tensor:
        """The error on the held-back cells of each slice, so that no small variable can hide.

        Parameters
        ----------
        mode
            By position or by name.

        Returns
        -------
        Tensor
            Each slice's root mean squared error, in its own units, on the host. It is NaN if none
            of the slice's cells was held back.
        """
        mode, scores = self.description.mode(mode), self._scores
        return torch.from_numpy(
            scores.by_slice(scores.misses, scores.cells[mode], self.shape[mode])
        )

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
        values = interop.labelled(mean, self.description)
        if not return_std:
            return values
        return values, interop.labelled(deviation, Deviations(self).description)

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
        columns = [(interop.value_name(self.description), mean), ("std", deviation)]
        columns.append(("observed", self._is_observed()))
        return interop.long_table(interop.mode_columns(self.description), columns)

    def save(self, path: PathLike) -> None:
        """Write the whole result atomically. `torchtr.load` gives one that predicts the same.

        Parameters
        ----------
        path
            The file. It holds the observed cells and every draw, so it can be larger than the data.
            To keep only the filled tensor, use `write_tensor`.

        Examples
        --------
        >>> import torchtr
        >>> result = torchtr.complete([[1, 2, 3], [2, float("nan"), 6]], rank=1, draws=2)
        >>> result.save("gaps.completion")
        >>> torchtr.load("gaps.completion").filled().allclose(result.filled())
        True
        """
        write_completion(path, vars(self))

    @classmethod
    def _load(cls, path: PathLike, device: torch.device) -> Completion:
        result = cls.__new__(cls)
        vars(result).update(read_completion(path, device))
        return result

    def __repr__(self) -> str:
        text = [
            f"Completion(validation_error={self.validation_error:.4g}, ranks={self.ring.ranks}, "
            f"smooth_modes={self.smooth_modes}, seconds={self.seconds:.3g})"
        ]
        ranked = sorted(self.baselines.items(), key=lambda item: item[1])
        text += [f"  instead, {name}: {error:.4g}" for name, error in ranked]
        if self.variable_mode is not None:
            text += [
                f"  {score.variable}: RMSE {score.error:.3g}; "
                f"{score.baseline}: {score.baseline_error:.3g}"
                for score in self._variable_scores()[:_MOST_LINES]
            ]
        return "\n".join(map(printable, text))

    def _variable_scores(self) -> list[VariableScore]:
        return list(self._scores.by_variable(self.variable_mode, self._variable_names()))

    def _variable_names(self) -> list[str]:
        if (mode := self.variable_mode) is None:
            return ["the data"]
        if labels := list((self.labels or {}).values()):
            return list(map(str, labels[mode]))
        return [f"slice {place} of mode {mode}" for place in range(self.shape[mode])]

    def _warn_of_unseen_variables(self) -> None:
        if (mode := self.variable_mode) is None:
            return
        counts = torch.bincount(self._cells[mode], minlength=self.shape[mode])
        wanted = self._wanted.sample[mode].unique()
        if places := wanted[counts[wanted] < 2].tolist():
            names = self._variable_names()
            warn(
                "some variables are never observed, or only once: "
                f"{', '.join(names[place] for place in places[:_MOST_LINES])}. Their units are "
                "unknown, so their fills mean nothing. Drop them, or leave them out with where="
            )

    def _require_dense(self) -> None:
        size = _COPIES * math.prod(self.shape) * self.ring.dtype.itemsize
        _memory.require(
            size, self.ring.device, f"filling shape {tuple(self.shape)}", "use predict()"
        )

    def _block(self, box: Box) -> np.ndarray:
        return self._within(box, False)[0].numpy(force=True)

    def _within(self, box: Box, with_deviations: bool) -> list[Tensor]:
        """`filled` in a box."""
        if not with_deviations:
            return self._dense(box, lambda forecast: [forecast.mean], [True], has_scales=False)
        return self._dense(box, lambda it: [it.mean, self._blend.deviation(it)], [True, False])

    def _interval(self, box: Box, level: float) -> list[Tensor]:
        if self.ring.dtype.is_complex:
            raise ValueError("complex values have no intervals; use their standard deviations")
        return self._dense(box, lambda it: self._blend.interval(it, level), [True, True])

    def _dense(
        self,
        box: Box,
        parts: Callable[[Forecast], list[Tensor]],
        keeps_observed: list[bool],
        has_scales: bool = True,
    ) -> list[Tensor]:
        """A box's tensor for each of a forecast's `parts`. In the observed cells, each has their
        values if it `keeps_observed`, and otherwise zeros."""
        starts = self._cells.new_tensor([[side.start] for side in box])
        stops = self._cells.new_tensor([[side.stop] for side in box])
        inside = ((starts <= self._cells) & (self._cells < stops)).all(0)
        observed, where = tuple(self._cells[:, inside] - starts), self._wanted.where
        with full_precision():
            mean, deviation = (each.contiguous() for each in self._draws.within(box))
            is_wanted = torch.ones_like(mean, dtype=torch.bool)
            if where is not None:
                is_wanted &= within(where, box)
            is_wanted[observed] = is_wanted.new_zeros(())
            dense = [
                torch.full_like(mean if keeps else deviation, torch.nan) for keeps in keeps_observed
            ]
            step = _memory.tile(mean.device) // _PER_CELL
            for places in is_wanted.flatten().nonzero()[:, 0].split(step):
                cells = unravelled(places, mean.shape) + starts
                ring = mean.view(-1)[places], deviation.view(-1)[places] if has_scales else None
                forecast = self._blend.at(cells, self._wanted.kind_of(cells), ring)
                for tensor, part in zip(dense, parts(forecast), strict=True):
                    tensor.view(-1)[places] = part
            for tensor, keeps in zip(dense, keeps_observed, strict=True):
                tensor[observed] = self._values[inside] if keeps else tensor.new_zeros(())
            return [tensor * self._scale for tensor in dense]

    def _is_observed(self) -> np.ndarray:
        observed = np.zeros(self.shape, bool)
        observed[tuple(self._cells.numpy(force=True))] = True
        return observed

    def _left_out(self, where: Tensor) -> MissingCells | None:
        """The missing cells that are not wanted."""
        if bool(self._wanted.allows(self._cells).all()):
            return missing_cells(where)
        self._require_dense()
        is_given = where.expand(self.shape).clone()
        is_given[tuple(self._cells)] = is_given.new_ones(())
        return missing_cells(unrepeated(is_given))


def check_level(level: Any) -> float:
    if not 0 < (share := check_real(level, "level")) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.9; not {level}")
    return share


class Deviations(Exportable):
    """A completion's standard deviations, as something that can be written."""

    _can_fill = False

    def __init__(self, completion: Completion) -> None:
        self.shape, self._completion = completion.shape, completion
        derived = completion.description.derived(keeps_units=True)
        self.description = replace(derived, missing=completion.description.missing)

    def _block(self, box: Box) -> np.ndarray:
        return self._completion._within(box, True)[1].numpy(force=True)


class IntervalEnd(Exportable):
    """The lower end (0) or the upper end (1) of a completion's intervals, likewise."""

    _can_fill = False

    def __init__(self, completion: Completion, level: float, end: int) -> None:
        self.shape, self.description = completion.shape, completion.description
        self._completion, self._level, self._end = completion, level, end

    def _block(self, box: Box) -> np.ndarray:
        return self._completion._interval(box, self._level)[self._end].numpy(force=True)
