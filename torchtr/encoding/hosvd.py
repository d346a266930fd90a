"""The encoder's HOSVD of the data: its budget, its passes, and its missing cells.

The mathematics is in `torchtr.tucker`. The encoder wants every direction that memory allows,
because the step of the rounding decides later what is kept. The passes are:

1. `FirstPass` rides on the survey of the data, and finds the directions of each mode.
2. If sketches have missed a notable part of the error allowed, a step of HOOI improves them.
3. The data is projected on the directions.

In each pass, missing cells are filled smoothly. `imputed` then gives them values that cost less.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchtr._boxes import Box, box_shape, boxes
from torchtr._linalg import wide_dtype
from torchtr.encoding.model import TuckerValues
from torchtr.encoding.rounding import DEAD_ZONE, extent
from torchtr.encoding.target import Target
from torchtr.fitting.spectra import signal_rank
from torchtr.tucker.core_sizes import sizes_within
from torchtr.tucker.hosvd import Bases, HooiStep, Hosvd, Projection, bases_of
from torchtr.tucker.subspaces import Subspace
from torchtr.tucker.sums import mode_products

_WORTH_A_PASS = 0.02  # of the squared error; near the noise, so much can double a file
_RESOLVED = 1e-4  # of the energy: a difference that single precision gives to a percent
_ROUNDING = 1e-12  # of the energy: a core that seems to lack less lacks nothing
_SLIGHT = 0.25  # of the squared error
_ROUNDS = 3, 12  # of imputing; more gain little on real masks, so only a small core has them
_IMPUTED_CELLS = 2**21  # of the core, summed over the rounds


def has_room(shape: Sequence[int], factored: Collection[int], room: int) -> bool:
    """Whether the modes that have no factor leave room for a core."""
    sizes = [1 if mode in factored else size for mode, size in enumerate(shape)]
    return math.prod(sizes) <= room


def hosvd_of(target: Target, room: int, allowed: float) -> tuple[Hosvd, Tensor]:
    """The HOSVD of the filled data with a core of at most `room` cells, on the host; and the core
    with 0 in the missing cells. `allowed` is the squared error that the file may have."""
    first = target.first_pass
    assert first
    subspaces = _kept(target.shape, first.finish(), room, allowed / (first.energy or 1))
    bases: Bases = bases_of(subspaces, len(target.shape))
    if _is_worth_improving(subspaces.values(), first.energy, allowed):
        step = HooiStep(target.shape, subspaces, room)
        if step.modes:
            _read(target, step.dtype, step.add)
            bases = step.bases()
        del step
    # What a core lacks is a difference of two energies, which single precision may not resolve.
    is_complete = all(basis is None or len(basis) == basis.shape[1] for basis in bases)
    lacking = first.energy * max(it.tail for it in subspaces.values()) if subspaces else 0
    is_resolved = (
        is_complete or max(lacking, allowed if allowed < math.inf else 0) > _RESOLVED * first.energy
    )
    dtype = target.dtype if is_resolved else wide_dtype(target.dtype, target.device)
    bases = [None if basis is None else basis.to(dtype) for basis in bases]
    last = _projected_last(target, bases, room)
    filled, observed = (
        Projection(target.shape, dtype, target.device, bases, last) for _ in range(2)
    )
    _read(target, dtype, filled.add, observed.add if target.missing else None)
    _, core, total, lost = filled.hosvd()
    lost = 0.0 if is_complete or lost < _ROUNDING * total else lost
    found = Hosvd(
        [None if basis is None else basis.cpu() for basis in bases], core.cpu(), total, lost
    )
    return found, observed.hosvd().core.cpu() if target.missing else found.core


def _kept(
    shape: Sequence[int], found: Mapping[int, Subspace], room: int, allowed: float
) -> dict[int, Subspace]:
    """The directions that lose least. A mode with directions unknown may stay whole instead.

    If all the cells fit it does, unless it lacks only noise or little of the share `allowed`.
    """
    cells = math.prod(shape)
    partial = [n for n, it in found.items() if len(it.shares) < min(shape[n], cells // shape[n])]
    if cells <= room:
        partial = [
            mode
            for mode in partial
            if found[mode].tail > _SLIGHT * allowed and not signal_rank(found[mode].shares, 0)
        ]
    partial.sort(key=lambda mode: -shape[mode])
    options = []
    for count in range(len(partial) + 1):
        spectra = {n: it.shares for n, it in found.items() if n not in partial[count:]}
        if has_room(shape, spectra, room):
            sizes = sizes_within(shape, spectra, room)
            options.append({mode: found[mode].first(sizes[mode]) for mode in spectra})
    return min(options, key=lambda option: sum(it.tail for it in option.values()))


def _is_worth_improving(subspaces: Collection[Subspace], total: float, allowed: float) -> bool:
    missed = total * sum(it.sketch_error * len(it.shares) * it.tail for it in subspaces)
    # A core that cannot reach the error leaves the pass to the residual, which needs it more.
    return missed > _WORTH_A_PASS * allowed and all(total * it.tail < allowed for it in subspaces)


def _projected_last(target: Target, bases: Bases, room: int) -> list[int]:
    """As many modes as leave the sum within `room`, starting with those that the blocks cut."""
    counts = {mode: basis.shape[1] for mode, basis in enumerate(bases) if basis is not None}
    sizes, last = [counts.get(mode, size) for mode, size in enumerate(target.shape)], []
    for mode in sorted(counts, key=lambda n: target.tile[n] == target.shape[n]):
        if math.prod(sizes) // sizes[mode] * target.shape[mode] <= room:
            sizes[mode] = target.shape[mode]
            last.append(mode)
    return last


def _read(
    target: Target,
    dtype: torch.dtype,
    add_filled: Callable[[Box, Tensor], None],
    add_observed: Callable[[Box, Tensor], None] | None = None,
) -> None:
    """One pass, which gives each block with its missing cells filled, and with 0 in them."""
    for box in target.boxes(target.tile):
        block = target.read(box)
        if add_observed:
            add_observed(box, target.scaled(block.values).to(dtype).contiguous())
        add_filled(box, target.filled(block).to(dtype).contiguous())


def imputed(
    target: Target, first: Hosvd, observed: Tensor, step_for: Callable[[Hosvd], float]
) -> Hosvd:
    """The HOSVD with values in the missing cells that cost few bits, by iterated thresholding.

    Each round fills them from the large entries of the core, and rotates the bases to suit. The
    filled data's core is that of the fill plus `observed`, which is the core of the data with 0 in
    its missing cells, in the bases of `first`. So no round reads the data.
    """
    found, factors, last = first, first.factors, None
    axes = {n: torch.eye(it.shape[1], dtype=it.dtype, device="cpu") for n, it in factors.items()}
    rounds = int(np.clip(_IMPUTED_CELLS // first.core.numel(), *_ROUNDS))
    momentum = (rounds - _ROUNDS[0]) / _ROUNDS[1]
    # The thresholds are in dead zones. A high one moves the fill fastest.
    for threshold in np.geomspace(8 * rounds / 3, 1, rounds):
        is_kept = found.core.abs() > threshold * DEAD_ZONE * step_for(found)
        is_kept.view(-1)[0] = True
        sizes = [
            size if mode in factors else None for mode, size in enumerate(extent(is_kept.numpy()))
        ]
        sparse = (found.core * is_kept)[tuple(map(slice, sizes))]
        model = mode_products(sparse, {n: it[:, : sizes[n]] for n, it in axes.items()})
        ahead = model if last is None else last.lerp_(model, 1 + momentum)
        fill, last = _hosvd_of_fill(target, ahead, first.bases), model
        found = Hosvd.of(first.bases, fill.core.add_(observed), target.energy + fill.energy)
        if not first.lost:
            found = found._replace(lost=0.0)
        axes = found.principal_axes()
        found = found.rotated(axes)
    return found


def _hosvd_of_fill(target: Target, model: Tensor, bases: Bases) -> Hosvd:
    """Of the tensor that has a model's values in the missing cells, and 0 in the others."""
    missing = target.missing
    assert missing
    # A mode along which the mask does not change can stay in its basis.
    bases = [basis if size > 1 else None for basis, size in zip(bases, missing.shape, strict=True)]
    shape = [size if it is None else len(it) for it, size in zip(bases, model.shape, strict=True)]
    values, fill = TuckerValues(model, bases), Projection(shape, model.dtype, model.device, bases)
    for box in boxes(shape, box_shape(shape, math.prod(target.sides))):
        if (gaps := missing.within(box)).any():
            fill.add(box, values.values(box) * torch.from_numpy(np.ascontiguousarray(gaps)))
    return fill.hosvd()
