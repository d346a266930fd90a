"""The steps of a completion: survey the data, validate on a part of it, and refit to all of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtr import _chain, _random
from torchtr._chain import Cores
from torchtr.completion.blend import Blend, Predictors, on_host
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
    training, cells, truth = (
        data.subset(is_kept),
        data.cells[:, held.places],
        data.values[held.places],
    )
    extents = wanted.extents(wanted.shares.index(max(wanted.shares)))
    field = Field.of(training, smooth, extents, values.mode, generator)
    partial = [Fibres(training, mode) for mode in range(data.order)]
    baselines = Baselines(training, partial, smooth, values.mode, request.names)
    others = Predictors(field.values if field else None, baselines)
    is_in_slice = cells.new_tensor([kind.unit in ("slice", "end") for kind in wanted.kinds]).bool()
    validation = Validation(
        training, values, cells, truth, held, ~is_in_slice[held.kinds], others.at(cells),
        request.smooth_modes, request.seed, on_sweep,
    )  # fmt: skip
    chosen = validation.select(request.ranks)
    ring = validation.prediction(chosen)
    blend, fills = Blend.fit(values, others, len(wanted.kinds), held, cells, truth, ring)
    scores = _scores(given, values, held, fills, baselines)

    draws, mean, ordered = validation.refitted(chosen, data, request.draws)
    if field:
        field.refill(data)
    baselines = Baselines(data, fibres, smooth, values.mode, request.names)
    blend = blend._replace(predictors=Predictors(field.values if field else None, baselines))
    if bool(values.is_amount.any()) and wanted.count:
        sample = wanted.sample
        blend = blend.keeping_totals(sample, wanted.kind_of(sample), draws.at(sample)[0])
    smooth = dict(sorted((dict.fromkeys(ordered, Likeness()) | smooth).items()))
    return Fitted(_restored(mean, values, given.scale), draws, blend, wanted, scores, smooth)


def _smooth_modes(
    fibres: Sequence[Fibres], given: tuple[int, ...] | None, variables: int | None
) -> dict[int, Likeness]:
    if given is not None:
        return {mode: likeness(fibres[mode]) for mode in given if fibres[mode].length > 1}
    found = {mode: likeness(each) for mode, each in enumerate(fibres) if mode != variables}
    return {mode: each for mode, each in found.items() if each.is_smooth}


def _scores(
    data: ObservedCells,
    values: Values,
    held: Held,
    fills: Tensor,
    baselines: Baselines,
) -> Scores:
    cells, truth = data.cells[:, held.places], on_host(data.values[held.places])
    variables, weights = values.variables(cells), on_host(held.weights)

    def misses(guess: Tensor) -> Any:
        guess = guess.where(~guess.isnan(), values.means[variables])
        return abs(on_host(guess) - truth) ** 2

    theirs = {
        name: misses(values.restored(guess(cells), variables))
        for name, guess in baselines.guesses.items()
    }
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
