"""Cores to start from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _random
from torchtr._chain import Cores
from torchtr._linalg import wide_dtype
from torchtr.als import gauge
from torchtr.als.problem import Problem
from torchtr.fitting.settings import Settings
from torchtr.ring import TensorRing
from torchtr.ring.svd import ring_svd
from torchtr.sources.base import Data, Fittable
from torchtr.sources.distance import unscaled

_FAINT, _FAINTEST = 0.03, 1e-5  # of a bond's weakest direction, and of a whole core


class Guess(NamedTuple):
    """Where a run of ALS begins, in the coordinates of its problem."""

    cores: Cores
    is_random: bool = False
    anneal: float = 0.0
    """The first strength of the passing ridge."""
    error: float = math.inf
    """If it is known. The passing ridge goes by it."""
    loss: float = math.inf
    """If this is given, the guess stays the best ring until it is beaten."""

    @classmethod
    def random(
        cls,
        data: Data,
        problem: Problem,
        ranks: Sequence[int],
        generator: torch.Generator,
        *,
        anneals: bool,
    ) -> Guess:
        # It is drawn at full size, so that all methods that are given one seed start from one ring.
        cores = problem.enter(random_cores(data, ranks, generator))
        return cls(cores, is_random=True, anneal=1.0 if anneals else 0.0)


def random_cores(data: Fittable, ranks: Sequence[int], generator: torch.Generator) -> list[Tensor]:
    """Gaussian cores whose ring has about the data's norm."""
    spread = spread_for(data)
    sizes = zip(ranks, data.shape, _chain.arc(ranks, 1, data.order), strict=True)
    return [
        _random.normal((a, size, b), data.dtype, generator) * (spread / math.sqrt(math.sqrt(a * b)))
        for a, size, b in sizes
    ]


def spread_for(data: Fittable) -> float:
    """The root of a typical entry that each core of a ring takes as its share."""
    cells = data.profile.known_cells if isinstance(data, Data) else math.prod(data.shape)
    # Logarithms, as the cell count may be past the range of a float.
    variance = math.log(data.energy or 1) - math.log(cells)
    return math.exp(variance / (2 * data.order))


def random_batch(
    layouts: Sequence[Sequence[int]],
    shape: Sequence[int],
    dtype: torch.dtype,
    generator: torch.Generator,
    spread: float = 1.0,
) -> list[Tensor]:
    """A Gaussian ring for each of some ranks, whose entries are about `spread` to the order.

    Lower ranks are padded with zeros, which ALS leaves as they are.
    """
    ranks, cores = torch.tensor(layouts, device="cpu"), []
    is_used = torch.arange(int(ranks.max()), device="cpu") < ranks[..., None]
    widest = ranks.amax(0).tolist()
    for mode, (a, b) in enumerate(zip(widest, _chain.arc(widest, 1, len(shape)), strict=True)):
        used = (
            is_used[:, mode, None, :a, None] & is_used[:, (mode + 1) % len(shape), None, None, :b]
        )
        scales = (used.to(dtype) * (spread / (a * b) ** 0.25)).to(generator.device)
        drawn = _random.normal((len(layouts), shape[mode], a, b), dtype, generator)
        cores.append(drawn.mul_(scales).transpose(1, 2))
    return cores


def cropped(cores: Cores, ranks: Sequence[int]) -> list[Tensor]:
    bonds = zip(ranks, _chain.arc(ranks, 1, len(ranks)), strict=True)
    return [core[:a, :, :b] for core, (a, b) in zip(cores, bonds, strict=True)]


def given_cores(settings: Settings, data: Data, generator: torch.Generator) -> list[Tensor] | None:
    """The start that `init` asks for, or `None` for a random one."""
    init, ranks = settings.init, settings.ranks(data.shape)
    if isinstance(init, TensorRing):
        return _from_ring(init, settings.fixed(data.order), data)
    return svd_cores(data, ranks, generator) if init == "svd" and ranks else None


def zero_cores(settings: Settings, data: Data, generator: torch.Generator) -> list[Tensor]:
    """A ring of zeros, which keeps any cores that are fixed."""
    fixed, ranks = settings.fixed(data.order), settings.ranks(data.shape) or (1,) * data.order
    given = given_cores(settings, data, generator) if fixed else None
    cores = given or random_cores(data, ranks, generator)
    return [core if mode in fixed else core * 0 for mode, core in enumerate(cores)]


def svd_cores(data: Data, ranks: Sequence[int], generator: torch.Generator) -> list[Tensor]:
    """TR-SVD's ring, padded to the ranks."""
    cores = ring_svd(data.as_source("init='svd'").dense("init='svd'"), ranks)
    return [data.peers.agree(core) for core in resized(cores, ranks, generator)]


def _from_ring(ring: TensorRing, fixed: Sequence[int], data: Data) -> list[Tensor] | None:
    if ring.dtype.is_complex and not data.dtype.is_complex:
        raise ValueError("init is complex, but data is real; pass a complex dtype= as well")
    if not all(bool(core.isfinite().all()) for core in ring.cores):
        raise ValueError("init contains NaN or infinity")
    is_zero = not data.energy  # streamed data also learns its scale here
    if not fixed and (is_zero or not all(bool(core.any()) for core in ring.cores)):
        return None  # a ring of zeros is a saddle point
    wide = wide_dtype(data.dtype, data.device)
    cores = [core.detach().to(data.device, wide) for core in ring.cores]
    for mode, (core, size) in enumerate(zip(cores, data.shape, strict=True)):
        if core.shape[1] != size:  # new samples start as the old ones' typical slice
            typical = core.mean(1, keepdim=True) + _FAINT * core[:, :1]
            cores[mode] = typical.expand(-1, size, -1)
    return [data.peers.agree(core.to(data.dtype)) for core in unscaled(cores, data.scale)]


def resized(cores: Cores, ranks: Sequence[int], generator: torch.Generator) -> list[Tensor]:
    """Nearly the same ring at other ranks: bonds lose their weakest directions or gain new ones."""
    if _chain.ranks_of(cores) == tuple(ranks):
        return list(cores)
    changed = []
    for core, a, b in zip(
        gauge.balanced(cores), ranks, _chain.arc(ranks, 1, len(ranks)), strict=True
    ):
        kept = core[:a, :, :b]
        # New directions are faint, but not zero: ALS could never leave that.
        faint = _FAINT * _rms(kept[-1]).minimum(_rms(kept[..., -1])) + _FAINTEST * _rms(kept)
        grown = _random.normal((a, core.shape[1], b), core.dtype, generator) * faint
        grown[: kept.shape[0], :, : kept.shape[2]] = kept
        changed.append(grown)
    return changed


def _rms(tensor: Tensor) -> Tensor:
    return torch.linalg.vector_norm(tensor) / math.sqrt(tensor.numel())
