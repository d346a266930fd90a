"""The one driver behind `compress` and `quantize`.

1. Statistics. Trace how the model uses its weights, and how much each one moves its output.
2. Allocate. A trial fit shows how each weight's error falls with its size, and the budget is shared
   out by those curves.
3. Fit. The weights are fitted in the order in which the model uses them, each on the inputs that
   the fits before it produce. After each, what is left of the budget is shared out again.
4. Round. A weight is rounded as soon as it is fitted, so that later layers make up for that too.
5. Report. Build the copy, compare it with the original, distil it if asked, and warn.

What differs between a ratio, a number of bytes and a number of bits is in the `Sizing` that the
driver is given. Steps 2 and 3 hold the statistics of one weight at a time.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn

from torchtr._checks import warn
from torchtr._progress import is_interactive, progress_bar
from torchtr.nn.batches import Batch, uncompiled
from torchtr.nn.compression.allocation import Allocator, WeightTrial, damage
from torchtr.nn.compression.by_bytes import ByBytes
from torchtr.nn.compression.calibrator import Calibrator
from torchtr.nn.compression.distillation import distill
from torchtr.nn.compression.report import (
    CompressionReport,
    compare,
    layer_reports,
    weight_warnings,
)
from torchtr.nn.compression.sizing import (
    Replacement,
    SharedBudget,
    Sizing,
    listed,
    quantized_bytes,
)
from torchtr.nn.goal import fitting_mode
from torchtr.nn.models import count_bytes, count_parameters, is_transposed, oriented
from torchtr.nn.objective import Objective
from torchtr.nn.saving.hugging_face import patch_pretrained
from torchtr.nn.saving.records import file_bytes
from torchtr.nn.search import NEGLIGIBLE_ERROR
from torchtr.nn.statistics import Statistics

# A call that ends sooner than this shows no bar.
_SECONDS_BEFORE_PROGRESS = 2


class Driver:
    """One call: it fits on ``batches``, if there are any, and is checked on those ``held_out``."""

    def __init__(
        self,
        sizing: Sizing,
        batches: Sequence[Batch],
        held_out: Sequence[Batch] = (),
        *,
        device: torch.device | None,
        distillation_steps: int = 0,
        progress: bool | None = False,
    ) -> None:
        self._sizing, self._device, self._steps = sizing, device, distillation_steps
        self._batches, self._held_out = batches, held_out
        self._budget = sizing if isinstance(sizing, SharedBudget) else None
        self._weights = {weight.label: weight for weight in sizing.weights}
        self._unfitted = [label for label in self._weights if label not in sizing.kept_dense]
        self._bar = progress_bar(
            desc="compress",
            total=2 * len(self._unfitted) + distillation_steps,
            disable=not (is_interactive() if progress is None else progress),
            delay=0 if progress else _SECONDS_BEFORE_PROGRESS,
            leave=False,
        )
        self._calibrator: Calibrator | None = None
        self._trials: dict[str, WeightTrial] = {}
        self._replaced: dict[str, Replacement] = {}
        # New values for weights that stay dense, which make up for the errors of earlier layers.
        self._corrected: dict[str, nn.Parameter] = {}
        # The replacements that were fitted to their inputs, and those whose samples were too few.
        self._calibrated: set[str] = set()
        self._scarce: list[str] = []

    def run(self) -> tuple[Any, CompressionReport]:
        """The compressed copy, and what became of its weights."""
        with fitting_mode(), uncompiled(), self._bar:
            self._calibrator = self._trace()
            allocator, out_of_turn = self._allocate()
            self._fit_and_round(allocator, out_of_turn)
            small = self._sizing.assemble(self._replaced, self._corrected)
            report = self._report(small)
        for message in report.warnings:
            warn(message)
        return patch_pretrained(small), report

    # 1. Statistics

    def _trace(self) -> Calibrator | None:
        if not self._batches:
            return None
        sizing = self._sizing
        return Calibrator(
            sizing.dense_model,
            sizing.weights,
            self._batches,
            self._device,
            sizing.seed,
            gradients=self._budget is not None,
        )

    def _objective(self, label: str, statistics: Statistics | None, *, last: bool) -> Objective:
        """A weight's objective. The ``last`` one frees its sensitivity."""
        sensitivities = {} if self._calibrator is None else self._calibrator.trace.sensitivities
        sensitivity = sensitivities.pop(label, None) if last else sensitivities.get(label)
        return Objective(oriented(self._weights[label]), statistics, sensitivity, self._device)

    # 2. Allocate

    def _allocate(self) -> tuple[Allocator, dict[str, Statistics | None]]:
        """The shares of the budget, and the weights that cannot wait for their turn in the model.

        Those are the weights that one call uses several times, which keep the statistics of the
        original model, and those whose trial had no statistics to go by.
        """
        sharing = [] if self._budget is None else list(self._unfitted)
        reused = set() if self._calibrator is None else self._calibrator.trace.reused
        out_of_turn: dict[str, Statistics | None] = {}

        def visit(label: str, statistics: Statistics | None) -> None:
            if self._budget is not None:
                statistics = self._survey(self._budget, label, statistics)
            if statistics is None or label in reused:
                out_of_turn[label] = statistics

        if self._calibrator is not None:
            self._calibrator.in_original({*sharing, *reused.intersection(self._unfitted)}, visit)
        for label in sharing:
            if label not in self._trials:
                visit(label, None)

        measured = [trial.importance for trial in self._trials.values() if trial.importance]
        # Unmeasured, a large weight counts for more than a small one, but not in proportion.
        importances = {
            label: self._trials[label].importance
            or (median(measured) if measured else math.sqrt(self._entries(label)))
            for label in sharing
        }
        total = 0 if self._budget is None else self._budget.total
        return Allocator(total, self._trials, importances), out_of_turn

    def _survey(
        self, budget: SharedBudget, label: str, statistics: Statistics | None
    ) -> Statistics | None:
        """Make a weight's trial. Gives the statistics back, unless it does better without them."""
        # A wide convolution has an approximate covariance, which can mislead where channels and
        # taps are far from independent. The model's output then decides between it and none.
        is_approximate = statistics is not None and statistics.is_wide
        trial, harm = self._trial(budget, label, statistics, is_approximate)
        if is_approximate and harm is not None:
            plain, plain_harm = self._trial(budget, label, None, is_approximate)
            if plain_harm is not None and plain_harm < harm:
                trial, statistics = plain, None
        self._trials[label] = trial
        self._bar.update()
        return statistics

    def _trial(
        self, budget: SharedBudget, label: str, statistics: Statistics | None, must_measure: bool
    ) -> tuple[WeightTrial, float | None]:
        """A trial, and the squared change in the model's output that it causes, if measured."""
        weight, calibrator = self._weights[label], self._calibrator
        objective = self._objective(label, statistics, last=False)
        trial, made = budget.trial(weight, objective)
        trial.importance = objective.importance
        if calibrator is None or made is None or not made.error > NEGLIGIBLE_ERROR:
            return trial, None
        if not (must_measure or calibrator.can_measure_all):
            return trial, None
        harm = calibrator.output_change(label, made.values(weight))
        # Gradients miss errors that add up across positions, as on periodic signals, and the
        # measurement misses inputs that are not among the samples. The larger one counts.
        measured = (harm or 0.0) / damage(made.error)
        trial.importance = max(measured, objective.importance or 0.0) or None
        return trial, harm

    def _entries(self, label: str) -> int:
        return self._weights[label].parameter.numel()

    # 3. Fit, and 4. round

    def _fit_and_round(
        self, allocator: Allocator, out_of_turn: dict[str, Statistics | None]
    ) -> None:
        def largest_first(statistics: Mapping[str, Statistics | None]) -> None:
            # A ring rarely fills its share, and the rest suits smaller, finer-grained weights.
            for label in sorted(statistics, key=lambda label: (-self._entries(label), label)):
                self._fit(label, statistics[label], allocator)

        in_turn = self._weights.keys() - out_of_turn.keys()
        largest_first(out_of_turn)
        out_of_turn.clear()
        if self._calibrator is not None:
            self._calibrator.in_compressed(
                in_turn - self._calibrator.trace.reused,
                self._values_so_far,
                lambda label, statistics: self._fit(label, statistics, allocator),
            )
        largest_first(dict.fromkeys(self._unfitted))  # those that no batch has reached

    def _fit(self, label: str, statistics: Statistics | None, allocator: Allocator) -> None:
        """Replace one weight, or leave it dense and correct it for the layers before it."""
        weight, objective = self._weights[label], self._objective(label, statistics, last=True)
        replacement = None
        if label not in self._sizing.kept_dense:
            replacement = self._sizing.fit(weight, objective, allocator)
            self._unfitted.remove(label)
            self._bar.update()

        if replacement is not None:
            self._replaced[label] = replacement
            if statistics is not None and statistics.is_informative:
                self._calibrated.add(label)
            # Rounding alone keeps the whole weight, and so cannot overfit a few samples.
            if statistics is not None and statistics.is_scarce and replacement.layout is not None:
                self._scarce.append(label)
        elif objective.is_corrected:
            target = objective.target()
            values = torch.empty_like(weight.parameter)
            values.copy_(target.T if is_transposed(weight) else target)
            self._corrected[label] = nn.Parameter(values, weight.parameter.requires_grad)

    def _values_so_far(self, label: str) -> Tensor | None:
        """The values that a weight has now, if they are not the original's."""
        if label in self._replaced:
            return self._replaced[label].values(self._weights[label])
        return self._corrected.get(label)

    # 5. Report

    def _report(self, small: nn.Module) -> CompressionReport:
        sizing, calibrator = self._sizing, self._calibrator
        report = CompressionReport(
            layers=(),
            skipped=self._skipped(),
            parameters_before=count_parameters(sizing.model),
            parameters_after=count_parameters(small),
            bytes_before=count_bytes(sizing.model),
            bytes_after=count_bytes(small),
            bytes_quantized=quantized_bytes(small),
            file_bytes=file_bytes(small) if isinstance(sizing, ByBytes) else None,
        )
        replaced = [
            (w, self._replaced[w.label]) for w in sizing.weights if w.label in self._replaced
        ]
        if calibrator is None:
            layers = layer_reports(small, replaced)
            messages = weight_warnings([layer.error for layer in layers], sizing.remedies[0])
            return replace(report, layers=layers, warnings=messages)

        batches = self._held_out or self._batches[-1:]
        found = compare(small, sizing.model, batches)
        if self._steps and found.error is not None and calibrator.trace.is_differentiable:
            before, trained = found, self._trainable(small)
            found = distill(
                small,
                trained,
                calibrator,
                batches,
                before,
                self._steps,
                sizing.seed,
                self._bar.update,
            )
            report = replace(
                report, output_error_before_distillation=before.error, distilled=found is not before
            )
        report = replace(
            report,
            output_error=found.error,
            held_out_batches=len(self._held_out),
            top_answers_kept=found.kept,
            top_answers=found.answers,
            warnings=found.warnings(", ".join(sizing.remedies)),
        )
        if self._budget is None:  # `quantize` shows no table, and that takes another pass
            return report
        return replace(
            report,
            layers=layer_reports(small, replaced, self._calibrated, calibrator, batches),
            warnings=(*report.warnings, *self._calibration_warnings(calibrator, found.error)),
        )

    def _skipped(self) -> dict[str, str]:
        if self._budget is None:
            return {}
        skipped = dict(self._budget.skipped)
        for label in self._weights:
            if label in self._budget.kept_dense:
                skipped[label] = "stays dense: it is too small to matter"
            elif label not in self._replaced:
                skipped[label] = f"stays dense: it is worth all its {self._budget.unit}"
        return skipped

    def _trainable(self, small: nn.Module) -> list[nn.Parameter]:
        """The cores, and the weights that could have become rings, but nothing that is excluded."""
        cores: list[Any] = [core for each in self._replaced.values() for core in each.parts]
        dense = (weight for weight in self._sizing.weights if weight.label not in self._replaced)
        return cores + [weight.within(small).parameter for weight in dense]

    def _calibration_warnings(self, calibrator: Calibrator, error: float | None) -> list[str]:
        messages = []
        if error is not None and self._replaced and not calibrator.trace.is_differentiable:
            messages.append(
                "gradients do not reach the model's output, so the budget follows the weights' "
                "sizes, and nothing can be distilled"
            )
        if not self._held_out:
            messages.append(
                "too few calibration batches: with one, none is held back, and the output error is "
                "optimistic. Pass two or more"
            )
        if self._scarce:
            messages.append(
                f"too few calibration samples for {listed(self._scarce, ', ')}, so the cores "
                "follow the weight alone: a layer needs more samples, tokens or patches than it "
                "has inputs"
            )
        return messages
