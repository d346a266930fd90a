"""The right-hand sides of ALS when the data is itself a ring."""

from __future__ import annotations

import functools

from torch import Tensor

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import matmul, real_dot


class RingProducts:
    def __init__(self, target: Cores) -> None:
        self._target = target
        self._transfers: _chain.PerCore[Tensor] = _chain.PerCore()

    @functools.cached_property
    def energy(self) -> Tensor:
        return real_dot(self._target[0], self.rhs(self._target, 0))

    def residual_energy(self, cores: Cores) -> Tensor:
        """For cores in double precision, since the terms cancel."""
        own = _chain.inner(cores, cores).real
        return (self.energy - 2 * real_dot(cores[0], self.rhs(cores, 0)) + own).abs()

    def rhs(self, cores: Cores, mode: int) -> Tensor:
        """The target contracted with the conjugates of every core but one, shaped like that one."""
        transfers = self._transfers.others(
            cores, mode, lambda n, core: _chain.transfer(core, self._target[n])
        )
        (a, _, b), (c, _, d) = cores[mode].shape, self._target[mode].shape
        around = functools.reduce(matmul, transfers).view(b, d, a, c).permute(3, 1, 2, 0)
        rows = _chain.as_rows(self._target[mode]).to(around.dtype) @ around.reshape(c * d, a * b)
        return _chain.from_rows(rows.to(cores[mode].dtype), a)
