"""How much a model's output moves with each row of each weight.

For a random sign vector ``z``, the gradient ``g`` of ``z · output`` has ``E[g gᵀ] = JᵀJ``
(Hutchinson's estimator). So a few backward passes give, for all layers at once, the
output-side factor in K-FAC's approximation of the Gauss-Newton matrix.
"""

import functools
import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from torchtr import _random
from torchtr._linalg import matmul
from torchtr.nn.batches import Batch, ComparedOutput, differentiable, outputs_of, repeatable
from torchtr.nn.uses import Convolution, HookedWeights, Lookup, Use, WeightHook

# Backward passes in all. Each averages over a batch, so a few leave little noise.
_DRAWS = 8
# The narrowest layers get the whole factor while these take 256 MB in all; the rest, its diagonal.
_GRAM_ENTRIES = 2**26
_AUTOGRAD_WORDS = re.compile(r"grad|derivative|differentia|backward|in-?place", re.IGNORECASE)
_DEVICE_WORDS = re.compile(r"(same|expected) device|(CUDA|HIP|cuDNN) error|out of memory")


@dataclass
class Sensitivity:
    """The squared relative change of the model's output, for a unit squared change in a layer.

    Attributes
    ----------
    outputs
        For each of the layer's outputs, at all positions; or, as a matrix, for each pair of them.
    lookups
        For one entry of all the vectors that are looked up.
    rows
        For each row of the weight, summed over its entries. This serves where a weight's own
        output cannot be seen, as in recurrent and attention layers.
    samples
        How many gradients are behind ``outputs``. Those within one image are alike, and count once.
    """

    outputs: Tensor | None = None
    lookups: float = 0.0
    rows: Tensor | None = None
    samples: int = 0


@dataclass
class Trace:
    """How a model uses its weights.

    Attributes
    ----------
    order
        The names of the weights in known operations, by their first use.
    reused
        Those that one call uses more than once.
    sensitivities
        Empty unless the model ``is_differentiable``.
    """

    order: list[str] = field(default_factory=list)
    reused: set[str] = field(default_factory=set)
    sensitivities: dict[str, Sensitivity] = field(default_factory=dict)
    is_differentiable: bool = False

    def note(self, counts: Counter[str]) -> None:
        """Take in how often one call used each weight."""
        # A weight on a new branch goes before the known weight that follows it.
        position = len(self.order)
        for name in reversed(counts):
            if name in self.order:
                position = self.order.index(name)
            else:
                self.order.insert(position, name)
        self.reused |= {name for name, count in counts.items() if count > 1}


def trace(
    model: nn.Module,
    hooked: HookedWeights,
    batches: Sequence[Batch],
    seed: int,
    gradients: bool = True,
) -> Trace:
    """Run a model whose parameters are all frozen forwards and, for ``gradients``, backwards."""
    result, chosen = Trace(), batches[:: math.ceil(len(batches) / _DRAWS)]

    def count_uses(batch: Batch) -> _UseCounter:
        with torch.no_grad(), repeatable(), _UseCounter(hooked) as counter:
            batch.run(model)
        result.note(counter.counts)
        return counter

    seen = count_uses(chosen[0]).seen_outputs
    if not gradients:
        for batch in chosen[1:]:
            count_uses(batch)
        return result
    hidden = [name for name in hooked.weights if name not in seen]
    sensitivities = {name: Sensitivity() for name in hooked.weights}
    whole, draws = _narrowest(hooked), _DRAWS // len(chosen)
    try:
        for number, batch in enumerate(chosen):
            probe = _GradientProbe(hooked, sensitivities, whole, 1 / (draws * len(chosen)))
            probe.measure(model, batch, hidden, draws, _random.derive(seed, "signs", number))
            result.note(probe.counts)
    except (RuntimeError, ValueError) as error:
        if not _is_about_gradients(error):
            raise
        return trace(model, hooked, batches, seed, gradients=False)
    for sensitivity in sensitivities.values():
        if sensitivity.outputs is not None or sensitivity.lookups:  # seen after the first batch
            sensitivity.rows = None
    result.sensitivities, result.is_differentiable = sensitivities, True
    return result


def _is_about_gradients(error: BaseException) -> bool:
    """Whether a model cannot be differentiated. torch has no class of error that says so."""
    cause = error.__cause__ or error  # `Batch.run` rewords what the model raises
    if isinstance(cause, torch.OutOfMemoryError) or _DEVICE_WORDS.search(str(cause)):
        return False
    return isinstance(cause, NotImplementedError) or bool(_AUTOGRAD_WORDS.search(str(cause)))


def _narrowest(hooked: HookedWeights) -> set[str]:
    sizes = {
        name: weight.shape[1 if name in hooked.transposed else 0] ** 2
        for name, weight in hooked.weights.items()
    }
    names = sorted(sizes, key=sizes.__getitem__)
    totals = itertools.accumulate(map(sizes.__getitem__, names))
    return {name for name, total in zip(names, totals, strict=True) if total <= _GRAM_ENTRIES}


class _UseCounter(WeightHook):
    def __init__(self, hooked: HookedWeights) -> None:
        self.counts: Counter[str] = Counter()
        self.seen_outputs: set[str] = set()
        counts = self.counts
        super().__init__(hooked, lambda use: counts.update([use.name]))

    def on_result(self, use: Use, result: Tensor) -> Tensor:
        self.seen_outputs.add(use.name)
        return result


class _GradientProbe(_UseCounter):
    """Adds squared gradients, times ``share``, to the sensitivities."""

    def __init__(
        self,
        hooked: HookedWeights,
        sensitivities: dict[str, Sensitivity],
        whole: set[str],
        share: float,
    ) -> None:
        super().__init__(hooked)
        self._hooked, self._sensitivities, self._share = hooked, sensitivities, share
        self._whole = whole
        # Added to each layer's output, this draws gradients there without any for the weights.
        self._zero = torch.zeros((), device="cpu", requires_grad=True)

    def on_result(self, use: Use, result: Tensor) -> Tensor:
        result = result + self._zero
        if result.requires_grad:
            axis = -1 - len(use.kernel) if isinstance(use, Convolution) else -1
            result.register_hook(functools.partial(self._record, use.name, type(use), axis))
        return result

    def _record(self, name: str, kind: type, axis: int, gradient: Tensor | None) -> None:
        if gradient is None:
            return
        sensitivity = self._sensitivities[name]
        sensitivity.samples += math.prod(gradient.shape[:axis])
        if kind is Lookup:
            sensitivity.lookups += float(self._energies(gradient, axis).mean())
        elif name in self._whole:
            vectors = gradient.float().movedim(axis, 0).reshape(gradient.shape[axis], -1)
            gram = matmul(vectors.contiguous(), vectors.T).mul_(self._share)
            sensitivity.outputs = _plus(sensitivity.outputs, gram)
        else:
            sensitivity.outputs = _plus(sensitivity.outputs, self._energies(gradient, axis))

    def _energies(self, gradient: Tensor, axis: int) -> Tensor:
        squares = gradient.float().square().movedim(axis, -1).unsqueeze(0)
        return self._share * squares.sum(tuple(range(squares.ndim - 1)))

    def measure(
        self, model: nn.Module, batch: Batch, hidden: Sequence[str], draws: int, seed: int
    ) -> None:
        """Probe one batch. The ``hidden`` weights are judged by their own gradients."""
        weights = [self._hooked.weights[name].requires_grad_() for name in hidden]
        try:
            with differentiable(model), self:
                outputs = outputs_of(model, batch)
            outputs = [each for each in outputs if each.values.requires_grad and each.spread]
            if not outputs:
                raise ValueError("no output has a gradient")
            for draw in range(draws):
                signs = [
                    _signs(each, _random.derive(seed, draw, number)) / math.sqrt(len(outputs))
                    for number, each in enumerate(outputs)
                ]
                _, *gradients = torch.autograd.grad(
                    [each.values for each in outputs],
                    [self._zero, *weights],
                    signs,
                    draw + 1 < draws,
                    allow_unused=True,
                )
                for name, gradient in zip(hidden, gradients, strict=True):
                    if gradient is not None:
                        axis = 1 if name in self._hooked.transposed else 0
                        sensitivity = self._sensitivities[name]
                        sensitivity.rows = _plus(sensitivity.rows, self._energies(gradient, axis))
        finally:
            for weight in weights:
                weight.requires_grad_(False)


def _signs(output: ComparedOutput, seed: int) -> Tensor:
    """Random signs, divided by the spread of ``output``. They are the same on every device."""
    generator = torch.Generator().manual_seed(seed)
    bits = torch.randint(
        2, output.values.shape, generator=generator, dtype=torch.int8, device="cpu"
    )
    return bits.to(output.values).sub_(0.5).mul_(output.values.new_tensor(2 / output.spread))


def _plus(total: Tensor | None, more: Tensor) -> Tensor:
    return more if total is None else total.add_(more)
