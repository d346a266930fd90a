"""A model's outputs, in the form in which two models are compared."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchtr.nn.calibration.batches import Batch, repeatable


class Output(NamedTuple):
    """One floating-point output, without padding and in at least single precision."""

    values: Tensor
    are_scores: bool
    """Whether the largest entry along the last axis may be an answer, such as a class."""
    are_probabilities: bool

    @property
    def spread(self) -> float:
        """The norm against which errors count. A constant in the values must not hide them, so
        it is taken about the mean of the samples; if they are all alike, about that of the
        tokens, or else of all entries."""
        values = self.values.detach()
        if not self.are_probabilities and values.numel() > 1:
            for samples in (values, values.flatten(0, min(values.ndim - 1, 1)), values.flatten()):
                if len(samples) > 1 and (variance := float(samples.var(0).mean())):
                    return math.sqrt(variance * values.numel())
        return float(torch.linalg.vector_norm(values))


def outputs_of(model: nn.Module, batch: Batch) -> list[Output]:
    """The outputs for a batch.

    A language model's logits become the square roots of its probabilities. Their distance is
    Hellinger's, which ignores what softmax ignores, and locally agrees with the KL divergence.
    """
    with repeatable():
        output = batch.run(model)
    generates = getattr(model, "can_generate", bool)()
    outputs: list[Output] = []
    for name, tensor in _float_tensors("", output):
        tensor = batch.padding.strip(tensor).to(torch.promote_types(tensor.dtype, torch.float32))
        are_scores = "logits" in str(name) or (name == "" and not outputs)
        are_scores &= tensor.ndim in (2, 3) and tensor.shape[-1] > 1
        if are_probabilities := generates and name == "logits":
            tensor = tensor.log_softmax(-1).mul(0.5).exp()
        elif tensor.isinf().any():  # masked scores, which say nothing about a weight
            finite = tensor.detach().nan_to_num(0, 0, 0)
            tensor = torch.where(tensor.isinf(), finite.amin(-1, keepdim=True), tensor)
        outputs.append(Output(tensor, are_scores, are_probabilities))
    return outputs


def squared_error(outputs: Sequence[Output], references: Sequence[Output]) -> Tensor | None:
    """The mean over the outputs of their squared relative errors; None if it cannot be told."""
    if [each.values.shape for each in outputs] != [each.values.shape for each in references]:
        return None
    errors = [
        (torch.linalg.vector_norm(output.values - reference.values) / spread).square()
        for output, reference in zip(outputs, references, strict=True)
        if (spread := reference.spread)
    ]
    return torch.stack(errors).mean() if errors else None


def _float_tensors(name: Any, output: Any) -> Iterator[tuple[Any, Tensor]]:
    if isinstance(output, Tensor):
        # A loss follows from the other outputs and from labels.
        if output.is_floating_point() and not output.is_nested and name != "loss":
            yield name, output
    elif isinstance(output, Mapping):
        for key, value in output.items():
            yield from _float_tensors(key, value)
    elif dataclasses.is_dataclass(output):
        for field in dataclasses.fields(output):
            yield from _float_tensors(field.name, getattr(output, field.name))
    elif isinstance(output, tuple | list):
        for item in output:
            yield from _float_tensors(name, item)
