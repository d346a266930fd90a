"""Ridge annealing: a ridge that fades over the first sweeps, to steer a start clear of swamps.

In sweep k the ridge is γᵏ·min(1, c·e²) times the mean of the Gram matrix's diagonal, where e is
the relative error. A Gaussian prior on the cores gives a ridge in proportion to the noise's
variance, and e² stands in for that. A ridge can shrink terms to almost nothing, and the error then
stalls for as long as it lasts. So such a stall ends the annealing, and never the fit.

References
----------
C. Navasca, L. De Lathauwer and S. Kindermann, "Swamp reducing technique for tensor
decomposition", 2008, for a Tikhonov weight that decays.
"""

from __future__ import annotations

from dataclasses import dataclass

# On the corpus, c from 3 to 30 and γ from 0.5 to 0.85 trade early sweeps against late ones.
_WEIGHT, _DECAY = 10.0, 0.7
_GONE = 1e-3  # the strength that may be left at a run's last sweep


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
