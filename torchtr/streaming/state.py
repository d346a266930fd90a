"""A stream's numbers: a summary, and the last few slices until they are worth absorbing."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr import _chain, _random
from torchtr._chain import Cores
from torchtr._linalg import narrow_dtype, widen
from torchtr.fitting.decompose import decompose
from torchtr.ring import TensorRing
from torchtr.sources.disk_array import DiskArray
from torchtr.sources.distance import rescaled
from torchtr.sources.gaps.filling import plainly_filled
from torchtr.sources.gaps.mask import unrepeated
from torchtr.sources.kernels.boxes import Box, crop_all
from torchtr.sources.labelled.missing_cells import MissingCells
from torchtr.sources.storages import fills, magnitude
from torchtr.streaming.summary import Summary, summary_ranks

_SHARE = 0.1  # of the stream; fewer slices wait for more, as sweeps cost the same for few
_MASKED_TOL = 2e-3
_CELLS_PER_PARAMETER = 4  # observed, of the summary; fewer would not tell its cores from noise


@dataclass(frozen=True)
class StreamState:
    """The mode that grows comes first. Values are in double precision, and divided by `scale`."""

    ranks: tuple[int, ...]
    seed: int
    dtype: torch.dtype
    """Of the ring that users get."""
    held: Tensor
    """The slices that are not yet in the summary, with NaN where cells are missing."""
    zeros: int = 0
    """How many slices before those held nothing but zeros and gaps."""
    scale: float = 1.0
    summary: Summary | None = None

    def __len__(self) -> int:
        return (len(self.summary.basis) if self.summary else self.zeros) + len(self.held)

    def with_batch(self, values: Tensor, observed: Tensor | None) -> StreamState:
        values = values if observed is None else values.where(observed, 0)
        peak = magnitude.peak_of(values)
        fills.check(values)
        is_first = not (self.summary or len(self.held))
        if is_first and not peak:
            return replace(self, zeros=self.zeros + len(values))
        scale = magnitude.scale_for(peak) if is_first else self.scale
        if peak / scale > torch.finfo(self.held.dtype).max ** 0.25:
            raise ValueError(
                f"batch reaches {peak:.3g}, which dwarfs the stream's values of about {scale:.0e}; "
                "if that marks missing cells, hide them with mask="
            )
        values = magnitude.divided(widen(values), scale)
        values = values if observed is None else values.where(observed, math.nan)
        state = replace(self, held=torch.cat([self.held, values]), scale=scale)
        return state._absorbed() if state._holds_enough() else state

    def ring(self, missing: MissingCells | None) -> tuple[list[Tensor], float]:
        """The cores in the data's units, and their relative error."""
        if self.summary and len(self.held):
            return self._absorbed().ring(missing)
        if summary := self.summary:
            cores, distance = summary.cut(self._generator())
            if missing and missing.shape[0] > 1:
                cores, whole = summary.lifted(cores), summary.lifted(summary.cores)
                cores, distance = self._where_observed(cores, whole, missing)
            else:
                if missing:
                    cores, distance = self._where_observed(cores, summary.cores, missing)
                cores = summary.lifted(cores)
            error = math.sqrt((summary.lost + distance) / summary.energy)
        elif len(self.held):
            cores, error = self._decomposed(self.held, mask=self._observed())
            cores = [torch.nn.functional.pad(cores[0], (0, 0, self.zeros, 0)), *cores[1:]]
        else:
            shape, ends = (self.zeros, *self.held.shape[1:]), (*self.ranks[1:], self.ranks[0])
            cores = [self.held.new_zeros(it) for it in zip(self.ranks, shape, ends, strict=True)]
            error = 0.0
        return [core.to(self.dtype) for core in rescaled(cores, self.scale)], error

    def _where_observed(
        self, start: Cores, target: Cores, missing: MissingCells
    ) -> tuple[Cores, float]:
        """A fit to the summary's observed cells, since it only guesses the others; and its
        squared distance there."""
        assert self.summary

        def read(box: Box) -> np.ndarray:
            values = _chain.to_dense(crop_all(target, box)).numpy(force=True)
            return np.ma.MaskedArray(values, np.broadcast_to(missing.within(box), values.shape))

        array = DiskArray(_chain.shape_of(target), read, order="C")
        # A start that has fitted the guesses too can be far from the best optimum.
        fits = (
            self._decomposed(array, init=TensorRing(start), tol=_MASKED_TOL),
            self._decomposed(array),
        )
        cores, error = min(fits, key=lambda fit: fit[1])
        return cores, error**2 * max(self.summary.energy - self.summary.lost, 0)

    def _holds_enough(self) -> bool:
        ranks = summary_ranks(self.ranks)
        if self.summary and len(self.held) >= _SHARE * len(self):
            return True
        if self.summary or len(self.held) < max(ranks[:2]):
            return len(self.held) >= max(ranks[:2])
        parameters = _chain.count_parameters((0, *self.held.shape[1:]), ranks)
        return int(self.held.isfinite().count_nonzero()) >= _CELLS_PER_PARAMETER * parameters

    def _absorbed(self) -> StreamState:
        observed, summary = self._observed(), self.summary
        values = self.held if observed is None else self.held.nan_to_num()
        if summary is None:
            filled = values if observed is None else plainly_filled(values, observed)
            summary = Summary.around(self._decomposed(filled)[0], self.zeros, self._generator())
        summary = summary.with_batch(values, observed)
        return replace(self, held=self.held[:0].clone(), zeros=0, summary=summary)

    def _decomposed(self, data: Any, **options: Any) -> tuple[Cores, float]:
        dtype = self.dtype if self.dtype == narrow_dtype(self.dtype) else None
        options |= {"seed": self.seed, "dtype": dtype, "device": self.held.device}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of a ring larger than a few slices
            fit = decompose(data, self.ranks, progress=False, **options)
        return [widen(core) for core in fit.ring.cores], fit.error

    def _generator(self) -> torch.Generator:
        return _random.stream(self.seed, self.held.device, len(self))

    def _observed(self) -> Tensor | None:
        observed = unrepeated(~self.held.isnan())
        return None if observed.all() else observed
