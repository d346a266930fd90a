"""The models that are tried: a Tucker model of the data, and plain rings.

The Tucker model is the data's HOSVD. Rings are fitted by `decompose`. For data on disk they are
fitted to the HOSVD's core, which stands in for the data and so saves passes.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr import _chain
from torchtr._checks import quietly
from torchtr._linalg import energy, narrow_dtype, wide_dtype
from torchtr._memory import MODEL_BYTES, TooLargeError
from torchtr.encoding import hosvd, ring_model
from torchtr.encoding.ring_model import RingFamily
from torchtr.encoding.target import Gaps, Target
from torchtr.encoding.tucker_model import StepGuess, TuckerFamily
from torchtr.fitting.costs import Costs
from torchtr.fitting.decompose import decompose
from torchtr.fitting.ranks.survey import BLIND
from torchtr.sources.base import OutOfPasses
from torchtr.sources.inputs import recognise
from torchtr.sources.maps import map_core
from torchtr.sources.masks import is_stored
from torchtr.sources.opening import Placement, expected_profile, outline
from torchtr.tucker.hosvd import Bases, Hosvd
from torchtr.tucker.sums import mode_products

_HOLDING_BYTES = 48  # for each number of a core that only stands in for data on disk
_FITTING_BYTES = 16  # the same for the core that `decompose` makes of such data
_NOISE = 0.4  # the squared error that rounding one number adds, in squared steps
_LEAST_SPARE = 0.02  # of a ring's squared error, which the first step leaves to rounding
_OVERSHOOT = 2  # a search for ranks passes through rings so much larger than its answer
# The time for fitting rings, by the cost model: in all, or for each cell if that is more.
_RING_SECONDS = {"balanced": (1.0, 200e-9), "best": (2.0, 400e-9)}
_SURE = 4  # times fewer parameters than would just win
_BLURRED = 1e-7  # of the energy about the mean
_RING_PASSES = 3  # over data that is streamed, where a Tucker model has too little room
_LEAST_LIMIT = 2**25  # bytes for a fit on a core; in less, its tiles would be all overhead
_MASK_COPIES = 4  # of a byte a cell, in a fit to all the data
_SINGLE_PRECISION = 1e-5  # an error below this is fitted in double precision


class Candidates:
    def __init__(
        self, target: Target, effort: str, seed: int, report: Callable[[str], object]
    ) -> None:
        self._target, self._seed, self._report = target, seed, report
        least, each = _RING_SECONDS["best" if effort == "best" else "balanced"]
        self._seconds_left = max(least, each * target.cells)
        self._stand_in: Hosvd | None = None
        self._observed: np.ndarray | None = None
        """Where the stand-in's cells are known, if not everywhere."""
        self.is_cramped = False
        """Whether the memory limit has cut the Tucker model's core."""

    def tucker(
        self, first_step: Callable[[StepGuess], float], allowed: float
    ) -> TuckerFamily | None:
        """`allowed` is the squared error that the file may have, if that is known."""
        target, room = self._target, self._target.budget.core()
        assert target.first_pass
        if not hosvd.has_room(target.shape, target.first_pass.counts, room):
            self.is_cramped = target.budget.cramps(target.cells)
            return None

        def step_for(found: Hosvd) -> float:
            self._report("the spectra")
            return first_step(StepGuess(found.core, found.lost, target.numbers))

        is_held_apart = target.is_streamed and not target.missing
        found, observed = hosvd.hosvd_of(
            target, target.budget.core(_HOLDING_BYTES) if is_held_apart else room, allowed
        )
        self._report("the core")
        if target.missing:
            if target.is_streamed:
                self._keep_gaps(found.bases, observed)
            found = hosvd.imputed(target, found, observed, step_for)
        del observed
        guess = StepGuess(found.core, found.lost, target.numbers)
        # Gram matrices in single precision cannot tell apart the directions that a fine step needs.
        spread = target.energy - abs(target.mean) ** 2 * target.count
        is_blurred = (
            target.dtype == narrow_dtype(target.dtype)
            and guess.energy_at(first_step(guess)) < _BLURRED * spread
        )
        turns = not target.missing and (is_blurred or target.first_pass.is_sketched)
        if turns:
            found = found.rotated(found.principal_axes())
        self._stand_in = self._stand_in or (found if target.is_streamed else None)
        if turns or found.core.numel() > room:
            found = found.within(room)
            guess = StepGuess(found.core, found.lost, target.numbers)
        self.is_cramped = found.lost > 0 and target.budget.cramps(target.cells)
        return TuckerFamily(found, target.shape, room, first_step(guess), guess)

    def _keep_gaps(self, bases: Bases, core: Tensor) -> None:
        """If the modes that the mask varies along have lost nothing, they are turned back, and
        rings are fitted to the observed cells alone."""
        missing = self._target.missing
        assert missing
        varying = {n: it for n, it in enumerate(bases) if it is not None and missing.shape[n] > 1}
        if all(len(basis) == basis.shape[1] for basis in varying.values()):
            kept = [None if mode in varying else basis for mode, basis in enumerate(bases)]
            core = mode_products(core, varying).clone()
            self._stand_in = Hosvd.of(kept, core, self._target.energy)
            self._observed = ~missing.array()

    def ring(self, error: float, aim: float, most: float) -> RingFamily | None:
        """A ring within the error `aim`, to be rounded to `error`; or none of `most` parameters."""
        target, stand_in = self._target, self._stand_in
        if not 0 < aim < 1 or most < sum(target.shape) or self._seconds_left <= 0:
            return None
        if target.logarithms or (isinstance(target.missing, Gaps) and is_stored(target.given.mask)):
            return None  # `decompose` would be given other values than the model is to have
        data: Any = target.given
        mask = None
        lost, total, limit = 0.0, target.energy, target.budget.memory_limit
        if stand_in and stand_in.lost < aim**2 * total:
            data, lost, total = stand_in.core, stand_in.lost, float(energy(stand_in.core))
            limit, mask = max(limit // 2, _LEAST_LIMIT), self._observed
        elif stand_in and (
            stand_in.lost < error**2 * total or stand_in.core.numel() > limit // _FITTING_BYTES
        ):
            return None  # a fit's own core would gain too little for its passes
        else:
            stand_in = None
            if target.missing and not is_stored(data.mask):
                if _MASK_COPIES * math.prod(target.missing.shape) > limit:
                    return None
                data = replace(data, mask=~target.missing.array())

        # A tight core looks like a ring of high ranks, which restarts would seek in vain.
        skips_restarts = stand_in and is_tight(stand_in, aim**2 * target.energy - lost)

        def should_stop(state: Any) -> bool:
            self._report("a ring")
            ranks = state.ring.ranks
            on = costs if state.stage == "als" else costs.of_core(costs.most_directions(ranks))
            self._seconds_left -= on.seconds(on.exact_sweep(ranks))
            return (
                self._seconds_left < 0
                or _chain.count_parameters(target.shape, ranks) > _OVERSHOOT * most
            )

        dtype = torch.complex64 if target.is_complex else torch.float32
        if aim < _SINGLE_PRECISION or target.range.exponent:
            dtype = wide_dtype(dtype, target.ring_device)
        given = recognise(data, mask)
        placement = Placement(torch.device("cpu"), dtype, limit)
        costs = Costs(expected_profile(outline(given.array, placement), given.mask)[0])
        wanted = min(math.sqrt((aim**2 * target.energy - lost) / total), aim)
        with contextlib.suppress(TooLargeError, OutOfPasses), quietly():
            fit = decompose(
                given, max_error=wanted, seed=self._seed, device=target.ring_device, dtype=dtype,
                memory_limit=limit, progress=False, callback=should_stop,
                max_passes=_RING_PASSES, restarts=1 if skips_restarts else "auto",
            )  # fmt: skip
            cores = [
                c.cpu().to(torch.promote_types(c.dtype, torch.float64)) for c in fit.ring.cores
            ]
            if stand_in:
                cores = list(map(map_core, cores, stand_in.bases))
            else:
                cores = [core * 2.0 ** (-target.range.exponent / len(cores)) for core in cores]
            count, lost = sum(core.numel() for core in cores), lost + fit.error**2 * total
            spare = error**2 * target.energy - lost
            if self._seconds_left < 0:  # rounding takes long too, so only a sure winner gets more
                most /= _SURE
            if count <= most and spare > 0 and ring_model.can_round(cores, max(limit, MODEL_BYTES)):
                step = math.sqrt(max(spare, _LEAST_SPARE * lost) / _NOISE / count)
                return RingFamily(cores, lost, target.count / target.cells, step)
        return None


def is_tight(found: Hosvd, spare: float) -> bool:
    """Whether each mode that was cut has more than this energy in its last few directions."""
    ends = (
        found.core.movedim(mode, 0)[int(BLIND * basis.shape[1]) :]
        for mode, basis in found.factors.items()
        if basis.shape[1] < len(basis)
    )
    return found.lost > 0 and all(float(energy(end)) > spare for end in ends)
