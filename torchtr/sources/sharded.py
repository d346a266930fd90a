"""Data spread over processes. Only sums of core or sketch size are exchanged.

Each process opens its own shard as a source, and makes each pass over that alone. The results are
then summed over the group, so that every process has the same equations and fits the same ring.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _random
from torchtr._boxes import Box, crop, whole
from torchtr._chain import Cores
from torchtr._checks import check_mode
from torchtr._linalg import energy, widen
from torchtr.sources import base
from torchtr.sources.base import Source
from torchtr.sources.dense import DenseSource
from torchtr.sources.peers import GroupPeers, Shard
from torchtr.sources.sparse import SparseSource
from torchtr.sources.streamed import PiecewiseSource, Places, StreamedSource, Visit, add_shares


class _ShardReport(NamedTuple):
    """What a process tells the others of its shard."""

    shape: tuple[int, ...]
    dim: int
    dtype: torch.dtype
    is_sparse: bool
    entries: int
    scale: float
    energy: float
    memory_limit: int
    passes: int


class ShardedSource(PiecewiseSource):
    def __init__(
        self, local: Source, dim: int, peers: GroupPeers, reports: list[_ShardReport]
    ) -> None:
        _check_alike(reports)
        self._is_sparse = reports[0].is_sparse
        shape, box = list(local.shape), list(whole(local.shape))
        if not self._is_sparse:
            ends = [0, *itertools.accumulate(report.shape[dim] for report in reports)]
            shape[dim], box[dim] = ends[-1], slice(ends[peers.rank], ends[peers.rank + 1])
        if 0 in shape:
            raise ValueError(f"data is empty: its shards join to shape {tuple(shape)}")
        super().__init__(shape, local.dtype, local.device, min(r.memory_limit for r in reports))
        self.peers = self._group = peers
        self.storage = "sparse" if self._is_sparse else "streamed"
        self._local, self._box = local, tuple(box)
        self._entries = sum(report.entries for report in reports)
        self._passes = self._opening_passes = max(report.passes for report in reports)
        self._cropped: _chain.PerCore[Tensor] = _chain.PerCore()
        self.scale = max((report.scale for report in reports if report.energy), default=1.0)
        self._energy = sum(r.energy * (r.scale / self.scale) ** 2 for r in reports if r.energy)
        if local.energy and local.scale != self.scale:
            local.rescale(self.scale)
        if isinstance(local, SparseSource):
            _check_disjoint(local, peers)

    @property
    def entries(self) -> int:
        return self._entries

    @property
    def passes(self) -> int | None:
        return self._local.passes

    @property
    def opening_passes(self) -> int:
        return self._opening_passes

    @property
    def energy(self) -> float:
        return self._energy

    def rhs(self, cores: Cores, mode: int, sweep: int | None = None) -> Tensor:
        # Each process keeps its own environments; only the last, core-sized one is summed.
        cropped = [
            self._cropped.get(cores, n, lambda n, core: crop(core, self._box[n]))
            for n in range(self.order)
        ]
        self._count_pass()
        total = torch.zeros_like(cores[mode], memory_format=torch.contiguous_format)
        if 0 not in self._local.shape:
            total[:, self._box[mode]] = self._local.rhs(cropped, mode, sweep)
        return self._group.sum(total)

    def residual_rhs(self, cores: Cores, mode: int) -> Tensor:
        if not self._is_sparse:
            return super().residual_rhs(cores, mode)
        return base.residual_rhs_by_difference(self, cores, mode)

    def residual_energy(self, cores: Cores) -> Tensor:
        total = super().residual_energy(cores)
        if self._is_sparse:  # every share counted the whole ring against its own zeros
            total = total - (self.peers.count - 1) * _chain.inner(cores, cores).real
        return total.abs()

    def expect_estimates(self, seed: int) -> None:
        if not self._is_sparse:
            super().expect_estimates(seed)

    def dense(self, purpose: str) -> Tensor:
        raise ValueError(
            f"{purpose} needs the whole tensor on one process; for sharded data use "
            "method='auto', 'als', 'sampled', 'tensorsketch', 'countsketch' or 'tucker'"
        )

    def rescale(self, scale: float) -> None:
        self._energy *= (self.scale / scale) ** 2
        self._local.rescale(scale)
        self.scale = scale

    def fingerprint(self) -> str:
        return " ".join(self.peers.gather(self._local.fingerprint()))

    def release(self) -> None:
        self._local.release()

    def _summed(
        self, totals: list[Tensor], places: Places, visit: Visit, entries: int | None
    ) -> list[Tensor]:
        self._count_pass()
        for box, piece in self._pieces():
            add_shares(totals, places, visit, box, piece)
        return [self._group.sum(total) for total in totals]

    def _pieces(self) -> Iterator[tuple[Box, Source]]:
        """A shard on disk comes in blocks, so that one reading serves all that a pass asks."""
        if 0 in self._local.shape:
            return
        if not isinstance(self._local, StreamedSource):
            yield self._box, self._local
            return
        for box, block in self._local.blocks():
            pairs = zip(self._box, box, strict=True)
            place = tuple(slice(own.start + it.start, own.start + it.stop) for own, it in pairs)
            yield place, DenseSource(block, self._local.memory_limit // 2)


def open_sharded(
    shard: Shard, peers: GroupPeers, open_local: Callable[[Any], Source]
) -> ShardedSource:
    """Open every shard. A fault in one is raised on all processes, so that none waits for ever."""
    with peers.together():
        local = open_local(shard.data)
        dim = check_mode(shard.dim, local.order)
        total, is_sparse = local.energy, local.storage == "sparse"
        report = _ShardReport(
            local.shape, dim, local.dtype, is_sparse, local.entries, local.scale, total,
            local.memory_limit, local.passes or 0,
        )  # fmt: skip
    return ShardedSource(local, dim, peers, peers.gather(report))


def _check_alike(reports: list[_ShardReport]) -> None:
    def outline(report: _ShardReport) -> tuple[object, ...]:
        sizes = [s for n, s in enumerate(report.shape) if report.is_sparse or n != report.dim]
        return sizes, report.dim, report.dtype, report.is_sparse

    for rank, report in enumerate(reports):
        if outline(report) != outline(reports[0]):
            first, other = (
                f"{'sparse' if r.is_sparse else 'dense'} {r.dtype} of shape {r.shape} (dim={r.dim})"
                for r in (reports[0], report)
            )
            raise ValueError(
                f"the shards do not fit together: process 0 has {first}, process {rank} has {other}"
            )


def _check_disjoint(local: SparseSource, peers: GroupPeers) -> None:
    """Refuse shares that hold the same cells, whose norms would not add up.

    Signed hashes of disjoint shares are uncorrelated, so overlap shows as energy that the sum of
    the hashes has and the hashes one by one do not.
    """
    buckets = 2**18
    keys = torch.zeros_like(local.indices[0])
    for mode, index in enumerate(local.indices):
        keys = (keys + index) * (_random.derive(mode) | 1)
        keys ^= keys >> 29
    keys = (keys * (_random.derive(-1) | 1)) >> 40
    signs = widen((1 - 2 * (keys & 1)).float())
    hashed = signs.new_zeros(buckets).index_add_(0, (keys >> 1) % buckets, signs)
    apart = float(peers.sum(energy(hashed)))
    shared = (float(energy(peers.sum(hashed))) - apart) / 2
    if shared > 4 + 6 * apart / math.sqrt(2 * buckets):
        raise ValueError(
            f"about {shared:.0f} cells are stored on more than one process; give each cell to "
            "one process, for example by its first index"
        )
