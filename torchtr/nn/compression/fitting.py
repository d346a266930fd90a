"""Fitting all the weights of a model to one budget, in two passes.

The survey learns how each weight's error falls with its size. The second pass fits the weights in
the order in which the model uses them, each on the inputs that the fits before it produce, and
shares out again what is left of the budget. Both hold one weight's statistics at a time.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from statistics import median

import torch
from torch import Tensor, nn

from torchtr.nn.calibration.statistics import Statistics
from torchtr.nn.compression.allocation import Budget, damage
from torchtr.nn.compression.calibrator import DENSE_FORMS_KEPT, Calibrator
from torchtr.nn.compression.sizing import Replacement, Sizing, Survey
from torchtr.nn.models.convert import is_transposed, oriented
from torchtr.nn.models.walk import Weight
from torchtr.nn.weight_fit.objective import Objective
from torchtr.nn.weight_fit.search import NEGLIGIBLE_ERROR


@dataclass
class Outcome:
    """What the fit made of the weights, by their labels.

    Attributes
    ----------
    replaced
        The rings and the rounded weights.
    corrected
        New values for weights that stay dense, which make up for the errors of earlier layers.
    calibrated, scarce
        The replacements that were fitted to their inputs, and those whose samples were too few.
    """

    replaced: dict[str, Replacement] = field(default_factory=dict)
    corrected: dict[str, nn.Parameter] = field(default_factory=dict)
    calibrated: set[str] = field(default_factory=set)
    scarce: list[str] = field(default_factory=list)


@dataclass
class _Estimate:
    """What the survey learnt of a weight. It keeps ``statistics`` that cannot be had again."""

    survey: Survey
    importance: float | None
    damage: float | None = None
    is_calibrated: bool = False
    statistics: Statistics | None = None


class ModelFit:
    """Shares a budget between ``weights``, in the unit of ``sizing``, but for the ``dense``."""

    def __init__(
        self,
        weights: Sequence[Weight],
        dense: Collection[str],
        sizing: Sizing,
        calibrator: Calibrator | None,
        device: torch.device | None,
    ) -> None:
        self._weights = {weight.label: weight for weight in weights}
        self._entries = {w.label: w.parameter.numel() for w in weights if w.label not in dense}
        self._sizing, self._calibrator, self._device = sizing, calibrator, device
        self._estimates: dict[str, _Estimate] = {}
        self._outcome = Outcome()

    def run(self, tick: Callable[[], object]) -> Outcome:
        """Both passes. ``tick`` is called twice for each weight that may shrink."""
        calibrator, in_turn = self._calibrator, set()
        if calibrator is not None:
            with contextlib.closing(calibrator.in_original(self._weights)) as gathered:
                for label, statistics in gathered:
                    is_reused = label in calibrator.trace.reused
                    in_turn |= set() if is_reused else {label}
                    if label in self._entries:
                        self._survey(label, statistics, keep=is_reused)
                        tick()
                    del statistics  # before the next are gathered
        for label in [label for label in self._entries if label not in self._estimates]:
            self._survey(label, None, keep=False)
            tick()

        in_turn -= {label for label, each in self._estimates.items() if not each.is_calibrated}
        curves = {label: each.survey.curve for label, each in self._estimates.items()}
        budget = Budget(self._sizing.budget, curves, self._importances())

        def settle(labels: Collection[str]) -> None:
            # A ring rarely fills its share, and the rest suits smaller, finer-grained weights.
            for label in sorted(labels, key=lambda label: (-self._entries[label], label)):
                self._fit(label, self._estimates[label].statistics, budget)
                tick()

        settle(self._entries.keys() - in_turn)
        if calibrator is not None:
            substitute = functools.lru_cache(DENSE_FORMS_KEPT)(self._dense_form)
            with contextlib.closing(calibrator.in_compressed(in_turn, substitute)) as gathered:
                for label, statistics in gathered:
                    if label in self._entries:
                        self._fit(label, statistics, budget)
                        tick()
                    else:
                        self._keep_dense(label, self._objective(label, statistics, last=True))
                    substitute.cache_clear()
                    del statistics
        settle(list(self._estimates))  # any that the compressed model no longer reaches
        return self._outcome

    def _objective(self, label: str, statistics: Statistics | None, *, last: bool) -> Objective:
        """A weight's objective. The ``last`` one frees its sensitivity."""
        sensitivities = {} if self._calibrator is None else self._calibrator.trace.sensitivities
        sensitivity = sensitivities.pop(label, None) if last else sensitivities.get(label)
        weight = oriented(self._weights[label])
        return Objective(weight, statistics, sensitivity, self._device)

    def _survey(self, label: str, statistics: Statistics | None, keep: bool) -> None:
        # An approximate covariance can mislead, where channels and taps are far from independent.
        # The model's output then decides between it and none.
        is_doubtful = statistics is not None and statistics.is_wide
        measure = is_doubtful or (self._calibrator is not None and self._calibrator.can_measure_all)
        estimate = self._estimate(label, statistics, measure)
        if is_doubtful and estimate.damage is not None:
            plain = self._estimate(label, None, measure)
            if plain.damage is not None and plain.damage < estimate.damage:
                estimate, statistics = plain, None
        estimate.is_calibrated = statistics is not None
        estimate.statistics = statistics if keep else None
        self._estimates[label] = estimate

    def _estimate(self, label: str, statistics: Statistics | None, measure: bool) -> _Estimate:
        weight, objective = self._weights[label], self._objective(label, statistics, last=False)
        survey, trial = self._sizing.survey(weight, objective)
        estimate = _Estimate(survey, objective.importance)
        if self._calibrator and measure and trial is not None and trial.error > NEGLIGIBLE_ERROR:
            estimate.damage = self._calibrator.damage(label, trial.values(weight))
            # Gradients miss errors that add up across positions, as on periodic signals, and the
            # measurement misses inputs that are not among the samples. The larger one counts.
            measured = (estimate.damage or 0.0) / damage(trial.error)
            estimate.importance = max(measured, objective.importance or 0.0) or None
        return estimate

    def _importances(self) -> dict[str, float]:
        measured = [each.importance for each in self._estimates.values() if each.importance]
        # Unmeasured, a large weight counts for more than a small one, but not in proportion.
        return {
            label: self._estimates[label].importance
            or (median(measured) if measured else math.sqrt(entries))
            for label, entries in self._entries.items()
        }

    def _fit(self, label: str, statistics: Statistics | None, budget: Budget) -> None:
        survey, objective = (
            self._estimates.pop(label).survey,
            self._objective(label, statistics, last=True),
        )
        replacement = self._sizing.settle(self._weights[label], objective, survey, budget)
        if replacement is None:
            self._keep_dense(label, objective)
            return
        self._outcome.replaced[label] = replacement
        if statistics is not None:
            self._outcome.calibrated |= {label} if statistics.is_informative else set()
            # Rounding alone keeps the whole weight, and so has nothing to learn by heart.
            self._outcome.scarce += [label] * (statistics.is_scarce and bool(replacement.layout))

    def _keep_dense(self, label: str, objective: Objective) -> None:
        if objective.is_corrected:
            weight = self._weights[label]
            values = (objective.matrix * objective.scale).reshape(objective.shape)
            values = torch.empty_like(weight.parameter).copy_(
                values.T if is_transposed(weight) else values
            )
            self._outcome.corrected[label] = nn.Parameter(values, weight.parameter.requires_grad)

    def _dense_form(self, label: str) -> Tensor | None:
        """The values that a weight has so far, if they are new."""
        if label in self._outcome.replaced:
            return self._outcome.replaced[label].values(self._weights[label])
        return self._outcome.corrected.get(label)
