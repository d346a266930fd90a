"""Fitting a lone layer to its outputs on sample batches."""

import warnings
from collections.abc import Sequence

import torch
from torch import nn

from torchtr._linalg import energy
from torchtr.nn.calibration.batches import Batch
from torchtr.nn.calibration.statistics import Statistics
from torchtr.nn.calibration.uses import Use
from torchtr.nn.calibration.watcher import Watched, Watcher
from torchtr.nn.ring_weight.contraction import full_weight
from torchtr.nn.ring_weight.layout import Splits
from torchtr.nn.weight_fit.goal import Goal, fit_weight, fitting_mode
from torchtr.nn.weight_fit.objective import fitting_device
from torchtr.nn.weight_fit.search import Fit


def fit_layer(
    layer: nn.Module, batches: Sequence[Batch], goal: Goal, splits: Splits, seed: int
) -> Fit:
    """The ring for the ``weight`` of a dense layer that meets ``goal``."""
    weight = layer.get_parameter("weight")
    watched = Watched({"": weight})
    statistics = Statistics(weight, fitting_device(weight), len(batches), seed)
    for batch in batches:
        uses: list[Use] = []
        with torch.no_grad(), Watcher(watched, uses.append):
            batch.run(layer)
        for use in uses:
            statistics.add(use, batch.padding)
    if not statistics.is_wide:
        return fit_weight(weight, goal, splits, statistics, seed)

    # An approximate covariance can mislead, so it bounds no error, and must beat having none.
    plain = fit_weight(weight, goal, splits, None, seed)
    if goal.max_error is not None:
        warnings.warn(
            "this convolution is too wide for an exact covariance of its inputs, so max_error "
            "bounds the error of its weight: pass compression or rank to use the calibration",
            stacklevel=4,
        )
        return plain

    def output_error(fit: Fit) -> float:
        values, total = full_weight(fit.cores, fit.layout).to(weight), 0.0
        for batch in batches:
            with Watcher(watched, lambda use: None, lambda name: values):
                output = batch.run(layer)
            total += float(energy(output - batch.run(layer)))
        return total

    with fitting_mode():
        return min(fit_weight(weight, goal, splits, statistics, seed), plain, key=output_error)
