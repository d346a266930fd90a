"""TR-ALS: alternating least squares for a tensor ring.

The paper's Algorithm 1:

    repeat
        for each mode n:
            form the least-squares problem of core n, holding the other cores fixed
            solve it, and replace the core
    until the stopping rule is met

Its Algorithms 3 to 6 differ only in how the problem is formed, so all run here, each with its own
`Problem`. Around each sweep come balancing, extrapolation, annealing and guards against rounding.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch

from torchtr import _random
from torchtr._chain import Cores
from torchtr._linalg import least_visible, widen
from torchtr.als import gauge
from torchtr.als.acceleration import Annealing, Extrapolation
from torchtr.als.precision import Precision
from torchtr.als.problem import Problem
from torchtr.als.stopping import Stopping
from torchtr.als.updates import Move, Stride, Update
from torchtr.sources.equations import Sweep
from torchtr.sources.peers import Peers

_FIRST_BALANCE, _BALANCE_EVERY = 2, 6  # sweeps; cores drift apart slowly


class Iterate(NamedTuple):
    cores: Cores
    error: float = math.inf
    loss: float = math.inf
    """The error, with the penalty of the user's ridge."""
    is_measured: bool = False
    """Whether the error came from the residual itself, and not from a difference of energies."""


@dataclass(frozen=True)
class State:
    """All that ALS knows between two sweeps. Cores are replaced, and never written to."""

    current: Iterate
    best: Iterate
    losses: tuple[float, ...]
    """The least loss at the start, and after each sweep that says something about progress."""
    sweeps: int = 0
    extrapolation: Extrapolation = field(default_factory=Extrapolation)
    annealing: Annealing = field(default_factory=Annealing)
    precision: Precision = field(default_factory=Precision)

    @classmethod
    def at(
        cls, start: Iterate, annealing: Annealing | None = None, precision: Precision | None = None
    ) -> State:
        """The state before the first sweep."""
        annealing, precision = annealing or Annealing(), precision or Precision()
        return cls(start, start, (start.loss,), annealing=annealing, precision=precision)


def als(
    problem: Problem,
    updates: Sequence[Update | None],
    state: State,
    stopping: Stopping,
    *,
    seed: int = 0,
    accelerate: bool = True,
    is_random: bool = False,
    after_sweep: Callable[[State], object] | None = None,
) -> State:
    """Sweep from `state` until `stopping` gives a reason to stop.

    There is an update for each core, or `None` for a core that is kept. `is_random` says that the
    start is random, so that the first sweep may forget it.
    """
    data = problem.data
    free = [(mode, update) for mode, update in enumerate(updates) if update]
    balances = accelerate and can_balance(updates)
    while not stopping.reason(state.losses, state.sweeps):
        if balances and state.sweeps % _BALANCE_EVERY == _FIRST_BALANCE:
            state = _balanced(state, data.peers)
        state, sweep, stride = _prepared(state, problem, seed, accelerate, is_random)

        cores, moves = state.extrapolation.start(state.current.cores), []
        for mode, update in free:
            equations = problem.equations(cores, mode, sweep)
            # The last core's equations give the error, unless it is too small to be found so.
            explains = mode == free[-1][0] and not state.precision.measures
            move = update.move(cores[mode], equations, sweep, stride._replace(explains=explains))
            cores[mode] = data.peers.agree(move.core)
            moves.append(move)

        new, has_failed = _measured(problem, free, cores, moves, state.precision)
        descends = all(update.descends for _, update in free)
        is_plain = descends and not state.extrapolation.is_active and stride.ridge <= stride.damping
        state = _judged(state, new, problem, has_failed, is_plain, accelerate)
        state = _without_stalling_ridge(state, stopping)
        if after_sweep:
            after_sweep(state)
    return state


def can_balance(updates: Sequence[Update | None]) -> bool:
    return all(update and update.allows_balancing for update in updates)


def _balanced(state: State, peers: Peers) -> State:
    cores, previous = state.current.cores, state.extrapolation.previous
    change = gauge.balancing_gauge(cores, wide=state.precision.widens)
    change = [(peers.agree(left), peers.agree(right)) for left, right in change]
    return replace(
        state,
        current=state.current._replace(cores=gauge.transformed(cores, change)),
        extrapolation=replace(
            state.extrapolation, previous=previous and gauge.transformed(previous, change)
        ),
    )


def _prepared(
    state: State, problem: Problem, seed: int, accelerate: bool, is_random: bool
) -> tuple[State, Sweep, Stride]:
    """The guards for the next sweep, what its equations need to know, and how its cores move."""
    data, error = problem.data, state.current.error
    precision = state.precision.at(error, data.dtype)
    if not problem.is_exact:  # sketched equations do not tell the error
        precision = replace(precision, measures=True)
    sweep = Sweep(
        _random.derive(seed, state.sweeps),
        data.device,
        number=None if accelerate else state.sweeps,
        refine=precision.refines,
        wide=precision.widens,
    )
    stride = Stride(
        damping=precision.damping(error, data.dtype, data.device),
        ridge=state.annealing.ridge(error),
        relaxation=state.extrapolation.relaxation,
        from_zero=is_random and not state.sweeps,
    )
    return replace(state, precision=precision), sweep, stride


def _measured(
    problem: Problem,
    free: Sequence[tuple[int, Update]],
    cores: Cores,
    moves: Sequence[Move],
    precision: Precision,
) -> tuple[Iterate, bool]:
    """The cores with their error, and whether the sweep broke down.

    The host waits for the device just once, or twice on the sweep whose error first turns out too
    small to be found as a difference.
    """
    data, explained = problem.data, moves[-1].explained
    failed = widen(torch.stack([move.failures for move in moves]).sum().float())
    penalty = torch.zeros_like(failed) + sum(update.penalty(cores[mode]) for mode, update in free)
    report, measures = torch.stack([penalty, failed]), explained is None
    if explained is not None:
        numbers = data.peers.agree(torch.cat([report, explained])).tolist()
        cost, failures, energy, terms, squared_terms = numbers
        residual = data.energy - energy
        # All slices share the rounding of a Gram matrix that is not widened.
        coherent = math.sqrt(squared_terms) if precision.widens else terms
        measures = residual + problem.discarded < least_visible(data.dtype, terms, coherent)
    if measures:
        measured = torch.cat([report, problem.residual_energy(cores)[None]])
        cost, failures, residual = data.peers.agree(measured).tolist()
    total = data.energy + problem.discarded
    squared = (max(residual, 0.0) + problem.discarded) / total
    new = Iterate(cores, math.sqrt(squared), math.sqrt(squared + cost / total), measures)
    return new, bool(failures) or not math.isfinite(new.loss)


def _judged(
    state: State, new: Iterate, problem: Problem, has_failed: bool, is_plain: bool, accelerate: bool
) -> State:
    """Keep a sweep or undo it, and add a guard if rounding has spoilt it.

    A plain sweep has no extrapolation and no passing ridge, so on exact equations only rounding can
    make it raise the loss.
    """
    old, best, extrapolation = state.current, state.best, state.extrapolation
    precision = used = replace(state.precision, measures=new.is_measured)
    has_gained = new.loss < old.loss
    if has_failed:
        precision = precision.after_breakdown()
    elif is_plain and not has_gained:
        # A sketch's noise may raise the loss, so there a rise is no sign of rounding.
        seen = new.loss if problem.is_exact else 0
        precision = precision.after_stall(old.loss, seen, problem.data.dtype)
    if precision.measures != used.measures:  # the losses so far are in doubt
        old, best = Iterate(old.cores, old.error), Iterate(best.cores, best.error)

    may_rise = not problem.is_exact or not (is_plain or extrapolation.is_active)
    is_kept = has_gained or (may_rise and math.isfinite(new.loss))
    if is_kept and new.loss < best.loss:
        best = new
    # A failure that has just been acted on says nothing of what is left to gain.
    counts = has_gained or (precision == used and not extrapolation.is_active)
    if accelerate and problem.is_exact and state.sweeps:
        extrapolation = extrapolation.after(old.cores, old.loss, new.loss)
    return State(
        current=new if is_kept else old,
        best=best,
        losses=(*state.losses, best.loss) if counts else state.losses,
        sweeps=state.sweeps + 1,
        extrapolation=extrapolation,
        annealing=state.annealing.cooled(),
        precision=precision,
    )


def _without_stalling_ridge(state: State, stopping: Stopping) -> State:
    """The passing ridge may be why a fit has stalled, so only sweeps without it are judged."""
    has_stalled = stopping.has_stalled(state.losses, state.sweeps)
    if not (has_stalled and state.annealing.strength and state.losses[-1] > stopping.target):
        return state
    plain = replace(state.extrapolation, previous=())
    return replace(state, annealing=Annealing(), losses=state.losses[-1:], extrapolation=plain)
