"""Estimating a ring's error on a small random projection of the data.

The data is projected once, by a random map on each mode that keeps norms on average. The same maps
on a ring's cores give the ring's projection, and the distance between the two estimates the
distance to the data without another pass.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtr import _lapack, _random
from torchtr._chain import Cores
from torchtr.sources.base import Source
from torchtr.sources.maps import Hash, Map, map_core

PROBE_ENTRIES = 2**17  # enough to know an error to about 1%
_DENSE_MAP_ENTRIES = 2**19  # a larger map is a CountSketch


def _random_rows(rows: int, columns: int, dtype: torch.dtype, generator: torch.Generator) -> Tensor:
    """Random orthogonal rows, scaled to keep norms on average."""
    basis = _lapack.qr(_random.normal((columns, rows), dtype, generator)).Q
    return basis.T.contiguous() * math.sqrt(columns / rows)


def shrink_evenly(shape: list[int], entries: int) -> list[int]:
    """Sizes whose product is about `entries`, the largest cut first."""
    sizes = list(shape)
    while math.prod(sizes) > entries:
        largest = sizes.index(max(sizes))
        sizes[largest] -= max(1, sizes[largest] // 8)
    return sizes


def random_maps(source: Source, sizes: Sequence[int], generator: torch.Generator) -> list[Map]:
    """Maps that take each mode to the given size, the same on every process."""

    def draw(rows: int, size: int) -> Map:
        if rows * size > min(_DENSE_MAP_ENTRIES, source.room):
            return Hash.draw(rows, size, source.dtype, generator)
        return source.peers.agree(_random_rows(rows, size, source.dtype, generator))

    pairs = zip(sizes, source.shape, strict=True)
    return [draw(rows, size) if rows < size else None for rows, size in pairs]


def orthogonal_maps(
    source: Source, sizes: Sequence[int], generator: torch.Generator
) -> list[Tensor | None]:
    """As `random_maps`, but all are matrices."""
    return [
        source.peers.agree(_random_rows(rows, size, source.dtype, generator))
        if rows < size
        else None
        for rows, size in zip(sizes, source.shape, strict=True)
    ]


class Probe:
    """Every entry of the data counts in a projection, so that coherent data cannot hide."""

    def __init__(self, source: Source, seed: int) -> None:
        most = source.entries if source.storage == "dense" else max(source.entries // 8, 2**12)
        sizes = shrink_evenly(list(source.shape), min(PROBE_ENTRIES, source.room, most))
        self.maps = random_maps(source, sizes, _random.stream(seed, source.device, "probe"))
        self.projected: Source | None = None

    def residual_energy(self, source: Source, cores: Cores) -> Tensor:
        if self.projected is None:
            self.projected = source.project([self.maps])[0]
        seen = self.projected.energy
        residual = self.projected.residual_energy(list(map(map_core, cores, self.maps)))
        # A residual that is much like the data is distorted by the maps as the data is. The
        # data's distortion is known, so it is corrected for, the more so the greater the likeness.
        likeness = (residual / (seen or 1)).clamp(max=1) ** 2
        return residual * (1 + likeness * (source.energy / seen - 1 if seen else 0))


class ProbedSource(Source):
    """A source for which a pass costs enough to estimate errors in its place."""

    _probe: Probe | None = None

    def expect_estimates(self, seed: int) -> None:
        self._probe = self._probe or Probe(self, seed)

    def estimate_residual_energy(self, cores: Cores) -> Tensor:
        if self._probe is None:
            return self.residual_energy(cores)
        return self._probe.residual_energy(self, cores)

    def probed(self) -> tuple[Sequence[Map], Tensor]:
        if not (self._probe and self._probe.projected):
            return super().probed()
        return self._probe.maps, self._probe.projected.dense("a probe")
