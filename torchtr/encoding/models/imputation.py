"""Giving missing cells the values that cost least, by iterated thresholding.

Each round fills them from the large entries of the core, and takes the higher-order SVD again. The
filled data's core is that of the observed cells plus that of the fill, so no round reads the data.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchtr.encoding.models.hosvd import Hosvd, energy_of
from torchtr.encoding.models.model import Dense, multiplied
from torchtr.encoding.models.rounding import DEAD_ZONE, corner
from torchtr.encoding.target import Target
from torchtr.sources.kernels.boxes import box_shape, boxes

_THRESHOLDS = (16, 8, 4, 3, 2, 1.5, 1, 1)  # in dead zones; a high one moves the fill fastest


def imputed(
    target: Target, first: Hosvd, observed: Tensor, step_for: Callable[[Hosvd], float]
) -> Hosvd:
    """`observed` is the core of the data with 0 in its missing cells, in the bases of `first`."""
    bases = {mode: basis for mode, basis in enumerate(first.bases) if basis is not None}
    turns = {n: torch.eye(b.shape[1], dtype=b.dtype, device="cpu") for n, b in bases.items()}
    found = first
    for threshold in _THRESHOLDS:
        is_kept = found.core.abs() > threshold * DEAD_ZONE * step_for(found)
        is_kept.view(-1)[0] = True
        sizes = [n if mode in bases else None for mode, n in enumerate(corner(9.0 * is_kept))]
        sparse = (found.core * is_kept)[tuple(map(slice, sizes))]
        model = multiplied(sparse, {n: turn[:, : sizes[n]] for n, turn in turns.items()})
        core, energy = _of_fill(target, model, bases)
        core += observed
        lost = max(0.0, target.energy + energy - energy_of(core)) if first.lost else 0.0
        found = Hosvd(first.bases, core, lost)
        found = found.turned(turns := found.turns())
    return found


def _of_fill(target: Target, model: Tensor, bases: dict[int, Tensor]) -> tuple[Tensor, float]:
    """The core and the energy of a model's values in the missing cells."""
    missing = target.missing
    assert missing
    # A mode along which the mask does not change can stay in its basis.
    bases = {mode: basis for mode, basis in bases.items() if missing.shape[mode] > 1}
    shape = [len(bases[n]) if n in bases else size for n, size in enumerate(model.shape)]
    dense = Dense(model, list(map(bases.get, range(model.ndim))))
    core, energy = torch.zeros_like(model), 0.0
    for box in boxes(shape, box_shape(shape, math.prod(target.sides))):
        if (gaps := missing.within(box)).any():
            fill = dense.values(box) * torch.from_numpy(np.ascontiguousarray(gaps))
            place = tuple(slice(None) if n in bases else part for n, part in enumerate(box))
            core[place] += multiplied(fill, {n: basis[box[n]].mH for n, basis in bases.items()})
            energy += energy_of(fill)
    return core, energy
