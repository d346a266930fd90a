"""A short fine-tune of a compressed model to the original's outputs, which needs no labels.

A few steps choose Adam's learning rate. A copy is then trained at that rate, and its values are
kept only if they do better on the batches that were held back.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn

from torchtr._random import derive
from torchtr.nn.batches import Batch, ComparedOutput, differentiable, outputs_of, squared_error
from torchtr.nn.compression.calibrator import Calibrator
from torchtr.nn.compression.report import Comparison, compare
from torchtr.nn.models import copy_model, shared

DEFAULT_STEPS = 200

# Adam's learning rates to try, relative to the root mean square of each tensor. Fitted cores
# differ too much in scale and in sharpness for any one rate to suit all models.
_RATES = (1e-3, 3e-3, 1e-2, 3e-2)
_TRIAL_STEPS = 8
# The rate rises over this share of the steps, while Adam's moments are still noisy.
_WARM_UP = 0.1
# Adam ignores the scale of the loss, but float16 gradients would underflow without it.
_LOSS_SCALE = 2**10
# The original's outputs are kept while they take no more than this: 256 MB.
_KEPT_BYTES = 2**28


def distill(
    small: nn.Module,
    trained: Sequence[nn.Parameter],
    calibrator: Calibrator,
    held_out: Sequence[Batch],
    before: Comparison,
    steps: int,
    seed: int,
    tick: Callable[[], object],
) -> Comparison:
    """Fine-tune ``trained`` in place if that improves on ``before``, and give what then holds."""
    student = _Student(small, trained, calibrator.original, calibrator.batches, seed)
    student.train(student.best_rate(), steps, range(len(calibrator.batches)), tick)
    after = compare(student.model, calibrator.original, held_out)
    if after.error is None or before.error is None or not after.error < before.error:
        return before
    for parameter, value in zip(trained, student.parameters, strict=True):
        parameter.copy_(value)
    return after


class _Student:
    """A copy of the compressed model, with ``parameters`` of its own in place of ``trained``."""

    def __init__(
        self,
        small: nn.Module,
        trained: Sequence[nn.Parameter],
        original: nn.Module,
        batches: Sequence[Batch],
        seed: int,
    ) -> None:
        self._start, self._original, self._batches, self._seed = trained, original, batches, seed
        self.parameters = [nn.Parameter(each.detach().clone()) for each in trained]
        stand_ins = shared(small.parameters()) | dict(
            zip(map(id, trained), self.parameters, strict=True)
        )
        self.model = copy_model(small, stand_ins).eval()
        self._targets: dict[int, list[ComparedOutput]] = {}
        self._room = _KEPT_BYTES

    def best_rate(self) -> float:
        """The rate that does best in a few steps, judged on a batch that those leave out."""
        judge, *others = range(len(self._batches))
        best, least = _RATES[0], math.inf
        for rate in _RATES:
            self.train(rate, _TRIAL_STEPS, others or [judge], lambda: None)
            loss = self._loss(judge)
            if loss is None or not float(loss) < least:
                break
            best, least = rate, float(loss)
        return best

    def train(
        self, rate: float, steps: int, numbers: Sequence[int], tick: Callable[[], object]
    ) -> None:
        """Train from the start on the batches of these numbers, with a rate that falls to zero."""
        # Half precision would round small steps away, so they add up in single precision.
        masters = []
        for parameter, start in zip(self.parameters, self._start, strict=True):
            dtype = torch.promote_types(start.dtype, torch.float32)
            masters.append(parameter.copy_(start).detach().to(dtype))
        sizes = [float(master.square().mean().sqrt()) for master in masters]
        optimizer = torch.optim.Adam([{"params": [master]} for master in masters])
        for step, number in zip(range(steps), self._shuffled(numbers), strict=False):
            gradients = self._gradients(number)
            schedule = min((step + 1) / (_WARM_UP * steps), 1) * (1 - step / steps)
            for group, size, gradient in zip(optimizer.param_groups, sizes, gradients, strict=True):
                group["lr"], (master,) = rate * schedule * size, group["params"]
                master.grad = None if gradient is None else gradient.to(master).nan_to_num_(0, 0, 0)
            optimizer.step()
            for parameter, master in zip(self.parameters, masters, strict=True):
                parameter.copy_(master)
            tick()

    def _shuffled(self, numbers: Sequence[int]) -> Iterator[int]:
        for epoch in itertools.count():
            yield from sorted(numbers, key=lambda number: derive(self._seed, epoch, number))

    def _gradients(self, number: int) -> Sequence[Tensor | None]:
        with differentiable(self.model):
            loss = self._loss(number)
            if loss is None or not loss.requires_grad:
                return [None] * len(self.parameters)
            return torch.autograd.grad(loss * _LOSS_SCALE, self.parameters, allow_unused=True)

    def _loss(self, number: int) -> Tensor | None:
        batch, targets = self._batches[number], self._targets.get(number)
        if targets is None:
            with torch.no_grad():
                targets = outputs_of(self._original, batch)
            if (size := sum(target.values.nbytes for target in targets)) <= self._room:
                self._targets[number], self._room = targets, self._room - size
        return squared_error(outputs_of(self.model, batch), targets)
