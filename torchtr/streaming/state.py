"""A stream's numbers, and the file that holds them (docs/formats.md).

The state is a summary of the past, and the last few slices, which are held until they are worth
absorbing. Each batch gives a new state, so a batch that is refused leaves the old one as it was.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr import _chain, _limits, _memory, _random
from torchtr._arrays import COMPUTE_DTYPES, check_precision
from torchtr._boxes import Box, crop_all
from torchtr._chain import Cores
from torchtr._checks import check_int, check_ints, check_ranks, check_real, quietly
from torchtr._files import PathLike, interpreting
from torchtr._linalg import narrow_dtype, wide_dtype, widen
from torchtr._tensor_files import read_tensors, write_tensors
from torchtr.fitting.decompose import decompose
from torchtr.labels import serial
from torchtr.labels.description import Description, dtype_name
from torchtr.labels.missing import MissingCells
from torchtr.ring import TensorRing
from torchtr.sources.blocks import DiskArray
from torchtr.sources.distance import rescaled
from torchtr.sources.filling import plainly_filled
from torchtr.sources.masks import unrepeated
from torchtr.sources.screening import divided, peak_of, scale_for, warn_of_fills
from torchtr.streaming.summary import GrowingBasis, Summary, summary_ranks

_SHARE = 0.1  # of the stream; fewer slices wait for more, as sweeps cost the same for few
# On an accelerator, slices wait until they are so many times the past, or fill this part of a tile.
_GROWTH, _COPIES = 3, 8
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
        peak = peak_of(values)
        warn_of_fills(values)
        is_first = not (self.summary or len(self.held))
        if is_first and not peak:
            return replace(self, zeros=self.zeros + len(values))
        scale = scale_for(peak) if is_first else self.scale
        if peak / scale > torch.finfo(self.held.dtype).max ** 0.25:
            raise ValueError(
                f"batch reaches {peak:.3g}, which dwarfs the stream's values of about {scale:.0e}; "
                "if that marks missing cells, hide them with mask="
            )
        values = divided(widen(values), scale)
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
        if self.summary and self.held.device.type != "cpu":
            # Sweeps there take the time of their launches, so they wait for many more slices.
            is_full = _COPIES * self.held.numel() >= _memory.tile(self.held.device)
            return is_full or len(self.held) >= _GROWTH * len(self.summary.basis)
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
        with quietly():  # the ring may be larger than a few slices
            fit = decompose(data, self.ranks, progress=False, **options)
        return [widen(core) for core in fit.ring.cores], fit.error

    def _generator(self) -> torch.Generator:
        return _random.stream(self.seed, self.held.device, len(self))

    def _observed(self) -> Tensor | None:
        observed = unrepeated(~self.held.isnan())
        return None if observed.all() else observed


KIND, _VERSION = "stream", 1
_DTYPES = {None: None} | {dtype_name(dtype): dtype for dtype in COMPUTE_DTYPES}


class SavedStream(NamedTuple):
    rank: int | tuple[int, ...]
    mode: int | str
    seed: int
    dtype: torch.dtype | None
    state: StreamState | None = None
    description: Description | None = None


def write_stream(path: PathLike, saved: SavedStream) -> None:
    rank, mode, seed, dtype, state, description = saved
    dtype = state.dtype if state else dtype
    metadata: dict[str, Any] = {"rank": rank, "mode": mode, "seed": seed}
    metadata["dtype"] = dtype and dtype_name(dtype)
    tensors: dict[str, Tensor] = {}
    if state and description:
        metadata |= {"zeros": state.zeros, "scale": state.scale}
        text = torch.frombuffer(bytearray(serial.to_bytes(description)), dtype=torch.uint8)
        tensors |= {"held": state.held, "description": text}
    if state and (summary := state.summary):
        metadata |= {"energy": summary.energy, "lost": summary.lost, "observed": summary.observed}
        like = summary.cores[0]
        unturned = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
        tensors["basis"] = summary.basis.times(unturned)
        tensors |= {f"summary.{n}": core for n, core in enumerate(summary.cores)}
        tensors |= {f"first.{n}": core for n, core in enumerate(summary.first_fit, 1)}
    write_tensors(path, tensors, kind=KIND, version=_VERSION, metadata=metadata)


def read_stream(path: PathLike, device: torch.device) -> SavedStream:
    tensors, metadata = read_tensors(path, kind=KIND, version=_VERSION)
    with interpreting(path):
        mode, seed = metadata["mode"], check_int(metadata["seed"], "its seed", -(2**64))
        mode = mode if isinstance(mode, str) else check_int(mode, "its mode", -_limits.MOST_MODES)
        saved = SavedStream(
            check_ints(metadata["rank"], "rank"), mode, seed, _DTYPES[metadata["dtype"]]
        )
    if saved.dtype:
        check_precision(saved.dtype, device, "load it on the CPU")
    with interpreting(path):
        return _restored(saved, tensors, metadata, device) if tensors else saved


def _restored(
    saved: SavedStream, tensors: dict[str, Tensor], metadata: dict[str, Any], device: torch.device
) -> SavedStream:
    mode, text, dtype = saved.mode, tensors.pop("description"), saved.dtype
    if dtype is None or not isinstance(mode, int) or not 0 <= mode < tensors["held"].ndim > 1:
        raise ValueError("its mode or its dtype does not fit its slices")
    size = sum(each.nbytes for each in tensors.values())
    if any(each.is_complex() != dtype.is_complex for each in tensors.values()):
        raise ValueError("it mixes real and complex numbers")
    tensors = {name: each.to(device, wide_dtype(dtype, device)) for name, each in tensors.items()}
    held = tensors.pop("held")
    ranks = tuple(_chain.arc(check_ranks(saved.rank, held.ndim), mode, held.ndim))
    zeros, summary = check_int(metadata["zeros"], "its zeros", 0), None
    if tensors:
        summary = _summary(tensors, metadata, ranks, held)
    shape = ((len(summary.basis) if summary else zeros) + len(held), *held.shape[1:])
    if 0 in shape or held.isinf().any() or (len(held) and not (summary or held.nan_to_num().any())):
        raise ValueError("its slices are empty or infinite")
    _limits.check_growth(_chain.count_parameters(shape, ranks), size, "its ring")
    scale = check_real(metadata["scale"], "its scale", positive=True)
    description = serial.from_bytes(text.numpy().tobytes(), _chain.arc(shape, -mode, held.ndim))
    state = StreamState(ranks, saved.seed, dtype, held, zeros, scale, summary)
    return saved._replace(state=state, description=description)


def _summary(
    tensors: dict[str, Tensor],
    metadata: dict[str, Any],
    ranks: tuple[int, ...],
    held: Tensor,
) -> Summary:
    if not all(bool(each.isfinite().all()) for each in tensors.values()):
        raise ValueError("it holds NaN or infinity")
    cores = TensorRing(tensors[f"summary.{n}"] for n in range(held.ndim)).cores
    first, basis = [tensors[f"first.{n}"] for n in range(1, held.ndim)], tensors["basis"]
    shape, observed = (1, *held.shape[1:]), check_int(metadata["observed"], "its count")
    first_shapes = list(zip(ranks, shape, _chain.arc(ranks, 1, len(ranks)), strict=True))[1:]
    fits = (
        _chain.shape_of(cores) == (basis.shape[-1], *shape[1:])
        and basis.ndim == 2
        and [tuple(core.shape) for core in first] == first_shapes
        and all(bool(core.any()) for core in cores)
        and observed <= len(basis) * math.prod(shape)
    )
    energy = check_real(metadata["energy"], "its energy", positive=True)
    lost = check_real(metadata["lost"], "what it has lost")
    if not fits or not math.isfinite(energy + lost):
        raise ValueError("the parts of its summary do not fit together")
    return Summary(cores, GrowingBasis().extended(basis, basis), first, energy, lost, observed)
