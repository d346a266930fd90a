"""``method="auto"`` where a pass is dear: the data is compressed once, and every fit, restart and
search is made on that core."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from torchtr.fitting.compression import MOST_DIRECTIONS, Compression
from torchtr.fitting.runtime.candidate import Candidate
from torchtr.fitting.runtime.session import AllZero, Session
from torchtr.fitting.strategy import plan
from torchtr.fitting.strategy.auto import FEWEST_SWEEPS, is_whole
from torchtr.fitting.strategy.polish import polished
from torchtr.sketches.tucker import useful_sizes

_HOPELESS = 1.5  # times the squared error allowed: a loss that no polish has been seen to win back


def applies(session: Session, ranks: tuple[int, ...] | None) -> bool:
    data, settings = session.data, session.settings
    if settings.name != "auto" or settings.fixed_modes or not plan.can_summarise(data.profile):
        return False
    if data.passes_left < math.inf:
        return data.passes_left >= 1 + data.profile.has_gaps
    if settings.ridge or settings.tol == 0 or session.allowance.sweeps_left < FEWEST_SWEEPS:
        return False
    if ranks:
        return plan.core_suffices(data.profile, ranks)
    return plan.has_slack(data.profile, math.prod(data.shape) / (settings.compression or math.inf))


def fit_in_few_passes(
    session: Session, ranks: tuple[int, ...] | None, fit: Callable[[Session], Candidate]
) -> Candidate | None:
    """None if the error asked for is far below what the core has lost, and passes are free."""
    data, allowed, is_free = (
        session.data,
        session.settings.max_error,
        session.data.passes_left == math.inf,
    )
    most = (
        useful_sizes(data.shape, ranks) if ranks else [min(n, MOST_DIRECTIONS) for n in data.shape]
    )
    passes = int(min(plan.FEW_PASSES - data.opening_passes, data.passes_left))
    compression = Compression(data, most, session.generator("compression"), in_one_pass=passes < 2)
    if not data.energy:
        raise AllZero
    core = compression.largest
    if allowed and is_free and core.discarded > _HOPELESS * allowed**2 * data.energy:
        return None
    best = fit(replace(session, compression=compression))
    is_trusted = best.problem.least_trusted <= best.error**2 * data.energy
    if passes > 2 and not session.settings.ridge and not (is_trusted and is_whole(best)):
        session.monitor.enter_stage("als")
        best = polished(session, best, core.mode_bases, passes - 2)
    return best
