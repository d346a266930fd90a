"""Measuring what became of each weight."""

import math
from collections.abc import Sequence

from torch import nn

from torchtr.nn.calibration.batches import Batch
from torchtr.nn.compression.calibrator import Calibrator
from torchtr.nn.compression.checking import layer_errors, weight_error
from torchtr.nn.compression.fitting import Outcome
from torchtr.nn.compression.report import LayerReport
from torchtr.nn.layers.base import RingLayer
from torchtr.nn.models.copying import copy_model, shared
from torchtr.nn.models.walk import Weight, count_bytes, distinct
from torchtr.nn.ring_weight.rounded import RoundedTensor


def layer_reports(
    small: nn.Module,
    weights: Sequence[Weight],
    outcome: Outcome,
    calibrator: Calibrator | None,
    batches: Sequence[Batch],
) -> tuple[LayerReport, ...]:
    """A report for each weight that was replaced."""
    small = copy_model(small, shared(small.parameters()))  # reading weights may fill its caches
    replaced = [weight for weight in weights if weight.label in outcome.replaced]
    errors = {}
    if calibrator is not None:
        seen = [w.sites[0].within(small) for w in replaced if w.label in calibrator.trace.order]
        errors = layer_errors(calibrator, seen, batches)
    return tuple(
        _layer_report(small, weight, outcome, errors.get(weight.label)) for weight in replaced
    )


def _layer_report(
    small: nn.Module,
    weight: Weight,
    outcome: Outcome,
    output_error: float | None,
) -> LayerReport:
    entries, (layout, parts, _) = weight.parameter.numel(), outcome.replaced[weight.label]
    sites = [site.within(small) for site in distinct(weight.sites)]
    before = [
        0 if isinstance(site.module, nn.Embedding | nn.EmbeddingBag) else entries for site in sites
    ]
    after = [
        site.module._multiply_adds() if isinstance(site.module, RingLayer) else unchanged
        for site, unchanged in zip(sites, before, strict=True)
    ]
    return LayerReport(
        name=weight.label,
        tied=tuple(site.label for site in weight.sites[1:]),
        parametrized=layout is not None and not all(site.is_ring_layer for site in sites),
        modes=() if layout is None else layout.modes,
        ranks=() if layout is None else tuple(core.shape[0] for core in parts),
        parameters_before=entries,
        parameters_after=sum(math.prod(part.shape) for part in parts),
        error=weight_error(weight.parameter, getattr(sites[0].module, sites[0].attribute)),
        output_error=output_error,
        multiply_adds_before=sum(before),
        multiply_adds_after=sum(after),
        calibrated=weight.label in outcome.calibrated,
        bits=min((part.bits for part in parts if isinstance(part, RoundedTensor)), default=None),
        bytes_after=sum(count_bytes(p) if isinstance(p, nn.Module) else p.nbytes for p in parts),
    )
