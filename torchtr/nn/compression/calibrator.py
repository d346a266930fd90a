"""Gathering the statistics of a model's weights, one weight at a time.

A layer can be fitted only once every batch has reached it, and the next layer's inputs exist only
after that. So each batch's forward pass is a coroutine, paused just before it uses a weight that
is still to be fitted. A thread holds its stack, and only one thread runs at any time. This needs
no knowledge of the architecture, and costs one pass however deep the model is.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Collection, Sequence

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

from torchtr._random import derive
from torchtr.nn.batches import (
    Batch,
    ComparedOutput,
    initialized_gpus,
    outputs_of,
    repeatable,
    squared_error,
)
from torchtr.nn.models import Weight, copy_model, is_transposed, shared
from torchtr.nn.objective import fitting_device
from torchtr.nn.sensitivity import trace
from torchtr.nn.statistics import Statistics
from torchtr.nn.uses import HookedWeights, Substitute, Use, WeightHook

# The model runs on up to so many batches for each weight, to measure what a trial fit does to
# it, as long as that costs no more than so many passes over all the batches.
_MEASURED_BATCHES = 2
_MEASURING_PASSES = 3
# Dense forms of fitted weights to keep while the model runs: as many as an LSTM reads at once.
_DENSE_FORMS_KEPT = 4

Forward = Callable[[Callable[[Use], None]], object]
"""Runs a model on a batch, and calls its argument before each use of a weight."""
Visit = Callable[[str, Statistics], None]
"""Takes the name of a weight and its statistics, which are freed when it returns."""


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
        gradients: bool,
    ) -> None:
        frozen = {each.label: nn.Parameter(each.parameter.detach(), False) for each in weights}
        stand_ins = {id(each.parameter): frozen[each.label] for each in weights}
        self.original = copy_model(model, stand_ins).eval().requires_grad_(False)
        self.hooked = HookedWeights(frozen, {each.label for each in weights if is_transposed(each)})
        self.batches, self._device, self._seed = batches, device, seed
        self._outputs: dict[int, list[ComparedOutput]] = {}
        self.trace = trace(self.original, self.hooked, batches, seed, gradients)

    def in_original(self, names: Collection[str], visit: Visit) -> None:
        """Visit ``names`` with their statistics in the original model.

        Those of a weight that one call uses several times are complete only at the end, so such
        weights come last. The others' are rough.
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

        def on_arrival(name: str, uses: Sequence[Use | None]) -> None:
            visit(name, self._gathered(name, uses, [None] * len(uses), rough=True))

        _layer_by_layer(forwards, once, on_arrival, to_the_end=bool(reused))
        for name, statistics in reused.items():
            visit(name, statistics)

    def in_compressed(self, names: Collection[str], substitute: Substitute, visit: Visit) -> None:
        """Visit ``names`` in turn, each once ``substitute`` has the fits of those before it.

        The original runs alongside, to show how far each layer's inputs have drifted.
        """
        cached, count = functools.lru_cache(_DENSE_FORMS_KEPT)(substitute), len(self.batches)
        forwards = [
            functools.partial(self._run, batch, weights)
            for weights in (cached, None)
            for batch in self.batches
        ]

        def on_arrival(name: str, uses: Sequence[Use | None]) -> None:
            visit(name, self._gathered(name, uses[:count], uses[count:]))
            cached.cache_clear()

        _layer_by_layer(forwards, [name for name in self.trace.order if name in names], on_arrival)

    @property
    def can_measure_all(self) -> bool:
        """Whether the weights are few enough to call `output_change` for each."""
        return len(self.hooked.weights) <= _MEASURING_PASSES * len(self.batches)

    def output_change(self, name: str, values: Tensor) -> float | None:
        """The squared relative change of the output when one weight takes these values."""
        errors = []
        affordable = _MEASURING_PASSES * len(self.batches) // len(self.hooked.weights)
        for number, batch in enumerate(self.batches[: min(max(affordable, 1), _MEASURED_BATCHES)]):
            if number not in self._outputs:
                self._outputs[number] = outputs_of(self.original, batch)
            with WeightHook(self.hooked, lambda use: None, {name: values}.get):
                outputs = outputs_of(self.original, batch)
            errors.append(squared_error(outputs, self._outputs[number]))
        known = [float(error) for error in errors if error is not None and error.isfinite()]
        return sum(known) / len(known) if known else None

    def _run(self, batch: Batch, weights: Substitute | None, on_use: Callable[[Use], None]) -> None:
        # Passes interleave, and a module may keep state on itself during its forward.
        replica = copy_model(self.original, shared(self.original.parameters()))
        with WeightHook(self.hooked, on_use, weights):
            batch.run(replica)

    def _empty(self, name: str, rough: bool = False) -> Statistics:
        weight = self.hooked.weights[name]
        weight = weight.T if name in self.hooked.transposed else weight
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


def _layer_by_layer(
    forwards: Sequence[Forward],
    order: Sequence[str],
    on_arrival: Callable[[str, Sequence[Use | None]], None],
    *,
    to_the_end: bool = False,
) -> None:
    """For each weight in ``order`` that is reached, hand on its first use by each forward pass.

    A pass that is waiting elsewhere, or has ended, has None. Passes stop after the last of these
    weights, unless they are to run ``to_the_end``.
    """
    pending = {name: position for position, name in enumerate(order)}
    with contextlib.ExitStack() as stack:
        passes = [stack.enter_context(_PausedForward(forward, pending)) for forward in forwards]
        while pending or to_the_end:
            for each in passes:
                each.advance()
            waiting = [each.use.name for each in passes if each.use is not None]
            if not waiting:
                return
            name = min(waiting, key=pending.__getitem__)
            on_arrival(name, [p.use if p.use and p.use.name == name else None for p in passes])
            del pending[name]


class _Cancelled(BaseException):
    """Unwinds a paused pass. A model's ``except Exception`` lets it by."""


class _PausedForward:
    """A forward pass that pauses at the ``pending`` weights."""

    def __init__(self, forward: Forward, pending: Collection[str]) -> None:
        self.use: Use | None = None
        self._forward, self._pending = forward, pending
        self._resumed, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._is_over = False
        self._error: BaseException | None = None
        # Torch keeps these for each thread.
        self._modes = _get_current_dispatch_mode_stack()
        self._default_device = torch.get_default_device()
        self._gpu = torch.cuda.current_device() if initialized_gpus() else -1
        # A model that samples draws the same numbers as it would on its own.
        self._generators = _generator_states()

    def __enter__(self) -> "_PausedForward":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over = True
        self._resumed.release()
        self._thread.join()

    def advance(self) -> None:
        """Run until the next pending weight, or the end."""
        if self._is_over or (self.use is not None and self.use.name in self._pending):
            return
        self.use = None
        with repeatable():
            torch.set_rng_state(self._generators[0])
            for gpu, state in enumerate(self._generators[1:]):
                torch.cuda.set_rng_state(state, gpu)
            self._resumed.release()
            self._paused.acquire()
            self._generators = _generator_states()
        if self._error is not None:
            raise self._error

    def _run(self) -> None:
        try:
            self._wait()
            with contextlib.ExitStack() as stack:
                for mode in self._modes:
                    stack.enter_context(mode)
                stack.enter_context(torch.cuda.device(self._gpu))
                stack.enter_context(torch.no_grad())
                if self._default_device.type != "cpu":
                    stack.enter_context(self._default_device)
                self._forward(self._pause)
        except _Cancelled:
            pass
        except BaseException as error:
            self._error = error
        finally:
            self.use, self._is_over = None, True
            self._paused.release()

    def _pause(self, use: Use) -> None:
        if use.name in self._pending:
            self.use = use
            self._paused.release()
            self._wait()

    def _wait(self) -> None:
        self._resumed.acquire()
        if self._is_over:
            raise _Cancelled


def _generator_states() -> list[Tensor]:
    return [torch.get_rng_state(), *map(torch.cuda.get_rng_state, initialized_gpus())]
