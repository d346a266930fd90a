"""The pass that rounds and codes a residual, and measures the errors that a reader will see.

The model's values and the rounding are torch operations on the device. They are in double precision
whatever the data's, since a reader on another machine must find the same values to well within the
bound. Only the whole numbers come to the host, where their blocks are coded on several threads.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr import _memory
from torchtr._boxes import Box, box_shape, boxes
from torchtr.coding.compiling import in_threads
from torchtr.coding.context import Modelling
from torchtr.encoding import blocks
from torchtr.encoding.blocks import Marks
from torchtr.encoding.cells import Range
from torchtr.encoding.file_format import Residual
from torchtr.encoding.model import CodedModel
from torchtr.encoding.target import Target, scaled
from torchtr.sources.blocks import Block

_CACHED = 2**16  # cells


class Errors(NamedTuple):
    """In units of two to the exponent of the data's range."""

    energy: float
    largest: float
    data_energy: float = 0.0
    """This and the next are found only where logarithms are coded."""
    largest_share: float = 0.0
    """Of a cell's own magnitude."""

    @classmethod
    def total(cls, parts: Sequence[Sequence[float]]) -> Errors:
        columns = enumerate(zip(*parts, strict=True))
        return cls(*(max(column) if n % 2 else math.fsum(column) for n, column in columns))


Streams = dict[tuple[int, ...], bytes]
"""By the corner of each block."""


class Tally(NamedTuple):
    errors: Errors
    streams: Streams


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
        self,
        box: Box,
        block: Block,
        predicted: Tensor | None,
        sides: Sequence[int] | None,
        cells: Tensor | None = None,
    ) -> Tally:
        """With the `sides` of blocks, their streams are made too. If the block is of logarithms,
        the errors are those of the `cells`, if they are given."""
        target, (data, coded), steps = self._target, block, None
        gaps = None if coded is None else (~coded).expand(data.shape)
        if self.spacing and sides:
            steps = data.new_empty((*data.shape, target.budget.parts), dtype=self._integers)
        sums = []
        # Each number goes through a dozen operations, so a CPU takes as many as fit its cache.
        for part in boxes(
            data.shape,
            box_shape(data.shape, _CACHED if target.device.type == "cpu" else data.numel()),
        ):
            own = (None if it is None else it[part] for it in (predicted, gaps, steps, cells))
            sums.append(self._rounded(data[part], *own))
        streams = {}
        if steps is not None and sides:
            multiples = np.moveaxis(steps.numpy(force=True), -1, 0)

            def write(block: Box, own: np.ndarray | None) -> bytes:
                return blocks.write_multiples(
                    multiples[(slice(None), *block)], own, self._modellings
                )

            streams = _written(box, sides, _on_host(block), write)
        return Tally(Errors.total(torch.stack(sums).tolist()), streams)

    def _rounded(
        self,
        data: Tensor,
        predicted: Tensor | None,
        gaps: Tensor | None,
        out: Tensor | None,
        cells: Tensor | None,
    ) -> Tensor:
        """Put the residual's whole numbers in `out`. Gives the fields of `Errors`."""
        target, bounds = self._target, self._target.range
        exact = target.scaled(_as_pairs(data).to(torch.float64, copy=True))
        if predicted is None:
            values = exact.new_full((), bounds.origin)
            values = values if self.spacing else values.expand_as(exact).clone()
        else:
            values = _as_pairs(predicted).clamp(*bounds.ends)
        if self.spacing:
            steps = (exact - values).div_(self.spacing).round_()
            if gaps is not None:
                steps.masked_fill_(gaps[..., None], 0)
            if out is not None:
                out.copy_(steps)
            values = steps.mul_(self.spacing).add_(values).clamp_(*bounds.ends)
        values = target.scaled(values, 1)
        if target.logarithms and cells is not None:
            return self._pointwise(target.logarithms.magnitudes(values, torch), cells, gaps)
        values = values if target.logarithms else _cast(values, target.data_range)
        errors = exact.sub_(target.scaled(values))
        if gaps is not None:
            errors.masked_fill_(gaps[..., None], 0)
        flat = errors.flatten()
        squares, sizes = flat @ flat, torch.hypot(*errors.unbind(-1)) if target.is_complex else flat
        return torch.stack([squares, sizes.abs_().amax()])

    def _pointwise(self, magnitudes: Tensor, cells: Tensor, gaps: Tensor | None) -> Tensor:
        bounds, cells = self._target.data_range, cells[..., None].to(torch.float64, copy=True)
        errors = _cast(magnitudes.copysign(cells).clamp_(bounds.low, bounds.high), bounds)
        errors = errors.sub_(cells).abs_()
        shares = errors / cells.abs_()
        errors, cells, shares = (
            (it if gaps is None else it.masked_fill_(gaps[..., None], 0)).flatten()
            for it in (errors, cells, shares)
        )
        errors, cells = (scaled(it, -bounds.exponent) for it in (errors, cells))
        return torch.stack([errors @ errors, errors.amax(), cells @ cells, shares.amax()])

    @property
    def _integers(self) -> torch.dtype:
        """The least type that holds every multiple."""
        low, high = self._target.range.ends
        most = (high - low) / self.spacing + 1
        return next(
            it for it in (torch.int16, torch.int32, torch.int64) if most < torch.iinfo(it).max
        )


def _cast(values: Tensor, bounds: Range) -> Tensor:
    """As `Range.cast`, but in place and still in double precision."""
    if bounds.is_integer:
        values.round_()
    elif bounds.dtype in ("float16", "bfloat16"):  # torch would round twice, by way of float32
        exponents = values.abs().clamp_(min=bounds.least_normal).frexp().exponent
        units = exponents.to(values.dtype).exp2_().mul_(bounds.epsilon / 2)
        values.div_(units).round_().mul_(units)
    else:
        values.copy_(values.to(getattr(torch, bounds.dtype).to_real()))
    real = values[..., 0]
    for value, substitute in bounds.avoided:
        real.masked_fill_(real == value, substitute)
    return values


def _as_pairs(values: Tensor) -> Tensor:
    """With a last axis for the real and any imaginary part."""
    return torch.view_as_real(values) if values.is_complex() else values[..., None]


class Measurement(NamedTuple):
    errors: Errors
    residual: Residual | None


def measure(target: Target, coders: Sequence[ResidualCoder], *, codes: bool) -> list[Measurement]:
    """One pass for them all. Unless it `codes`, it finds only the errors."""
    sides, outer = target.blocking()
    if not codes:
        outer = target.box_of(min(target.budget.box, _memory.tile(target.device)))
    tallies: list[list[Tally]] = [[] for _ in coders]
    for box in target.boxes(outer):
        block = target.to_code(box)
        cells = target.stored(box).to(target.device) if target.logarithms else None
        for coder, own in zip(coders, tallies, strict=True):
            own.append(
                coder.tally(box, block, coder.predicted(box), sides if codes else None, cells)
            )
    found = []
    for coder, own in zip(coders, tallies, strict=True):
        streams = [it.streams for it in own]
        residual = _table(coder.spacing, sides, streams) if any(streams) else None
        found.append(Measurement(Errors.total([it.errors for it in own]), residual))
    return found


def marks_of(target: Target) -> Residual:
    """One pass, for the cells that are stored exactly and for any signs."""

    def streams_of(box: Box) -> Streams:
        (cells, is_present), is_coded = _stored(target, box), _on_host(target.to_code(box))
        is_coded = np.ones(cells.shape, bool) if is_coded is None else is_coded
        is_exact = ~is_coded if is_present is None else is_present & ~is_coded
        is_negated = is_coded & (cells < 0) if target.logarithms else np.zeros(cells.shape, bool)

        def write(block: Box, own: np.ndarray | None) -> bytes:
            return Marks(is_exact[block], is_negated[block], cells[block]).written(own)

        return _written(box, sides, is_present, write)

    sides, outer = target.blocking()
    return _table(1.0, sides, map(streams_of, target.boxes(outer)))


def bits_of(target: Target, modellings: Sequence[Modelling]) -> Residual:
    """One pass, for all the cells bit for bit."""

    def streams_of(box: Box) -> Streams:
        cells, is_present = _stored(target, box)
        return _written(
            box, sides, is_present, lambda it, own: blocks.write_bits(cells[it], own, modellings)
        )

    sides, outer = target.blocking()
    return _table(1.0, sides, map(streams_of, target.boxes(outer)))


def _stored(target: Target, box: Box) -> tuple[np.ndarray, np.ndarray | None]:
    """The cells themselves, and which are present."""
    cells = target.stored(box).cpu()
    cells = cells.float() if cells.dtype == torch.bfloat16 else cells
    return cells.numpy(), blocks.present_cells(target.description.missing, box)


def _on_host(block: Block) -> np.ndarray | None:
    values, mask = block
    return None if mask is None else np.broadcast_to(mask.numpy(force=True), values.shape)


def _written(
    box: Box,
    sides: Sequence[int],
    is_coded: np.ndarray | None,
    write: Callable[[Box, np.ndarray | None], bytes],
) -> Streams:
    """The blocks of a box. `write` is given each, counted from the box's corner, and its mask."""

    def written(block: Box) -> tuple[tuple[int, ...], bytes]:
        own = None if is_coded is None or is_coded[block].all() else is_coded[block]
        corner = tuple(a.start + b.start for a, b in zip(box, block, strict=True))
        return corner, write(block, own)

    return dict(in_threads(written, boxes([part.stop - part.start for part in box], sides)))


def _table(step: float, sides: tuple[int, ...], parts: Iterable[Streams]) -> Residual:
    streams = {corner: stream for part in parts for corner, stream in part.items()}
    return Residual.of(step, sides, [streams[corner] for corner in sorted(streams)])
