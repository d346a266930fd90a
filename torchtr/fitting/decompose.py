"""The entry point."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Sequence
from typing import Any

import torch

from torchtr import _memory, _random
from torchtr._checks import Rank, check_int, warn
from torchtr._files import PathLike
from torchtr._linalg import epsilon, full_precision
from torchtr.fitting import routes
from torchtr.fitting.result import Decomposition, Interrupted
from torchtr.fitting.runtime.allowance import Allowance, sweep_limit
from torchtr.fitting.runtime.candidate import Candidate
from torchtr.fitting.runtime.checkpoint import Checkpoint
from torchtr.fitting.runtime.journal import Diverged
from torchtr.fitting.runtime.monitor import Callback, Monitor, StoppedByCallback
from torchtr.fitting.runtime.session import Session
from torchtr.fitting.settings import Settings
from torchtr.ring import TensorRing, as_ring
from torchtr.sketches import Sketch
from torchtr.sources.adoption import preparing
from torchtr.sources.base import Data, OutOfPasses
from torchtr.sources.opening import Placement, open_data

_RESOLVED = 300  # times ε: a share of the energy that a difference gives to within a percent


def decompose(
    data: Any,
    rank: Rank | None = None,
    *,
    max_error: float | None = None,
    compression: float | None = None,
    factored: bool = False,
    method: str | Sketch = "auto",
    sketch_size: int | Sequence[int] | None = None,
    init: Any = "auto",
    fixed_modes: int | Sequence[int] | None = None,
    restarts: str | int = "auto",
    max_sweeps: int | None = None,
    tol: float | None = None,
    ridge: float = 0.0,
    accelerate: bool = True,
    mask: Any = None,
    seed: _random.Seed = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    memory_limit: float | None = None,
    max_passes: int | None = None,
    exact_error: bool = True,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> Decomposition:
    """Fit a tensor ring to data. Give one of `rank`, `max_error` and `compression`.

    A ring stores a tensor as a loop of small three-way cores, one for each mode. Entry (i, j, k) is
    the trace of ``cores[0][:, i] @ cores[1][:, j] @ cores[2][:, k]``. The sizes of those matrices,
    the ranks, trade size against error. For the smallest file, use `encode`.

    Parameters
    ----------
    data
        A tensor of order 2 or more: a `torch.Tensor` (dense or sparse), a NumPy array, a
        `SparseTensor`, an xarray object, an array on disk (`numpy.memmap`, h5py, zarr), a `DTensor`
        or a `Shard`. It is never modified.
    rank
        An int; N ints, core ``n`` being ``rank[n] × shape[n] × rank[(n + 1) % N]``; or N + 1 ints
        with equal ends. It is honoured exactly, except by ``"svd"``, for which it is a bound.
    max_error, compression
        In place of `rank`: the relative error to reach, or the least entries per parameter. A
        target that cannot be met gives a warning and the best ring found.
    factored
        Give a `FactoredRing`, whose modes pass through thin matrices. On real data it has a lower
        error for its size. With `rank`, modes are factored where the error rises by about 1%.
    method
        ``"auto"``, ``"als"``, ``"svd"``, ``"sampled"``, ``"ksrft"``, ``"ksrft-premix"``,
        ``"ksrft-full"``, ``"tensorsketch"``, ``"countsketch"``, ``"tucker"``, or a
        `torchtr.sketches.Sketch`.
    sketch_size
        The rows of each sketched problem; for ``"countsketch"`` and ``"tucker"``, the reduced size
        of a mode. An int or one for each mode. By default it grows while that lowers the error.
    init
        ``"auto"``, ``"random"``, ``"svd"``, or a ring to start from, which is not modified: a
        `TensorRing`, a TensorLy `TRTensor` or a list of cores. ``"auto"`` is TR-SVD for the default
        method on dense data, and otherwise random.
    fixed_modes
        Modes, by position or name, whose cores stay as in `init`. The others may have new sizes.
    restarts
        The number of starts to race. ``"auto"`` starts again if the fit is stuck or that is cheap.
    max_sweeps
        The most sweeps in all; a sweep updates each core once. With a count of `restarts` it
        bounds each start, and in a search for ranks each fit.
    tol
        Stop once the last sweeps have lowered the error, on average, by less than this fraction
        of it. By default a fit of real data stops within about 6% of the error of 200 sweeps.
        With 0, exactly `max_sweeps` are run (100 by default).
    ridge
        Adds ``ridge`` times the cores' squared norms to the squared distance from the data.
    accelerate
        Balance the cores, and extrapolate exact sweeps. False gives the textbook algorithms.
    mask
        A boolean array, True where the data is observed; or ``"stored"``, if the stored entries
        of sparse data are the observed ones. To predict the hidden entries, use `complete`.
    seed
        An int or a `torch.Generator`. Without one, `torch.manual_seed` governs.
    device, dtype
        Where and in what precision to compute; by default the data's. Integers, booleans and half
        types are computed in float32.
    memory_limit
        Bytes of working memory, by default half of what the device has free. Data that would have
        to be read or copied is streamed in blocks if it takes more than a third of this.
    max_passes
        The most times that streamed or sharded data may be read. The default method usually takes
        2 to 4. With 1, the fit is rougher, and its error is an estimate.
    exact_error
        If False, a sketched fit reports an unbiased estimate of its error, which saves a pass.
    progress
        Whether to show a bar. By default one appears in a terminal or notebook after two seconds.
    callback
        Called with a `SweepState` after each sweep; returning True stops the fit.
    checkpoint
        A file that is written atomically during the fit, and resumed from if it exists.

    Returns
    -------
    Decomposition
        With the `ring`, its relative `error`, and the `history` of the sweeps.

    Raises
    ------
    Interrupted
        On Ctrl-C. It is a `KeyboardInterrupt` whose `ring` is the best so far.
    TooLargeError
        If the request cannot fit in memory.

    References
    ----------
    Y. Yu and H. Li, "Practical Sketching-Based Randomized Tensor Ring Decomposition".

    Examples
    --------
    >>> import torchtr
    >>> data = torchtr.TensorRing.random((20, 25, 30), rank=3, seed=0).full()
    >>> fit = torchtr.decompose(data, max_error=0.01, seed=0)
    >>> fit.ring.ranks, fit.ring.num_parameters, fit.error <= 0.01
    ((3, 3, 3), 675, True)
    """
    began = time.perf_counter()
    with preparing(data, mask, device) as given:
        settings = Settings(
            rank, max_error, compression, method, sketch_size, as_ring(init), restarts, max_sweeps,
            tol, ridge, bool(accelerate), bool(factored), given.description.numbered(fixed_modes),
        )  # fmt: skip
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the sweep's state, not {callback!r}")
        most_passes = math.inf if max_passes is None else check_int(max_passes, "max_passes")
        given_seed = None if seed is None else _random.resolve_seed(seed)
    _memory.keep_freed_pages()
    # Tensors made in inference mode could never be trained.
    with torch.inference_mode(False), full_precision():
        opened = open_data(given, Placement(device, dtype, memory_limit, most_passes))
        _check_agreement(
            opened,
            settings,
            max_passes=max_passes,
            exact_error=exact_error,
            checkpoint=checkpoint is not None,
        )
        given_seed = opened.peers.gather(given_seed)[0]
        file = None if checkpoint is None else Checkpoint(checkpoint, opened, settings, given_seed)
        given_seed = file.seed if file else given_seed
        if given_seed is None:
            given_seed = opened.peers.gather(_random.resolve_seed(None))[0]
        monitor = Monitor(opened, began, progress, callback, factored=settings.factored)
        allowance = Allowance(sweep_limit(settings.max_sweeps, settings.tol))
        session = Session(opened, settings, monitor, allowance, given_seed, file)
        if file:
            file.seed, monitor.history = given_seed, file.history
        try:
            routes.check(session)
            return _fit(session, exact_error)
        except KeyboardInterrupt:
            if file and len(monitor.history) > file.sweeps_saved:
                file.write(monitor, now=True)
            best = monitor.best or (file.saved if file else None)
            raise Interrupted(best and monitor.ring(best), monitor.history) from None
        finally:
            monitor.close()


def _fit(session: Session, exact_error: bool) -> Decomposition:
    data, settings = session.data, session.settings
    monitor, file = session.monitor, session.checkpoint
    if data.passes_left < math.inf and not data.profile.has_gaps:
        data.zero_filled.expect_estimates(session.seed)
    try:
        best = _resume(session, file) if file else routes.fit(session)
    except StoppedByCallback:
        assert monitor.best
        best = monitor.best._replace(reason="callback")
    except OutOfPasses:
        if not (monitor.best and math.isfinite(monitor.best.error)):
            raise
        best = monitor.best._replace(reason="max_passes")
    data.release()
    if exact_error or best.problem.is_exact or not math.isfinite(best.error):
        best = _measured(best, data)
    if best.reason == "converged" and settings.tol == 0:
        best = best._replace(reason="max_sweeps")
    if file:
        file.write(monitor, now=True, result=None if best.reason == "callback" else best)
    ring, reason = monitor.ring(best), best.reason
    if reason != "callback" and not settings.has_rank:
        reason = _judge(settings, ring, best.error)
    name = "+".join(monitor.stages) if settings.name == "auto" else settings.name
    seconds = time.perf_counter() - monitor.began
    return Decomposition(
        ring, best.error, monitor.history, name or "als", reason, seconds, data.passes
    )


def _measured(best: Candidate, data: Data) -> Candidate:
    """If no pass is left, with an estimate of its error."""
    try:
        return best.on(data)
    except OutOfPasses:
        is_sound = best.problem.is_exact and best.problem.least_trusted < math.inf
        is_resolved = best.error**2 > _RESOLVED * epsilon(data.dtype) or data.profile.has_gaps
        if is_sound and is_resolved and math.isfinite(best.error):
            return best
        residual = data.as_source("an estimate").estimate_residual_energy(best.cores_for(data))
        return best._replace(
            error=math.sqrt(float(data.peers.agree(residual)) / (data.energy or 1))
        )


def _resume(session: Session, file: Checkpoint) -> Candidate:
    """Replay the checkpoint's journal if it applies; else go on from its best ring."""
    if file.is_replayable and not file.is_finished:
        with contextlib.suppress(Diverged):
            return routes.fit(session)
    monitor, allowance, saved = session.monitor, session.allowance, file.saved
    assert saved
    monitor.stages, monitor.leader = file.stages, None
    if file.is_finished:
        return saved._replace(is_final=True)
    file.abandon_journal()
    allowance.renew()
    allowance.spend(len(monitor.history))
    best = routes.fit(session.fork("resumed", len(monitor.history)), saved.cores)
    if not session.settings.has_rank or session.settings.ridge or session.settings.factored:
        return best
    saved = saved._replace(error=math.inf, reason=best.reason)
    return min(best.on(session.data), saved.on(session.data), key=lambda fit: fit.error)


def _judge(settings: Settings, ring: TensorRing, error: float) -> str:
    if settings.max_error is not None and error > settings.max_error:
        missed = f"max_error={settings.max_error:g}"
    elif settings.compression is not None and ring.compression < settings.compression:
        missed = f"compression={settings.compression:g}"
    else:
        return "target_met"
    warn(
        f"{missed} was not met: the best ring found has ranks {ring.ranks}, error {error:.3g} "
        f"and compression {ring.compression:.3g}"
    )
    return "target_not_met"


def _check_agreement(data: Data, settings: Settings, **others: object) -> None:
    """Processes with different arguments would wait for each other in different places."""
    with data.peers.together():
        ranks = settings.ranks(data.shape)
    start = settings.init if isinstance(settings.init, str) else "a ring"
    mine = {**vars(settings), **others, "rank": ranks, "init": start, "method": settings.name}
    del mine["sketch"]
    for process, theirs in enumerate(data.peers.gather({k: repr(v) for k, v in mine.items()})):
        for name, value in theirs.items():
            if value != repr(mine[name]):
                raise ValueError(
                    f"every process must pass the same arguments, but {name} is {mine[name]!r} "
                    f"here and {value} on process {process}"
                )
