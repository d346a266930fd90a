"""The user's calibration batches: checking them, and calling a model on one."""

import contextlib
import inspect
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchtr.nn.calibration.padding import Padding

# One batch in so many is held back: enough to judge a model by, and little to lose for fitting.
_HELD_OUT_EVERY = 8
_WITHOUT_LABELS = "pass batches without labels, as in calibration=[x for x, y in loader]"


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
    mend = f"{_WITHOUT_LABELS}, or name the arguments in a dict"
    if parameter.name.endswith("attention_mask"):
        if not _is_attention_mask(value):
            raise ValueError(f"{problem} is not a mask of padding: {mend}")
    elif isinstance(input, Tensor):
        if "mask" in parameter.name:
            is_suspect = value.shape == input.shape[:1] or bool((value > 1).any())
        else:
            is_suspect = value.shape == input.shape[:1]
        if is_suspect:
            warnings.warn(f"{problem} looks like labels: {mend}", stacklevel=2)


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
    """A context in which compiled modules run eagerly, so that their operations can be watched."""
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
