"""Guards against rounding, each switched on only once it is needed.

Normal equations square the conditioning, so with machine epsilon ε they stop resolving a fit near
an error of √ε. In the order of their cost, the guards are:

1. measuring the residual, since ‖X‖² − 2⟨X,T⟩ + ‖T‖² cancels;
2. Gram matrices in double precision;
3. iterative refinement, in which each update starts from the residual;
4. more damping.

The members of a batch share the first three, and each has its own damping.

References
----------
Å. Björck, "Numerical Methods for Least Squares Problems", 1996, on normal equations and refinement.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch

from torchtr._linalg import epsilon, wide_dtype
from torchtr.als.members import Each, greater, lesser, pick, some

_SAFETY = 10  # times √ε is the error below which rounding starts to show
_RISE = 1.002  # more than the error in a loss that is found as a difference
# Damping, in units of ε, that outweighs the rounding in...
_GRAM_DAMPING = 30  # ...a Gram matrix of the data's precision,
_RHS_DAMPING = 4  # ...a right-hand side,
_WIDE_DAMPING = 100  # ...and, in its own ε, a widened Gram matrix.
_REFINED_FROM = 0.01  # below this error, a refined right-hand side's rounding falls with it
_DAMPING_STEP, _MOST_DAMPING = 10.0, 1e6


@dataclass(frozen=True)
class Precision:
    measures: bool = False
    widens: bool = False
    refines: bool = False
    damping_factor: Each = 1.0

    def at(self, error: Each, dtype: torch.dtype) -> Precision:
        """The guards for a sweep from this error."""
        is_due = not self.widens and some(error < least_plain_error(dtype))
        return replace(self, widens=True) if is_due else self

    def damping(self, error: Each, dtype: torch.dtype, device: torch.device) -> Each:
        """What to add to a Gram matrix's diagonal, relative to each entry."""
        rounding = epsilon(dtype) * (_RHS_DAMPING if self.widens else _GRAM_DAMPING)
        if self.refines:
            rounding *= lesser(1.0, error / _REFINED_FROM)
        least = _WIDE_DAMPING * epsilon(wide_dtype(dtype, device))
        return self.damping_factor * greater(rounding, least)

    def after_breakdown(self, among: Each = True) -> Precision:
        """The guards once a factorisation has failed, or the loss is not finite."""
        if not some(among):
            return self
        old = self.damping_factor
        factor = pick(among, lesser(_MOST_DAMPING, _DAMPING_STEP * old), old)
        # One step of damping costs nothing, so it is tried before double precision.
        return replace(self, damping_factor=factor, widens=self.widens or some(among & (old > 1)))

    def after_stall(
        self, loss: Each, new_loss: Each, dtype: torch.dtype, among: Each = True
    ) -> Precision:
        """The guards once a plain sweep has not gained. They stay if rounding cannot be why."""
        has_risen = new_loss > _RISE * loss
        if not some(among & (has_risen | (loss < least_plain_error(dtype)))):
            return self
        if not self.measures:
            return replace(self, measures=True)
        if not self.widens:
            return replace(self, widens=True)
        if not self.refines:
            return replace(self, refines=True)
        return self.after_breakdown(among & (has_risen | (loss * loss < epsilon(dtype))))

    def differs_from(self, other: Precision) -> Each:
        flags = {(it.measures, it.widens, it.refines) for it in (self, other)}
        return (len(flags) > 1) | (self.damping_factor != other.damping_factor)


def least_plain_error(dtype: torch.dtype) -> float:
    return _SAFETY * math.sqrt(epsilon(dtype))
