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

import numpy as np
import torch
from torch import Tensor

from torchtr._chain import Cores
from torchtr.als.members import Each, factor_for, lesser, pick, some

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
    momentum: Each = _FIRST_MOMENTUM
    among: Each = True
    """The members of a batch to which that applies."""

    @property
    def is_active(self) -> Each:
        return self.among & bool(self.previous)

    @property
    def relaxation(self) -> Each:
        """The factor on each core's step."""
        return pick(self.is_active, _OVERRELAXATION, 1.0)

    def start(self, cores: Cores) -> list[Tensor]:
        if not some(self.is_active):
            return list(cores)
        weight = factor_for(cores[0], pick(self.is_active, 1 + self.momentum, 1.0))
        if isinstance(weight, float):  # one kernel serves all the cores
            return list(torch._foreach_lerp(list(self.previous), list(cores), weight))
        weight, pairs = weight.to(cores[0].dtype), zip(self.previous, cores, strict=True)
        return [torch.lerp(old, new, weight) for old, new in pairs]

    def after(self, cores: Cores, loss: Each, new_loss: Each) -> Extrapolation:
        """The state once a sweep from `cores` has taken their `loss` to `new_loss`."""
        has_gained = new_loss < loss
        grown = lesser(_MOST_MOMENTUM, self.momentum * _GROWTH)
        adapted = pick(has_gained, grown, self.momentum / _SHRINKAGE)
        momentum = pick(self.is_active, adapted, self.momentum)
        among = has_gained & (new_loss > _SLOW * loss)
        return Extrapolation(cores if some(among) else (), momentum, among)


@dataclass(frozen=True)
class Annealing:
    strength: Each = 0.0
    """γᵏ times the first strength, or 0 for no annealing."""
    decay: float = _DECAY

    @classmethod
    def within(cls, sweeps: int, strength: float, decay: float = _DECAY) -> Annealing:
        """A schedule that is over by the last of so many sweeps."""
        return cls(strength, min(decay, _GONE ** (1 / max(sweeps, 1))))

    def ridge(self, error: Each) -> Each:
        weight = lesser(1.0, _WEIGHT * lesser(error, 1.0) ** 2)
        if isinstance(weight, np.ndarray):
            # Autograd cannot see how a batch's ridges follow its data, so they move only in steps.
            weight = np.exp2(np.round(np.log2(weight)))
        return self.strength * weight

    def cooled(self) -> Annealing:
        return Annealing(self.strength * self.decay, self.decay)
