"""The data that is to be encoded, and what the first pass over it tells.

That one pass finds the range, mean and energy of the values and which cells are missing. It also
sums what the modes' singular vectors are found from, and keeps a sample of blocks on which the
cost of a residual can be tried without reading the data again.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from torchtr._arrays import as_tensor
from torchtr._boxes import Box, boxes
from torchtr.encoding.blocks import Blocks, Doubles
from torchtr.encoding.cells import Range, block_sides
from torchtr.encoding.file_format import Contents, to_bytes
from torchtr.encoding.hosvd import FirstPass
from torchtr.labels.description import Description
from torchtr.sources.filling import fill_smoothly
from torchtr.sources.inputs import Given
from torchtr.sources.masks import PackedMask, missing_cells
from torchtr.sources.opening import Placement
from torchtr.sources.screening import FillWatch

_EXACT_INTEGERS = 2**53
_SAMPLED_BLOCKS, _SAMPLED_CELLS = 12, 2**15
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread a sample evenly, and fall into no period


class Target(Blocks):
    """Values are in units of two to the `range.exponent`, and NaN counts as missing."""

    def __init__(self, given: Given, placement: Placement) -> None:
        super().__init__(given, placement)
        self.first_pass = FirstPass(self)
        self.sample = _Sample(self)
        self.range, self.count, self.energy = Range(self.dtype, 0, 0), 0, 0.0
        self._total: complex = 0.0
        self._fills = FillWatch()
        observed = PackedMask(self.shape)
        for box in self.boxes():
            values, missing = self.read(box)
            observed.record(box, None if missing is None else as_tensor(~missing))
            self.sample.note(box, values, missing)
            self._survey(box, values, missing)
        self.missing = missing_cells(observed)
        self.description = replace(given.description, dtype=self.dtype, missing=self.missing)
        self.numbers = self.count * self.parts
        # Labels and missing cells can be slow to pack, and are the same in every trial's file.
        self.unlabelled = Contents(
            Description(self.shape, self.dtype), self.range, 0, 0, None, None
        )
        labelled = self.unlabelled._replace(description=self.description)
        self.label_bytes = len(to_bytes(labelled)) - len(to_bytes(self.unlabelled))

    @property
    def mean(self) -> complex:
        return self._total / max(self.count, 1)

    def scaled(self, box: Box) -> Doubles:
        values, missing = self.read(box, looks_for_nan=self.missing is not None)
        return self.range.scaled(values), missing

    def _survey(self, box: Box, values: np.ndarray, missing: np.ndarray | None) -> None:
        observed = (values.ravel() if missing is None else values[~missing]).view(float)
        if len(observed):
            self._widen_range(float(observed.min()), float(observed.max()))
            self._fills.see(as_tensor(observed[:: self.parts]))
            self.count += len(observed) // self.parts
        values = self.range.scaled(values)
        self._total += values.sum()
        self.energy += float(np.vdot(values, values).real)
        if missing is not None:
            fill_smoothly(values, missing, self.mean)
        self.first_pass.add(box, values)

    def _widen_range(self, low: float, high: float) -> None:
        if math.isinf(low) or math.isinf(high):
            raise ValueError(
                "data contains infinity, which cannot be encoded; replace it, or hide it with "
                "mask=, after which it is read back as missing"
            )
        if self.range.is_integer and max(-low, high) >= _EXACT_INTEGERS:
            raise ValueError("integers of 2**53 or more cannot be encoded; convert them to float64")
        old = self.range
        if self.count:
            low, high = min(low, old.low), max(high, old.high)
        self.range = Range(self.dtype, low, high)
        # The unit shrinks only while all values so far are zero.
        if (share := 2.0 ** min(0, old.exponent - self.range.exponent)) < 1:
            self._total, self.energy = self._total * share, self.energy * share**2
            self.first_pass.scale(share)

    def warn_of_fills(self) -> None:
        self._fills.report()


class _Sample(list[tuple[Box, Doubles]]):
    """Some blocks that are kept from the first pass, on which residuals are tried."""

    def __init__(self, data: Blocks) -> None:
        room = max(data.room, data.core_room()) // _SAMPLED_BLOCKS
        sides = block_sides(data.shape, min(_SAMPLED_CELLS, max(1, room)))
        counts = [-(-size // side) for size, side in zip(data.shape, sides, strict=True)]
        if (count := math.prod(counts)) <= _SAMPLED_BLOCKS:
            chosen = list(boxes(data.shape, sides))
        else:
            numbers = {int((n + 0.5) * _GOLDEN % 1 * count) for n in range(_SAMPLED_BLOCKS)}
            starts = np.transpose(np.unravel_index(sorted(numbers), counts)) * sides
            stops = np.minimum(starts + sides, data.shape)
            chosen = [
                tuple(map(slice, *ends))
                for ends in zip(starts.tolist(), stops.tolist(), strict=True)
            ]
        for box in chosen:
            shape = [part.stop - part.start for part in box]
            values = np.empty(shape, complex if data.is_complex else float)
            self.append((box, (values, np.zeros(shape, bool))))
        self.share = sum(values.size for _, (values, _) in self) / data.cells

    def note(self, box: Box, values: np.ndarray, missing: np.ndarray | None) -> None:
        for own, (kept, gaps) in self:
            here, there = _overlap(own, box), _overlap(box, own)
            kept[here] = values[there]
            if missing is not None and gaps is not None:
                gaps[here] = missing[there]


def _overlap(box: Box, other: Box) -> Box:
    """The part of a box that lies in another, counted from its own corner."""
    return tuple(
        slice(max(b.start - a.start, 0), max(b.stop - a.start, 0))
        for a, b in zip(box, other, strict=True)
    )
