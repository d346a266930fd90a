"""The sweeps that a call may still make, and the modelled time that it has taken."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

_SWEEPS_WITHOUT_TOL = 100  # tol=0 with no max_sweeps


def sweep_limit(max_sweeps: int | None, tol: float | None) -> float:
    if max_sweeps is not None:
        return max_sweeps
    return _SWEEPS_WITHOUT_TOL if tol == 0 else math.inf


class Allowance:
    def __init__(self, limit: float) -> None:
        self._limit = self._left = limit
        self._kept = 0
        self.seconds = 0.0
        """By the cost model."""

    @property
    def sweeps_left(self) -> float:
        return max(0, self._left - self._kept)

    def renew(self, most: float = math.inf) -> None:
        self._left = min(self._limit, most)

    def spend(self, sweeps: int = 0, seconds: float = 0.0) -> None:
        self._left -= sweeps
        self.seconds += seconds

    @contextmanager
    def keeping(self, sweeps: int) -> Iterator[None]:
        """Hold some sweeps back for what comes after the block."""
        self._kept += sweeps
        try:
            yield
        finally:
            self._kept -= sweeps
