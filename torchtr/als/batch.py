"""ALS on a batch of rings.

Each sweep is that of `algorithm.py`, with a leading axis on the cores. Every member has its own
momentum, ridge and damping, has its own sweeps undone, and stops when it has converged. Members
that have stopped leave the batch, a few at a time. Bonds are not balanced, since a factorisation
for each would take longer than the sweeps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchtr._chain import Cores
from torchtr.als.acceleration import Annealing, Extrapolation
from torchtr.als.algorithm import Iterate, State, swept
from torchtr.als.members import Each
from torchtr.als.precision import Precision
from torchtr.als.problem import LeastSquares
from torchtr.als.stopping import Stopping
from torchtr.als.updates import Cholesky, Update
from torchtr.sources.batch import DenseBatch

# Annealing that is stronger and shorter than for one ring: fewer fits of true rings stick, and no
# more sweeps are needed on patches of the corpus.
_STRENGTH, _DECAY = 3.0, 0.6
_LEAVING = 1 / 8  # the share of a batch that is worth copying the rest for


def als_batch(
    data: DenseBatch,
    start: Cores,
    stopping: Stopping,
    *,
    anneals: bool = False,
    update: Update | None = None,
    discarded: float = 0.0,
    accelerate: bool = True,
    after_sweep: Callable[[State, np.ndarray], bool] | None = None,
) -> Iterate:
    """The best ring of each member, from random cores. `discarded` is as in `LeastSquares`.

    `after_sweep` is given the state and which of its members have stopped, and may stop them all.
    Autograd keeps only the cores of each sweep, and repeats the sweep for its gradient.
    """
    count, updates = len(start[0]), [update or Cholesky()] * data.order
    first = Iterate(start, np.full(count, math.inf), np.full(count, math.inf), True)
    losses = np.full((stopping.patience * stopping.window + 1, count), math.nan)
    annealing = Annealing.within(stopping.max_sweeps, _STRENGTH if anneals else 0.0, _DECAY)
    state = State(
        first, first, losses, annealing=annealing, precision=Precision(True, not accelerate)
    )

    def step(data: DenseBatch, state: State) -> tuple[State, np.ndarray]:
        problem = LeastSquares(data, discarded)
        with np.errstate(all="ignore"):  # unknown losses are infinite
            state = swept(problem, updates, state, stopping, accelerate=accelerate, is_random=True)
            return state, stopping.has_converged(state.losses, state.sweeps)

    places, has_stopped, results = np.arange(count), np.zeros(count, bool), []
    while not has_stopped.all() and state.sweeps < stopping.max_sweeps:
        if has_stopped.mean() >= _LEAVING:
            gone, staying = np.flatnonzero(has_stopped), np.flatnonzero(~has_stopped)
            order = torch.from_numpy(np.concatenate([gone, staying])).to(data.device)
            results.append((places[gone], _among(state.best, gone, order[: len(gone)])))
            state = _state_among(state, staying, order[len(gone) :])
            data = data.subset(staying, order[len(gone) :])
            places, has_stopped = places[staying], has_stopped[staying]
        if torch.is_grad_enabled():
            state, has_converged = checkpoint(
                step, data, state, use_reentrant=False, preserve_rng_state=False
            )
        else:
            state, has_converged = step(data, state)
        has_stopped |= has_converged
        if after_sweep and after_sweep(state, has_stopped):
            break
        # While a member waits to leave, nothing can beat its best ring.
        unbeatable = np.where(has_stopped, -math.inf, state.best.loss)
        state = replace(state, best=state.best._replace(loss=unbeatable))
    return _joined([*results, (places, state.best)])


def _among(iterate: Iterate, places: np.ndarray, index: Tensor) -> Iterate:
    cores = _cores_among(iterate.cores, index)
    return iterate._replace(cores=cores, error=iterate.error[places], loss=iterate.loss[places])


def _cores_among(cores: Cores, index: Tensor) -> list[Tensor]:
    return [core.transpose(1, 2).index_select(0, index).transpose(1, 2) for core in cores]


def _state_among(state: State, places: np.ndarray, index: Tensor) -> State:
    def own(values: Each) -> Each:
        return values[..., places] if isinstance(values, np.ndarray) else values

    extrapolation, annealing, precision = state.extrapolation, state.annealing, state.precision
    previous = _cores_among(extrapolation.previous, index)
    return State(
        _among(state.current, places, index),
        _among(state.best, places, index),
        own(state.losses),
        state.sweeps,
        Extrapolation(previous, own(extrapolation.momentum), own(extrapolation.among)),
        replace(annealing, strength=own(annealing.strength)),
        replace(precision, damping_factor=own(precision.damping_factor)),
    )


def _joined(results: list[tuple[np.ndarray, Iterate]]) -> Iterate:
    """The members in their first order."""
    order = np.argsort(np.concatenate([places for places, _ in results]))
    rings, errors = [it.cores for _, it in results], [it.error for _, it in results]
    index = torch.from_numpy(order).to(rings[0][0].device)
    cores = [torch.cat(parts).index_select(0, index) for parts in zip(*rings, strict=True)]
    error = np.concatenate(errors)[order]
    return Iterate(cores, error, error, True)
