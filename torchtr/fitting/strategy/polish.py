"""Winning back what a Tucker core lost, in a pass or two.

One pass gives the ring's error, and its gradient in every core. The best step for any one core
follows, with the error after it. A ring that was fitted on a Tucker core can do better: the parts
of those steps that lie outside the core's bases are orthogonal to each other, so all are taken at
once, and gain as much as a sweep of N passes. Another pass then measures the result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import real_dot, widen
from torchtr.als.problem import ExactProblem
from torchtr.als.updates import Cholesky, Stride
from torchtr.fitting.runtime.candidate import Candidate
from torchtr.fitting.runtime.session import Session
from torchtr.fitting.strategy.trimming import trimmed
from torchtr.sources.base import Data
from torchtr.sources.distance import is_above_rounding
from torchtr.sources.equations import Equations, Sweep, times

_DAMPING = 1e-5  # long steps in weak directions would meet each other in the second order
_WORTH_A_PASS = 0.01  # of the squared error
_MOST_GAIN = 0.999  # of the squared error; what is left of more is lost in rounding


class Step(NamedTuple):
    core: Tensor
    gain: float
    """In squared error."""


def polished(
    session: Session,
    fit: Candidate,
    bases: Sequence[Tensor | None],
    passes: int,
    *,
    spares_a_pass: bool = False,
) -> Candidate:
    """After at most so many passes, and one at least. What it gains beyond a `max_error` is
    spent on lower ranks. With `spares_a_pass`, a ring that would miss it is not measured."""
    data, allowed = session.data, session.settings.max_error
    cores, modes = fit.cores_for(data), data.mixable_modes
    residual, gradients = _measured(data, cores)
    best = _with_best_step(data, fit, cores, residual, gradients)
    if passes < 2:
        return best
    steps = {}
    for mode, basis in ((mode, basis) for mode in modes if (basis := bases[mode]) is not None):
        outside = gradients[mode] - basis @ (basis.mH @ gradients[mode])
        steps[mode] = _step(data, fit, cores, mode, outside)
    left, least = residual - sum(step.gain for step in steps.values()), best.error**2 * data.energy
    stepped = [steps[mode].core if mode in steps else core for mode, core in enumerate(cores)]
    cores, left = (stepped, left) if left < least else (best.cores, least)
    if allowed and spares_a_pass and left > allowed**2 * data.energy:
        return best
    if allowed and not fit.sizes:
        lower = trimmed(cores, allowed**2 * data.energy - left, session.generator("trim"))
        cores = data.peers.agree_on_all([core.to(data.dtype) for core in lower])
    is_met = not allowed or best.error <= allowed
    if is_met and _chain.ranks_of(cores) == fit.ranks and left > (1 - _WORTH_A_PASS) * least:
        return best
    second = _with_best_step(data, fit, cores, *_measured(data, cores))
    if allowed and second.error <= allowed and second.ranks != fit.ranks:
        return second
    return min(best, second, key=lambda candidate: candidate.error)


def _measured(data: Data, cores: Cores) -> tuple[float, dict[int, Tensor]]:
    residual, *gradients = map(data.peers.agree, data.residual_gradients(cores, data.mixable_modes))
    return float(residual), dict(
        zip(data.mixable_modes, map(_chain.as_rows, gradients), strict=True)
    )


def _with_best_step(
    data: Data, fit: Candidate, cores: Cores, residual: float, gradients: dict[int, Tensor]
) -> Candidate:
    steps = {mode: _step(data, fit, cores, mode, rows) for mode, rows in gradients.items()}
    mode = max(steps, key=lambda mode: steps[mode].gain)
    stepped = [steps[mode].core if n == mode else core for n, core in enumerate(cores)]
    error = math.sqrt(max(0, residual - steps[mode].gain) / data.energy)
    if not (
        0 < steps[mode].gain < _MOST_GAIN * residual and is_above_rounding(data, stepped, error)
    ):
        stepped, error = list(cores), math.sqrt(residual / data.energy)
    return fit._replace(
        problem=ExactProblem(data), working=stepped, error=error, loss=error, is_final=True
    )


def _step(data: Data, fit: Candidate, cores: Cores, mode: int, gradient: Tensor) -> Step:
    gram, update = (
        data.shared_gram(cores, mode),
        Cholesky(size=fit.sizes[mode] if fit.sizes else None),
    )
    equations = [Equations(gram, gradient, of_residual=True)]
    core = update.move(cores[mode], equations, Sweep(0, data.device), Stride(_DAMPING)).core
    core = data.peers.agree(core)
    change = _chain.as_rows(widen(core) - cores[mode])
    gain = real_dot(change, 2 * gradient - times(gram, change))
    return Step(core, float(data.peers.agree(gain)))
