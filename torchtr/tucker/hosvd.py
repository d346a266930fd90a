"""The truncated higher-order SVD: an orthonormal basis for each mode, and the data in those bases.

    for each mode n:  U[n] = the leading left singular vectors of the data's unfolding along n
    core = data ×₁ U[1]ᴴ ×₂ U[2]ᴴ ... ×ₙ U[N]ᴴ

The core is an orthogonal projection, so the squared error is the data's energy less the core's.

References
----------
L. De Lathauwer, B. De Moor and J. Vandewalle, "A multilinear singular value decomposition", and "On
the best rank-1 and rank-(R1, ..., RN) approximation of higher-order tensors" (HOOI), both 2000.

Y. Sun, Y. Guo, C. Luo, J. Tropp and M. Udell, "Low-rank Tucker approximation of a tensor from
streaming data", 2020, for the method that takes one pass.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _lapack
from torchtr._boxes import Box
from torchtr._linalg import energy, row_energies, widen
from torchtr.sources.base import Source
from torchtr.sources.maps import map_core
from torchtr.sources.probe import orthogonal_maps, shrink_evenly
from torchtr.tucker.core_sizes import above_noise, sizes_within
from torchtr.tucker.subspaces import (
    COLUMNS_PER_DIRECTION,
    LEAST_COLUMNS_PER_DIRECTION,
    ModeSketches,
    Subspace,
    maps_for,
    sketch_shape,
)
from torchtr.tucker.sums import BlockSums, mode_products, unfolding

Bases = Sequence[Tensor | None]
"""Orthonormal columns for each mode. A mode that has none stays whole in the core."""

_LONGEST_GRAM = 512  # a mode whose Gram matrix costs about as much as reading the data
_GRAM_ROOMS = 2  # the most entries of one; in double precision, half the memory limit
_SKETCH_ROOMS = 4  # all sketches together: half the memory limit
_SHRINKAGE, _SMALL = 4, 2**12  # but they are this much smaller than the data, or small
_OLD_WEIGHT = 0.15  # of the old directions in a HOOI step; they count only where it saw none


class Hosvd(NamedTuple):
    bases: Bases
    core: Tensor
    energy: float
    """The data's squared norm."""
    lost: float
    """The squared distance from the data."""

    @classmethod
    def of(cls, bases: Bases, core: Tensor, total: float) -> Hosvd:
        """For a core that is the projection of data whose energy is `total`."""
        return cls(bases, core, total, max(0.0, total - float(energy(core))))

    @property
    def factors(self) -> dict[int, Tensor]:
        """The bases of the modes that have one."""
        return {mode: basis for mode, basis in enumerate(self.bases) if basis is not None}

    def truncated(self, sizes: Sequence[int]) -> Hosvd:
        """With only so many leading directions of each mode."""
        core = self.core[tuple(map(slice, sizes))].contiguous()
        dropped = max(0.0, float(energy(self.core) - energy(core)))
        return Hosvd(leading(self.bases, sizes), core, self.energy, self.lost + dropped)

    def within(self, entries: int) -> Hosvd:
        """The best truncation whose core has at most so many entries."""
        if self.core.numel() <= entries:
            return self
        spectra = {
            mode: (row_energies(unfolding(self.core, mode)) / (self.energy or 1)).tolist()
            for mode in self.factors
        }
        return self.truncated(sizes_within(self.core.shape, spectra, entries))

    def principal_axes(self) -> dict[int, Tensor]:
        """The singular vectors of the core's own modes. Bases that came from sketches, or from
        other data, pack the energy into fewer entries once they are `rotated` by these."""
        unfoldings = ((mode, unfolding(self.core, mode)) for mode in self.factors)
        return {mode: _lapack.eigh(rows @ rows.mH)[1].flip(1) for mode, rows in unfoldings}

    def rotated(self, rotations: Mapping[int, Tensor]) -> Hosvd:
        """The same tensor, with each basis multiplied by a unitary matrix."""
        bases = [it if it is None else it @ rotations[n] for n, it in enumerate(self.bases)]
        core = mode_products(self.core, {mode: it.mH for mode, it in rotations.items()})
        return self._replace(bases=bases, core=core)


def leading(bases: Bases, sizes: Sequence[int]) -> list[Tensor | None]:
    return [it if it is None else it[:, :size] for it, size in zip(bases, sizes, strict=True)]


def adjoints(bases: Bases) -> list[Tensor | None]:
    return [None if basis is None else basis.mH.resolve_conj().contiguous() for basis in bases]


class Projection(BlockSums):
    """The pass that gives the core for some bases.

    The modes in `last` are projected once, after the pass. That takes more memory, but is faster
    for a mode that is cut into thin blocks, each of which would add to the whole core.
    """

    def __init__(
        self,
        shape: Sequence[int],
        dtype: torch.dtype,
        device: torch.device,
        bases: Bases,
        last: Collection[int] = (),
    ) -> None:
        maps = adjoints(bases)
        self._last = {n: it for n, it in enumerate(maps) if n in last and it is not None}
        first = [None if mode in last else it for mode, it in enumerate(maps)]
        super().__init__(shape, dtype, device, [first])
        self._bases, self._energy = bases, 0.0

    def read(self, source: Source) -> None:
        super().read(source)
        self._energy = source.energy

    def add(self, box: Box, block: Tensor) -> None:
        super().add(box, block)
        self._energy += float(energy(block))

    def hosvd(self) -> Hosvd:
        return Hosvd.of(self._bases, mode_products(self.projections[0], self._last), self._energy)


def project(source: Source, bases: Bases) -> Hosvd:
    """The data in some bases, from one pass."""
    projection = Projection(source.shape, source.dtype, source.device, bases)
    projection.read(source)
    return projection.hosvd()


class HooiStep(BlockSums):
    """A pass of higher-order orthogonal iteration, for the modes whose directions were sketched.

    Each such mode is read whole in the other modes' leading directions, which leave out most of the
    noise. All modes step at once, and their sums share `entries`. A mode whose sum would not fit
    keeps its directions.
    """

    def __init__(
        self, shape: Sequence[int], subspaces: Mapping[int, Subspace], entries: int
    ) -> None:
        self._subspaces = subspaces
        sketched = [mode for mode, subspace in subspaces.items() if subspace.sketch_error]
        room, requests = entries // max(1, len(sketched)), {}
        for mode in sketched:
            others = {n: subspace for n, subspace in subspaces.items() if n != mode}
            spectra = {n: subspace.shares for n, subspace in others.items()}
            sizes = sizes_within(shape, spectra, room)
            if math.prod(sizes) <= room:
                requests[mode] = adjoints(leading(bases_of(others, len(shape)), sizes))
        self.modes = list(requests)
        """Those that the pass would improve."""
        like = next(iter(subspaces.values())).basis
        super().__init__(shape, like.dtype, like.device, list(requests.values()))

    def bases(self) -> list[Tensor | None]:
        """After the pass, as many directions of each mode as there were."""
        bases = bases_of(self._subspaces, len(self.shape))
        for mode, total in zip(self.modes, self.projections, strict=True):
            basis, shares = self._subspaces[mode].basis, self._subspaces[mode].shares
            weights = _OLD_WEIGHT * (basis.real.new_tensor(shares) * energy(total)).sqrt()
            both = torch.cat([unfolding(total, mode), basis * weights], 1)
            bases[mode] = _lapack.svd(both, full_matrices=False).U[:, : len(shares)].contiguous()
        return bases


def bases_of(subspaces: Mapping[int, Subspace], order: int) -> list[Tensor | None]:
    return [subspaces[mode].basis if mode in subspaces else None for mode in range(order)]


def hosvd_in_passes(
    source: Source,
    counts: Mapping[int, int],
    entries: int,
    generator: torch.Generator,
    *,
    in_one_pass: bool = False,
) -> tuple[dict[int, Subspace], Hosvd]:
    """Up to so many directions of some modes, and the data in as many of them as fit in `entries`.

    The first pass finds the directions, and the second projects on them. A single pass can only
    sketch the core too, and solve for it; every mode must then have a count.
    """
    shape, maps = source.shape, []
    if in_one_pass:
        maps = orthogonal_maps(source, shrink_evenly(list(shape), entries), generator)
    subspaces, sketched_core = _first_pass(source, counts, maps, generator)
    spectra = above_noise(shape, {mode: subspace.shares for mode, subspace in subspaces.items()})
    for mode, item in enumerate(maps):
        if item is not None:  # the core is solved from this many equations along the mode
            del spectra[mode][max(1, len(item) // LEAST_COLUMNS_PER_DIRECTION) :]
    bases = leading(bases_of(subspaces, len(shape)), sizes_within(shape, spectra, entries))
    if sketched_core is None:
        return subspaces, project(source, bases)
    return subspaces, _solved(source, sketched_core, maps, bases)


def _first_pass(
    source: Source,
    counts: Mapping[int, int],
    maps: Sequence[Tensor | None],
    generator: torch.Generator,
) -> tuple[dict[int, Subspace], Tensor | None]:
    """The directions, and the data under any `maps`. Where a sketch would be too narrow, the
    mode's Gram matrix is summed, if blocks span it. The other modes get sketches of one width."""
    shape = source.shape
    room = min(_SKETCH_ROOMS * source.room, max(source.entries // _SHRINKAGE, _SMALL))
    if maps:
        room //= 2
    exact = {
        mode: 1
        for mode, count in counts.items()
        if mode in source.spanned_modes
        and shape[mode] <= min(_LONGEST_GRAM, math.isqrt(_GRAM_ROOMS * source.room))
        and COLUMNS_PER_DIRECTION * count * shape[mode] * len(counts) > room
    }
    rest = [mode for mode in counts if mode not in exact]
    columns = room // max(1, sum(shape[mode] for mode in rest))
    most = max(1, columns // LEAST_COLUMNS_PER_DIRECTION)
    counts = {**counts, **{mode: min(counts[mode], most) for mode in rest}}
    shapes = {mode: sketch_shape(shape, mode, counts[mode], columns * shape[mode]) for mode in rest}
    sketches = ModeSketches(
        shape,
        source.dtype,
        generator,
        maps=maps_for(source, shapes, generator),
        folds=exact,
        requests=[maps] if maps else [],
    )
    sketches.read(source)
    return sketches.subspaces(counts), sketches.projections[-1] if maps else None


def _solved(source: Source, sketch: Tensor, maps: Sequence[Tensor | None], bases: Bases) -> Hosvd:
    """The core whose image under the maps is nearest to the data's `sketch`."""
    core = sketch
    for mode, (item, basis) in enumerate(zip(maps, bases, strict=True)):
        assert basis is not None
        inverse = _lapack.pinv(widen(basis if item is None else item @ basis))
        core = _chain.multiply_mode(core, source.peers.agree(inverse.to(core.dtype)), mode)
    # This core is no projection, so what it lacks is estimated on the source's probe.
    probe, seen = source.probed()
    model = core
    for mode, (own, basis) in enumerate(zip(probe, bases, strict=True)):
        assert basis is not None
        model = _chain.multiply_mode(model, map_core(basis[None], own)[0], mode)
    lost, kept = (float(source.peers.agree(energy(it))) for it in (seen - model, core))
    return Hosvd(bases, core, kept + lost, lost)
