"""An array that is read in blocks: from disk, or from the host into a smaller device."""

from __future__ import annotations

import contextlib
import math
import mmap
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchtr import _chain, _memory
from torchtr._arrays import as_tensor
from torchtr._chain import Cores
from torchtr._linalg import energy, widen
from torchtr.sources import base
from torchtr.sources.base import Source
from torchtr.sources.gaps.mask import PackedMask, unrepeated
from torchtr.sources.kernels import contraction
from torchtr.sources.kernels.boxes import Box, box_shape, boxes, crop_all
from torchtr.sources.kernels.contraction import Arc
from torchtr.sources.missing import carries_mask, missing_cells, split_missing
from torchtr.sources.storages import fills, magnitude
from torchtr.sources.storages.dense import DenseSource
from torchtr.sources.storages.piecewise import (
    PiecewiseSource,
    Places,
    Visit,
    add_shares,
)
from torchtr.sources.storages.upload import uploads

Piece = tuple[Box, Tensor, Tensor | None]
"""A box; its values, which are 0 where missing; and where they are observed, if not everywhere."""

Result = TypeVar("Result")

_WITHOUT_WHERE = (torch.uint16, torch.uint32, torch.uint64)


class _Rescaled(Exception):
    """A block was too large for the scale, which has been raised."""


class StreamedSource(PiecewiseSource):
    """The norm, the mask, the checks and the error probe ride on passes that are made anyway.

    Cells that are missing, by `mask` or by the array's own, are read as zeros.
    """

    storage = "streamed"

    def __init__(
        self,
        array: Any,
        dtype: torch.dtype,
        device: torch.device,
        memory_limit: int,
        mask: Tensor | None = None,
    ) -> None:
        super().__init__(array.shape, dtype, device, memory_limit)
        self.may_have_gaps = mask is not None or carries_mask(array)
        self.mask: PackedMask | None = None
        """After the first pass, if any cell is missing."""
        self._array, self._given_mask = array, mask
        self._fortran = _is_fortran(array)
        self._block_entries = max(1, min(self.room // 2, 4 * _memory.tile(device)))
        self._energy: float | None = None
        self._tree = contraction.EnvironmentTree()

    @property
    def passes(self) -> int:
        return self._passes

    @property
    def opening_passes(self) -> int:
        return int(self.may_have_gaps)

    @property
    def spanned_modes(self) -> tuple[int, ...]:
        sizes = self._block_shape(self._block_entries)
        return tuple(mode for mode, size in enumerate(self.shape) if sizes[mode] == size)

    @property
    def energy(self) -> float:
        if self._energy is None:
            self._accumulate([], lambda _: [], lambda *_: [])
        assert self._energy is not None
        return self._energy

    def rhs(self, cores: Cores, mode: int, sweep: int | None = None) -> Tensor:
        arcs = longest_arcs(self.shape, _chain.ranks_of(cores), self.room, sweep is not None)
        span = arcs[((sweep or 0) * self.order + mode) % len(arcs)]
        return self._tree.descend(cores, mode, span, self._environment)

    def dense(self, purpose: str) -> Tensor:
        size = _memory.format_bytes(self.entries * self.dtype.itemsize)
        raise _memory.TooLargeError(
            f"{purpose} needs the whole tensor in memory, with room to work, but it takes {size} "
            f"and memory_limit is {_memory.format_bytes(self.memory_limit)}; use method='auto', "
            "'als' or 'tensorsketch', or raise memory_limit"
        )

    def rescale(self, scale: float) -> None:
        self._energy = self.energy * (self.scale / scale) ** 2
        self.scale = scale

    def fingerprint(self) -> str:
        digests: list[str] = []

        def visit(_: Box, piece: Source) -> list[Tensor]:
            digests.append(piece.fingerprint())
            return []

        self._accumulate([], lambda _: [], visit)
        return base.digest(
            torch.frombuffer(bytearray("".join(digests), "ascii"), dtype=torch.uint8)
        )

    def release(self) -> None:
        self._tree.clear()

    def blocks(self) -> Iterator[tuple[Box, Tensor]]:
        """One pass, after the first."""
        assert self._energy is not None
        return ((box, block) for box, block, _ in self._pieces(self._block_entries))

    def read(self, use: Callable[[Iterator[Piece]], Result], entries: int | None = None) -> Result:
        """Make one pass. `use` is called anew if the first has to start again in other units.

        Each block is contiguous, on the device, not to be written to, and valid until the next.
        """
        while True:
            with contextlib.suppress(_Rescaled):
                return use(self._pieces(entries or self._block_entries))

    def _pieces(self, entries: int) -> Iterator[Piece]:
        self._count_pass()
        # Small tensors that outlived their blocks would keep the heap from shrinking.
        sizes, total = self._block_shape(entries), widen(torch.zeros((), device=self.device))
        buffer = torch.empty(math.prod(sizes), dtype=self.dtype, device=self.device)
        reads = self._reads(sizes) if self._energy is not None else self._checked(sizes)
        for (box, observed), read in uploads(reads, self.device, self.dtype):
            if read.is_contiguous() and read.dtype == self.dtype:
                block = read.resolve_conj()
            else:
                block = buffer[: read.numel()].view(read.shape).copy_(read)
            block = magnitude.divided(block, self.scale)
            if self._energy is None:
                total += energy(block)
            yield box, block, None if observed is None else observed.to(self.device)
        if self._energy is None:
            self._energy = float(total)

    def _reads(self, sizes: tuple[int, ...]) -> Iterator[tuple[tuple[Box, Tensor | None], Tensor]]:
        for box in boxes(self.shape, sizes, fortran=self._fortran):
            values, observed = split_missing(self._array[box])
            values = as_tensor(values).detach()
            if self._given_mask is not None:
                given = self._given_mask[box].to(values.device)
                observed = given if observed is None else observed & given
            if observed is not None:
                observed = unrepeated(observed)
                values = values.to(self.dtype) if values.dtype in _WITHOUT_WHERE else values
                values = values.where(observed, values.new_zeros(()))
            yield (box, observed), values
            drop_pages(self._array)

    def _checked(
        self, sizes: tuple[int, ...]
    ) -> Iterator[tuple[tuple[Box, Tensor | None], Tensor]]:
        """The first pass looks at each block before it is sent, so that no device has to wait."""
        watch, mask, peak, stored_peak = fills.FillWatch(), PackedMask(self.shape), 0.0, 0.0
        for (box, observed), read in self._reads(sizes):
            values = read.to(self.dtype)
            earlier, peak = peak, max(peak, magnitude.peak_of(values))
            is_tiny = not earlier and self.scale == 1 and 0 < peak < 1 / magnitude.SAFE
            if is_tiny or peak > magnitude.SAFE * self.scale:
                self.scale = magnitude.scale_for(peak)
                if earlier:
                    raise _Rescaled
            if peak < magnitude.TINY and read.dtype.itemsize > self.dtype.itemsize:
                stored_peak = max(stored_peak, magnitude.peak_of(read))
            watch.see(values)
            mask.record(box, None if observed is None else observed.cpu())
            yield (box, observed), read
        if peak < magnitude.TINY:
            magnitude.check_narrowing(torch.tensor(stored_peak, dtype=torch.float64), self.dtype)
        watch.report()
        if self.may_have_gaps and (missing := missing_cells(mask)):
            self.mask, self.description = mask, replace(self.description, missing=missing)

    def _summed(
        self, totals: list[Tensor], places: Places, visit: Visit, entries: int | None
    ) -> list[Tensor]:
        def add(pieces: Iterator[Piece]) -> None:
            for total in totals:
                total.zero_()
            for box, block, _ in pieces:
                add_shares(totals, places, visit, box, DenseSource(block, self.memory_limit // 2))

        self.read(add, entries)
        return totals

    def _environment(self, cores: Cores, span: Arc) -> Tensor:
        ranks = _chain.ranks_of(cores)
        entries = self._block_entries
        while entries > 1 and _work_entries(self._block_shape(entries), ranks, span) > self.room:
            entries //= 2

        def visit(box: Box, piece: Source) -> list[Tensor]:
            env = contraction.contract_once(piece.dense("a block"), crop_all(cores, box), span)
            return [env.unflatten(1, _chain.arc(piece.shape, *span))]

        right_rank = ranks[(span.start + span.length) % self.order]
        total = self._zeros((ranks[span.start], *_chain.arc(self.shape, *span), right_rank))
        self._accumulate([total], lambda b: [(slice(None), *_chain.arc(b, *span))], visit, entries)
        return total.flatten(1, -2)

    def _block_shape(self, entries: int) -> tuple[int, ...]:
        chunks = getattr(self._array, "chunks", None)
        regular = isinstance(chunks, tuple) and all(isinstance(size, int) for size in chunks)
        return box_shape(
            self.shape, entries, fortran=self._fortran, chunks=chunks if regular else None
        )


def longest_arcs(
    shape: tuple[int, ...], ranks: tuple[int, ...], room: int, carry: bool
) -> list[Arc]:
    """The arc for each update that makes fewest passes: the longest whose environment fits."""
    order = len(shape)
    arcs: list[Arc] = []
    end = order * (order - 1 if carry else 1)
    while len(arcs) < end:
        spans = [Arc(len(arcs) % order, n) for n in range(1, min(order - 1, end - len(arcs)) + 1)]
        fitting = [s for s in spans if contraction.environment_entries(shape, ranks, s) <= room]
        span = fitting[-1] if fitting else spans[0]
        arcs += [span] * span.length
    return arcs


def _work_entries(shape: tuple[int, ...], ranks: tuple[int, ...], span: Arc) -> int:
    return contraction.arc_entries(shape, ranks, contraction.cheapest_cover(shape, ranks, span))


def _is_fortran(array: Any) -> bool:
    if isinstance(array, np.ndarray):
        return abs(array.strides[0]) < abs(array.strides[-1])
    if isinstance(array, Tensor):
        return array.stride(0) < array.stride(-1)
    return getattr(array, "order", "C") == "F"


def drop_pages(array: Any) -> None:
    """Unmap what was read, so that a memory map does not count as resident memory."""
    # A copy-on-write map would lose its edits.
    if isinstance(array, np.memmap) and array.mode in ("r", "r+", "w+"):
        mapping = getattr(array, "_mmap", None)
        if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)
