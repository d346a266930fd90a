"""A contiguous tensor in memory. It is read through views and in tiles, and never copied.

Right-hand sides come from `contraction`, whose environments are kept between the updates of a
sweep. Whatever needs a temporary as large as the data, such as a residual, takes a tile at a time.
A sketch, a Tucker core and a block of streamed data are each a `DenseSource` too.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from torchtr import _chain, _memory
from torchtr._arrays import scratch
from torchtr._boxes import Box, box_shape, boxes, crop_all
from torchtr._chain import Cores
from torchtr._linalg import energy, narrow_dtype
from torchtr.sources import base, contraction, screening
from torchtr.sources.base import Source
from torchtr.sources.contraction import Arc
from torchtr.sources.maps import (
    Fibres,
    Hash,
    Map,
    apply_maps,
    crop_maps,
    mapped_shape,
    place_of,
    sum_of,
)
from torchtr.sources.probe import ProbedSource


class DenseSource(ProbedSource):
    storage = "dense"

    def __init__(self, data: Tensor, memory_limit: int) -> None:
        super().__init__(data.shape, data.dtype, data.device, memory_limit)
        self.data = data.contiguous()
        self._energy: float | None = None
        self._tree = contraction.EnvironmentTree()
        self._buffer = data.new_empty(0)

    @classmethod
    def checked(cls, data: Tensor, memory_limit: int) -> DenseSource:
        """A source for a user's data, which may not be finite or of a safe magnitude."""
        values, scale, total = screening.survey(data.contiguous())
        screening.warn_of_fills(data)
        source = cls(values, memory_limit)
        source.scale, source._energy = scale, total
        return source

    @classmethod
    def derived(cls, parent: Source, data: Tensor) -> DenseSource:
        """A source for a tensor made from `parent`, of which every process has a copy."""
        source = cls(data, parent.memory_limit)
        source.peers = parent.peers
        return source

    @property
    def energy(self) -> float:
        if self._energy is None:
            self._energy = float(self.peers.agree(energy(self.data)))
        return self._energy

    def rhs(self, cores: Cores, mode: int, sweep: int | None = None) -> Tensor:
        room = min(self.room, max(self.entries // 4, 8 * _memory.tile(self.device)))
        arcs = contraction.schedule(self.shape, _chain.ranks_of(cores), room, sweep is not None)
        span = arcs[((sweep or 0) * self.order + mode) % len(arcs)]
        return self._tree.descend(cores, mode, span, self._environment)

    def residual_rhs(self, cores: Cores, mode: int) -> Tensor:
        return gradients_of(self._residuals(cores), cores, [mode])[1]

    def residual_gradients(self, cores: Cores, modes: Sequence[int]) -> list[Tensor]:
        return gradients_of(self._residuals(cores), cores, modes)

    def residual_energy(self, cores: Cores) -> Tensor:
        if self.entries <= min(_memory.tile(self.device), self.room):
            model = _chain.to_dense(cores)
            return energy(model.sub_(self.data))
        return torch.stack([energy(residual) for *_, residual in self._residuals(cores)]).sum()

    def slice_energies(self) -> list[Tensor]:
        totals = [self.data.new_zeros(size, dtype=self.dtype.to_real()) for size in self.shape]
        for box in self.tiles():
            squares = self.data[box].abs().square_()
            for mode, total in enumerate(totals):
                total[box[mode]] += squares.sum(_chain.others(range(self.order), mode))
        return totals

    def gather(self, mode: int, indices: Tensor) -> Fibres:
        return gather_fibres(self.data, mode, indices)

    def scatter(self, hashes: Sequence[Sequence[Hash]]) -> list[Fibres]:
        totals = [self.data.new_zeros(self.shape[n], 2 * h[0].rows) for n, h in enumerate(hashes)]
        for box in self.tiles():
            tile = self.data[box]
            for mode, total in enumerate(totals):
                bucket = _signed_buckets(hashes[mode], box, mode)
                fibres = tile.movedim(mode, 0).reshape(tile.shape[mode], -1)
                total[box[mode]].scatter_add_(1, bucket.expand_as(fibres), fibres)
        return [torch.sub(*total.chunk(2, dim=1)) for total in totals]

    def project(self, requests: Sequence[Sequence[Map]]) -> list[Source]:
        return [DenseSource.derived(self, self._project(maps)) for maps in requests]

    def dense(self, purpose: str) -> Tensor:
        return self.data

    def rescale(self, scale: float) -> None:
        self.data, self._energy = screening.divided(self.data, scale / self.scale), None
        self.scale = scale

    def fingerprint(self) -> str:
        return base.digest(self.data)

    def narrowed(self) -> DenseSource | None:
        if self.entries > 2 * self.room:
            return None
        narrow = scratch(self.entries, self.data.new_empty(0, dtype=narrow_dtype(self.dtype)))
        twin = DenseSource.derived(self, narrow.view(self.shape).copy_(self.data))
        twin.scale, twin._energy = self.scale, self._energy
        return twin

    def release(self) -> None:
        self._tree.clear()
        self._buffer = self.data.new_empty(0)

    def tiles(self) -> Iterator[Box]:
        return boxes(self.shape, box_shape(self.shape, min(_memory.tile(self.device), self.room)))

    def blocks(self) -> Iterator[tuple[Box, Tensor]]:
        return ((box, self.data[box]) for box in self.tiles())

    def _environment(self, cores: Cores, span: Arc) -> Tensor:
        # One buffer serves every pass: mapping fresh pages would take a fifth of the time.
        size = contraction.environment_entries(self.shape, _chain.ranks_of(cores), span)
        if len(self._buffer) < size:
            self._buffer = self.data.new_empty(0)
            self._buffer = scratch(size, self.data)
        outside, tile = (span.start - 1) % self.order, min(_memory.tile(self.device), self.room)
        if span.length == 2 and contraction.pair_pays(self.data, cores[outside], outside, tile):
            return contraction.pair_environment(self.data, cores[outside], outside, self._buffer)
        return contraction.environment(self.data, cores, span, self._buffer)

    def _residuals(self, cores: Cores) -> Iterator[tuple[Box, list[Tensor], Tensor]]:
        for box in self.tiles():
            cropped = crop_all(cores, box)
            model = _chain.to_dense(cropped).contiguous()
            yield box, cropped, torch.sub(self.data[box], model, out=model)

    def _project(self, maps: Sequence[Map]) -> Tensor:
        sizes = mapped_shape(self.shape, maps)
        base.require_dense(self, sizes, "the sketched tensor")
        if not any(isinstance(item, Hash) for item in maps):
            return apply_maps(self.data, maps)
        total = self.data.new_zeros(sizes)  # hashing copies what it is given, so it takes tiles
        for box in self.tiles():
            total[place_of(maps, box)] += apply_maps(self.data[box], crop_maps(maps, box))
        return total


def gradients_of(
    residuals: Iterable[tuple[Box, list[Tensor], Tensor]], cores: Cores, modes: Sequence[int]
) -> list[Tensor]:
    """`Data.residual_gradients`, from each box with its cores and its residual."""
    energies, totals = [], [torch.zeros_like(cores[mode]) for mode in modes]
    for box, cropped, residual in residuals:
        energies.append(energy(residual))
        for mode, total in zip(modes, totals, strict=True):
            total[:, box[mode]] += contraction.contract_once(residual, cropped, Arc(mode, 1))
    return [torch.stack(energies).sum(), *totals]


def gather_fibres(data: Tensor, mode: int, indices: Tensor) -> Tensor:
    """Fibres of a contiguous tensor, one in each column."""
    size, step = data.shape[mode], math.prod(data.shape[mode + 1 :])
    starts = sum(
        indices[:, other] * math.prod(data.shape[other + 1 :])
        for other in range(data.ndim)
        if other != mode
    )
    assert isinstance(starts, Tensor)
    if step == 1:
        return data.view(-1, size).index_select(0, starts // size).T
    # Row i of this overlapping view is the fibre that starts at offset i.
    return data.as_strided((data.numel() - (size - 1) * step, size), (1, step))[starts].T


def _signed_buckets(hashes: Sequence[Hash], box: Box, mode: int) -> Tensor:
    """The bucket of each fibre in a box. Negative signs get buckets of their own, so that the
    data need not be multiplied."""
    modes = [other for other in range(len(box)) if other != mode]
    parts = []
    for axis, other in enumerate(modes):
        part, view = hashes[other].columns(box[other]), (-1, *[1] * (len(modes) - axis - 1))
        parts.append(Hash(part.buckets.view(view), part.signs.view(view), part.rows))
    total = sum_of(parts)
    return (total.buckets + total.rows * (total.signs < 0)).flatten()
