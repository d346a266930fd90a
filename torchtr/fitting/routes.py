"""Sending a request to the code that serves it."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

from torchtr import _chain
from torchtr._chain import Cores
from torchtr._linalg import narrow_dtype
from torchtr.als.problem import ExactProblem
from torchtr.fitting import factoring, starts
from torchtr.fitting.costs import Costs
from torchtr.fitting.ranks.search import SEARCH_MARGIN, search
from torchtr.fitting.runtime.candidate import Candidate
from torchtr.fitting.runtime.session import AllZero, Session
from torchtr.fitting.strategy import few_passes, plan
from torchtr.fitting.strategy.auto import fit_auto
from torchtr.fitting.strategy.named import fit_named
from torchtr.ring.svd import ring_svd, ring_svd_to_error, ring_svd_to_size

_NARROW_TARGET = 10 * plan.HANDOVER  # a search for a smaller error is made in the data's precision


def check(session: Session) -> None:
    """Refuse or warn of what can be known before any work is done."""
    data, settings = session.data, session.settings
    if settings.name not in ("auto", "als"):
        data.as_source(f"method={settings.name!r}")
    ranks = settings.ranks(data.shape)
    if not ranks or settings.name == "svd":
        return
    if settings.sketch:
        settings.sketch.sizes(data.shape, ranks)
    session.require_memory(ranks)
    parameters, cells = _chain.count_parameters(data.shape, ranks), math.prod(data.shape)
    if parameters > cells and not settings.fixed_modes:
        warnings.warn(
            f"a ring of ranks {ranks} has {parameters:,} parameters, so it is larger than the "
            f"data, which has {cells:,} entries; lower the rank, or ask for compression= or "
            "max_error= in its place",
            stacklevel=3,
        )


def fit(session: Session, resumed: Cores | None = None) -> Candidate:
    """The ring that the settings ask for, from their own start or from a `resumed` ring."""
    data, settings = session.data, session.settings
    ranks = settings.ranks(data.shape)
    method = fit_auto if settings.name == "auto" else fit_named

    def on_core(inner: Session) -> Candidate:
        return _finished(inner, fit_auto(inner, ranks, start)) if ranks else search(inner, start)

    # Streamed data learns its norm on the first pass, so that is not asked for ahead of it.
    try:
        if settings.name == "svd":
            return _finished(session, _direct(session, _by_svd(session, ranks)))
        start = resumed or starts.given_cores(settings, data, session.generator("init"))
        if few_passes.applies(session, ranks):
            found = few_passes.fit_in_few_passes(session, ranks, on_core)
            if found and few_passes.is_final(session, found):
                return found
            start = found.cores_for(data) if found else start
        for attempt in [session] if start else _precisions(session, ranks):
            best = method(attempt, ranks, start) if ranks else search(attempt, start)
            if best.error > attempt.good_enough or not session.allowance.sweeps_left:
                break
            start = best.cores_for(data)
    except AllZero:
        return _direct(session, _zeros(session, ranks or (1,) * data.order))
    return _finished(session, best) if ranks else best


def _precisions(session: Session, ranks: tuple[int, ...] | None) -> list[Session]:
    """Double-precision data is fitted in single precision, for as long as the error allows."""
    data, settings = session.data, session.settings
    if ranks:
        pays = plan.should_narrow(Costs(data.profile), ranks)
    else:
        pays = data.dtype != narrow_dtype(data.dtype) and (settings.max_error or 1) > _NARROW_TARGET
    if not (pays and settings.name == "auto" and settings.tol != 0):
        return [session]
    narrow = data.narrowed()
    if not all(data.peers.gather(narrow is not None)) or narrow is None:
        return [session]
    return [replace(session, data=narrow, good_enough=plan.HANDOVER), session.fork("wide")]


def _direct(session: Session, cores: Cores) -> Candidate:
    return Candidate(ExactProblem(session.data), cores, reason="direct")


def _zeros(session: Session, ranks: tuple[int, ...]) -> Cores:
    """A ring of zeros, which keeps any cores that are fixed."""
    data, generator = session.data, session.generator("start")
    fixed = session.settings.fixed(data.order)
    given = starts.given_cores(session.settings, data, generator) if fixed else None
    cores = given or starts.random_cores(data, ranks, generator)
    return [core if mode in fixed else core * 0 for mode, core in enumerate(cores)]


def _by_svd(session: Session, ranks: tuple[int, ...] | None) -> Cores:
    source, settings = session.data.as_source("method='svd'"), session.settings
    tensor, norm = source.dense("method='svd'"), math.sqrt(source.energy)
    if ranks:
        return ring_svd(tensor, ranks)
    if settings.max_error:
        return ring_svd_to_error(tensor, SEARCH_MARGIN * settings.max_error * norm)
    assert settings.compression
    return ring_svd_to_size(tensor, norm, tensor.numel() / settings.compression)


def _finished(session: Session, best: Candidate) -> Candidate:
    """If factors are wanted and were not searched for, they go where they cost next to nothing."""
    data, allowed = session.data, session.settings.max_error
    if not session.settings.factored:
        return best
    best = session.measured(best)
    residual = best.error**2 * data.energy
    sizes = data.peers.gather(factoring.needed_sizes(best.cores, residual))[0]
    cores = [data.peers.agree(core) for core in factoring.within_sizes(best.cores, sizes)]
    smaller = session.measured(
        Candidate(ExactProblem(data), cores, reason=best.reason, sizes=sizes)
    )
    return best if allowed and smaller.error > allowed else smaller
