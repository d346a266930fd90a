"""The one ALS loop. The paper's Algorithms 1 and 3 to 6 differ only in its `Problem`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtr import _random
from torchtr._linalg import least_visible, widen
from torchtr.fitting.als.annealing import Annealing
from torchtr.fitting.als.precision import Precision
from torchtr.fitting.als.state import Iterate, State
from torchtr.fitting.als.stopping import Stopping
from torchtr.fitting.als.update import Stride, Update
from torchtr.ring import gauge
from torchtr.sketches.problem import Problem
from torchtr.sources.equations import Sweep

_FIRST_BALANCE, _BALANCE_EVERY = 2, 6  # sweeps; cores drift apart slowly


@dataclass(frozen=True)
class Loop:
    problem: Problem
    updates: Sequence[Update | None]
    """One for each core, or `None` for a core that is kept."""
    seed: int
    accelerate: bool = True
    is_random: bool = False
    """Whether the start is random."""

    @property
    def balances(self) -> bool:
        return self.accelerate and all(it and it.allows_balancing for it in self.updates)

    def init(self, start: Iterate, annealing: Annealing, *, widens: bool = False) -> State:
        """With `widens`, Gram matrices are in double precision from the first sweep."""
        guards = Precision(measures=not self.problem.is_exact, widens=widens)
        return State(start, start, (start.loss,), annealing=annealing, precision=guards)

    def run(self, state: State, stopping: Stopping) -> Iterator[State]:
        while not stopping.reason(state.losses, state.sweeps):
            state = self.step(state)
            has_stalled = stopping.has_stalled(state.losses, state.sweeps)
            if has_stalled and state.annealing.strength and state.losses[-1] > stopping.target:
                # The ridge may be what holds it back, so only sweeps without it are judged.
                plain = replace(state.extrapolation, previous=())
                state = replace(
                    state, annealing=Annealing(), losses=state.losses[-1:], extrapolation=plain
                )
            yield state

    def step(self, state: State) -> State:
        """One sweep. An exact one that raises the loss is undone."""
        data, is_exact = self.problem.data, self.problem.is_exact
        state = self._balanced(state)
        old, best, extrapolation = state.current, state.best, state.extrapolation
        precision = state.precision.at(old.error, data.dtype)
        damping = precision.damping(old.error, data.dtype, data.device)
        ridge, is_fresh = state.annealing.ridge(old.error), self.is_random and not state.sweeps
        stride = Stride(damping, ridge, extrapolation.relaxation, from_zero=is_fresh)
        new, has_failed = self._sweep(extrapolation.start(old.cores), state, stride, precision)
        precision = used = replace(precision, measures=new.is_measured)

        has_gained = new.loss < old.loss
        descends = all(update.descends for update in self.updates if update)
        is_plain = descends and not extrapolation.is_active and ridge <= damping
        if has_failed:
            precision = precision.after_breakdown()
        elif is_plain and not has_gained:  # only a sketch's noise may raise the loss
            precision = precision.after_stall(old.loss, new.loss if is_exact else 0, data.dtype)
        if precision.measures != used.measures:  # the loss so far is in doubt
            old, best = Iterate(old.cores, old.error), Iterate(best.cores, best.error)

        may_rise = not is_exact or not (is_plain or extrapolation.is_active)
        is_kept = has_gained or (may_rise and math.isfinite(new.loss))
        best = new if is_kept and new.loss < best.loss else best
        # A failure that has just been acted on says nothing of what is left to gain.
        counts = has_gained or (precision == used and not extrapolation.is_active)
        if self.accelerate and is_exact and state.sweeps:
            extrapolation = extrapolation.after(old.cores, old.loss, new.loss)
        losses = (*state.losses, best.loss) if counts else state.losses
        return State(
            new if is_kept else old, best, losses, state.sweeps + 1,
            extrapolation, state.annealing.cooled(), precision,
        )  # fmt: skip

    def _balanced(self, state: State) -> State:
        if not self.balances or state.sweeps % _BALANCE_EVERY != _FIRST_BALANCE:
            return state
        agree, cores = self.problem.data.peers.agree, state.current.cores
        change = gauge.balancing_gauge(cores, wide=state.precision.widens)
        change = [(agree(left), agree(right)) for left, right in change]
        previous = state.extrapolation.previous
        return replace(
            state,
            current=state.current._replace(cores=gauge.transformed(cores, change)),
            extrapolation=replace(
                state.extrapolation, previous=previous and gauge.transformed(previous, change)
            ),
        )

    def _sweep(
        self, cores: list[Tensor], state: State, stride: Stride, precision: Precision
    ) -> tuple[Iterate, bool]:
        """The cores updated and measured, and whether that broke down. The host waits just once,
        or twice on the sweep whose error first turns out too small to be found as a difference."""
        problem, data, number = self.problem, self.problem.data, state.sweeps
        sweep = Sweep(
            _random.derive(self.seed, number),
            data.device,
            number=None if self.accelerate else number,
            refine=precision.refines,
            wide=precision.widens,
        )
        updates = [(mode, update) for mode, update in enumerate(self.updates) if update]
        tallies = []
        for mode, update in updates:  # the inner loop of the paper's Algorithm 1
            stride = stride._replace(explains=mode == updates[-1][0] and not precision.measures)
            move = update.move(cores[mode], problem.equations(cores, mode, sweep), sweep, stride)
            cores[mode] = data.peers.agree(move.core)
            tallies.append(move.failures)
        failed = widen(torch.stack(tallies).sum().float())
        penalty = 0 * failed + sum(update.penalty(cores[mode]) for mode, update in updates)
        report, measures = torch.stack([penalty, failed]), move.explained is None
        if move.explained is not None:
            numbers = data.peers.agree(torch.cat([report, move.explained])).tolist()
            cost, failures, explained, terms, squared_terms = numbers
            residual = data.energy - explained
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
