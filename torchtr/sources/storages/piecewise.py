"""Data that is the sum of pieces, each a source that lies in a box of the whole."""

from __future__ import annotations

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from torchtr import _memory
from torchtr._chain import Cores
from torchtr._linalg import matmul, wide_dtype, widen
from torchtr.sources import base
from torchtr.sources.base import Fibres, Map, Source
from torchtr.sources.kernels.boxes import Box, crop_all
from torchtr.sources.kernels.hashing import Hash
from torchtr.sources.kernels.probe import ProbedSource
from torchtr.sources.storages.dense import DenseSource, crop_maps, place_of

Visit = Callable[[Box, Source], Iterable[Tensor]]
"""Gives one piece's share of each total."""

Places = Callable[[Box], Iterable[Box]]
"""Says where in each total a piece's share belongs."""


class PiecewiseSource(ProbedSource):
    """Every pass is linear in the data, so it is the sum of the same pass over each piece."""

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
        """As `_summed`, with any probe that is waiting riding along."""
        if not (probe := self._probe) or probe.projected:
            return self._summed(totals, places, visit, entries)
        own_places, own_visit = projection([probe.maps])
        *totals, probed = self._summed(
            [*totals, self._zeros(base.mapped_shape(self.shape, probe.maps))],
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
                yield base.as_matrix(share, self.dtype)

        totals = [self._zeros((self.shape[n], row[0].rows)) for n, row in enumerate(hashes)]
        return [*self._accumulate(totals, lambda box: [(part,) for part in box], visit)]

    def project(self, requests: Sequence[Sequence[Map]]) -> list[Source]:
        return self.project_with_grams(requests, ())[0]

    def project_with_grams(
        self, requests: Sequence[Sequence[Map]], modes: Sequence[int]
    ) -> tuple[list[Source], list[Tensor]]:
        places, project = projection(requests)

        def visit(box: Box, piece: Source) -> Iterable[Tensor]:
            for mode in modes:
                # A mean would swamp the rest in single precision, so it is split off.
                rows = piece.dense("a block").movedim(mode, 0).flatten(1)
                mean = rows.mean(1, keepdim=True)
                centred, mean = rows - mean, widen(mean)
                yield widen(matmul(centred, centred.mH)) + rows.shape[1] * mean @ mean.mH
            yield from project(box, piece)

        wide = wide_dtype(self.dtype, self.device)
        totals = [self._zeros((self.shape[mode],) * 2, wide) for mode in modes]
        totals += [self._zeros(base.mapped_shape(self.shape, maps)) for maps in requests]
        totals = self._accumulate(totals, lambda box: [*[()] * len(modes), *places(box)], visit)
        sketches: list[Source] = [DenseSource.derived(self, it) for it in totals[len(modes) :]]
        return sketches, totals[: len(modes)]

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
