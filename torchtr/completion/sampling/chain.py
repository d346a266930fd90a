"""One Markov chain: the ALS loop, run on a `Posterior`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from torchtr import _random
from torchtr._chain import Cores
from torchtr.completion.sampling.noise import Noise
from torchtr.completion.sampling.posterior import Model, Posterior
from torchtr.fitting import starts
from torchtr.fitting.als.annealing import Annealing
from torchtr.fitting.als.cholesky import Cholesky
from torchtr.fitting.als.loop import Loop
from torchtr.fitting.als.state import Iterate
from torchtr.fitting.als.stopping import Stopping
from torchtr.ring import gauge
from torchtr.sketches.exact import ExactProblem
from torchtr.sources.storages.masked import ObservedCells

_START_SWEEPS = 8  # of annealed ALS; a chain from a random ring takes long to find weak structure
_SETTLING = 0.9  # burn-in goes on while its last sweeps have left less than this share of the error
_SETTLING_SWEEPS, _MOST_BURN_IN = 3, 150
# Times the last error: only rounding makes such a draw, and the chain would not recover.
_SPOILT = 3
_MEAN_SWEEPS = 2  # of conditional means, which take the noise out of the last draw


def least_squares_start(
    data: ObservedCells, ranks: tuple[int, ...], seed: int, on_sweep: Callable[[], object]
) -> Cores:
    loop = Loop(ExactProblem(data), [Cholesky()] * data.order, seed, is_random=True)
    cores = starts.random_cores(data, ranks, _random.stream(seed, data.device, "start"))
    if not data.energy:
        return [0 * core for core in cores]
    state = loop.init(Iterate(cores), Annealing(1.0))
    for state in loop.run(state, Stopping(0, max_sweeps=_START_SWEEPS)):  # noqa: B007, B020
        on_sweep()
    return [core.to(data.dtype) for core in gauge.balanced(state.best.cores)]


class Chain:
    def __init__(
        self,
        data: ObservedCells,
        start: Cores,
        model: Model,
        seed: int,
        on_sweep: Callable[[], object],
        noise: Noise | None = None,
    ) -> None:
        self.posterior = Posterior(data, start, model, noise)
        self._loop = Loop(self.posterior, self.posterior.updates(is_drawing=True), seed)
        first = Iterate(start, math.sqrt(float(data.residual_energy(start)) / (data.energy or 1)))
        self._state, self._on_sweep = self._loop.init(first, Annealing()), on_sweep

    @property
    def cores(self) -> Cores:
        return self._state.current.cores

    @property
    def error(self) -> float:
        """Of the last draw, on the observed cells."""
        return self._state.current.error

    def draw(self) -> Cores:
        if not self.posterior.data.energy:
            return self.cores
        state, guards = self._loop.step(self._state), self._state.precision
        if not (state.current.error < _SPOILT * self.error or guards.widens):
            self.posterior.residual_energy(self.cores)  # takes it back to the last draw
            state = self._loop.step(replace(self._state, precision=replace(guards, widens=True)))
        self._state = state
        self._on_sweep()
        return self.cores

    def burn_in(self, sweeps: int) -> None:
        """At least so many sweeps, and more while the error falls fast, as on noiseless data."""
        errors: list[float] = []
        while len(errors) < max(sweeps, 2) or (
            len(errors) < _MOST_BURN_IN
            and errors[-1] < _SETTLING * max(errors[-1 - _SETTLING_SWEEPS :])
        ):
            self.draw()
            errors.append(self.error)

    def mean(self) -> Cores:
        """One ring near the mean of the draws. This ends the chain."""
        self._loop = replace(self._loop, updates=self.posterior.updates(is_drawing=False))
        return [self.draw() for _ in range(_MEAN_SWEEPS)][-1]
