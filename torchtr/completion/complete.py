"""The entry point."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence
from typing import Any

import torch

from torchtr import _memory, _random
from torchtr._checks import Rank, check_int, check_mode, check_ranks, plain, warn
from torchtr._linalg import full_precision
from torchtr._progress import is_interactive, progress_bar
from torchtr.completion.pipeline import Request, fit
from torchtr.completion.result import Completion
from torchtr.completion.values import Values, check_bounds, check_likelihood
from torchtr.completion.wanted import Wanted
from torchtr.fitting.costs import Costs
from torchtr.sources.adoption import Given, arranged_mask, preparing
from torchtr.sources.gaps.mask import unrepeated
from torchtr.sources.missing import as_mask
from torchtr.sources.opening import Placement, open_observed
from torchtr.sources.storages.masked import ObservedCells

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
        # Offsets would add to a rank that the user has given.
        values = Values.of(observed, description, likelihood, limits, centred=ranks is None)
        names = description.dims or [f"mode {mode}" for mode in range(observed.order)]
        request = Request(ranks, ordered, draws, wanted, names, seed)
        shown = is_interactive() if progress is None else progress
        delay = 0 if progress else _BAR_DELAY
        with progress_bar(
            unit=" sweeps", delay=delay, leave=bool(progress), disable=not shown
        ) as bar:
            fitted = fit(observed, values, request, bar.update)
        result = Completion(observed, fitted, description)
    if where is None:
        _warn_of_empty_fibres(fitted.wanted, names)
    result._warn_if_beaten()
    result.seconds = time.perf_counter() - began
    return result


def _as_where(where: Any, given: Given, data: ObservedCells) -> torch.Tensor | None:
    if where is None:
        return None
    try:
        flags = as_mask(arranged_mask(where, given.description), data.shape)
    except (TypeError, ValueError) as error:
        message = str(error).replace("True where observed", "True where wanted")
        message = message.replace(" or, for sparse data, 'stored'", "")
        raise type(error)(message.replace("a mask", "it").replace("mask", "where")) from None
    return unrepeated(flags).to(data.device, copy=True)


def _warn_of_empty_fibres(wanted: Wanted, names: Sequence[Any]) -> None:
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
