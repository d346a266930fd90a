"""The entry point."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch

from torchtr import _memory, _random
from torchtr._chain import Cores
from torchtr._checks import Rank, check_int, check_mode, check_ranks, plain
from torchtr._linalg import full_precision
from torchtr._progress import is_interactive, progress_bar
from torchtr.completion.chain import Chain
from torchtr.completion.draws import Draws
from torchtr.completion.gaps import Gaps, filled_ring, without_empty_slices
from torchtr.completion.kriging import Kriging
from torchtr.completion.noise import Noise
from torchtr.completion.result import Completion
from torchtr.completion.selection import Trial, Validation, calibration, sweep_seconds
from torchtr.fitting.costs import Costs
from torchtr.fitting.factoring import ring_from
from torchtr.sources.adoption import preparing
from torchtr.sources.distance import rescaled
from torchtr.sources.opening import Placement, open_observed
from torchtr.sources.storages.masked import ObservedCells

# The mean of n draws has about 1/n more squared error than the mean of all. So there are as many as
# fit in some seconds, by the cost model, within these bounds.
_FEWEST_DRAWS, _MOST_DRAWS, _SECONDS = 12, 100, 2.8
# Burn-in, for each draw. Most is made without the cells held back, so that it is validated too.
_VALIDATED_BURN_IN, _FINAL_BURN_IN = 0.6, 0.2
_ALIKE = 0.5  # a mode is called smooth if its empty slices owe this much to their neighbours
_BAR_DELAY = 2  # seconds, so that quick calls print nothing


def complete(
    data: Any,
    mask: Any = None,
    *,
    rank: Rank | None = None,
    smooth_modes: int | Sequence[int] | None = None,
    draws: int | None = None,
    seed: _random.Seed = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    memory_limit: float | None = None,
    progress: bool | None = None,
) -> Completion:
    """Predict the missing cells of a tensor, with no tuning.

    It samples tensor rings from a Bayesian model, which learns how much to shrink and how noisy
    each slice is. Ranks are chosen on observed cells that are held back, and then all are used.

    Parameters
    ----------
    data
        What `decompose` takes, but for shards. It is never modified.
    mask
        A boolean array, True where the data is observed. NaN and masked cells are missing in any
        case. Without a mask, so are the cells that sparse data does not store.
    rank
        As in `decompose`. By default it is chosen.
    smooth_modes
        The modes, such as time, whose neighbouring slices are alike, by position or by name;
        ``()`` for none. By default they are found.
    draws
        The number of rings to average; by default 12 to 100, by how long each takes.
    seed, device, dtype, memory_limit, progress
        As in `decompose`; but integers too large for float32 are computed in float64.
    """
    began, seed = time.perf_counter(), _random.resolve_seed(seed)
    draws = None if draws is None else check_int(draws, "draws", least=2)
    with preparing(data, mask, device, completing=True) as given:
        smooth_modes = given.description.numbered(smooth_modes)
    _memory.keep_freed_pages()
    with torch.inference_mode(False), full_precision():
        observed = open_observed(given, Placement(device, dtype, memory_limit))
        ranks, ordered = _checked(observed, rank, smooth_modes)
        shown = is_interactive() if progress is None else progress
        delay = 0 if progress else _BAR_DELAY
        with progress_bar(
            unit=" sweeps", delay=delay, leave=bool(progress), disable=not shown
        ) as bar:
            result = _complete(observed, ranks, ordered, draws, seed, bar.update)
    result.ring.description = given.description
    result.seconds = time.perf_counter() - began
    return result


def _checked(
    data: ObservedCells, rank: Rank | None, smooth_modes: Any
) -> tuple[tuple[int, ...] | None, tuple[int, ...] | None]:
    if data.entries < 2:
        raise ValueError("data has just one observed cell, so none can be held back")
    ranks = None if rank is None else check_ranks(rank, data.order)
    if ranks:
        size = Costs(data.profile).sweep_bytes(ranks)
        _memory.require(size, data.device, f"a fit of ranks {ranks}", "lower the rank")
    if smooth_modes is None:
        return ranks, None
    modes = plain(smooth_modes)
    modes = modes if isinstance(modes, Iterable) and not isinstance(modes, str) else [modes]
    return ranks, tuple(sorted({check_mode(mode, data.order) for mode in modes}))


def _complete(
    data: ObservedCells,
    ranks: tuple[int, ...] | None,
    ordered: tuple[int, ...] | None,
    count: int | None,
    seed: int,
    on_sweep: Callable[[], object],
) -> Completion:
    if not data.energy:
        ranks = ranks or (1,) * data.order
        sizes = zip(ranks, data.shape, (*ranks[1:], ranks[0]), strict=True)
        zeros = [data.values.new_zeros(size) for size in sizes]
        draws = Draws([zeros], Noise.even(data.values, data.shape), data.room)
        return Completion(ring_from(zeros, None), data, draws, 0.0, ordered or ())
    seen, known = without_empty_slices(data)
    validation = Validation(seen, data.shape, seed, on_sweep)
    best = validation.select(ranks, ordered)
    affordable = int(_SECONDS / sweep_seconds(seen, best.ranks))
    count = count or max(_FEWEST_DRAWS, min(_MOST_DRAWS, affordable))
    best = validation.prolonged(best, int(_VALIDATED_BURN_IN * count))
    draws, mean = _draws(seen, best, count, _random.derive(seed, "all cells"), on_sweep)
    gaps = [
        Gaps.learn(seen, mean, mode, known[mode], size, ordered is None or mode in ordered)
        for mode, size in enumerate(data.shape)
        if len(known[mode]) < size
    ]
    draws = draws.with_gaps(gaps, _random.stream(seed, data.device, "gaps"))
    ring = ring_from(rescaled(filled_ring(mean, gaps), data.scale), None)
    smooth = {*best.model.ordered, *(gap.mode for gap in gaps if gap.likeness > _ALIKE)}
    error = _expected_error(data, best.error, gaps)
    return Completion(ring, data, draws, error, tuple(sorted(smooth)))


def _draws(
    data: ObservedCells, best: Trial, count: int, seed: int, on_sweep: Callable[[], object]
) -> tuple[Draws, Cores]:
    """The draws of a trial's chain once it sees all the cells, and a ring near their mean."""
    chain = Chain(data, best.chain.cores, best.model, seed, on_sweep, best.chain.posterior.noise)
    chain.burn_in(int(_FINAL_BURN_IN * count))
    draws = Draws([chain.draw() for _ in range(count)], chain.posterior.noise, data.room)
    if best.kriged_mode is not None:
        draws = draws._replace(kriging=Kriging.fit(data, draws.residuals(data), best.kriged_mode))
    return draws._replace(spread=calibration(best.scores, data.dtype)), chain.mean()


def _expected_error(data: ObservedCells, validated: float, gaps: list[Gaps]) -> float:
    """The error on the cells held back, with what the empty slices add to it."""
    missing = 1 - data.entries / math.prod(data.shape)
    added = sum(gap.variance / missing for gap in gaps) * data.entries / data.energy
    return math.sqrt(validated**2 + added)
