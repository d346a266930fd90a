"""A stream's numbers: the first slices, until they are enough for a summary, and then that."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtr import _chain, _random
from torchtr._linalg import narrow_dtype, widen
from torchtr.fitting.decompose import decompose
from torchtr.sources.distance import rescaled
from torchtr.sources.gaps.mask import unrepeated
from torchtr.sources.storages import fills, magnitude
from torchtr.streaming.summary import Summary, summary_ranks

_CELLS_PER_PARAMETER = 4  # observed, of the summary; fewer would not tell its cores from noise


@dataclass(frozen=True)
class StreamState:
    """The mode that grows comes first. Values are in double precision, and divided by `scale`."""

    ranks: tuple[int, ...]
    seed: int
    dtype: torch.dtype
    """Of the ring that users get."""
    held: Tensor
    """The slices that are waiting for a summary, with NaN where cells are missing."""
    zeros: int = 0
    """How many slices before those held nothing but zeros and gaps."""
    scale: float = 1.0
    summary: Summary | None = None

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
        values = magnitude.divided(widen(values), scale).contiguous()
        if self.summary:
            return replace(self, summary=self.summary.with_batch(values, observed))
        values = values if observed is None else values.where(observed, math.nan)
        state = replace(self, held=torch.cat([self.held, values]), scale=scale)
        return state._summarised() if state._holds_enough() else state

    def ring(self) -> tuple[list[Tensor], float]:
        """The cores in the data's units, and their relative error."""
        if self.summary:
            cores, error = self.summary.cut(_random.stream(self.seed, self.held.device, "cut"))
        elif len(self.held):
            cores, error = self._first_fit()
            cores[0] = torch.nn.functional.pad(cores[0], (0, 0, self.zeros, 0))
        else:
            shape, ends = (self.zeros, *self.held.shape[1:]), (*self.ranks[1:], self.ranks[0])
            cores = [self.held.new_zeros(it) for it in zip(self.ranks, shape, ends, strict=True)]
            error = 0.0
        return [core.to(self.dtype) for core in rescaled(cores, self.scale)], error

    def _holds_enough(self) -> bool:
        ranks = summary_ranks(self.ranks)
        parameters = _chain.count_parameters((0, *self.held.shape[1:]), ranks)
        cells = int(self.held.isfinite().count_nonzero())
        return len(self.held) >= max(ranks[:2]) and cells >= _CELLS_PER_PARAMETER * parameters

    def _summarised(self) -> StreamState:
        generator = _random.stream(self.seed, self.held.device, "growth")
        summary = Summary.around(self._first_fit()[0], self.zeros, generator)
        observed = self._observed()
        summary = summary.with_batch(self.held.nan_to_num(), observed)
        return replace(self, held=self.held[:0].clone(), zeros=0, summary=summary)

    def _first_fit(self) -> tuple[list[Tensor], float]:
        dtype = self.dtype if self.dtype == narrow_dtype(self.dtype) else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of a ring larger than these few slices
            options = {"mask": self._observed(), "seed": self.seed, "dtype": dtype}
            fit = decompose(self.held, self.ranks, progress=False, **options)
        return [widen(core) for core in fit.ring.cores], fit.error

    def _observed(self) -> Tensor | None:
        observed = unrepeated(self.held.isfinite())
        return None if observed.all() else observed
