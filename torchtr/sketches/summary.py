"""A Tucker core of data that is not in memory, as large as the memory limit allows."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtr import _chain, _lapack
from torchtr._linalg import energy, leading_eigenpairs, widen
from torchtr.sketches.core_sizes import above_noise, sizes_within
from torchtr.sketches.subspaces import Subspace, subspace_of
from torchtr.sketches.tucker import CompressedProblem
from torchtr.sources.base import Data, Map, Source, map_core
from torchtr.sources.kernels.mode_sketches import COLUMNS_PER_DIRECTION, sketch_shape
from torchtr.sources.kernels.probe import orthogonal_maps, random_maps, shrink_evenly
from torchtr.sources.storages.dense import DenseSource

_LONGEST_GRAM = 512  # a mode whose Gram matrix costs about as much as reading the data
_GRAM_ROOMS = 2  # the most entries of one; in double precision, half the memory limit
_SKETCH_ROOMS = 4  # all sketches together: half the memory limit
_SHRINKAGE, _SMALL = 4, 2**12  # but they are this much smaller than the data, or small
_SOLVABLE = 2  # rows or columns of a sketch for each direction (Sun and others, 2020)


def summarise(
    data: Data, most: Sequence[int], generator: torch.Generator, *, in_one_pass: bool
) -> tuple[list[Subspace], CompressedProblem]:
    """Up to `most` directions of each mode, and the data in as many of them as fit.

    The first pass finds the directions, and the second projects on them. One pass can only sketch
    the core too, and solve for it (Sun, Guo, Luo, Tropp and Udell, "Low-rank Tucker approximation
    of a tensor from streaming data", 2020).
    """
    source, entries = data.zero_filled, data.zero_filled.profile.largest_core
    modes = data.mixable_modes
    maps = (
        orthogonal_maps(source, shrink_evenly(list(data.shape), entries), generator)
        if in_one_pass
        else []
    )
    found, sketched = _first_pass(source, {n: most[n] for n in modes}, maps, generator)
    solvable = [
        size if it is None else max(1, len(it) // _SOLVABLE)
        for it, size in zip(maps, data.shape, strict=False)
    ]
    signal = above_noise([found[n].shares for n in modes], [data.shape[n] for n in modes])
    shares = [it[: (solvable or most)[mode]] for mode, it in zip(modes, signal, strict=True)]
    kept = math.prod(size for mode, size in enumerate(data.shape) if mode not in modes)
    sizes = dict(zip(modes, sizes_within(shares, entries / kept), strict=True))
    bases = [found[n].basis[:, : sizes[n]] if n in modes else None for n in range(data.order)]
    if sketched is None:
        return list(found.values()), CompressedProblem.of(data, bases)
    return list(found.values()), _solved(source, sketched, maps, bases)


def _first_pass(
    source: Source, counts: dict[int, int], maps: Sequence[Map], generator: torch.Generator
) -> tuple[dict[int, Subspace], Source | None]:
    """Where a sketch would be too narrow, the mode's Gram matrix is summed, if blocks span it."""
    shape = source.shape
    room = min(_SKETCH_ROOMS * source.room, max(source.entries // _SHRINKAGE, _SMALL))
    room //= 1 + bool(maps)
    summed = [
        mode
        for mode, count in counts.items()
        if mode in source.spanned_modes
        and shape[mode] <= min(_LONGEST_GRAM, math.isqrt(_GRAM_ROOMS * source.room))
        and COLUMNS_PER_DIRECTION * count * shape[mode] * len(counts) > room
    ]
    rest = [mode for mode in counts if mode not in summed]
    columns = room // max(1, sum(shape[mode] for mode in rest))
    counts = counts | {mode: max(1, min(counts[mode], columns // _SOLVABLE)) for mode in rest}
    shapes = [sketch_shape(shape, mode, counts[mode], columns * shape[mode]) for mode in rest]
    requests = [random_maps(source, sizes, generator) for sizes in shapes]
    sketches, grams = source.project_with_grams([*requests, maps] if maps else requests, summed)
    found = {}
    for mode in rest:
        matrix = sketches.pop(0).dense("a sketch").movedim(mode, 0).flatten(1)
        found[mode] = subspace_of(matrix, counts[mode], source.peers, generator)
    for mode, gram in zip(summed, grams, strict=True):
        total = gram.diagonal().real.sum().clamp(min=torch.finfo(gram.dtype).tiny)
        vectors, shares = leading_eigenpairs(gram / total, None, counts[mode])
        found[mode] = Subspace(vectors.to(source.dtype), shares.clamp(min=0).tolist())
    return dict(sorted(found.items())), sketches[0] if maps else None


def _solved(
    source: Source, sketched: Source, maps: Sequence[Tensor | None], bases: Sequence[Tensor | None]
) -> CompressedProblem:
    core = sketched.dense("a sketch")
    for mode, (item, basis) in enumerate(zip(maps, bases, strict=True)):
        assert basis is not None
        inverse = _lapack.pinv(widen(basis if item is None else item @ basis))
        core = _chain.multiply_mode(core, source.peers.agree(inverse.to(core.dtype)), mode)
    problem = CompressedProblem(DenseSource.derived(source, core), bases, float(energy(core)))
    # This core is no projection, so Pythagoras does not say what it lacks.
    probe, seen = source.probed()
    for mode, (own, basis) in enumerate(zip(probe, bases, strict=True)):
        assert basis is not None
        core = _chain.multiply_mode(core, map_core(basis[None], own)[0], mode)
    problem.discarded = float(source.peers.agree(energy(seen - core)))
    problem.least_trusted = math.inf
    return problem
