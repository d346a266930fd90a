"""Gathering the statistics of a model's weights, one weight at a time."""

import contextlib
import functools
from collections.abc import Callable, Collection, Generator, Sequence

import torch
from torch import Tensor, nn

from torchtr._random import derive
from torchtr.nn.calibration.batches import Batch
from torchtr.nn.calibration.lockstep import in_lockstep
from torchtr.nn.calibration.outputs import Output, outputs_of, squared_error
from torchtr.nn.calibration.sensitivity import trace
from torchtr.nn.calibration.statistics import Statistics
from torchtr.nn.calibration.uses import Use
from torchtr.nn.calibration.watcher import Substitute, Watched, Watcher
from torchtr.nn.models.convert import is_transposed
from torchtr.nn.models.copying import copy_model, shared
from torchtr.nn.models.walk import Weight
from torchtr.nn.weight_fit.objective import fitting_device

# The model runs on up to so many batches for each weight, to measure what a trial fit does to
# it, as long as that costs no more than so many passes over all the batches.
_MEASURED_BATCHES = 2
_MEASURING_PASSES = 3
# Dense forms of fitted weights to keep while the model runs: as many as an LSTM reads at once.
DENSE_FORMS_KEPT = 4

Gathered = Generator[tuple[str, Statistics], None, None]


class Calibrator:
    """Runs a model on ``batches``, and gathers on ``device`` what its ``weights`` meet.

    Attributes
    ----------
    original
        A frozen copy in eval mode, since running a model can change it. It reads the values of
        the weights where they are, so it takes little memory.
    """

    def __init__(
        self,
        model: nn.Module,
        weights: Sequence[Weight],
        batches: Sequence[Batch],
        device: torch.device | None,
        seed: int,
        gradients: bool = True,
    ) -> None:
        frozen = {each.label: nn.Parameter(each.parameter.detach(), False) for each in weights}
        stand_ins = {id(each.parameter): frozen[each.label] for each in weights}
        self.original = copy_model(model, stand_ins).eval().requires_grad_(False)
        self.watched = Watched(frozen, {each.label for each in weights if is_transposed(each)})
        self.batches, self._device, self._seed = batches, device, seed
        self._outputs: dict[int, list[Output]] = {}
        self.trace = trace(self.original, self.watched, batches, seed, gradients)

    def in_original(self, names: Collection[str]) -> Gathered:
        """The statistics of ``names`` in the original model.

        Those of a weight that one call uses several times are complete only at the end, and are
        its last. The others are rough.
        """
        order = [name for name in self.trace.order if name in names]
        reused = {name: self._empty(name) for name in order if name in self.trace.reused}
        once = [name for name in order if name not in reused]

        def forward(batch: Batch, pause: Callable[[Use], None]) -> None:
            def on_use(use: Use) -> None:
                if use.name in reused:
                    reused[use.name].add(use, batch.padding)
                pause(use)

            self._run(batch, None, on_use)

        forwards = [functools.partial(forward, batch) for batch in self.batches]
        with contextlib.closing(in_lockstep(forwards, once, to_the_end=bool(reused))) as steps:
            for name, uses in steps:
                yield name, self._gathered(name, uses, [None] * len(uses), rough=True)
        yield from reused.items()

    def in_compressed(self, names: Collection[str], substitute: Substitute) -> Gathered:
        """The statistics of ``names``, each once ``substitute`` has the fits of those before it.

        The original runs alongside, to show how far each layer's inputs have drifted.
        """
        forwards = [
            functools.partial(self._run, batch, weights)
            for weights in (substitute, None)
            for batch in self.batches
        ]
        order, count = [name for name in self.trace.order if name in names], len(self.batches)
        with contextlib.closing(in_lockstep(forwards, order)) as steps:
            for name, uses in steps:
                yield name, self._gathered(name, uses[:count], uses[count:])

    @property
    def can_measure_all(self) -> bool:
        """Whether the weights are few enough to call `damage` for each."""
        return len(self.watched.weights) <= _MEASURING_PASSES * len(self.batches)

    def damage(self, name: str, values: Tensor) -> float | None:
        """The squared relative change of the output when one weight takes these values."""
        errors = []
        affordable = _MEASURING_PASSES * len(self.batches) // len(self.watched.weights)
        for number, batch in enumerate(self.batches[: min(max(affordable, 1), _MEASURED_BATCHES)]):
            if number not in self._outputs:
                self._outputs[number] = outputs_of(self.original, batch)
            with Watcher(self.watched, lambda use: None, {name: values}.get):
                outputs = outputs_of(self.original, batch)
            errors.append(squared_error(outputs, self._outputs[number]))
        known = [float(error) for error in errors if error is not None and error.isfinite()]
        return sum(known) / len(known) if known else None

    def _run(self, batch: Batch, weights: Substitute | None, on_use: Callable[[Use], None]) -> None:
        # Passes interleave, and a module may keep state on itself during its forward.
        replica = copy_model(self.original, shared(self.original.parameters()))
        with Watcher(self.watched, on_use, weights):
            batch.run(replica)

    def _empty(self, name: str, rough: bool = False) -> Statistics:
        weight = self.watched.weights[name]
        weight = weight.T if name in self.watched.transposed else weight
        device = fitting_device(weight, self._device)
        return Statistics(weight, device, len(self.batches), derive(self._seed, "patches"), rough)

    def _gathered(
        self,
        name: str,
        uses: Sequence[Use | None],
        originals: Sequence[Use | None],
        rough: bool = False,
    ) -> Statistics:
        statistics = self._empty(name, rough)
        for batch, use, original in zip(self.batches, uses, originals, strict=True):
            if use is not None:
                statistics.add(use, batch.padding, original)
        return statistics
