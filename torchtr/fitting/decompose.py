"""`decompose`: check the arguments, open the data, and run the stages that the planner gives."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from torchtr import _memory, _random
from torchtr._chain import Cores
from torchtr._checks import Rank, check_int, warn
from torchtr._files import PathLike
from torchtr._linalg import full_precision
from torchtr.als.problem import ExactProblem
from torchtr.fitting import starts
from torchtr.fitting.checkpoint import Checkpoint, Diverged
from torchtr.fitting.monitor import Callback, Candidate, Monitor, StoppedByCallback
from torchtr.fitting.pipeline import Fit, run
from torchtr.fitting.planner import Outlook, stages_for
from torchtr.fitting.result import Decomposition, Interrupted
from torchtr.fitting.session import Allowance, AllZero, Session
from torchtr.fitting.settings import Settings, sweep_limit
from torchtr.ring import TensorRing, as_ring
from torchtr.sketches import Sketch
from torchtr.sources.base import Data, OutOfPasses
from torchtr.sources.inputs import preparing
from torchtr.sources.opening import Placement, open_data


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

    The result is detached: no gradient passes back to `data`. For a gradient, or for many small
    tensors, use `decompose_batch`.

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
            exact_error,
        )  # fmt: skip
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the sweep's state, not {callback!r}")
        most_passes = math.inf if max_passes is None else check_int(max_passes, "max_passes")
        given_seed = None if seed is None else _random.resolve_seed(seed)
    _memory.keep_freed_pages()
    # Tensors made in inference mode could never be trained.
    with torch.inference_mode(False), full_precision():
        opened = open_data(given, Placement(device, dtype, memory_limit, most_passes))
        _check_agreement(opened, settings, max_passes=max_passes, checkpoint=checkpoint is not None)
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
            best = _resume(session, file) if file else _run_stages(session)
            if file:
                file.write(monitor, now=True, result=None if best.reason == "callback" else best)
            return _report(session, best)
        except KeyboardInterrupt:
            if file and len(monitor.history) > file.sweeps_saved:
                file.write(monitor, now=True)
            last = monitor.best or (file.saved if file else None)
            raise Interrupted(last and monitor.ring(last), monitor.history) from None
        finally:
            monitor.close()


def _run_stages(session: Session, start: Cores | None = None) -> Candidate:
    """Plan the stages, and run them."""
    fit = Fit.of(session, session.settings.ranks(session.data.shape) or (), start)
    stages = stages_for(Outlook.of(fit))
    try:
        return run(stages, fit).result
    except (StoppedByCallback, OutOfPasses, AllZero) as stop:
        # The line was cut short, and only its last stage, the measurement, is still to run.
        return run(stages[-1:], replace(fit, best=_best_at(stop, session))).result


def _best_at(stop: Exception, session: Session) -> Candidate:
    data, best = session.data, session.monitor.best
    if isinstance(stop, AllZero):
        zeros = starts.zero_cores(session.settings, data, session.generator("start"))
        return Candidate(ExactProblem(data), zeros, reason="direct")
    if best and isinstance(stop, StoppedByCallback):
        return best._replace(reason="callback")
    if best and math.isfinite(best.error):
        return best._replace(reason="max_passes")
    raise stop


def _resume(session: Session, file: Checkpoint) -> Candidate:
    """Replay the checkpoint's journal if it applies; else go on from its best ring."""
    if file.is_replayable and not file.is_finished:
        with contextlib.suppress(Diverged):
            return _run_stages(session)
    monitor, allowance, settings, saved = (
        session.monitor,
        session.allowance,
        session.settings,
        file.saved,
    )
    assert saved
    monitor.stages, monitor.leader = file.stages, None
    if file.is_finished:
        return saved
    file.abandon_journal()
    allowance.renew()
    allowance.spend(len(monitor.history))
    best = _run_stages(session.fork("resumed", len(monitor.history)), saved.cores)
    is_comparable = settings.has_rank and not (settings.ridge or settings.factored)
    if is_comparable and best.reason != "callback":
        with contextlib.suppress(OutOfPasses):
            saved = saved._replace(error=math.inf, reason=best.reason).on(session.data)
            best = min(best.on(session.data), saved, key=lambda found: found.error)
    return best


def _report(session: Session, best: Candidate) -> Decomposition:
    settings, monitor = session.settings, session.monitor
    ring, reason = monitor.ring(best), best.reason
    if reason != "callback" and not settings.has_rank:
        reason = _judge(settings, ring, best.error)
    name = "+".join(monitor.stages) if settings.name == "auto" else settings.name
    seconds = time.perf_counter() - monitor.began
    return Decomposition(
        ring, best.error, monitor.history, name or "als", reason, seconds, session.data.passes
    )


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
