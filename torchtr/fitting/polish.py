"""Winning back what a Tucker core lost.

In memory that is a sweep or two on all the data. Where passes are dear, gradient steps take their
place. One pass gives the ring's error, and its gradient in every core. The best step for any one
core follows, with the error after it. A ring that was fitted on a Tucker core can do better: the
parts of those steps that lie outside the core's bases are orthogonal to each other, so all are
taken at once, and gain as much as a sweep of N passes. Another pass then measures the result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import epsilon, real_dot, widen
from torchtr.als.problem import ExactProblem
from torchtr.als.updates import Cholesky, Stride
from torchtr.fitting import starts
from torchtr.fitting.monitor import Candidate
from torchtr.fitting.pipeline import Fit, Stage
from torchtr.fitting.session import Session
from torchtr.fitting.stages import default_stopping
from torchtr.fitting.starts import Guess
from torchtr.ring import algebra
from torchtr.ring.rounding import refined
from torchtr.sources.base import Data
from torchtr.sources.dense import DenseSource
from torchtr.sources.distance import is_above_rounding
from torchtr.sources.equations import Equations, RingProducts, Sweep, times

_NEGLIGIBLE = 0.03  # a share of the squared error that is not worth a pass over the data
_POLISH_GAIN = 0.1  # what one sweep on all the data may win back from compression
_RESOLVED = 100  # times ε: a smaller share of the energy is lost in the rounding of the total
_FEWEST_FREE_CELLS = 200  # which give the noise's variance to a tenth
_DAMPING = 1e-5  # long steps in weak directions would meet each other in the second order
_WORTH_A_PASS = 0.01  # of the squared error
_MOST_GAIN = 0.999  # of the squared error; what is left of more is lost in rounding
_ROUNDS, _SWEEPS = 3, 12  # of a refinement, and in each
_BOLDNESS = 0.5  # of the cuts that the spare error would pay for at the last price, which rises
_MOST_CUTS = 8  # between two refinements


class Polish(Stage):
    """Sweep on all the data from a ring that was fitted on a Tucker core, if that can gain."""

    role = "polish"

    def run(self, fit: Fit) -> Fit:
        session, best, tol = fit.session, fit.result, fit.session.settings.tol
        if not fit.reduced:
            return fit
        is_resolved = best.error**2 > _RESOLVED * epsilon(session.data.dtype)
        is_done = best.error <= session.good_enough
        if tol != 0 and (is_done or (is_resolved and needs_no_polish(best))):
            return fit
        whole, loss = fit.whole, math.inf
        stopping = replace(default_stopping(fit, whole, tol), window=2, patience=1)
        if tol is None and is_resolved:
            stopping = replace(stopping, window=1, first_gain=_POLISH_GAIN)
            loss = best.loss * (1 + _NEGLIGIBLE)  # what was discarded is known only so well
        guess = Guess(whole.problem.enter(best.cores), loss=loss)
        return replace(fit, best=session.run(whole, guess, stopping))


def needs_no_polish(fit: Candidate) -> bool:
    """Whether the data outside a Tucker core has nothing to add to a ring that was fitted on it:
    it is negligible, or the core is all but fitted and the rest is no stronger, cell for cell."""
    core, discarded = fit.problem.data, fit.problem.discarded
    inner = float(core.peers.agree(core.residual_energy(fit.working)))
    left, free = inner + discarded, core.entries - _chain.count_parameters(core.shape, fit.ranks)
    outside = math.prod(_chain.shape_of(fit.cores)) - core.entries
    if inner > _NEGLIGIBLE * left or core.profile.has_gaps or free < _FEWEST_FREE_CELLS:
        return discarded < _NEGLIGIBLE * left
    slack = 1 + 2 * _NEGLIGIBLE + 3 * math.sqrt(2 / free)  # three deviations of a variance
    # Spare directions are the noise's strongest, so a typical slice tells its level better.
    residual = _chain.to_dense(fit.working).sub_(core.zero_filled.dense("a Tucker core"))
    slices = DenseSource(residual, core.memory_limit).slice_energies()
    typical = torch.stack([each.median() * len(each) for each in slices]).min()
    return discarded * free <= slack * float(core.peers.agree(typical)) * outside


class _CoreStep(NamedTuple):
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
    """The ring after gradient steps that take at most so many passes, and one at least.

    What it gains beyond a `max_error` is spent on lower ranks. With `spares_a_pass`, a ring that
    would miss that error is not measured.
    """
    session.monitor.enter_stage("als")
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


def _step(data: Data, fit: Candidate, cores: Cores, mode: int, gradient: Tensor) -> _CoreStep:
    gram, update = (
        data.shared_gram(cores, mode),
        Cholesky(size=fit.sizes[mode] if fit.sizes else None),
    )
    equations = [Equations(gram, gradient, of_residual=True)]
    core = update.move(cores[mode], equations, Sweep(0, data.device), Stride(_DAMPING)).core
    core = data.peers.agree(core)
    change = _chain.as_rows(widen(core) - cores[mode])
    gain = real_dot(change, 2 * gradient - times(gram, change))
    return _CoreStep(core, float(data.peers.agree(gain)))


def trimmed(cores: Cores, spare: float, generator: torch.Generator) -> Cores:
    """A ring of lower ranks within a squared distance, found without the data.

    What the ring leaves of the data is nearly orthogonal to that change, so their energies add.
    """
    if spare <= 0:
        return cores
    norm = float(algebra.norm(target := [widen(core) for core in cores]))
    unit, spare = norm ** (1 / len(cores)), spare / norm**2
    target = best = [core / unit for core in target]
    products, bonds, lost, count = RingProducts(target), set(range(len(cores))), 0.0, 1
    while bonds := {bond for bond in bonds if len(best[bond]) > 1}:
        ring: Cores = best
        for _ in range(count):
            if open_bonds := [bond for bond in sorted(bonds) if len(ring[bond]) > 1]:
                bond, ring = _cheapest_cut(ring, open_bonds, generator)
        moved = float(products.residual_energy(ring))
        for _ in range(_ROUNDS):
            ring = refined(ring, math.sqrt(moved), target, _SWEEPS)
            before, moved = moved, float(products.residual_energy(ring))
            if not 0 < moved - spare < _ROUNDS * (before - moved):  # it is there, or too far
                break
        if moved <= spare:
            price = max(moved - lost, spare / _MOST_CUTS**2) / count
            best, lost = list(ring), moved
            count = max(1, min(_MOST_CUTS, int(_BOLDNESS * (spare - lost) / price)))
        elif count > 1:
            count = 1
        else:
            bonds.remove(bond)
    return [core * unit for core in best]


def _cheapest_cut(
    ring: Cores, bonds: list[int], generator: torch.Generator
) -> tuple[int, list[Tensor]]:
    """The bond whose weakest direction holds least for its parameters, and the ring without it."""
    ranks, products = _chain.ranks_of(ring), RingProducts(ring)
    cuts = {
        bond: starts.resized(ring, [r - (n == bond) for n, r in enumerate(ranks)], generator)
        for bond in bonds
    }

    def rate(bond: int) -> float:
        saved = sum(old.numel() - new.numel() for old, new in zip(ring, cuts[bond], strict=True))
        return float(products.residual_energy(cuts[bond])) / saved

    return (bond := min(bonds, key=rate)), cuts[bond]
