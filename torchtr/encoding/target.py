"""The data that is to be encoded, and what the first pass over it tells.

That one pass finds the range, mean and energy of the values and which cells are missing. If a model
may be wanted, it also sums what the modes' singular vectors are found from. It keeps a sample of
blocks, on which the cost of a residual can be told without reading the data again.

The values are those that a model stands for: the cells or, for a pointwise bound, their logarithms.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr import _limits, _memory
from torchtr._boxes import Box, box_shape, boxes, whole
from torchtr._linalg import energy, wide_dtype
from torchtr.encoding.blocks import LARGEST_BLOCK, block_sides
from torchtr.encoding.cells import DTYPES, MOST_MODES, Range
from torchtr.encoding.exact import Exactness
from torchtr.encoding.file_format import Contents, Residual, size_of
from torchtr.encoding.first_pass import Budget, FirstPass
from torchtr.encoding.logarithms import Logarithms
from torchtr.labels.description import Description, dtype_name
from torchtr.labels.missing import MissingCells
from torchtr.sources.blocks import Block, BlockReader
from torchtr.sources.filling import smoothly_filled
from torchtr.sources.inputs import Given
from torchtr.sources.masks import PackedMask, missing_cells, unrepeated, within
from torchtr.sources.opening import Outline, Placement, outline
from torchtr.sources.screening import FillWatch, could_be_fill

_WIDE_DATA = ("float64", "complex128", "int32", "int64", "uint32", "uint64")
EXACT_INTEGERS = 2**53
_MOST_SPARSE_CELLS = 2**32  # every cell is visited, which for so many takes several minutes
_HELD_SHARE = 8  # data is read only once if the memory limit is so many times its size
_SAMPLED_CELLS = 2**15  # in each block of the sample
_FEWEST_SAMPLED, _MOST_SAMPLED = 6, 12  # blocks
_SAMPLED_SHARE = 1 / 24  # of data in memory, where a poor estimate costs no more than another pass
_SPREAD_CELLS = 256  # of each block, from which the spread of the values is told
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread a sample evenly, and fall into no period


class Gaps:
    """The cells that a mask hides, with what the encoder uses of `MissingCells`."""

    def __init__(self, observed: PackedMask) -> None:
        self.shape, self._observed = observed.shape, observed

    def within(self, box: Box) -> np.ndarray:
        return ~within(self._observed, box).numpy()

    def array(self) -> np.ndarray:
        return self.within(whole(self.shape))


class _SortedCells(NamedTuple):
    """A box of values, and masks that each hide all that the one before does, or are None."""

    values: Tensor
    present: Tensor | None
    modelled: Tensor | None
    coded: Tensor | None
    """Not stored exactly."""
    ends: list[float] | None = None
    """Of the coded cells, if the values are their logarithms."""


class Target:
    """Blocks are on the device, with 0 in their missing cells. NaN counts as missing.

    `energy`, `mean` and all that is `scaled` are in units of two to the `range.exponent`.
    """

    def __init__(
        self,
        given: Given,
        placement: Placement,
        exactness: Exactness = Exactness(),  # noqa: B008
        *,
        wants_model: bool = True,
    ) -> None:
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
        if name in _WIDE_DATA or (exactness.share and not exactness.is_narrow):
            self.dtype = wide_dtype(self.dtype, self.device)
        self.passes, self.exactness, self._wants_model = 0, exactness, wants_model
        self.range = self.data_range = Range(name, 0, 0)
        """Of the values, and of the cells that they stand for; exact cells aside."""
        self.logarithms = None
        if exactness.share:
            knee = 0.5 / exactness.share if self.range.is_integer else 0.0
            self.range = Range("float64", 0, 0)
            self.logarithms = Logarithms(knee, self.range)
        self._reader, self._held = BlockReader(array, given.mask), None
        self._is_finite = False
        size = self.dtype.itemsize if self.logarithms else array.dtype.itemsize
        if _HELD_SHARE * self.cells * size <= found.memory_limit:
            self._held = self._sorted(whole(self.shape))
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
        self.numbers = self.count * self.budget.parts
        self.data_range = self.data_range._replace(avoided=exactness.avoided(self.data_range))
        self.marks: Residual | None = None
        """The blocks of the exact cells and of any signs, once a pass has made them."""

    @functools.cached_property
    def label_bytes(self) -> int:
        """Labels and missing cells can be slow to pack, and are the same in every trial's file."""
        return size_of(self.contents()) - size_of(self.contents(labelled=False))

    def contents(self, *, labelled: bool = True) -> Contents:
        """Of a file with no model and no residual."""
        bounds, logarithms = self.data_range._replace(anchor=self.range.anchor), None
        if self.logarithms:
            bounds, logarithms = self.data_range, self.logarithms._replace(range=self.range)
        description = self.description if labelled else Description(self.shape, bounds.dtype)
        return Contents(
            description, bounds, 0, 0, None, None, marks=self.marks, logarithms=logarithms
        )

    @property
    def is_beyond_doubles(self) -> bool:
        bounds = self.data_range
        return bounds.is_integer and max(-bounds.low, bounds.high) >= EXACT_INTEGERS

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

    def blocking(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The sides of a file's blocks, and of the boxes in which they are made."""
        budget = self.budget
        room = max(min(budget.box, _memory.tile(self.device)), budget.block)
        spanned = self.box_of(room) if self.is_streamed else self.shape
        sides = block_sides(spanned, min(budget.block, LARGEST_BLOCK))
        return sides, self.box_of(room, sides)

    def read(self, box: Box) -> Block:
        """Not yet scaled. Its mask has size 1 along the modes where nothing changes."""
        cells = self._sorted(box)
        return Block(cells.values, cells.modelled)

    def to_code(self, box: Box) -> Block:
        """The same, with a mask that also hides every cell that is stored exactly."""
        cells = self._sorted(box)
        return Block(cells.values, cells.coded)

    def stored(self, box: Box) -> Tensor:
        """The cells themselves, in their own dtype and on their own device."""
        cells = self._reader.read(box).values.resolve_conj().resolve_neg()
        cells = cells.clone() if self._reader.is_on_disk else cells
        self._reader.release()
        return cells

    def scaled(self, values: Tensor, sign: int = -1) -> Tensor:
        """In the models' units, or with `sign` 1 back in the data's."""
        return scaled(values, sign * self.range.exponent)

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

    def _sorted(self, box: Box) -> _SortedCells:
        """Read a box, and sort out its missing and its exact cells."""
        if held := self._held:
            parts = {id(it): it if it is None else within(it, box) for it in held[1:4]}
            present, modelled, coded = (parts[id(it)] for it in held[1:4])
            return _SortedCells(held.values[box], present, modelled, coded, held.ends)
        stored, present = self._reader.read(box)
        copies = self._reader.is_on_disk  # so that what was mapped can be released
        values = stored.to(
            self.device, self.dtype, copy=copies, memory_format=torch.contiguous_format
        )
        values = values.resolve_conj().resolve_neg().contiguous()
        self._reader.release()
        present = None if present is None else present.to(self.device)
        is_finite = self._is_finite or bool(values.sum().isfinite())
        present = _without(present, None if is_finite else values.isnan(), simplifies=True)
        exact, hidden = self.exactness.marked(values, self.data_range, is_finite=is_finite)
        modelled = _without(present, hidden)
        coded, ends = modelled if exact is hidden else _without(modelled, exact), None
        if self.logarithms:
            ends = _ends(Block(values, coded))
            values = values.abs() if coded is None else values.where(coded, 1).abs_()
            values = self.logarithms.of(values, torch)
            if coded is not None and coded is not modelled and self._wants_model:
                # A zero has no logarithm, and gets one that suits its neighbours.
                values = smoothly_filled(values.where(coded, 0), coded, 0)
        values = values if modelled is None else values.where(modelled, 0)
        return _SortedCells(values, present, modelled, coded, ends)

    def _survey(self) -> None:
        self.count, self.coded_count, self.energy = 0, 0, 0.0
        self.is_whole = not (self.is_complex or self.logarithms)
        self._total: complex = 0.0
        self._fills, self._has_range, self.sample = FillWatch(), False, _Sample(self)
        present = modelled = PackedMask(self.shape)
        ends, self.needs_marks = [], False
        for box in self.boxes():
            cells = self._sorted(box)
            self.needs_marks |= cells.coded is not cells.present
            if modelled is present and cells.modelled is not cells.present:
                modelled = copy.deepcopy(present)  # they are one for as long as they are alike
            for mask, part in {modelled: cells.modelled, present: cells.present}.items():
                mask.record(box, None if part is None else part.cpu())
            block, coded = Block(cells.values, cells.modelled), Block(cells.values, cells.coded)
            self.sample.note(box, coded)
            self._see(coded)
            self.count += _count(block)
            self.coded_count += _count(coded)
            ends += cells.ends or []
            values = self.scaled(cells.values)
            self._total += values.sum().item()
            self.energy += float(energy(values))
            if self.first_pass:
                self.first_pass.add(box, self.filled(block))
        missing, name = missing_cells(present), self.data_range.dtype
        self.description = replace(self.given.description, dtype=name, missing=missing)
        self.missing: MissingCells | Gaps | None = (
            missing if modelled is present else Gaps(modelled)
        )
        """The cells of which a model knows nothing."""
        self._is_finite = self.missing is None
        self.data_range = self.range
        if self.logarithms:
            self.data_range = Range(name, min(ends, default=0), max(ends, default=0))
            self.needs_marks |= self.data_range.low < 0

    def _see(self, block: Block) -> None:
        """Note a block's range, any fill values, and whether its numbers are whole."""
        if not (ends := _ends(block)):
            return
        values, observed = block
        self._widen_range(*ends)
        seen = torch.tensor(ends, dtype=self.dtype, device="cpu")
        if self.is_complex or any(map(could_be_fill, ends)):
            seen = values if observed is None else values.masked_select(observed)
        self._fills.see(seen)
        if self.is_whole and not self.range.is_integer:
            parts = values.flatten().split(_memory.tile(self.device) // 8)
            self.is_whole = not any(any(torch.aminmax(part.frac())) for part in parts)

    def _widen_range(self, low: float, high: float) -> None:
        old = self.range
        if self._has_range:
            low, high = min(low, old.low), max(high, old.high)
        self.range, self._has_range = Range(old.dtype, low, high), True
        # The unit shrinks only while all values so far are zero.
        if (share := 2.0 ** min(0, old.exponent - self.range.exponent)) < 1:
            self._total, self.energy = self._total * share, self.energy * share**2
            if self.first_pass:
                self.first_pass.scale(share)


def scaled(values: Tensor, exponent: int) -> Tensor:
    """Times two to this power: in two steps, as the power alone may overflow."""
    if not exponent:
        return values
    return (values * 2.0 ** (exponent // 2)).mul_(2.0 ** (exponent - exponent // 2))


def _without(mask: Tensor | None, hidden: Tensor | None, simplifies: bool = False) -> Tensor | None:
    """The same object if nothing more is hidden, unless it `simplifies`."""
    if hidden is not None:
        hidden = hidden if mask is None else hidden & mask
        if bool(hidden.any()):
            mask, simplifies = ~hidden if mask is None else mask ^ hidden, True
    if mask is None or not simplifies:
        return mask
    return None if bool((mask := unrepeated(mask)).all()) else mask


def _count(block: Block) -> int:
    values, observed = block
    if observed is None:
        return values.numel()
    return int(observed.count_nonzero()) * values.numel() // observed.numel()


def _ends(block: Block) -> list[float]:
    """The least and the greatest real or imaginary part that is observed, if any is."""
    values, observed = block
    if observed is not None:
        first = np.unravel_index(int(observed.flatten().view(torch.uint8).argmax()), observed.shape)
        if not bool(observed[place := tuple(map(int, first))]):
            return []
        # An observed value stands in for the others, and so leaves the range as it is.
        values = values.where(observed, values[place])
    numbers = torch.view_as_real(values) if values.is_complex() else values
    return list(torch.stack(torch.aminmax(numbers)).tolist())


def check_dtype(dtype: object) -> None:
    if (name := dtype_name(dtype)) not in DTYPES:
        mend = "view it as int64" if "time" in name else "convert it to float64"
        raise TypeError(f"data of dtype {name} cannot be encoded; {mend}")


def _check_encodable(found: Outline) -> None:
    stored, cells = found.array.dtype, math.prod(found.shape)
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
        self.coded: list[Tensor | None] = [None] * len(self)
        """For each block, the cells that a residual codes, unless it codes all."""
        self.share = sum(values.numel() for _, values in self) / target.cells

    def numbers(self) -> np.ndarray:
        """A few of its real and imaginary parts, on the host."""
        values = torch.cat([it.flatten()[:: it.numel() // _SPREAD_CELLS | 1] for _, it in self])
        return (torch.view_as_real(values) if values.is_complex() else values).numpy(force=True)

    def note(self, box: Box, block: Block) -> None:
        values, coded = block
        for place, (own, kept) in enumerate(self):
            kept[inside := _overlap(own, box)] = part = values[_overlap(box, own)]
            if coded is not None and part.numel():
                mask = self.coded[place]
                mask = torch.ones_like(kept, dtype=torch.bool) if mask is None else mask
                mask[inside], self.coded[place] = coded.expand_as(values)[_overlap(box, own)], mask


def _overlap(box: Box, other: Box) -> Box:
    """The part of a box that lies in another, counted from its own corner."""
    return tuple(
        slice(max(b.start - a.start, 0), max(b.stop - a.start, 0))
        for a, b in zip(box, other, strict=True)
    )
