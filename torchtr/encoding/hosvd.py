"""The encoder's HOSVD of the data: its budget, its passes, and its missing cells.

The mathematics is in `torchtr.tucker`. The encoder wants every direction that memory allows, in
double precision, because the step of the rounding decides later what is kept. The passes are:

1. `FirstPass` rides on the survey of the data, and finds the directions of each mode.
2. If sketches have missed a notable part of the error allowed, a step of HOOI improves them.
3. The data is projected on the directions.

In each pass, missing cells are filled smoothly. `imputed` then gives them values that cost less.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchtr import _lapack, _random
from torchtr._boxes import Box, box_shape, boxes
from torchtr._linalg import energy, narrow_dtype, wide_dtype
from torchtr.encoding.blocks import Blocks
from torchtr.encoding.model import TuckerValues, core_is_codable
from torchtr.encoding.rounding import DEAD_ZONE, extent
from torchtr.sources.filling import fill_smoothly
from torchtr.sources.maps import Hash, Map
from torchtr.tucker.core_sizes import sizes_within
from torchtr.tucker.hosvd import Bases, HooiStep, Hosvd, Projection, bases_of
from torchtr.tucker.subspaces import LEAST_COLUMNS_PER_DIRECTION, ModeSketches, Subspace
from torchtr.tucker.sums import mode_products

if TYPE_CHECKING:
    from torchtr.encoding.target import Target

_LARGEST_GRAM = 2**11  # an eigendecomposition of this size takes a second or two
_SKETCH_SHARE = 2  # of the memory limit, for all the sketches
_COLUMNS_PER_SLICE, _LEAST_COLUMNS = 128, 2**14  # of a sketch whose basis costs under 1% more
_WIDE_DATA = ("float64", "complex128", "int32", "int64", "uint32", "uint64")
_WORTH_A_PASS = 0.02  # of the squared error; near the noise, so much can double a file
_ROUNDING = 1e-12  # of the energy: a core that seems to lack less lacks nothing
_THRESHOLDS = (16, 8, 4, 3, 2, 1.5, 1, 1)  # in dead zones; a high one moves the fill fastest


class FirstPass:
    """Gathers the directions of the modes from the blocks that it is given.

    A mode that the blocks span gets its Gram matrix, unless it is too long. The others share half
    of the memory limit for TensorSketches. A long mode is left out if it can stay whole.
    """

    def __init__(self, data: Blocks) -> None:
        has_doubles = wide_dtype(torch.float32, data.device) == torch.float64
        self.device = data.device if has_doubles else torch.device("cpu")
        self.dtype = torch.complex128 if data.is_complex else torch.float64
        self.energy = 0.0
        """Of the blocks, with whatever fills their missing cells."""
        self.counts: dict[int, int] = {}
        """The directions that will be found, for each mode that will have any."""
        folds, wanted = {}, {}
        for mode, size in enumerate(data.shape):
            fibres, enough = data.cells // size, max(_LEAST_COLUMNS, _COLUMNS_PER_SLICE * size)
            if size == data.sides[mode] <= _LARGEST_GRAM:
                folds[mode], self.counts[mode] = fibres // enough, min(size, fibres)
            elif size <= _LARGEST_GRAM:
                wanted[mode] = size * min(fibres, enough)
            elif data.cells > data.core_room():
                wanted[mode] = size * min(fibres, _LARGEST_GRAM)
        dtype = self.dtype if data.dtype in _WIDE_DATA else narrow_dtype(self.dtype)
        columns = _columns(data, wanted, data.memory_limit // _SKETCH_SHARE // dtype.itemsize)
        self.counts |= {mode: _directions(data, mode, count) for mode, count in columns.items()}
        self.is_sketched = bool(columns)
        """Whether some mode's directions are only near its singular vectors."""
        # A sketch with a column for each fibre is the data itself.
        unmapped: list[Map] = [None] * len(data.shape)
        maps = {n: unmapped for n, count in columns.items() if count * data.shape[n] == data.cells}
        hashes = {
            mode: _hashes(data.shape, mode, count, dtype, self.device)
            for mode, count in columns.items()
            if mode not in maps
        }
        generator = _random.stream(0, self.device)
        self._sketches = ModeSketches(
            data.shape, dtype, generator, maps=maps, hashes=hashes, folds=folds
        )

    def add(self, box: Box, values: np.ndarray) -> None:
        block = torch.from_numpy(values).to(self.device)
        self._sketches.add(box, block)
        self.energy += float(energy(block))

    def scale(self, factor: float) -> None:
        """Change the units of the blocks so far."""
        self._sketches.rescale(factor)
        self.energy *= factor**2

    def finish(self) -> dict[int, Subspace]:
        """The directions. The sketches are freed, so this can be called only once."""
        found = self._sketches.subspaces(
            self.counts, dtype=self.dtype, total=self.energy, eigenpairs=_eigenpairs
        )
        del self._sketches
        return found


def _columns(data: Blocks, wanted: Mapping[int, int], room: int) -> dict[int, int]:
    """Each sketch gets the entries wanted, or an equal share of what smaller ones have left."""
    found = {}
    for place, mode in enumerate(sorted(wanted, key=wanted.__getitem__)):
        size = data.shape[mode]
        columns = min(wanted[mode], room // (len(wanted) - place)) // size
        is_enough = columns >= min(LEAST_COLUMNS_PER_DIRECTION, data.cells // size)
        if is_enough and size <= data.core_room():
            found[mode], room = columns, room - size * columns
    return found


def _hashes(
    shape: Sequence[int], mode: int, columns: int, dtype: torch.dtype, device: torch.device
) -> list[Hash]:
    """Those of one mode's TensorSketch. They are drawn on the host, so that a file does not depend
    on the device's random numbers. The mode's own hash is never used, and is empty."""
    generator, hashes = np.random.default_rng(mode), []
    for other, size in enumerate(shape):
        size = 0 if other == mode else size
        buckets = torch.from_numpy(generator.integers(columns, size=size))
        signs = torch.from_numpy(generator.choice([-1.0, 1.0], size))
        hashes.append(Hash(buckets.to(device), signs.to(device, dtype.to_real()), columns))
    return hashes


def _eigenpairs(gram: Tensor, basis: Tensor | None, count: int) -> tuple[Tensor, Tensor]:
    """In double precision, the plain eigendecomposition is accurate even under a large mean."""
    values, vectors = _lapack.eigh(gram)
    values, vectors = values.flip(0)[:count], vectors.flip(1)[:, :count]
    return vectors if basis is None else basis @ vectors, values


def _directions(data: Blocks, mode: int, columns: int) -> int:
    """All of a mode's, if its sketch is wide; else those that the sketch can tell apart."""
    size = data.shape[mode]
    if columns >= size:
        return size
    count = columns if size * columns == data.cells else columns // LEAST_COLUMNS_PER_DIRECTION
    return max(1, min(count, data.core_room() // size))


def has_room(shape: Sequence[int], factored: Collection[int], room: int) -> bool:
    """Whether the modes that have no factor leave room for a core."""
    sizes = [1 if mode in factored else size for mode, size in enumerate(shape)]
    return math.prod(sizes) <= room and core_is_codable(sizes)


def hosvd_of(target: Target, room: int, allowed: float) -> tuple[Hosvd, Tensor]:
    """The HOSVD of the filled data with a core of at most `room` cells, on the host; and the core
    with 0 in the missing cells. `allowed` is the squared error that the file may have."""
    first = target.first_pass
    subspaces = _kept(target.shape, first.finish(), room)
    bases: Bases = bases_of(subspaces, len(target.shape))
    if _is_worth_improving(subspaces.values(), first.energy, allowed):
        step = HooiStep(target.shape, subspaces, room, core_is_codable)
        if step.modes:
            _read(target, step.add)
            bases = step.bases()
        del step
    last = _projected_last(target, bases, room)
    filled, observed = (
        Projection(target.shape, first.dtype, first.device, bases, last) for _ in range(2)
    )
    _read(target, filled.add, observed.add if target.missing else None)
    _, core, total, lost = filled.hosvd()
    on_host = [None if basis is None else basis.cpu() for basis in bases]
    found = Hosvd(on_host, core.cpu(), total, lost if lost > _ROUNDING * total else 0.0)
    return found, observed.hosvd().core.cpu() if target.missing else found.core


def _kept(shape: Sequence[int], found: Mapping[int, Subspace], room: int) -> dict[int, Subspace]:
    """The directions that lose least. A mode with directions unknown may stay whole instead."""
    cells = math.prod(shape)
    partial = [n for n, it in found.items() if len(it.shares) < min(shape[n], cells // shape[n])]
    partial.sort(key=lambda mode: -shape[mode])
    options = []
    for count in range(len(partial) + 1):
        spectra = {n: it.shares for n, it in found.items() if n not in partial[count:]}
        if has_room(shape, spectra, room):
            sizes = sizes_within(shape, spectra, room, core_is_codable)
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
    for mode in sorted(counts, key=lambda n: target.sides[n] == target.shape[n]):
        if math.prod(sizes) // sizes[mode] * target.shape[mode] <= room:
            sizes[mode] = target.shape[mode]
            last.append(mode)
    return last


def _read(
    target: Target,
    add_filled: Callable[[Box, Tensor], None],
    add_observed: Callable[[Box, Tensor], None] | None = None,
) -> None:
    """One pass, which gives each block with its missing cells filled, and with 0 in them."""
    device = target.first_pass.device
    for box in target.boxes():
        values, missing = target.scaled(box)
        block = torch.from_numpy(values).to(device)
        if add_observed:
            add_observed(box, block)
        if missing is not None:
            fill_smoothly(values, missing, target.mean)
            block = torch.from_numpy(values).to(device)
        add_filled(box, block)


def imputed(
    target: Target, first: Hosvd, observed: Tensor, step_for: Callable[[Hosvd], float]
) -> Hosvd:
    """The HOSVD with values in the missing cells that cost few bits, by iterated thresholding.

    Each round fills them from the large entries of the core, and rotates the bases to suit. The
    filled data's core is that of the fill plus `observed`, which is the core of the data with 0 in
    its missing cells, in the bases of `first`. So no round reads the data.
    """
    found, factors = first, first.factors
    axes = {n: torch.eye(it.shape[1], dtype=it.dtype, device="cpu") for n, it in factors.items()}
    for threshold in _THRESHOLDS:
        is_kept = found.core.abs() > threshold * DEAD_ZONE * step_for(found)
        is_kept.view(-1)[0] = True
        sizes = [size if mode in factors else None for mode, size in enumerate(extent(is_kept))]
        sparse = (found.core * is_kept)[tuple(map(slice, sizes))]
        model = mode_products(sparse, {n: it[:, : sizes[n]] for n, it in axes.items()})
        fill = _hosvd_of_fill(target, model, first.bases)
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
