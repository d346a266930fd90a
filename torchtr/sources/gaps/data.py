"""Dense data with missing cells, in memory or streamed."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import energy, widen
from torchtr.sources import base
from torchtr.sources.base import Data, Source
from torchtr.sources.equations import Equations, Sweep
from torchtr.sources.gaps.grams import Grams, slice_grams
from torchtr.sources.gaps.mask import Mask, count_observed, picked, tiles, within
from torchtr.sources.kernels.boxes import Box, copy_picked, crop_all
from torchtr.sources.profile import GappedProfile
from torchtr.sources.storages.dense import DenseSource, gradients_of
from torchtr.sources.storages.masked import NOTHING_OBSERVED, MaskedData
from torchtr.sources.storages.streamed import StreamedSource

_GRAM_SHARE = 16  # of the data, for a run of Gram matrices, of which some eight copies are made


class GappedData(MaskedData):
    """Zeros in the gaps give the right-hand sides, and the mask alone gives the Gram matrices."""

    def __init__(self, zeroed: DenseSource | StreamedSource, mask: Mask) -> None:
        super().__init__(zeroed.shape, zeroed.dtype, zeroed.device, zeroed.memory_limit)
        self.zeroed, self.mask, self.scale = zeroed, mask, zeroed.scale
        self.description = zeroed.description
        self._observed = count_observed(mask, self.shape)
        if not self._observed:
            raise ValueError(NOTHING_OBSERVED)

    @property
    def entries(self) -> int:
        return self._observed

    @property
    def energy(self) -> float:
        return self.zeroed.energy

    @property
    def passes(self) -> int | None:
        return self.zeroed.passes

    @property
    def passes_left(self) -> float:
        return self.zeroed.passes_left

    @property
    def opening_passes(self) -> int:
        return self.zeroed.opening_passes

    @property
    def zero_filled(self) -> Source:
        return self.zeroed

    @property
    def profile(self) -> GappedProfile:
        fields = self.shape, self.dtype, self.device, self.entries, self.room
        return GappedProfile(*fields, self.zeroed.profile, tuple(self.mask.shape))

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterator[Equations]:
        rhs = (self.residual_rhs if sweep.refine else self.zeroed.rhs)(cores, mode)
        rows, cores = _chain.as_rows(rhs), [widen(core) for core in cores] if sweep.wide else cores
        for part, grams in self._grams(cores, mode):
            yield Equations(grams, rows[part], sweep.refine)

    def residual_energy(self, cores: Cores) -> Tensor:
        return torch.stack([energy(residual) for *_, residual in self._residuals(cores)]).sum()

    def residual_rhs(self, cores: Cores, mode: int) -> Tensor:
        return self.residual_gradients(cores, [mode])[1]

    def residual_gradients(self, cores: Cores, modes: Sequence[int]) -> list[Tensor]:
        return gradients_of(self._residuals(cores), cores, modes)

    def shared_gram(self, cores: Cores, mode: int) -> Tensor:
        return next(self._grams([widen(core) for core in cores], mode))[1]

    def with_gaps(self, mixed: Source) -> GappedData:
        assert isinstance(mixed, DenseSource)
        return GappedData(mixed, self.mask)

    def thinned(self, requests: Sequence[Sequence[Sequence[int]]]) -> list[Data | None]:
        shapes = [tuple(map(len, picks)) for picks in requests]
        values = [torch.zeros(it, dtype=self.dtype, device=self.device) for it in shapes]
        for box, block in self.zeroed.blocks():
            for picks, total in zip(requests, values, strict=True):
                copy_picked(block, box, picks, total)
        masks = (picked(self.mask, picks).to(self.device) for picks in requests)
        return [
            GappedData(DenseSource.derived(self.zeroed, it), mask) if mask.any() else None
            for it, mask in zip(values, masks, strict=True)
        ]

    def narrowed(self) -> GappedData | None:
        narrow = self.zeroed.narrowed()
        return GappedData(narrow, self.mask) if isinstance(narrow, DenseSource) else None

    def release(self) -> None:
        self.zeroed.release()

    def fingerprint(self) -> str:
        """In memory it is a digest of whichever cells are fewer, as checkpoints have it."""
        if isinstance(self.zeroed, StreamedSource):
            return self.zeroed.fingerprint() + base.digest_of(tiles(self.mask))
        is_hidden = 2 * self.entries > self.zeroed.entries

        def listed() -> Iterator[tuple[Box, Tensor, Tensor]]:
            for box, block in self.zeroed.blocks():
                yield box, block, (within(self.mask, box) ^ is_hidden).expand_as(block)

        def indices() -> Iterator[Tensor]:
            for mode in range(self.order):
                yield from (
                    cells.nonzero()[:, mode] + box[mode].start for box, _, cells in listed()
                )

        values = (widen(block if is_hidden else block[cells]) for _, block, cells in listed())
        first = base.digest_of(values if is_hidden else itertools.chain(indices(), values))
        return first + base.digest_of(indices())

    def _grams(self, cores: Cores, mode: int) -> Grams:
        lists = self.profile.lists_cells(_chain.ranks_of(cores), mode)
        room = self.room if lists else min(self.room, self.zeroed.entries // _GRAM_SHARE)
        return slice_grams(self.mask, cores, mode, room, lists=lists)

    def _residuals(self, cores: Cores) -> Iterator[tuple[Box, list[Tensor], Tensor]]:
        for box, block in self.zeroed.blocks():
            cropped = crop_all(cores, box)
            model = _chain.to_dense(cropped).contiguous()
            hidden = ~within(self.mask, box).to(self.device)
            yield box, cropped, torch.sub(block, model, out=model).masked_fill_(hidden, 0)
