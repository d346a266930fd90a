"""The higher-order SVD of the data (De Lathauwer and others, 2000), as large as memory allows."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr import _lapack
from torchtr.encoding.gaps import fill_smoothly
from torchtr.encoding.models.model import core_is_codable, multiplied
from torchtr.encoding.models.moments import Directions, rows_of, working_device
from torchtr.encoding.target import Target
from torchtr.fitting.ranks.bounds import BLIND
from torchtr.sketches.core_sizes import worth_of

_WORTH_A_PASS = 0.02  # of the squared error; near the noise, so much can double a file
_FAINT = 0.15  # the weight of the first directions, which count only where the second pass saw none
_ROUNDING = 1e-12  # of the energy: a core that seems to lack less lacks nothing


class Hosvd(NamedTuple):
    bases: Sequence[Tensor | None]
    """Orthonormal. A mode that is too long has none, and stays whole in the core."""
    core: Tensor
    lost: float
    """The energy that the core lacks."""

    def turns(self) -> dict[int, Tensor]:
        """The singular vectors of the core's own modes."""
        modes = (mode for mode, basis in enumerate(self.bases) if basis is not None)
        rows = ((mode, rows_of(self.core, mode)) for mode in modes)
        return {mode: _lapack.eigh(it @ it.mH)[1].flip(1) for mode, it in rows}

    def turned(self, turns: dict[int, Tensor]) -> Hosvd:
        """The same tensor in other bases."""
        bases = [basis if basis is None else basis @ turns[n] for n, basis in enumerate(self.bases)]
        core = multiplied(self.core, {mode: turn.mH for mode, turn in turns.items()})
        return Hosvd(bases, core, self.lost)

    def is_tight(self, spare: float) -> bool:
        """Whether each mode that was cut has more than this energy in its last few directions."""
        ends = (
            self.core.movedim(mode, 0)[int(BLIND * basis.shape[1]) :]
            for mode, basis in enumerate(self.bases)
            if basis is not None and basis.shape[1] < len(basis)
        )
        return self.lost > 0 and all(energy_of(end) > spare for end in ends)

    def within(self, room: int) -> Hosvd:
        """With a core of at most so many cells."""
        if self.core.numel() <= room:
            return self
        modes = [mode for mode, basis in enumerate(self.bases) if basis is not None]
        spectra = {mode: rows_of(self.core, mode).norm(dim=1).numpy() ** 2 for mode in modes}
        sizes = _within_room(self.core.shape, spectra, room)
        core = self.core[tuple(map(slice, sizes))].contiguous()
        bases = [b if b is None else b[:, :size] for b, size in zip(self.bases, sizes, strict=True)]
        return Hosvd(bases, core, self.lost + max(0, energy_of(self.core) - energy_of(core)))


def energy_of(tensor: Tensor) -> float:
    return float(torch.vdot(tensor.flatten(), tensor.flatten()).real)


def has_room(shape: Sequence[int], factored: Collection[int], room: int) -> bool:
    """Whether the modes that have no factor leave room for a core."""
    sizes = [1 if mode in factored else size for mode, size in enumerate(shape)]
    return math.prod(sizes) <= room and core_is_codable(sizes)


def analyse(target: Target, room: int, allowed: float) -> tuple[Hosvd, Tensor]:
    """The data's, with missing cells filled smoothly; and the core with 0 in them. It takes one
    pass, or two if the sketches have missed a notable part of the squared error `allowed`."""
    device, found = working_device(target), target.moments.finish()
    sizes, bases = _chosen(target.shape, found, room)
    tails = {mode: found[mode].energies[sizes[mode] :].sum() for mode in bases}
    missed = sum(found[mode].blur * sizes[mode] * tail for mode, tail in tails.items())
    # A core that cannot reach the error leaves the pass to the residual, which needs it more.
    if missed > _WORTH_A_PASS * allowed and max(tails.values()) < allowed:
        bases |= _sharpened(target, bases, found, sizes, room)
    del found
    # Modes are projected last, in one product, while there is room; first those that boxes cut.
    late, shape = {}, list(sizes)
    for mode, basis in sorted(bases.items(), key=lambda it: target.sides[it[0]] == len(it[1])):
        if math.prod(shape) // shape[mode] * len(basis) <= room:
            late[mode], shape[mode] = basis.mH, len(basis)
    dtype = torch.complex128 if target.is_complex else torch.float64
    cores = torch.zeros([1 + bool(target.missing), *shape], dtype=dtype, device=device)
    total = 0.0
    for box in target.boxes():
        values, missing = target.scaled(box)
        now = {n: basis[box[n]].mH for n, basis in bases.items() if n not in late}
        place = tuple(slice(None) if n in now else part for n, part in enumerate(box))
        projected = multiplied(block := torch.from_numpy(values).to(device), now)
        if target.missing:
            cores[1][place] += projected
        if missing is not None:
            fill_smoothly(values, missing, target.mean)
            projected = multiplied(block := torch.from_numpy(values).to(device), now)
        cores[0][place] += projected
        total += energy_of(block)
    cores = multiplied(cores, {mode + 1: matrix for mode, matrix in late.items()}).cpu()
    lost = total - energy_of(cores[0])
    lost = lost if lost > _ROUNDING * total else 0.0
    on_host = [bases[n].cpu() if n in bases else None for n in range(len(shape))]
    return Hosvd(on_host, cores[0], lost), cores[-1]


def _sharpened(
    target: Target,
    bases: dict[int, Tensor],
    found: dict[int, Directions],
    sizes: list[int],
    room: int,
) -> dict[int, Tensor]:
    """A step of higher-order orthogonal iteration for the modes that were sketched: each is read
    whole, in the other modes' leading directions, which leave out most of the noise."""
    modes, like, sums = [n for n in bases if found[n].blur], next(iter(bases.values())), {}
    for mode in modes:
        spectra = {n: found[n].energies for n in bases if n != mode}
        most = [*sizes[:mode], target.shape[mode], *sizes[mode + 1 :]]
        if has_room(most, spectra, room // len(modes)):
            sums[mode] = like.new_zeros(_within_room(most, spectra, room // len(modes)))
    for box in target.boxes() if sums else ():
        values, missing = target.scaled(box)
        if missing is not None:
            fill_smoothly(values, missing, target.mean)
        block = torch.from_numpy(values).to(like.device)
        for mode, total in sums.items():
            maps = {n: it[box[n], : total.shape[n]].mH for n, it in bases.items() if n != mode}
            place = tuple(slice(None) if n in maps else part for n, part in enumerate(box))
            total[place] += multiplied(block, maps)
    sharper = {}
    for mode, total in sums.items():
        weights = torch.from_numpy(_FAINT * found[mode].energies[: sizes[mode]] ** 0.5).to(like)
        both = torch.cat([rows_of(total, mode), bases[mode] * weights], 1)
        sharper[mode] = _lapack.svd(both, full_matrices=False).U[:, : sizes[mode]].contiguous()
    return sharper


def _chosen(
    shape: tuple[int, ...], found: dict[int, Directions], room: int
) -> tuple[list[int], dict[int, Tensor]]:
    """The sizes and bases that lose least. A mode with directions unknown may stay whole."""
    counts = {mode: directions.basis.shape[1] for mode, directions in found.items()}
    partial = [
        n for n, count in counts.items() if count < min(shape[n], math.prod(shape) // shape[n])
    ]
    partial.sort(key=lambda mode: -shape[mode])
    options = []
    for count in range(len(partial) + 1):
        spectra = {n: it.energies for n, it in found.items() if n not in partial[count:]}
        if has_room(shape, spectra, room):
            most = [counts[n] if n in spectra else size for n, size in enumerate(shape)]
            sizes = _within_room(most, spectra, room)
            options.append((sum(it[sizes[n] :].sum() for n, it in spectra.items()), sizes, spectra))
    _, sizes, spectra = min(options, key=lambda option: option[0])
    return sizes, {mode: found[mode].basis[:, : sizes[mode]].contiguous() for mode in spectra}


def _within_room(shape: Sequence[int], spectra: dict[int, np.ndarray], room: int) -> list[int]:
    """The core's sizes, once the directions that lose least for their room have been dropped."""
    sizes, worths = list(shape), {mode: worth_of(it) for mode, it in spectra.items()}
    while math.prod(sizes) > room or not core_is_codable(sizes):
        open_modes = (mode for mode in spectra if sizes[mode] > 1)
        sizes[min(open_modes, key=lambda n: worths[n][sizes[n] - 1])] -= 1
    return sizes
