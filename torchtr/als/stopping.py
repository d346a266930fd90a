"""The one stopping rule.

On real data the error of ALS falls like e∞·(1 + a/k) in the number of sweeps k. A sweep then gains
about a/k² and leaves a/k to be had, so k times the gain estimates what is left. By default a fit
stops once that is small. Work done before the first sweep counts towards k, so that
cheap sweeps go on for longer and dear ones stop sooner.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass

from torchtr.als.members import Each, greater, lesser, pick, some

PLATEAU = 0.7  # above this error a run may still be on its opening plateau
LEFT_TO_GAIN = 0.24  # bounds k times the gain; as k counts earlier work, far less is really left
TYPICAL_SWEEPS = 30  # of a default fit
MOST_SWEEPS = 1000  # of one run, if the user sets no limit
_PLATEAU_GAIN = 5e-4  # planted rings cross the plateau at no less than this rate
# An error that creeps towards 0 as a power of k always has much left to gain. So that such a fit
# ends, the tolerance rises by this times k⁴, which is 0.3% a sweep at k = 100.
_IMPATIENCE = 3e-11


@dataclass(frozen=True)
class Stopping:
    """Stop once the mean gain of the last `window` sweeps is within a tolerance."""

    tol: float | None = None
    """`None` asks for the default, and 0 never stops."""
    window: int = 2
    max_sweeps: int = MOST_SWEEPS
    target: float = 0.0
    """An error that is good enough."""
    patience: int = 6
    """How many times longer the window is on the plateau."""
    earlier_work: float = 0.0
    """The work before the first sweep, in sweeps."""
    left_to_gain: float = LEFT_TO_GAIN
    least_tol: float = 0.0
    """A floor under the default tolerance."""
    first_gain: float = 0.0
    """A gain that the first sweep is expected to make, and that promises no more."""

    def reason(self, losses: Each, sweeps: int) -> str | None:
        """Why to stop, given the least loss at the start and after each sweep that counts."""
        if self.has_converged(losses, sweeps):
            return "converged"
        return "max_sweeps" if sweeps >= self.max_sweeps else None

    def has_converged(self, losses: Each, sweeps: int) -> Each:
        return ((losses[-1] <= self.target) & (self.tol != 0)) | self.has_stalled(losses, sweeps)

    def has_stalled(self, losses: Each, sweeps: int) -> Each:
        tol = self.tol or max(self.least_tol, self._default_tolerance(sweeps))
        has_stalled = self._gains_at_most(tol, losses, self.window)
        if self.patience > 1 and some(is_early := losses[-1] > PLATEAU):
            tol, window = min(tol, _PLATEAU_GAIN), self.patience * self.window
            return pick(is_early, self._gains_at_most(tol, losses, window), has_stalled)
        return has_stalled

    def _gains_at_most(self, tol: float, losses: Each, window: int) -> Each:
        if self.tol == 0 or len(losses) <= window:
            return False
        if len(losses) == 2:
            tol += self.first_gain
        return (losses[-1] < math.inf) & (gain(losses[-window - 1], losses[-1]) <= tol * window)

    def _default_tolerance(self, sweeps: int) -> float:
        return self.left_to_gain / max(1, sweeps + self.earlier_work) + _IMPATIENCE * sweeps**4


def gain(old: Each, new: Each) -> Each:
    """The relative fall in the error or, where that is larger, the rise in what is explained.

    On the opening plateau the error barely moves while the explained energy grows fast.
    """
    smaller = greater(lesser(new * new, 1 - new * new), sys.float_info.min)
    return (old * old - new * new) / (2 * smaller)
