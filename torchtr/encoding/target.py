"""The data that is to be encoded, and what the first pass over it tells.

That one pass finds the range, mean and energy of the values and which cells are missing. If a model
may be wanted, it also sums what the modes' singular vectors are found from. It keeps a sample of
blocks, on which the cost of a residual can be told without reading the data again.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchtr import _limits, _memory
from torchtr._boxes import Box, box_shape, boxes, whole
from torchtr._linalg import energy, wide_dtype
from torchtr.encoding.cells import DTYPES, MOST_MODES, Range, block_sides
from torchtr.encoding.file_format import Contents, size_of
from torchtr.encoding.first_pass import Budget, FirstPass
from torchtr.labels.description import Description, dtype_name
from torchtr.sources.blocks import Block, BlockReader
from torchtr.sources.filling import smoothly_filled
from torchtr.sources.inputs import Given
from torchtr.sources.masks import PackedMask, missing_cells, unrepeated, within
from torchtr.sources.opening import Outline, Placement, outline
from torchtr.sources.screening import FillWatch, could_be_fill

_WIDE_DATA = ("float64", "complex128", "int32", "int64", "uint32", "uint64")
_EXACT_INTEGERS = 2**53
_MOST_SPARSE_CELLS = 2**32  # every cell is visited, which for so many takes several minutes
_HELD_SHARE = 8  # data is read only once if the memory limit is so many times its size
_SAMPLED_CELLS = 2**15  # in each block of the sample
_FEWEST_SAMPLED, _MOST_SAMPLED = 6, 12  # blocks
_SAMPLED_SHARE = 1 / 24  # of data in memory, where a poor estimate costs no more than another pass
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread a sample evenly, and fall into no period


class Target:
    """Blocks are on the device, with 0 in their missing cells. NaN counts as missing.

    `energy`, `mean` and all that is `scaled` are in units of two to the `range.exponent`.
    """

    def __init__(self, given: Given, placement: Placement, *, wants_model: bool = True) -> None:
        array = given.whole("encoded")
        found = outline(array, placement)
        _check_encodable(found)
        self.given, self.shape, self.cells = given, found.shape, math.prod(found.shape)
        self.is_complex, name = found.dtype.is_complex, dtype_name(array.dtype)
        self.budget = Budget(found.memory_limit, 2 if self.is_complex else 1)
        # Residuals are rounded in double precision, so a device without it cannot be used.
        has_doubles = wide_dtype(torch.float32, found.device) == torch.float64
        self.ring_device, self.device = (
            found.device,
            found.device if has_doubles else torch.device("cpu"),
        )
        self.dtype = torch.complex64 if self.is_complex else torch.float32
        """The least that holds the values exactly."""
        if name in _WIDE_DATA:
            self.dtype = wide_dtype(self.dtype, self.device)
        self.passes, self.range = 0, Range(name, 0, 0)
        self._reader, self._held = BlockReader(array, given.mask), None
        self._may_hide_nan = True
        if _HELD_SHARE * self.cells * array.dtype.itemsize <= found.memory_limit:
            self._held = self.read(whole(self.shape))
        self.is_streamed = self._held is None and self._reader.is_on_disk
        self.sides = self.box_of(self.budget.box)
        """Of the boxes of the first pass, which are large so that they span the modes."""
        self.tile = self.sides
        """Of those of later passes. Memory that is used again is quicker than fresh."""
        if not self.is_streamed:
            self.tile = self.box_of(min(self.budget.box, _memory.tile(self.device) // 2))
        self.first_pass = None
        if wants_model:
            self.first_pass = FirstPass(
                self.shape, self.sides, self.dtype, self.device, self.budget
            )
        self._survey()
        self.description = replace(given.description, dtype=name, missing=self.missing)
        self.numbers = self.count * self.budget.parts
        # Labels and missing cells can be slow to pack, and are the same in every trial's file.
        self.unlabelled = Contents(Description(self.shape, name), self.range, 0, 0, None, None)
        labelled = self.unlabelled._replace(description=self.description)
        self.label_bytes = size_of(labelled) - size_of(self.unlabelled)

    @property
    def mean(self) -> complex:
        return self._total / max(self.count, 1)

    def box_of(self, cells: int, chunks: tuple[int, ...] | None = None) -> tuple[int, ...]:
        """The sides of a box that is quick to read; or of one that holds whole `chunks`."""
        if self._held or chunks:
            return box_shape(self.shape, cells, fortran=self._is_fortran, chunks=chunks)
        return self._reader.box_shape(cells)

    def boxes(self, sides: tuple[int, ...] | None = None) -> Iterator[Box]:
        """One pass, in the storage's order."""
        self.passes += 1
        return boxes(self.shape, sides or self.sides, fortran=self._is_fortran)

    def read(self, box: Box) -> Block:
        """In the data's units. Its mask has size 1 along the modes where nothing changes."""
        if self._held:
            values, observed = self._held
            return Block(values[box], None if observed is None else within(observed, box))
        stored, observed = self._reader.read(box)
        copies = self._reader.is_on_disk  # so that what was mapped can be released
        values = stored.to(
            self.device, self.dtype, copy=copies, memory_format=torch.contiguous_format
        )
        values = values.resolve_conj().resolve_neg().contiguous()
        self._reader.release()
        observed = None if observed is None else observed.to(self.device)
        if self._may_hide_nan and bool(values.sum().isnan()):
            observed = ~values.isnan() if observed is None else observed & ~values.isnan()
        if observed is None or bool((observed := unrepeated(observed)).all()):
            return Block(values, None)
        return Block(values.where(observed, 0), observed)

    def scaled(self, values: Tensor, sign: int = -1) -> Tensor:
        """In the models' units, or with `sign` 1 back in the data's."""
        if not (exponent := sign * self.range.exponent):
            return values
        # In two steps, as the power alone may overflow.
        return (values * 2.0 ** (exponent // 2)).mul_(2.0 ** (exponent - exponent // 2))

    def filled(self, block: Block) -> Tensor:
        """Scaled, and with the missing cells filled smoothly."""
        values = self.scaled(block.values)
        return (
            values if block.observed is None else smoothly_filled(values, block.observed, self.mean)
        )

    def warn_of_fills(self) -> None:
        self._fills.report()

    @property
    def _is_fortran(self) -> bool:
        return not self._held and self._reader.is_fortran

    def _survey(self) -> None:
        self.count, self.energy, self.is_whole = 0, 0.0, not self.is_complex
        self._total: complex = 0.0
        self._fills, mask = FillWatch(), PackedMask(self.shape)
        self.sample = _Sample(self)
        for box in self.boxes():
            values, observed = block = self.read(box)
            mask.record(box, None if observed is None else observed.cpu())
            self.sample.note(box, values)
            self._see(block)
            scaled = self.scaled(values)
            self._total += scaled.sum().item()
            self.energy += float(energy(scaled))
            if self.first_pass:
                self.first_pass.add(box, self.filled(block))
        self.missing = missing_cells(mask)
        self._may_hide_nan = self.missing is not None

    def _see(self, block: Block) -> None:
        """Note a block's range, its count, any fill values, and whether its numbers are whole."""
        values, observed = block
        count, seen = values.numel(), values
        if observed is not None:
            if not (count := int(observed.sum()) * count // observed.numel()):
                return
            # An observed value stands in for the others, and so leaves the range as it is.
            first = np.unravel_index(
                int(observed.flatten().view(torch.uint8).argmax()), observed.shape
            )
            seen = values.where(observed, values[tuple(map(int, first))])
        numbers = torch.view_as_real(seen) if self.is_complex else seen
        low, high = (ends := torch.stack(torch.aminmax(numbers))).tolist()
        self._widen_range(low, high)
        self.count += count
        if self.is_complex or could_be_fill(low) or could_be_fill(high):
            ends = values if observed is None else values.masked_select(observed)
        self._fills.see(ends)
        if self.is_whole and not self.range.is_integer:
            parts = values.flatten().split(_memory.tile(self.device) // 8)
            self.is_whole = not any(any(torch.aminmax(part.frac())) for part in parts)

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
        self.range = Range(old.dtype, low, high)
        # The unit shrinks only while all values so far are zero.
        if (share := 2.0 ** min(0, old.exponent - self.range.exponent)) < 1:
            self._total, self.energy = self._total * share, self.energy * share**2
            if self.first_pass:
                self.first_pass.scale(share)


def _check_encodable(found: Outline) -> None:
    stored, cells = found.array.dtype, math.prod(found.shape)
    if (dtype := dtype_name(stored)) not in DTYPES:
        raise TypeError(f"data of dtype {dtype} cannot be encoded; convert it to float64")
    if len(found.shape) > MOST_MODES:
        raise ValueError(f"data of order {len(found.shape)} cannot be encoded; merge some modes")
    if found.storage == "sparse" and cells > _MOST_SPARSE_CELLS:
        raise _memory.TooLargeError(
            f"encode visits every cell, and this sparse tensor has {cells:.3g}, over the "
            f"limit of {_MOST_SPARSE_CELLS:.3g}; use decompose, or store its entries"
        )
    _limits.check_cells(found.shape, stored.itemsize, "the data")


class _Sample(list[tuple[Box, Tensor]]):
    """Some blocks that are kept from the first pass, on which residuals are tried."""

    def __init__(self, target: Target) -> None:
        shape, room = target.shape, max(target.budget.box, target.budget.core()) // _MOST_SAMPLED
        most = (
            _SAMPLED_CELLS
            if target.is_streamed or target.cells <= _SAMPLED_CELLS
            else _SAMPLED_CELLS // 2
        )
        sides = block_sides(shape, min(most, max(1, room)))
        counts = [-(-size // side) for size, side in zip(shape, sides, strict=True)]
        count, wanted = math.prod(counts), _MOST_SAMPLED
        if not target.is_streamed:
            wanted = min(max(round(_SAMPLED_SHARE * count), _FEWEST_SAMPLED), wanted)
        if count <= wanted:
            chosen = list(boxes(shape, sides))
        else:
            numbers = {int((n + 0.5) * _GOLDEN % 1 * count) for n in range(wanted)}
            starts = np.transpose(np.unravel_index(sorted(numbers), counts)) * sides
            stops = np.minimum(starts + sides, shape)
            chosen = [
                tuple(map(slice, *ends))
                for ends in zip(starts.tolist(), stops.tolist(), strict=True)
            ]
        for box in chosen:
            sizes = [part.stop - part.start for part in box]
            self.append((box, torch.empty(sizes, dtype=target.dtype, device=target.device)))
        self.share = sum(values.numel() for _, values in self) / target.cells

    def note(self, box: Box, values: Tensor) -> None:
        for own, kept in self:
            kept[_overlap(own, box)] = values[_overlap(box, own)]


def _overlap(box: Box, other: Box) -> Box:
    """The part of a box that lies in another, counted from its own corner."""
    return tuple(
        slice(max(b.start - a.start, 0), max(b.stop - a.start, 0))
        for a, b in zip(box, other, strict=True)
    )
