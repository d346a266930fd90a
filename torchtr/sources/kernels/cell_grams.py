"""Normal equations from a list of cells, in which each slice of a core sees its own rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._memory import tile

_LONGEST_GROUP = 512  # rows; a longer product is no faster, and wastes more on padding
_GROUPS_PER_SLICE = 4  # on average, so that about an eighth of the rows is padding


class CellGrams:
    def __init__(self, cells: Tensor, shape: Sequence[int], room: int) -> None:
        self.cells, self._room = cells, room
        self.groups = [_SliceGroups(cells[n], size) for n, size in enumerate(shape)]

    def sums(
        self, cores: Cores, mode: int, values: Tensor | None = None, weights: Tensor | None = None
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For each run of slices, the sums over their cells of w·conj(a)·aᵀ and of w·conj(a)·y.

        Here a is a cell's row of the subchain, y is its entry in `values` and w that in `weights`.
        """
        core = cores[mode]
        size, unknowns = core.shape[1], core[:, 0].numel()
        entries = min(tile(core.device), self._room) // 2
        rows = _SubchainRows(cores, mode, min(self._room, 2 * self.cells.shape[1] * unknowns))
        step = max(1, entries // unknowns**2)
        for start in range(0, size, step):
            part = slice(start, min(start + step, size))
            grams = core.new_zeros(part.stop - start, unknowns, unknowns)
            sides = core.new_zeros(part.stop - start, unknowns)
            for owners, slots, used in self.groups[mode].batches(part, unknowns, entries):
                flat = slots.flatten()
                roots = (
                    used
                    if weights is None
                    else used * weights.index_select(0, flat).view_as(used).sqrt()
                )
                design = rows.at([index.index_select(0, flat) for index in self.cells])
                design = design.unflatten(0, slots.shape)
                design *= roots[..., None]
                grams.index_add_(0, owners - start, design.mH @ design)
                if values is not None:
                    targets = (values.index_select(0, flat).view_as(used) * roots).to(core.dtype)[
                        :, None
                    ]
                    sides.index_add_(0, owners - start, (targets @ design.conj())[:, 0])
            yield part, grams, sides


class _SliceGroups:
    """The cells of each slice, in padded groups of one length, so that one `bmm` takes many."""

    def __init__(self, index: Tensor, size: int) -> None:
        self.counts = torch.bincount(index, minlength=size)
        self._length = max(1, min(_LONGEST_GROUP, len(index) // size // _GROUPS_PER_SLICE))
        groups = (self.counts + self._length - 1) // self._length
        self._owners = torch.repeat_interleave(groups)
        self._order = torch.argsort(index, stable=True)
        ends, group_ends = self.counts.cumsum(0), groups.cumsum(0)
        rank = torch.arange(len(self._owners), device=index.device)
        rank -= (group_ends - groups)[self._owners]
        self._starts = (ends - self.counts)[self._owners] + rank * self._length
        self._ends = ends[self._owners]
        self._bounds = torch.cat([group_ends.new_zeros(1), group_ends]).cpu().numpy()

    def batches(
        self, part: slice, unknowns: int, entries: int
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For the slices in `part`: each group's slice, its cells, and which are not padding."""
        step = max(1, entries // (unknowns * max(self._length, unknowns)))
        first, last = int(self._bounds[part.start]), int(self._bounds[part.stop])
        offsets = torch.arange(self._length, device=self._order.device)
        for start in range(first, last, step):
            batch = slice(start, min(start + step, last))
            positions = self._starts[batch, None] + offsets
            used = positions < self._ends[batch, None]
            yield (
                self._owners[batch],
                self._order.index_select(0, (positions * used).flatten()).view_as(used),
                used,
            )


class _SubchainRows:
    """Rows of a core's design matrix. Neighbours are merged first, while their chain is small."""

    def __init__(self, cores: Cores, mode: int, room: int) -> None:
        self._shape = _chain.shape_of(cores)
        self._runs: list[list[int]] = []
        chains: list[Tensor] = []
        for other in _chain.others(range(len(cores)), mode):
            if chains and chains[-1][..., 0].numel() * cores[other][0].numel() <= room:
                self._runs[-1].append(other)
                chains[-1] = _chain.merge([chains[-1], cores[other]])
            else:
                self._runs.append([other])
                chains.append(cores[other])
        # Stored as `gather_design` reads them.
        self._chains = [chain.permute(1, 2, 0).contiguous().permute(2, 0, 1) for chain in chains]

    def at(self, cells: Sequence[Tensor]) -> Tensor:
        indices = []
        for run in self._runs:
            index = cells[run[0]]
            for mode in run[1:]:
                index = index * self._shape[mode] + cells[mode]
            indices.append(index)
        return _chain.gather_design(self._chains, indices)
