"""Data that is read in blocks: from disk, or from the host into a smaller device.

Every pass is linear in the data, so it is the sum of the same pass over each block.
`PiecewiseSource` writes each pass in that way, and serves sharded data too. `StreamedSource` reads
the blocks and counts the passes. Its first pass, whatever it is for, also checks the values and
finds the norm and the mask, so that those cost no pass of their own.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtr import _chain, _memory
from torchtr._boxes import Box, crop_all
from torchtr._chain import Cores
from torchtr._linalg import energy, wide_dtype, widen
from torchtr.sources import base, contraction, screening
from torchtr.sources.base import Source
from torchtr.sources.blocks import Block, BlockReader
from torchtr.sources.contraction import Arc
from torchtr.sources.dense import DenseSource
from torchtr.sources.maps import (
    Fibres,
    Hash,
    Map,
    as_matrix,
    crop_maps,
    mapped_shape,
    place_of,
)
from torchtr.sources.masks import PackedMask, missing_cells, unrepeated
from torchtr.sources.probe import ProbedSource
from torchtr.sources.upload import uploads

Visit = Callable[[Box, Source], Iterable[Tensor]]
"""Gives one piece's share of each total."""

Places = Callable[[Box], Iterable[Box]]
"""Says where in each total a piece's share belongs."""

_WITHOUT_WHERE = (torch.uint16, torch.uint32, torch.uint64)  # `torch.where` has no kernel for these


class PiecewiseSource(ProbedSource):
    """Data that is the sum of pieces, each of which is a source that lies in a box of the whole."""

    max_passes = math.inf
    _passes = 0

    @property
    def passes_left(self) -> float:
        return self.max_passes - self._passes

    def _count_pass(self) -> None:
        if self.passes_left < 1:
            raise base.OutOfPasses(self.max_passes)
        self._passes += 1

    @abstractmethod
    def _summed(
        self, totals: list[Tensor], places: Places, visit: Visit, entries: int | None
    ) -> list[Tensor]:
        """Make one pass, adding each piece's shares to `totals`, which start at zero. Where it can
        be chosen, a piece has at most so many `entries`."""

    def _accumulate(
        self, totals: list[Tensor], places: Places, visit: Visit, entries: int | None = None
    ) -> list[Tensor]:
        """As `_summed`. If a probe is waiting for its projection, the same pass makes that too."""
        if not (probe := self._probe) or probe.projected:
            return self._summed(totals, places, visit, entries)
        own_places, own_visit = projection([probe.maps])
        *totals, probed = self._summed(
            [*totals, self._zeros(mapped_shape(self.shape, probe.maps))],
            lambda box: [*places(box), *own_places(box)],
            lambda box, piece: itertools.chain(visit(box, piece), own_visit(box, piece)),
            entries,
        )
        probe.projected = DenseSource.derived(self, probed)
        return totals

    def residual_rhs(self, cores: Cores, mode: int) -> Tensor:
        return self._sum_like_core(
            cores, mode, lambda box, piece: [piece.residual_rhs(crop_all(cores, box), mode)]
        )

    def residual_energy(self, cores: Cores) -> Tensor:
        total = self._zeros((), wide_dtype(self.dtype, self.device).to_real())
        return self._accumulate(
            [total],
            lambda _: [()],
            lambda box, piece: [piece.residual_energy(crop_all(cores, box))],
        )[0]

    def residual_gradients(self, cores: Cores, modes: Sequence[int]) -> list[Tensor]:
        total = self._zeros((), wide_dtype(self.dtype, self.device).to_real())
        return self._accumulate(
            [total, *(torch.zeros_like(cores[mode]) for mode in modes)],
            lambda box: [(), *((slice(None), box[mode]) for mode in modes)],
            lambda box, piece: piece.residual_gradients(crop_all(cores, box), modes),
        )

    def gather(self, mode: int, indices: Tensor) -> Fibres:
        def visit(box: Box, piece: Source) -> list[Tensor]:
            local = indices - indices.new_tensor([part.start for part in box])
            local[:, mode] = 0
            inside = ((local >= 0) & (local < indices.new_tensor(piece.shape))).all(1)
            return [piece.fibres(mode, local * inside[:, None]).T * inside]

        total = self._zeros((self.shape[mode], len(indices)))
        return self._accumulate([total], lambda box: [(box[mode],)], visit)[0]

    def scatter(self, hashes: Sequence[Sequence[Hash]]) -> list[Fibres]:
        def visit(box: Box, piece: Source) -> Iterable[Tensor]:
            cropped = [list(map(Hash.columns, row, box)) for row in hashes]
            for share in piece.scatter(cropped):
                yield as_matrix(share, self.dtype)

        totals = [self._zeros((self.shape[n], row[0].rows)) for n, row in enumerate(hashes)]
        return [*self._accumulate(totals, lambda box: [(part,) for part in box], visit)]

    def project(self, requests: Sequence[Sequence[Map]]) -> list[Source]:
        totals = [self._zeros(mapped_shape(self.shape, maps)) for maps in requests]
        totals = self._accumulate(totals, *projection(requests))
        return [DenseSource.derived(self, total) for total in totals]

    def _sum_like_core(self, cores: Cores, mode: int, visit: Visit) -> Tensor:
        total = self._zeros(cores[mode].shape, cores[mode].dtype)
        return self._accumulate([total], lambda box: [(slice(None), box[mode])], visit)[0]

    def _zeros(self, shape: Sequence[int], dtype: torch.dtype | None = None) -> Tensor:
        dtype = dtype or self.dtype
        size = torch.Size(shape).numel() * dtype.itemsize
        if size > self.memory_limit:
            raise _memory.TooLargeError(
                f"a sketch of shape {tuple(shape)} would need {_memory.format_bytes(size)}, over "
                f"the memory_limit of {_memory.format_bytes(self.memory_limit)}; lower "
                "sketch_size or the rank, or raise memory_limit"
            )
        return torch.zeros(tuple(shape), dtype=dtype, device=self.device)


def projection(requests: Sequence[Sequence[Map]]) -> tuple[Places, Visit]:
    def visit(box: Box, piece: Source) -> Iterable[Tensor]:
        for maps in requests:
            yield piece.project([crop_maps(maps, box)])[0].dense("a sum of projections")

    return lambda box: [place_of(maps, box) for maps in requests], visit


def add_shares(totals: list[Tensor], places: Places, visit: Visit, box: Box, piece: Source) -> None:
    for total, place, share in zip(totals, places(box), visit(box, piece), strict=True):
        total[place].add_(share)


class _Rescaled(Exception):
    """A block was too large for the scale, which has been raised."""


class StreamedSource(PiecewiseSource):
    """Cells that are missing, by `mask` or by the array's own, are read as zeros."""

    storage = "streamed"

    def __init__(
        self,
        array: Any,
        dtype: torch.dtype,
        device: torch.device,
        memory_limit: int,
        mask: Any = None,
    ) -> None:
        super().__init__(array.shape, dtype, device, memory_limit)
        self._reader = BlockReader(array, mask)
        self.may_have_gaps = self._reader.may_have_gaps
        self.mask: PackedMask | None = None
        """After the first pass, if any cell is missing."""
        self._block_entries = max(1, min(self.room // 2, 4 * _memory.tile(device)))
        self._energy: float | None = None
        self._tree = contraction.EnvironmentTree()

    @property
    def passes(self) -> int:
        return self._passes

    @property
    def opening_passes(self) -> int:
        return 1 if self.may_have_gaps else 0

    @property
    def spanned_modes(self) -> tuple[int, ...]:
        sizes = self._reader.box_shape(self._block_entries)
        return tuple(mode for mode, size in enumerate(self.shape) if sizes[mode] == size)

    @property
    def energy(self) -> float:
        self.scan()
        assert self._energy is not None
        return self._energy

    def scan(self) -> None:
        """Make the first pass, which finds the norm and the mask, unless it has been made."""
        if self._energy is None:
            self._accumulate([], lambda _: [], lambda *_: [])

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
        """One pass, after the first.

        Each block is contiguous, on the device, not to be written to, and valid until the next.
        """
        assert self._energy is not None
        return self._blocks(self._block_entries)

    def _summed(
        self, totals: list[Tensor], places: Places, visit: Visit, entries: int | None
    ) -> list[Tensor]:
        while True:  # a first pass starts again if it has to change its units
            with contextlib.suppress(_Rescaled):
                for total in totals:
                    total.zero_()
                for box, block in self._blocks(entries or self._block_entries):
                    piece = DenseSource(block, self.memory_limit // 2)
                    add_shares(totals, places, visit, box, piece)
                return totals

    def _blocks(self, entries: int) -> Iterator[tuple[Box, Tensor]]:
        self._count_pass()
        # Small tensors that outlived their blocks would keep the heap from shrinking.
        sizes, total = self._reader.box_shape(entries), widen(torch.zeros((), device=self.device))
        buffer = torch.empty(math.prod(sizes), dtype=self.dtype, device=self.device)
        is_first, stored = self._energy is None, self._zero_filled(sizes)
        reads = self._checked(stored) if is_first else ((box, it.values) for box, it in stored)
        for box, read in uploads(reads, self.device, self.dtype):
            if read.is_contiguous() and read.dtype == self.dtype:
                block = read.resolve_conj()
            else:
                block = buffer[: read.numel()].view(read.shape).copy_(read)
            block = screening.divided(block, self.scale)
            if is_first:
                total += energy(block)
            yield box, block
        if is_first:
            self._energy = float(total)

    def _zero_filled(self, sizes: tuple[int, ...]) -> Iterator[tuple[Box, Block]]:
        """Each block as it is stored, but with zeros in its gaps."""
        for box, (values, observed) in self._reader.blocks(sizes):
            if observed is not None:
                observed = unrepeated(observed)
                values = values.to(self.dtype) if values.dtype in _WITHOUT_WHERE else values
                values = values.where(observed, values.new_zeros(()))
            yield box, Block(values, observed)

    def _checked(self, blocks: Iterator[tuple[Box, Block]]) -> Iterator[tuple[Box, Tensor]]:
        """The first pass looks at each block before it is sent, so that no device has to wait."""
        watch, mask, peak, stored_peak = screening.FillWatch(), PackedMask(self.shape), 0.0, 0.0
        for box, (read, observed) in blocks:
            values = read.to(self.dtype)
            earlier, peak = peak, max(peak, screening.peak_of(values))
            is_tiny = not earlier and self.scale == 1 and 0 < peak < 1 / screening.SAFE
            if is_tiny or peak > screening.SAFE * self.scale:
                self.scale = screening.scale_for(peak)
                if earlier:
                    raise _Rescaled
            if peak < screening.TINY and read.dtype.itemsize > self.dtype.itemsize:
                stored_peak = max(stored_peak, screening.peak_of(read))
            watch.see(values)
            mask.record(box, None if observed is None else observed.cpu())
            yield box, read
        if peak < screening.TINY:
            screening.check_narrowing(torch.tensor(stored_peak, dtype=torch.float64), self.dtype)
        watch.report()
        if self.may_have_gaps and (missing := missing_cells(mask)):
            self.mask, self.description = mask, replace(self.description, missing=missing)

    def _environment(self, cores: Cores, span: Arc) -> Tensor:
        ranks = _chain.ranks_of(cores)
        entries = self._block_entries
        while (
            entries > 1 and _work_entries(self._reader.box_shape(entries), ranks, span) > self.room
        ):
            entries //= 2

        def visit(box: Box, piece: Source) -> list[Tensor]:
            env = contraction.contract_once(piece.dense("a block"), crop_all(cores, box), span)
            return [env.unflatten(1, _chain.arc(piece.shape, *span))]

        right_rank = ranks[(span.start + span.length) % self.order]
        total = self._zeros((ranks[span.start], *_chain.arc(self.shape, *span), right_rank))
        self._accumulate([total], lambda b: [(slice(None), *_chain.arc(b, *span))], visit, entries)
        return total.flatten(1, -2)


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
