"""The entry point, and the steps of a completion:

standardise the variables                                      values.py
find the smooth and the periodic modes                         fibres.py
hold observed cells back, in the pattern of the wanted gaps    holdout.py
on the remaining cells:
    fit a Gaussian field, and the baselines                    field.py, fibres.py
    forecast the days that are missing at an end               seasons.py
    choose the ranks and the model of a Bayesian ring          selection.py, gibbs.py
weight those predictors by their held-back misses              blend.py, stacking.py
refit them to all observed cells                               averaging.py, kriging.py
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _memory, _random
from torchtr._chain import Cores
from torchtr._checks import Rank, check_int, check_mode, check_ranks, plain, warn
from torchtr._linalg import full_precision, widen
from torchtr._progress import is_interactive, progress_bar
from torchtr.completion.blend import Blend, Predictors
from torchtr.completion.fibres import Baselines, Fibres, Smoothness, smoothness
from torchtr.completion.field import GaussianField
from torchtr.completion.gibbs import Drawn
from torchtr.completion.holdout import Scores, WantedCells, held_back, lacks_only_an_end
from torchtr.completion.result import Completion, Fitted
from torchtr.completion.seasons import Record, Seasonal
from torchtr.completion.selection import TrialRunner, select_trials
from torchtr.completion.values import Values, check_bounds, check_likelihood
from torchtr.fitting.costs import Costs
from torchtr.fitting.factoring import ring_from
from torchtr.ring import algebra, rounding
from torchtr.sources.distance import rescaled
from torchtr.sources.inputs import Given, arranged_mask, preparing
from torchtr.sources.masked import ObservedCells
from torchtr.sources.masks import as_mask, unrepeated
from torchtr.sources.opening import Placement, open_observed

_BAR_DELAY = 2  # seconds, so that quick calls print nothing


def complete(
    data: Any,
    mask: Any = None,
    *,
    where: Any = None,
    likelihood: str = "auto",
    bounds: tuple[float | None, float | None] | None = None,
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

    It samples tensor rings from a Bayesian model, and kriges each gap from its neighbours in time
    and space. Observed cells are held back in the pattern of the gaps, to choose the ranks, to
    blend those two with the simple baselines, and to measure the error. Then all cells are used.

    Parameters
    ----------
    data
        What `decompose` takes, but for shards. It is never modified.
    mask
        A boolean array, True where the data is observed. NaN and masked cells are missing in any
        case. Without a mask, so are the cells that sparse data does not store.
    where
        A boolean array that broadcasts as `mask` does, True for the missing cells that are wanted.
        The others, such as land in an ocean, stay NaN and have no say in the validation.
    likelihood
        ``"count"`` and ``"nonnegative"`` give no negative fill, and keep totals unbiased.
        ``"gaussian"`` is for any real or complex values. ``"auto"`` tells them apart, for each
        variable.
    bounds
        The least and the greatest value that a fill or an interval may have; None for no bound.
    rank
        As in `decompose`. By default it is chosen.
    smooth_modes
        The modes, such as time, whose neighbouring slices are alike, by position or by name;
        ``()`` for none. By default they are found.
    draws
        The number of rings to average; by default 8 to 100, by how long each takes.
    seed, device, dtype, memory_limit, progress
        As in `decompose`; but integers too large for float32 are computed in float64.

    Returns
    -------
    Completion
        Its `filled` gives the tensor, and `interval` what to expect of the truth. Print it to see
        its error beside those of the baselines.

    Examples
    --------
    >>> import torch, torchtr
    >>> truth = torch.linspace(0, 6, 50).sin() * torch.linspace(1, 2, 8)[:, None]
    >>> data = truth.clone()
    >>> data[3, 20:25] = torch.nan
    >>> result = torchtr.complete(data, seed=0)
    >>> bool((result.filled() - truth).abs().max() < 0.01)
    True
    """
    began, seed = time.perf_counter(), _random.resolve_seed(seed)
    draws = None if draws is None else check_int(draws, "draws", least=2)
    likelihood, limits = check_likelihood(likelihood), check_bounds(bounds)
    with preparing(data, mask, device, completing=True) as given:
        smooth_modes = given.description.numbered(smooth_modes)
    _memory.keep_freed_pages()
    with torch.inference_mode(False), full_precision():
        observed = open_observed(given, Placement(device, dtype, memory_limit))
        ranks, ordered = _checked(observed, rank, smooth_modes)
        description, wanted = given.description, _as_where(where, given, observed)
        values = Values.of(observed, description, likelihood, limits)
        names = description.dims or [f"mode {mode}" for mode in range(observed.order)]
        request = _CompletionRequest(ranks, ordered, draws, wanted, names, seed)
        shown = is_interactive() if progress is None else progress
        delay = 0 if progress else _BAR_DELAY
        with progress_bar(
            unit=" sweeps", delay=delay, leave=bool(progress), disable=not shown
        ) as bar:
            fitted = _fit(observed, values, request, bar.update)
        result = Completion(observed, fitted, description)
    result._warn_of_unseen_variables()
    if where is None:
        _warn_of_empty_fibres(fitted.wanted, names)
    result.seconds = time.perf_counter() - began
    return result


class _CompletionRequest(NamedTuple):
    """The user's arguments, once checked. What is None is chosen."""

    ranks: tuple[int, ...] | None
    smooth_modes: tuple[int, ...] | None
    draws: int | None
    where: Tensor | None
    names: Sequence[Any]
    seed: int


def _fit(
    given: ObservedCells,
    values: Values,
    request: _CompletionRequest,
    on_sweep: Callable[[], object],
) -> Fitted:
    data, generator = values.standardised(given), _random.stream(request.seed, given.device, "gaps")
    fibres = [Fibres(data, mode) for mode in range(data.order)]
    smooth, ordered_ends = _smooth_modes(data, fibres, request.smooth_modes, values.mode)
    wanted = WantedCells(data, fibres, request.where, [*smooth, *ordered_ends], generator)
    is_kept, held = held_back(data, wanted, generator)
    training = data.subset(is_kept)

    # Fit the field, the baselines and the forecasts to the training cells.
    commonest = wanted.shares.index(max(wanted.shares))
    field = GaussianField.of(training, smooth, wanted.extents(commonest), values.mode, generator)
    training_fibres = [Fibres(training, mode) for mode in range(data.order)]
    baselines = Baselines(training, training_fibres, smooth, values, request.names)
    seasons, records = _forecasts(data, fibres, wanted, smooth)
    earlier = [each.on(training, training_fibres).fitted(held.cells)[0] for each in seasons]
    predictors = Predictors(field.values if field else None, baselines, earlier)
    others = predictors.at(held.cells)

    # Choose the rings, and blend all the predictors.
    runner = TrialRunner(
        training, values, held, wanted.kinds, others, request.smooth_modes, request.seed, on_sweep
    )
    chosen = select_trials(runner, request.ranks)
    ring = runner.prediction(chosen)
    blend, ours, theirs = Blend.fit(
        values, predictors, len(wanted.kinds), held, ring, others, records
    )
    scores = Scores.of(given, values, held, ours, theirs)

    # Refit the predictors to all observed cells. The blend keeps its weights.
    draws, mean, ordered = runner.refitted(chosen, data, request.draws)
    if field:
        field.refill(data)
    baselines = Baselines(data, fibres, smooth, values, request.names)
    blend = blend._replace(
        predictors=Predictors(field.values if field else None, baselines, seasons)
    )
    if bool(values.is_amount.any()) and wanted.count:
        sample = wanted.sample
        blend = blend.keeping_totals(sample, wanted.kind_of(sample), draws.at(sample)[0])
    smooth = dict(sorted((dict.fromkeys(ordered, Smoothness()) | smooth).items()))
    near = ring_from(rescaled(_restored(mean, values, request.ranks), given.scale), None)
    return Fitted(near, draws, blend, wanted, scores, smooth)


def _forecasts(
    data: ObservedCells,
    fibres: Sequence[Fibres],
    wanted: WantedCells,
    smooth: Mapping[int, Smoothness],
) -> tuple[list[Seasonal], dict[int, Record]]:
    """One for each mode with a missing end and enough of a past; and their records, by the kind of
    gap."""
    seasons, records = [], {}
    for place, (unit, mode) in enumerate(wanted.kinds):
        if unit == "end":
            guessed = Seasonal.of(data, fibres[mode], mode, smooth.get(mode, Smoothness()).period)
            season, record = guessed.fitted(wanted.sample)
            if record:
                seasons.append(season)
                records[place] = record
    return seasons, records


def _smooth_modes(
    data: ObservedCells,
    fibres: Sequence[Fibres],
    given: tuple[int, ...] | None,
    variables: int | None,
) -> tuple[dict[int, Smoothness], list[int]]:
    """Those that the user has `given`, or else those whose variogram says so. And those, such as a
    few weeks' days, whose order shows mainly in that just their last slices are missing."""
    if given is not None:
        return {mode: smoothness(fibres[mode]) for mode in given if fibres[mode].length > 1}, []
    found = {mode: smoothness(each) for mode, each in enumerate(fibres) if mode != variables}
    ends = [n for n, each in found.items() if each.roughness < 1 and lacks_only_an_end(data, n)]
    return {mode: each for mode, each in found.items() if each.is_smooth}, ends


def _restored(drawn: Drawn, values: Values, ranks: tuple[int, ...] | None) -> Cores:
    """A ring of standardised values, in the data's units. Offsets add 1 to each rank, so it is
    then cut to any `ranks` that were given."""
    cores, mode, offsets = list(drawn.cores), values.mode or 0, values.offsets
    cores[mode] = cores[mode] * values.scales[:, None]
    if drawn.offset is not None:
        offsets = offsets + drawn.offset * values.scales
    if not bool(offsets.any()):
        return _cut(cores, ranks) if ranks else cores
    constant = [torch.ones_like(core[:1, :, :1]) for core in cores]
    constant[mode] = constant[mode] * offsets[:, None]
    whole = algebra.add(cores, constant)
    if ranks is None:
        return whole

    def distance(ring: Cores) -> float:
        difference = algebra.add(whole, [-ring[0], *ring[1:]])
        return float(algebra.norm([widen(core) for core in difference]))

    # Cutting the sum may lose a part of a large constant. The other way keeps it whole.
    rest = [rank - 1 for rank in ranks]
    apart = algebra.add(_cut(cores, rest), constant) if min(rest) else _cut(constant, ranks)
    return min(_cut(whole, ranks), apart, key=distance)


def _cut(cores: Cores, ranks: Sequence[int]) -> Cores:
    """A near ring that has exactly these ranks."""
    cut, ends = rounding.to_ranks(cores, ranks), _chain.arc(ranks, 1, len(ranks))
    return [
        torch.nn.functional.pad(core, (0, end - core.shape[2], 0, 0, 0, rank - len(core)))
        for core, rank, end in zip(cut, ranks, ends, strict=True)
    ]


def _as_where(where: Any, given: Given, data: ObservedCells) -> torch.Tensor | None:
    """`where` is read as a mask is, but its errors name the right argument."""
    if where is None:
        return None
    try:
        flags = as_mask(arranged_mask(where, given.description), data.shape)
    except (TypeError, ValueError) as error:
        message = str(error).replace("True where observed", "True where wanted")
        message = message.replace(" or, for sparse data, 'stored'", "")
        raise type(error)(message.replace("a mask", "it").replace("mask", "where")) from None
    return unrepeated(flags).to(data.device, copy=True)


def _warn_of_empty_fibres(wanted: WantedCells, names: Sequence[Any]) -> None:
    kinds = zip(wanted.kinds, wanted.shares, strict=True)
    if shares := {names[kind.mode]: share for kind, share in kinds if kind.unit == "fibre"}:
        warn(
            f"{sum(shares.values()):.0%} of the missing cells are in fibres along "
            f"{' or '.join(map(str, shares))} that are never observed. They are filled, and count "
            "in the validation. If they are land or the like, say which cells are wanted with "
            "where=; if all are wanted, pass where=True"
        )


def _checked(
    data: ObservedCells, rank: Rank | None, smooth_modes: Any
) -> tuple[tuple[int, ...] | None, tuple[int, ...] | None]:
    """The ranks and the smooth modes, if they were given."""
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
