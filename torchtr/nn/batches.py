"""The user's calibration batches, and a model's outputs on them.

`as_batches` checks what the user gave, and finds the masks that say which tokens are only padding.
`outputs_of` runs a model on a batch, and puts whatever it returns into the form in which two
models are compared.
"""

import contextlib
import dataclasses
import inspect
import math
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

# One batch in so many is held back: enough to judge a model by, and little to lose for fitting.
_HELD_OUT_EVERY = 8
_WITHOUT_LABELS = "pass batches without labels, as in calibration=[x for x, y in loader]"


@dataclass(frozen=True)
class Padding:
    """The masks of a batch: samples × tokens, True where real.

    ``sequence_first`` settles how a square activation is laid out, as its shape cannot.
    """

    masks: tuple[Tensor, ...] = ()
    sequence_first: bool = False

    @classmethod
    def among(cls, arguments: Mapping[str, Any], sequence_first: bool) -> "Padding":
        """The masks in a model's arguments, by the names that Hugging Face and torch give them."""
        masks = []
        for name, value in arguments.items():
            if isinstance(value, Tensor) and value.ndim == 2:
                if name.endswith("attention_mask"):
                    is_additive = value.is_floating_point() and bool((value < 0).any())
                    masks.append(value == 0 if is_additive else value != 0)
                elif name.endswith("key_padding_mask"):
                    masks.append(value == 0)
        return cls(tuple(masks), sequence_first)

    def real(self, positions: Sequence[int], sequence_first: bool = False) -> Tensor | None:
        """Which of an activation's positions are real, flattened; None if no mask applies.

        Where two masks fit, as an encoder's and a decoder's may, a position must pass both.
        """
        result = None
        for mask in self.masks:
            forms = [mask.T, mask] if sequence_first or self.sequence_first else [mask, mask.T]
            for form in (*forms, forms[0].flatten()):
                if form.shape == tuple(positions):
                    result = form.flatten() if result is None else result & form.flatten()
                    break
        return result

    def strip(self, tensor: Tensor) -> Tensor:
        """The real tokens of an output whose first two dimensions are samples and tokens."""
        real = self.real(tensor.shape[:2]) if tensor.ndim > 2 else None
        if real is None:
            return tensor
        return tensor.flatten(0, 1)[real.to(tensor.device)]


@dataclass(frozen=True)
class Batch:
    """The arguments of one call of a model."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    padding: Padding

    def run(self, model: nn.Module) -> Any:
        """The model's output."""
        try:
            return model(*self.args, **self.kwargs)
        except torch.OutOfMemoryError:
            raise
        except (TypeError, RuntimeError, ValueError) as error:
            if _lacks_decoder_inputs(model, self):
                raise ValueError(
                    "a calibration batch for an encoder-decoder needs the decoder's inputs too: "
                    f"pass dicts that have decoder_input_ids or labels (the model said: {error})"
                ) from error
            if isinstance(error, ValueError):
                raise
            raise ValueError(
                f"the model failed on a calibration batch ({error}). Each batch must be its input, "
                "or a tuple or dict of its arguments, without labels and on the model's device"
            ) from error


def _lacks_decoder_inputs(model: nn.Module, batch: Batch) -> bool:
    if not getattr(getattr(model, "config", None), "is_encoder_decoder", False):
        return False
    names = [*list(inspect.signature(model.forward).parameters)[: len(batch.args)], *batch.kwargs]
    return not {"decoder_input_ids", "decoder_inputs_embeds", "labels"} & set(names)


def as_batches(model: nn.Module, calibration: Iterable[Any]) -> list[Batch]:
    """The ``calibration`` argument as a list of batches; a lone batch is accepted too."""
    if isinstance(calibration, Tensor | Mapping):
        calibration = [calibration]
    if not isinstance(calibration, Iterable) or isinstance(calibration, str):
        raise TypeError(f"calibration must be a list of input batches, not {calibration!r}")
    parameters = inspect.signature(model.forward).parameters
    positional = [
        each
        for each in parameters.values()
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
    ]
    sequence_first = any(getattr(each, "batch_first", None) is False for each in model.modules())
    batches = []
    for given in calibration:
        args, kwargs = _arguments(given)
        for parameter, value in zip(positional[1:], args[1:], strict=False):
            _check_not_labels(parameter, value, args[0])
        named = {each.name: value for each, value in zip(positional, args, strict=False)} | kwargs
        if "use_cache" in parameters and "use_cache" not in named:
            kwargs["use_cache"] = False  # a key-value cache would hold every layer's activations
        batches.append(Batch(args, kwargs, Padding.among(named, sequence_first)))
    if not batches:
        raise ValueError("calibration is empty: pass at least one input batch, or None")
    return batches


def hold_out(batches: Sequence[Batch]) -> tuple[list[Batch], list[Batch]]:
    """The batches to fit on, and those held back, evenly spaced. A lone batch is not held back."""
    held = range(len(batches) - 1, 0, -_HELD_OUT_EVERY)
    return [each for n, each in enumerate(batches) if n not in held], [batches[n] for n in held]


def _arguments(batch: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    if isinstance(batch, Mapping):
        return (), {name: _ordinary(value) for name, value in batch.items()}
    return tuple(map(_ordinary, batch if isinstance(batch, tuple | list) else [batch])), {}


def _ordinary(value: Any) -> Any:
    """A tensor that autograd may keep, and does not follow back into the caller's graph."""
    if not isinstance(value, Tensor):
        return value
    return value.clone() if value.is_inference() else value.detach()


def _check_not_labels(parameter: inspect.Parameter, value: Any, input: Any) -> None:
    """Catch the ``y`` of an ``(x, y)`` loader on its way into an optional argument."""
    if parameter.default is parameter.empty or not isinstance(value, Tensor):
        return
    problem = f"an item of a calibration batch would be passed as {parameter.name}, but"
    advice = f"{_WITHOUT_LABELS}, or name the arguments in a dict"
    if parameter.name.endswith("attention_mask"):
        if not _is_attention_mask(value):
            raise ValueError(f"{problem} is not a mask of padding: {advice}")
    elif isinstance(input, Tensor):
        if "mask" in parameter.name:
            is_suspect = value.shape == input.shape[:1] or bool((value > 1).any())
        else:
            is_suspect = value.shape == input.shape[:1]
        if is_suspect:
            warnings.warn(f"{problem} looks like labels: {advice}", stacklevel=2)


def _is_attention_mask(value: Tensor) -> bool:
    """Whether each row is one run of ones among zeros. Masks of more dimensions pass."""
    if value.ndim != 2:
        return value.ndim > 2
    ones = value == 1
    runs = ones[:, :1].sum(1) + (ones[:, 1:] & ~ones[:, :-1]).sum(1)
    return bool((ones | (value == 0)).all() and (runs == 1).all())


def initialized_gpus() -> range:
    """The CUDA devices whose generators a model may draw from."""
    return range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)


@contextlib.contextmanager
def repeatable() -> Iterator[None]:
    """Give a model that samples the same numbers at each run, and spare the global generator."""
    with torch.random.fork_rng(devices=initialized_gpus()):
        yield


def uncompiled() -> contextlib.AbstractContextManager[Any]:
    """A context in which compiled modules run eagerly, so that a `WeightHook` sees them."""
    # Asking for a stance would load the compiler, and without that nothing is compiled.
    if "torch._dynamo" in sys.modules:
        return torch.compiler.set_stance("force_eager")
    return contextlib.nullcontext()


@contextlib.contextmanager
def differentiable(model: nn.Module) -> Iterator[None]:
    """Let gradients through a model in eval mode, which cuDNN's recurrent layers refuse."""
    with contextlib.ExitStack() as stack:
        if any(isinstance(module, nn.RNNBase) for module in model.modules()):
            # cudnn.flags would also read the old TF32 flag, which raises once a new one is set.
            stack.callback(torch._C._set_cudnn_enabled, torch.backends.cudnn.enabled)
            torch._C._set_cudnn_enabled(False)
        stack.enter_context(torch.enable_grad())
        yield


class ComparedOutput(NamedTuple):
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


def outputs_of(model: nn.Module, batch: Batch) -> list[ComparedOutput]:
    """The outputs for a batch.

    A language model's logits become the square roots of its probabilities. Their distance is
    Hellinger's, which ignores what softmax ignores, and locally agrees with the KL divergence.
    """
    with repeatable():
        output = batch.run(model)
    generates = getattr(model, "can_generate", bool)()
    outputs: list[ComparedOutput] = []
    for name, tensor in _float_tensors("", output):
        tensor = batch.padding.strip(tensor).to(torch.promote_types(tensor.dtype, torch.float32))
        are_scores = "logits" in str(name) or (name == "" and not outputs)
        are_scores &= tensor.ndim in (2, 3) and tensor.shape[-1] > 1
        if are_probabilities := generates and name == "logits":
            tensor = tensor.log_softmax(-1).mul(0.5).exp()
        elif tensor.isinf().any():  # masked scores, which say nothing about a weight
            finite = tensor.detach().nan_to_num(0, 0, 0)
            tensor = torch.where(tensor.isinf(), finite.amin(-1, keepdim=True), tensor)
        outputs.append(ComparedOutput(tensor, are_scores, are_probabilities))
    return outputs


def squared_error(
    outputs: Sequence[ComparedOutput], references: Sequence[ComparedOutput]
) -> Tensor | None:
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
