"""TR-ALS: alternating least squares for a tensor ring.

The paper's Algorithm 1:

    repeat
        for each mode n:
            form the least-squares problem of core n, holding the other cores fixed
            solve it, and replace the core
    until the stopping rule is met

Its Algorithms 3 to 6 differ only in how the problem is formed, so all run here, each with its own
`Problem`. Around each sweep come balancing, extrapolation, annealing and guards against rounding.
A batch of rings takes the same `swept`, from the loop in `batch.py`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr import _random
from torchtr._chain import Cores, ranks_of
from torchtr._linalg import least_visible
from torchtr.als import gauge
from torchtr.als.acceleration import Annealing, Extrapolation
from torchtr.als.members import (
    Each,
    begun_again,
    extended,
    factor_for,
    greater,
    no,
    pick,
    pick_cores,
    some,
)
from torchtr.als.precision import Precision
from torchtr.als.problem import LeastSquares
from torchtr.als.stopping import Stopping
from torchtr.als.updates import Move, Stride, Update
from torchtr.sources.equations import Sweep, core_of, rows_of
from torchtr.sources.peers import Peers

_FIRST_BALANCE, _BALANCE_EVERY = 2, 8  # sweeps; cores drift apart slowly


class Iterate(NamedTuple):
    cores: Cores
    error: Each = math.inf
    loss: Each = math.inf
    """The error, with the penalty of the user's ridge."""
    is_measured: bool = False
    """Whether the error came from the residual itself, and not from a difference of energies."""

    def where(self, condition: Each, other: Iterate) -> Iterate:
        """This iterate for the members that meet the condition, and the other for the rest."""
        if not isinstance(condition, np.ndarray):
            return self if condition else other
        cores = pick_cores(condition, self.cores, other.cores)
        error, loss = np.where(condition, self[1:3], other[1:3])
        return Iterate(cores, error, loss, self.is_measured)


@dataclass(frozen=True)
class State:
    """All that ALS knows between two sweeps. Cores are replaced, and never written to."""

    current: Iterate
    best: Iterate
    losses: Each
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

    def as_swept(self) -> State:
        """With its cores laid out in memory as sweeps leave them, which decides their rounding."""
        rings = self.current.cores, self.best.cores, self.extrapolation.previous
        cores = {id(core): core for ring in rings for core in ring}
        laid = {key: core_of(rows_of(core), len(core)) for key, core in cores.items()}
        current, best, previous = ([laid[id(core)] for core in ring] for ring in rings)
        return replace(
            self,
            current=self.current._replace(cores=current),
            best=self.best._replace(cores=best),
            extrapolation=replace(self.extrapolation, previous=previous),
        )


def als(
    problem: LeastSquares,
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
    balances = accelerate and can_balance(updates)
    while not stopping.reason(state.losses, state.sweeps):
        state = swept(problem, updates, state, stopping, seed, accelerate, is_random, balances)
        if after_sweep:
            after_sweep(state)
    return state


def swept(
    problem: LeastSquares,
    updates: Sequence[Update | None],
    state: State,
    stopping: Stopping,
    seed: int = 0,
    accelerate: bool = True,
    is_random: bool = False,
    balances: bool = False,
) -> State:
    """The state after one more sweep."""
    free = [(mode, update) for mode, update in enumerate(updates) if update]
    state, sweep, stride, is_plain = _prepared(state, problem, seed, accelerate, is_random)

    cores, moves, peers = state.extrapolation.start(state.current.cores), [], problem.data.peers
    for mode, update in free:
        equations = problem.equations(cores, mode, sweep)
        # The last core's equations give the error, unless it is too small to be found so.
        if mode == free[-1][0] and not state.precision.measures:
            stride = stride._replace(explains=True)
        move = update.move(cores[mode], equations, sweep, stride)
        cores[mode] = move.core
        if peers.count > 1:  # it is sent slice by slice, as it lies in memory
            cores[mode] = peers.agree(move.core.transpose(0, 1)).transpose(0, 1)
        moves.append(move)

    balances = balances and (state.sweeps + 1) % _BALANCE_EVERY == _FIRST_BALANCE
    bonds = gauge.bond_grams(cores, wide=state.precision.widens) if balances else []
    new, has_failed, grams = _measured(problem, free, cores, moves, state.precision, bonds)
    is_plain &= all(update.descends for _, update in free)
    state = _judged(state, new, problem, has_failed, is_plain, accelerate)
    state = _without_stalling_ridge(state, stopping)
    if balances and not has_failed:
        return _balanced(state, grams, peers)
    return state


def can_balance(updates: Sequence[Update | None]) -> bool:
    return all(update and update.allows_balancing for update in updates)


def _balanced(state: State, grams: Tensor, peers: Peers) -> State:
    """If the sweep that gave the `grams` was undone, they are still near those of the cores."""
    cores, previous = state.current.cores, state.extrapolation.previous
    matrices = gauge.balancing_matrices(grams, ranks_of(cores)).to(cores[0].device)
    change = gauge.as_gauge(peers.agree(matrices), ranks_of(cores))
    return replace(
        state,
        current=state.current._replace(cores=gauge.transformed(cores, change)),
        extrapolation=replace(
            state.extrapolation, previous=previous and gauge.transformed(previous, change)
        ),
    )


def _prepared(
    state: State, problem: LeastSquares, seed: int, accelerate: bool, is_random: bool
) -> tuple[State, Sweep, Stride, Each]:
    """The guards for the next sweep, what its equations need to know, how its cores move, and
    whether it is plain: without extrapolation or a passing ridge."""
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
    damping, ridge = precision.damping(error, data.dtype, data.device), state.annealing.ridge(error)
    steps: tuple[Any, Any, Any] = damping, ridge, state.extrapolation.relaxation
    if isinstance(error, np.ndarray):
        rows = factor_for(state.current.cores[0], np.stack(np.broadcast_arrays(*steps)).ravel())
        assert isinstance(rows, Tensor)
        first, second, third = rows.view(len(steps), -1, 1, 1).unbind()
        steps = first, second, third
    stride = Stride(*steps, from_zero=is_random and not state.sweeps, may_spoil=problem.is_exact)
    is_plain = no(state.extrapolation.is_active) & (ridge <= damping)
    if precision is not state.precision:
        state = replace(state, precision=precision)
    return state, sweep, stride, is_plain


def _measured(
    problem: LeastSquares,
    free: Sequence[tuple[int, Update]],
    cores: Cores,
    moves: Sequence[Move],
    precision: Precision,
    bonds: Sequence[Tensor],
) -> tuple[Iterate, Each, Tensor]:
    """The cores with their error, whether the sweep broke down, and the `bonds` on the host.

    The host waits for the device just once, or twice on the sweep whose error first turns out too
    small to be found as a difference.
    """
    data, explained = problem.data, moves[-1].explained
    penalties = [update.penalty(cores[mode]) for mode, update in free]
    (failures, costs, found), grams = _fetched(
        [move.failures for move in moves],
        [penalty for penalty in penalties if isinstance(penalty, Tensor)],
        explained or [problem.residual_energy(cores)],
        bonds=bonds,
        peers=data.peers,
    )
    residual, measures = found[0], not explained
    if explained:
        residual, terms = data.energy - found[0], found[1]
        # All slices share the rounding of a Gram matrix that is not widened.
        coherent = math.sqrt(found[2]) if precision.widens else terms
        if measures := residual + problem.discarded < least_visible(data.dtype, terms, coherent):
            residual = float(data.peers.agree(problem.residual_energy(cores)))
    total = data.energy + problem.discarded
    squared = (greater(residual, 0.0) + problem.discarded) / total
    new = Iterate(cores, squared**0.5, (squared + sum(costs) / total) ** 0.5, measures)
    return new, (sum(failures) != 0) | no(new.loss < math.inf), grams


def _fetched(
    *groups: Sequence[Tensor], bonds: Sequence[Tensor], peers: Peers
) -> tuple[list[list[Each]], Tensor]:
    """Groups of numbers, and the `bonds` joined, in one copy to the host."""
    report = grams = torch.stack([number for group in groups for number in group])
    if bonds:
        joined = peers.agree(torch.cat([report, *bonds])).cpu()
        report, grams = joined[: len(report)].real, joined[len(report) :].to(bonds[0].dtype)
    else:
        report = peers.agree(report)
    numbers = iter(report.tolist() if report.ndim == 1 else report.cpu().double().numpy())
    return [[next(numbers) for _ in group] for group in groups], grams


def _judged(
    state: State,
    new: Iterate,
    problem: LeastSquares,
    has_failed: Each,
    is_plain: Each,
    accelerate: bool,
) -> State:
    """Keep a sweep or undo it, and add a guard if rounding has spoilt it.

    On exact equations only rounding can make a plain sweep raise the loss.
    """
    old, best, extrapolation = state.current, state.best, state.extrapolation
    used = state.precision
    if used.measures != new.is_measured:
        used = replace(used, measures=new.is_measured)
    has_gained = new.loss < old.loss
    # A sketch's noise may raise the loss, so there a rise is no sign of rounding.
    seen, has_stalled = new.loss if problem.is_exact else 0, is_plain & no(has_gained | has_failed)
    precision = used.after_stall(old.loss, seen, problem.data.dtype, has_stalled)
    precision = precision.after_breakdown(has_failed)
    if precision.measures != used.measures:  # the losses so far are in doubt
        old, best = Iterate(old.cores, old.error), Iterate(best.cores, best.error)

    if problem.is_exact:
        is_kept = no(has_failed) & (has_gained | no(is_plain | extrapolation.is_active))
        is_kept |= has_gained & (old.loss < math.inf)
    else:
        is_kept = new.loss < math.inf
    best = new.where(is_kept & (new.loss < best.loss), best)
    # A failure that has just been acted on says nothing of what is left to gain.
    counts = has_gained | no(precision.differs_from(used) | extrapolation.is_active)
    if accelerate and problem.is_exact and state.sweeps:
        extrapolation = extrapolation.after(old.cores, old.loss, new.loss)
    return State(
        current=new.where(is_kept, old),
        best=best,
        losses=extended(state.losses, best.loss, counts),
        sweeps=state.sweeps + 1,
        extrapolation=extrapolation,
        annealing=state.annealing.cooled(),
        precision=precision,
    )


def _without_stalling_ridge(state: State, stopping: Stopping) -> State:
    """The passing ridge may be why a fit has stalled, so only sweeps without it are judged."""
    annealing, extrapolation = state.annealing, state.extrapolation
    ends = (annealing.strength > 0) & (state.losses[-1] > stopping.target)
    if not (some(ends) and some(ends := ends & stopping.has_stalled(state.losses, state.sweeps))):
        return state
    among = extrapolation.among & no(ends)
    return replace(
        state,
        annealing=replace(annealing, strength=pick(ends, 0.0, annealing.strength)),
        losses=begun_again(state.losses, ends),
        extrapolation=Extrapolation(
            extrapolation.previous if some(among) else (), extrapolation.momentum, among
        ),
    )
