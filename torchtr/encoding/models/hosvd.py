"""The higher-order SVD of the data (De Lathauwer and others, 2000), as large as memory allows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr.encoding.gaps import fill_smoothly
from torchtr.encoding.models.model import core_is_codable, multiplied
from torchtr.encoding.models.moments import longest_factor, rows_of, working_device
from torchtr.encoding.target import Target


class Hosvd(NamedTuple):
    bases: Sequence[Tensor | None]
    """Orthonormal. A mode that is too long has none, and stays whole in the core."""
    core: Tensor
    lost: float
    """The energy that the core lacks."""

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


def has_room(target: Target, room: int) -> bool:
    """Whether the modes that are too long for a factor leave room for a core."""
    sizes = [size if size > longest_factor(target) else 1 for size in target.shape]
    return math.prod(sizes) <= room and core_is_codable(sizes)


def analyse(target: Target, room: int) -> tuple[Hosvd, Tensor]:
    """In one pass: the data's, with missing cells filled smoothly; and the core with 0 in them."""
    (bases, spectra), device = target.moments.finish(), working_device(target)
    most = [min(s, target.cells // s) if n in bases else s for n, s in enumerate(target.shape)]
    sizes = _within_room(most, spectra, room)
    bases = {mode: basis[:, : sizes[mode]].contiguous() for mode, basis in bases.items()}
    # Modes that the boxes cut are projected last, in one product, if there is room for that.
    late, shape = {}, list(sizes)
    for mode, basis in bases.items():
        is_cut = target.sides[mode] < len(basis)
        if is_cut and math.prod(shape) // shape[mode] * len(basis) <= room:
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
    lost = max(0.0, total - energy_of(cores[0])) if sizes != most else 0.0
    on_host = [bases[n].cpu() if n in bases else None for n in range(len(shape))]
    return Hosvd(on_host, cores[0], lost), cores[-1]


def _within_room(shape: Sequence[int], spectra: dict[int, np.ndarray], room: int) -> list[int]:
    """The core's sizes, once the directions that lose least for their room have been dropped."""
    sizes = list(shape)
    while math.prod(sizes) > room or not core_is_codable(sizes):
        open_modes = (mode for mode in spectra if sizes[mode] > 1)
        sizes[min(open_modes, key=lambda n: spectra[n][sizes[n] - 1] * sizes[n])] -= 1
    return sizes
