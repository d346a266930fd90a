"""An array that is read in blocks: from disk, or from the host into a smaller device."""

from __future__ import annotations

import math
import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr import _chain, _memory
from torchtr._arrays import as_tensor
from torchtr._chain import Cores
from torchtr._linalg import energy
from torchtr.sources import base
from torchtr.sources.base import Source
from torchtr.sources.kernels import contraction
from torchtr.sources.kernels.boxes import Box, box_shape, boxes, crop_all
from torchtr.sources.kernels.contraction import Arc
from torchtr.sources.storages import fills, magnitude
from torchtr.sources.storages.dense import DenseSource
from torchtr.sources.storages.piecewise import (
    PiecewiseSource,
    Places,
    Visit,
    add_shares,
    projection,
)
from torchtr.sources.storages.upload import uploads


class StreamedSource(PiecewiseSource):
    """The norm, the check for NaN and the error probe ride on passes that are made anyway."""

    storage = "streamed"

    def __init__(
        self, array: Any, dtype: torch.dtype, device: torch.device, memory_limit: int
    ) -> None:
        super().__init__(array.shape, dtype, device, memory_limit)
        self.passes: int = getattr(array, "passes_made", 0)
        self._array = array
        self._fortran = _is_fortran(array)
        self._block_entries = max(1, min(self.room // 2, 4 * _memory.tile(device)))
        self._energy: float | None = None
        self._tree = contraction.EnvironmentTree()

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

    def blocks(self, entries: int | None = None) -> Iterator[tuple[Box, Tensor]]:
        """One pass. Each block is contiguous, on the device, and valid until the next."""
        self.passes += 1
        sizes = self._block_shape(entries or self._block_entries)
        buffer = torch.empty(math.prod(sizes), dtype=self.dtype, device=self.device)
        for box, read in uploads(self._reads(sizes), self.device, self.dtype):
            if read.is_contiguous() and read.dtype == self.dtype:
                block = read.resolve_conj()
            else:
                block = buffer[: read.numel()].view(read.shape).copy_(read)
            yield box, magnitude.divided(block, self.scale)

    def _reads(self, sizes: tuple[int, ...]) -> Iterator[tuple[Box, Tensor]]:
        for box in boxes(self.shape, sizes, fortran=self._fortran):
            yield box, as_tensor(self._array[box]).detach()
            drop_pages(self._array)

    def _accumulate(
        self, totals: list[Tensor], places: Places, visit: Visit, entries: int | None = None
    ) -> list[Tensor]:
        probe = self._probe if self._probe and self._probe.projected is None else None
        probed = [self._zeros(base.mapped_shape(self.shape, probe.maps))] if probe else []
        energies, ends = [], []
        for box, block in self.blocks(entries):
            piece = DenseSource(block, self.memory_limit // 2)
            if self._energy is None:
                energies.append(energy(block))
                ends.append(fills.extremes(block))
                # On an accelerator, looking would keep the host from reading the next block.
                if self.device.type == "cpu" and not energies[-1].isfinite():
                    magnitude.peak_of(block)  # raises now, and not at the end of a long pass
            add_shares(totals, places, visit, box, piece)
            if probe:
                add_shares(probed, *projection([probe.maps]), box, piece)
        if self._energy is None:
            total = sum(torch.stack(energies).tolist()) if energies else 0.0
            if self.scale == 1 and not magnitude.is_safe(total, self.entries):
                self.scale = magnitude.scale_for(self._peak())
                if self.scale != 1:
                    return self._accumulate([t.zero_() for t in totals], places, visit, entries)
            self._energy = total
            if ends:
                fills.check_blocks(
                    torch.cat(ends), lambda: (b for _, b in self.blocks()), self.scale
                )
        if probe:
            probe.projected = DenseSource.derived(self, probed[0])
        return totals

    def _peak(self) -> float:
        peak = max(magnitude.peak_of(block) for _, block in self.blocks())
        if peak < 1e-32 and self.dtype.to_real().itemsize < 8:
            wide = StreamedSource(
                self._array, torch.complex128, torch.device("cpu"), self.memory_limit
            )
            peaks = [block.abs().max() for _, block in wide.blocks()]
            magnitude.check_narrowing(torch.stack(peaks), self.dtype)
        return peak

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
