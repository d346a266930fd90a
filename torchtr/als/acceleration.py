"""Two ways to get through the long spells of slow progress, or swamps, to which ALS is prone.

Extrapolation starts a sweep from xₖ + β·(xₖ − xₖ₋₁). The momentum β grows while that gains; a sweep
that loses is undone, and β shrinks. Each update is also over-relaxed, as in SOR.

Annealing adds a ridge that fades. In sweep k it is γᵏ·min(1, c·e²) times the mean of the Gram
matrix's diagonal, where e is the relative error. A Gaussian prior on the cores gives a ridge in
proportion to the noise's variance, and e² stands in for that. A ridge can shrink terms to almost
nothing, and the error then stalls for as long as it lasts. So such a stall ends the annealing, and
never the fit.

References
----------
A. Ang and N. Gillis, "Accelerating nonnegative matrix factorization algorithms using
extrapolation", 2019, for the rule that adapts β.

C. Navasca, L. De Lathauwer and S. Kindermann, "Swamp reducing technique for tensor
decomposition", 2008, for a Tikhonov weight that decays.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchtr._chain import Cores

# The corpus is insensitive to these: other values from the reference's range differ by under 1%.
_FIRST_MOMENTUM, _MOST_MOMENTUM = 0.5, 0.9
_GROWTH, _SHRINKAGE = 1.1, 1.5
_OVERRELAXATION = 1.3
_SLOW = 0.7  # a sweep that leaves less than this share of the loss needs no help
# On the corpus, c from 3 to 30 and γ from 0.5 to 0.85 trade early sweeps against late ones.
_WEIGHT, _DECAY = 10.0, 0.7
_GONE = 1e-3  # the strength that may be left at a run's last sweep


@dataclass(frozen=True)
class Extrapolation:
    previous: Cores = ()
    """The iterate before the current one, if the next sweep is to be extrapolated."""
    momentum: float = _FIRST_MOMENTUM

    @property
    def is_active(self) -> bool:
        return bool(self.previous)

    @property
    def relaxation(self) -> float:
        """The factor on each core's step."""
        return _OVERRELAXATION if self.is_active else 1.0

    def start(self, cores: Cores) -> list[Tensor]:
        if not self.is_active:
            return list(cores)
        pairs = zip(self.previous, cores, strict=True)
        return [torch.lerp(old, new, 1 + self.momentum) for old, new in pairs]

    def after(self, cores: Cores, loss: float, new_loss: float) -> Extrapolation:
        """The state once a sweep from `cores` has taken their `loss` to `new_loss`."""
        has_gained = new_loss < loss
        if not self.is_active:
            momentum = self.momentum
        elif has_gained:
            momentum = min(_MOST_MOMENTUM, self.momentum * _GROWTH)
        else:
            momentum = self.momentum / _SHRINKAGE
        return Extrapolation(cores if has_gained and new_loss > _SLOW * loss else (), momentum)


@dataclass(frozen=True)
class Annealing:
    strength: float = 0.0
    """γᵏ times the first strength, or 0 for no annealing."""
    decay: float = _DECAY

    @classmethod
    def within(cls, sweeps: int, strength: float) -> Annealing:
        """A schedule that is over by the last of so many sweeps."""
        return cls(strength, min(_DECAY, _GONE ** (1 / max(sweeps, 1))))

    def ridge(self, error: float) -> float:
        return self.strength * min(1.0, _WEIGHT * min(error, 1.0) ** 2)

    def cooled(self) -> Annealing:
        return Annealing(self.strength * self.decay, self.decay)
