"""The models that are tried: a Tucker model of the data, and plain rings."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from torchtr import _chain
from torchtr._checks import quietly
from torchtr._linalg import wide_dtype
from torchtr._memory import TooLargeError
from torchtr.encoding.models import hosvd, rings
from torchtr.encoding.models.hosvd import Hosvd, energy_of
from torchtr.encoding.models.imputation import imputed
from torchtr.encoding.models.rings import Ring
from torchtr.encoding.models.spectrum import Spectrum
from torchtr.encoding.models.tucker import Tucker
from torchtr.encoding.target import Target
from torchtr.fitting.decompose import decompose
from torchtr.sources.adoption import is_stored
from torchtr.sources.base import OutOfPasses, map_core

_ROUNDING_BYTES = 128  # of the memory limit for each number of a core that is rounded and coded
_HOLDING_BYTES = 48  # the same for a core that only stands in for data on disk
_LARGEST_CORE = 2**25  # numbers, which take several seconds to round and to decode
_NOISE = 0.4  # the squared error that rounding one number adds, in squared steps
_LEAST_SPARE = 0.02  # of a ring's squared error, which the first step leaves to rounding
_OVERSHOOT = 2  # a search for ranks passes through rings so much larger than its answer
_RING_PASSES = 3  # over data that is streamed, where a Tucker model has too little room
_RING_BYTES = 2**28  # that rounding a ring may take whatever the limit, as fitting it may
_SINGLE_PRECISION = 1e-5  # an error below this is fitted in double precision


class Candidates:
    def __init__(self, target: Target, seed: int, report: Callable[[str], object]) -> None:
        self._target, self._seed, self._report = target, seed, report
        self._stand_in: Hosvd | None = None
        self.is_cramped = False
        """Whether the memory limit has cut the Tucker model's core."""

    def tucker(self, first_step: Callable[[Spectrum], float]) -> Tucker | None:
        target, room = self._target, self._room(_ROUNDING_BYTES)
        if not hosvd.has_room(target, room):
            self.is_cramped = hosvd.has_room(target, _LARGEST_CORE)
            return None

        def step_for(found: Hosvd) -> float:
            self._report("the spectra")
            return first_step(Spectrum(found.core, found.lost, target.numbers))

        is_held_apart = target.is_streamed and not target.missing
        found, observed = hosvd.analyse(
            target, self._room(_HOLDING_BYTES) if is_held_apart else room
        )
        if target.missing:
            found = imputed(target, found, observed, step_for)
        self._stand_in = found if target.is_streamed else None
        found = found.within(room)
        self.is_cramped = found.lost > 0 and room < self._room(1)
        return Tucker(found, target.shape, room, step_for(found))

    def ring(self, error: float, aim: float, most: float) -> Ring | None:
        """A ring within the error `aim`, to be rounded to `error`; or none of `most` parameters."""
        target, stand_in = self._target, self._stand_in
        if not 0 < aim < 1 or most < sum(target.shape):
            return None
        data: Any = target.given
        lost, energy, limit = 0.0, target.energy, target.memory_limit
        if stand_in and stand_in.lost < aim**2 * energy:
            data, lost, energy = stand_in.core, stand_in.lost, energy_of(stand_in.core)
            limit = max(limit // 2, 2**12)
        else:
            stand_in = None
            if target.missing and not is_stored(data.mask):
                data = replace(data, mask=~target.missing.array())

        def is_too_large(state: Any) -> bool:
            self._report("a ring")
            return _chain.count_parameters(target.shape, state.ring.ranks) > _OVERSHOOT * most

        dtype = torch.complex64 if target.is_complex else torch.float32
        if aim < _SINGLE_PRECISION or target.range.exponent:
            dtype = wide_dtype(dtype, target.device)
        wanted = min(math.sqrt((aim**2 * target.energy - lost) / energy), aim)
        with contextlib.suppress(TooLargeError, OutOfPasses), quietly():
            fit = decompose(
                data, max_error=wanted, seed=self._seed, device=target.device, dtype=dtype,
                memory_limit=limit, progress=False, callback=is_too_large,
                max_passes=_RING_PASSES,
            )  # fmt: skip
            cores = [
                c.cpu().to(torch.promote_types(c.dtype, torch.float64)) for c in fit.ring.cores
            ]
            if stand_in:
                cores = list(map(map_core, cores, stand_in.bases))
            else:
                cores = [core * 2.0 ** (-target.range.exponent / len(cores)) for core in cores]
            count, lost = sum(core.numel() for core in cores), lost + fit.error**2 * energy
            spare = error**2 * target.energy - lost
            if count <= most and spare > 0 and rings.can_round(cores, max(limit, _RING_BYTES)):
                step = math.sqrt(max(spare, _LEAST_SPARE * lost) / _NOISE / count)
                return Ring(cores, lost, target.count / target.cells, step)
        return None

    def _room(self, bytes_each: int) -> int:
        target = self._target
        return min(_LARGEST_CORE, target.memory_limit // bytes_each) // (1 + target.is_complex)
