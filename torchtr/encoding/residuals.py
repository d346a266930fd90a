"""The pass that rounds and codes a residual, and measures the errors that a reader will see.

The model's values and the rounding are torch operations on the device. They are in double precision
whatever the data's, since a reader on another machine must find the same values to well within the
bound. Only the whole numbers come to the host, where their blocks are coded on several threads.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr import _memory
from torchtr._boxes import Box, box_shape, boxes
from torchtr.coding.compiling import in_threads
from torchtr.coding.context import Modelling
from torchtr.encoding import cells
from torchtr.encoding.file_format import Residual
from torchtr.encoding.model import CodedModel
from torchtr.encoding.target import Target

_CACHED = 2**16  # cells
_HALF_DIGITS, _HALF_LEAST_EXPONENT = 11, -13  # of float16, as `frexp` counts


class Tally(NamedTuple):
    """What is found of some cells, in the models' units."""

    energy: float
    """Of the errors."""
    largest: float
    streams: dict[tuple[int, ...], bytes]
    """By the corner of each block."""


class ResidualCoder:
    """For a model or none, and a residual whose values are `spacing` apart or none."""

    def __init__(
        self,
        target: Target,
        model: CodedModel | None,
        spacing: float,
        modellings: Sequence[Modelling],
    ) -> None:
        self._target, self.spacing, self._modellings = target, spacing, modellings
        self._model = model and model.expanded.converted(
            lambda array: torch.from_numpy(array).to(target.device)
        )

    def predicted(self, box: Box) -> Tensor | None:
        return self._model.values(box) if self._model else None

    def tally(
        self, box: Box, data: Tensor, predicted: Tensor | None, sides: Sequence[int] | None
    ) -> Tally:
        """With the `sides` of blocks, their streams are made too."""
        target, missing = self._target, self._target.missing
        is_coded, gaps, steps = cells.coded_cells(missing, box), None, None
        if missing and is_coded is not None:
            gaps = torch.from_numpy(missing.within(box)).to(target.device).expand(data.shape)
        if self.spacing and sides:
            steps = data.new_empty((*data.shape, target.budget.parts), dtype=self._integers)
        sums = []
        # Each number goes through a dozen operations, so a CPU takes as many as fit its cache.
        for part in boxes(
            data.shape,
            box_shape(data.shape, _CACHED if target.device.type == "cpu" else data.numel()),
        ):
            own = (None if it is None else it[part] for it in (predicted, gaps, steps))
            sums.append(self._rounded(data[part], *own))
        energies, least, most = torch.stack(sums).T
        energy, largest = torch.stack([energies.sum(), (-least).maximum(most).max().abs()]).tolist()
        streams = {}
        if steps is not None and sides:
            multiples = np.moveaxis(steps.numpy(force=True), -1, 0)

            def written(block: Box) -> tuple[tuple[int, ...], bytes]:
                corner = tuple(a.start + b.start for a, b in zip(box, block, strict=True))
                own = None if is_coded is None or is_coded[block].all() else is_coded[block]
                return corner, cells.write_block(
                    multiples[(slice(None), *block)], own, self._modellings
                )

            streams = dict(in_threads(written, boxes(data.shape, sides)))
        return Tally(energy, largest, streams)

    def _rounded(
        self, data: Tensor, predicted: Tensor | None, gaps: Tensor | None, out: Tensor | None
    ) -> Tensor:
        """Put the residual's whole numbers in `out`. Gives the errors' energy, least and most."""
        target, bounds = self._target, self._target.range
        exact = target.scaled(_as_pairs(data).to(torch.float64, copy=True))
        if predicted is None:
            values = exact.new_full((), bounds.origin)
        else:
            values = _as_pairs(predicted).clamp(*bounds.ends)
        if self.spacing:
            steps = (exact - values).div_(self.spacing).round_()
            if gaps is not None:
                steps.masked_fill_(gaps[..., None], 0)
            if out is not None:
                out.copy_(steps)
            values = steps.mul_(self.spacing).add_(values).clamp_(*bounds.ends)
        errors = exact.sub_(target.scaled(self._cast(target.scaled(values, 1))))
        if gaps is not None:
            errors.masked_fill_(gaps[..., None], 0)
        flat = errors.flatten()
        sizes = torch.hypot(*errors.unbind(-1)) if target.is_complex else flat
        return torch.stack([flat @ flat, *torch.aminmax(sizes)])

    @property
    def _integers(self) -> torch.dtype:
        """The least type that holds every multiple."""
        low, high = self._target.range.ends
        most = (high - low) / self.spacing + 1
        return next(
            it for it in (torch.int16, torch.int32, torch.int64) if most < torch.iinfo(it).max
        )

    def _cast(self, values: Tensor) -> Tensor:
        """The nearest values of the data's dtype, still in double precision."""
        bounds = self._target.range
        if bounds.is_integer:
            return values.round_()
        if bounds.dtype == "float16":  # torch would round twice, by way of float32
            exponents = values.frexp().exponent.clamp_(min=_HALF_LEAST_EXPONENT) - _HALF_DIGITS
            units = exponents.to(values.dtype).exp2_()
            return values.div_(units).round_().mul_(units)
        return values.copy_(values.to(getattr(torch, bounds.dtype).to_real()))


def _as_pairs(values: Tensor) -> Tensor:
    """With a last axis for the real and any imaginary part."""
    return torch.view_as_real(values) if values.is_complex() else values[..., None]


class Measurement(NamedTuple):
    energy: float
    largest: float
    residual: Residual | None


def measure(target: Target, coders: Sequence[ResidualCoder], *, codes: bool) -> list[Measurement]:
    """One pass for them all. Unless it `codes`, it finds only the errors."""
    budget = target.budget
    room = max(min(budget.box, _memory.tile(target.device)), budget.block if codes else 1)
    sides = cells.block_sides(
        target.box_of(room) if target.is_streamed else target.shape, budget.block
    )
    outer = target.box_of(room, sides) if codes else target.box_of(room)
    tallies: list[list[Tally]] = [[] for _ in coders]
    for box in target.boxes(outer):
        data = target.read(box).values
        for coder, own in zip(coders, tallies, strict=True):
            own.append(coder.tally(box, data, coder.predicted(box), sides if codes else None))
    found = []
    for coder, own in zip(coders, tallies, strict=True):
        streams = {corner: stream for it in own for corner, stream in it.streams.items()}
        blocks = [streams[corner] for corner in sorted(streams)]
        residual = Residual.of(coder.spacing, sides, blocks) if blocks else None
        found.append(
            Measurement(math.fsum(it.energy for it in own), max(it.largest for it in own), residual)
        )
    return found
