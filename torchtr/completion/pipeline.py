"""The steps of a completion: survey the data, validate on a part of it, and refit to all of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtr import _chain, _random
from torchtr._chain import Cores
from torchtr.completion.blend import Blend, Forecast, Predictors, on_host
from torchtr.completion.holdout import Held, held_back
from torchtr.completion.neighbours.baselines import Baselines
from torchtr.completion.neighbours.fibres import Fibres
from torchtr.completion.neighbours.field import Field
from torchtr.completion.neighbours.variogram import Likeness, likeness
from torchtr.completion.sampling.draws import Draws
from torchtr.completion.sampling.selection import Validation
from torchtr.completion.scores import Scores
from torchtr.completion.values import Values
from torchtr.completion.wanted import Wanted
from torchtr.fitting.factoring import ring_from
from torchtr.ring import TensorRing
from torchtr.sources.distance import rescaled
from torchtr.sources.storages.masked import ObservedCells

_HARDNESS = 0.5, 16  # the least and the most; beyond, the variances are too far extrapolated


class Request(NamedTuple):
    """The user's arguments, once checked. What is None is chosen."""

    ranks: tuple[int, ...] | None
    smooth_modes: tuple[int, ...] | None
    draws: int | None
    where: Tensor | None
    names: Sequence[Any]
    seed: int


class Fitted(NamedTuple):
    ring: TensorRing
    draws: Draws
    blend: Blend
    wanted: Wanted
    scores: Scores
    smooth: Mapping[int, Likeness]


def fit(
    given: ObservedCells, values: Values, request: Request, on_sweep: Callable[[], object]
) -> Fitted:
    data, generator = values.standardised(given), _random.stream(request.seed, given.device, "gaps")
    fibres = [Fibres(data, mode) for mode in range(data.order)]
    smooth = _smooth_modes(fibres, request.smooth_modes, values.mode)
    wanted = Wanted(data, fibres, request.where, smooth, generator)

    is_kept, held = held_back(data, wanted, generator)
    training, cells, truth = data.subset(is_kept), data.cells[:, held.places], data.values[held.places]
    extents = wanted.extents(wanted.shares.index(max(wanted.shares)))
    field = Field.of(training, smooth, extents, values.mode, generator)
    partial = [Fibres(training, mode) for mode in range(data.order)]
    baselines = Baselines(training, partial, smooth, values.mode, request.names)
    others = Predictors(field and field.values, baselines)
    is_in_slice = cells.new_tensor([kind.unit in ("slice", "end") for kind in wanted.kinds]).bool()
    validation = Validation(
        training, values, cells, truth, held, ~is_in_slice[held.kinds], others.at(cells),
        request.smooth_modes, request.seed, on_sweep,
    )  # fmt: skip
    chosen = validation.select(request.ranks)
    ring = validation.prediction(chosen)
    blend, validated = Blend.fit(values, others, len(wanted.kinds), held, cells, truth, ring)
    guesses = {name: guess(cells) for name, guess in baselines.guesses.items()}

    draws, mean, ordered = validation.refitted(chosen, data, request.draws)
    if field:
        field.refill(data)
    baselines = Baselines(data, fibres, smooth, values.mode, request.names)
    blend = blend._replace(predictors=Predictors(field and field.values, baselines))
    hardness = np.ones(len(truth))
    if wanted.count:
        sample, kinds, ring = wanted.sample, wanted.kind_of(wanted.sample), draws.at(wanted.sample)
        blend = blend.keeping_totals(sample, kinds, ring[0])
        hardness = _hardness(validated, blend.at(sample, kinds, ring))
    scores = _scores(given, values, held, validated.mean, guesses, hardness)
    smooth = dict(sorted((dict.fromkeys(ordered, Likeness()) | smooth).items()))
    return Fitted(_restored(mean, values, given.scale), draws, blend, wanted, scores, smooth)


def _smooth_modes(
    fibres: Sequence[Fibres], given: tuple[int, ...] | None, variables: int | None
) -> dict[int, Likeness]:
    if given is not None:
        return {mode: likeness(fibres[mode]) for mode in given if fibres[mode].length > 1}
    found = {mode: likeness(each) for mode, each in enumerate(fibres) if mode != variables}
    return {mode: each for mode, each in found.items() if each.is_smooth}


def _hardness(held: Forecast, wanted: Forecast) -> np.ndarray:
    """For each held-back cell, its group's mean variance in the wanted cells over that in the
    held-back ones. Boxes miss the deepest gaps and the busiest places, and this makes up for it."""
    size = int(torch.cat([held.groups, wanted.groups]).max()) + 1
    means = []
    for forecast in (wanted, held):
        groups, variances = on_host(forecast.groups), on_host(forecast.scale) ** 2
        means.append(np.bincount(groups, variances, size) / np.bincount(groups, None, size).clip(1))
    ratios = np.divide(*means, out=np.ones(size), where=np.minimum(*means) > 0)
    hardness: np.ndarray = ratios.clip(*_HARDNESS)[on_host(held.groups)]
    return hardness


def _scores(
    data: ObservedCells,
    values: Values,
    held: Held,
    fills: Tensor,
    guesses: Mapping[str, Tensor],
    hardness: np.ndarray,
) -> Scores:
    cells, truth = data.cells[:, held.places], on_host(data.values[held.places])
    variables, weights = values.variables(cells), on_host(held.weights)

    def misses(guess: Tensor) -> Any:
        guess = guess.where(~guess.isnan(), values.means[variables])
        return abs(on_host(guess) - truth) ** 2 * hardness

    theirs = {name: misses(values.restored(guess, variables)) for name, guess in guesses.items()}
    unvalidated = round(1 - weights.sum(), 5) * (on_host(values.deviations) ** 2).mean()
    squares = abs(truth) ** 2
    return Scores(on_host(cells), weights, squares, misses(fills), theirs, unvalidated, data.scale)


def _restored(cores: Cores, values: Values, scale: float) -> TensorRing:
    """A ring of standardised values, in the data's units. Offsets add 1 to each rank."""
    if values.mode is None:
        return ring_from(rescaled(cores, scale), None)
    cores = list(cores)
    cores[values.mode] = cores[values.mode] * values.scales[:, None]
    ring = ring_from(rescaled(cores, scale), None)
    if not bool((values.offsets != 0).any()):
        return ring
    offsets = [torch.ones_like(core[:1, :, :1]) for core in cores]
    offsets[values.mode] = values.offsets.view(1, _chain.shape_of(cores)[values.mode], 1)
    return ring + ring_from(rescaled(offsets, scale), None)
