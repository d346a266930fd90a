"""The shape of a ring, plain or factored, and what a search is asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchtr import _chain
from torchtr.fitting.factoring import pays


class Dimensions(NamedTuple):
    shape: tuple[int, ...]
    ranks: tuple[int, ...]
    sizes: tuple[int, ...]
    """The columns of each mode's factor; the mode's length where it has none."""

    @classmethod
    def of(
        cls, shape: Sequence[int], ranks: Sequence[int], sizes: Sequence[int] = ()
    ) -> Dimensions:
        """A layout with only those factors that save parameters."""
        modes = zip(shape, sizes or shape, _chain.unknowns(ranks), strict=True)
        kept = (size if pays(length, size, count) else length for length, size, count in modes)
        return cls(tuple(shape), tuple(ranks), tuple(kept))

    @property
    def parameters(self) -> int:
        pairs = zip(self.shape, self.sizes, strict=True)
        factors = sum(length * size for length, size in pairs if size < length)
        return factors + _chain.count_parameters(self.sizes, self.ranks)


@dataclass(frozen=True)
class Target:
    """The least error within `size`; or, if `error` is given, the least size that reaches it."""

    size: int
    error: float | None
    floor: float
    """An error that is as good as zero."""

    def is_met(self, error: float) -> bool:
        return error <= max(self.error or 0, self.floor)

    def score(self, size: int, error: float) -> tuple[float, ...]:
        """Lower is better."""
        excess = 0 if self.error else max(0, size - self.size)
        return excess, 0 if self.is_met(error) else error, size, error

    def ceiling(self, size: int, error: float) -> float:
        """The most parameters that could do better than this."""
        return size - 1 if self.is_met(error) else math.inf
