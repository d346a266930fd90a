"""Compressing a whole model to a budget."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import nn

from torchtr._checks import check_int, check_real, warn
from torchtr._progress import is_interactive, progress_bar
from torchtr._random import resolve_seed
from torchtr.nn.calibration.batches import Batch, as_batches, hold_out, uncompiled
from torchtr.nn.compression.by_bytes import ByBytes, fewest_bytes
from torchtr.nn.compression.calibrator import Calibrator
from torchtr.nn.compression.checking import Check, check, doubts_of_weights
from torchtr.nn.compression.distillation import DEFAULT_STEPS, distilled
from torchtr.nn.compression.fitting import ModelFit, Outcome
from torchtr.nn.compression.layer_reports import layer_reports
from torchtr.nn.compression.quantization import quantized_bytes
from torchtr.nn.compression.report import CompressionReport
from torchtr.nn.compression.selection import Patterns, select_weights, too_small_to_matter
from torchtr.nn.compression.sizing import ByParameters, Sizing
from torchtr.nn.layers.parametrization import check_module
from torchtr.nn.models.convert import convert, oriented
from torchtr.nn.models.copying import copy_model, shared
from torchtr.nn.models.walk import Weight, check_device, count_bytes, count_parameters
from torchtr.nn.ring_weight.rounded import RoundedTensor
from torchtr.nn.saving.hugging_face import adapt
from torchtr.nn.saving.sizes import bytes_besides, file_bytes
from torchtr.nn.weight_fit.candidates import fewest_parameters
from torchtr.nn.weight_fit.goal import check_compression, fitting_mode

ModuleT = TypeVar("ModuleT", bound=nn.Module)

# A call that ends sooner than this shows no bar.
_SECONDS_BEFORE_PROGRESS = 2
# A message lists no more weights than this.
_NAMES_SHOWN = 5
_MEND = "compress less, fine-tune (distill needs no labels), or give max_bytes instead"


def compress(
    model: ModuleT,
    compression: float | None = None,
    *,
    max_bytes: float | None = None,
    include: Patterns = None,
    exclude: Patterns = None,
    calibration: Iterable[Any] | None = None,
    distill: bool | int = False,
    device: torch.device | str | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> tuple[ModuleT, CompressionReport]:
    """Copy a model, within a budget of parameters or of bytes.

    Linear, convolution and embedding layers become ring layers. Other weights of two or more
    dimensions, and those of subclasses, get a ring as by `parametrize`. Tied weights stay tied.

    Parameters
    ----------
    model
        The trained model. It is not modified.
    compression
        The least ratio of the model's total number of parameters to the copy's. The cores are not
        rounded, and can be trained.
    max_bytes
        In place of ``compression``: the largest size of the file that `save` writes. Each weight
        becomes a ring, a low-rank factorisation or just rounded values, in 2 to 8 bits, whichever
        loses least for its bytes. The result cannot be trained or distilled.
    include, exclude
        Shell-style patterns, such as ``"encoder.*.dense"``, for the names of modules or
        parameters. A module stands for all that is in it, and ``exclude`` wins.
    calibration
        Batches without labels, each a tensor or a tuple or dict of the model's arguments. Each
        layer is then fitted to give the original's outputs from the inputs that the compressed
        layers give it, and the budget follows the layers' effect on the model's output. One batch
        in eight is held back to check the result.
    distill
        Steps of fine-tuning to the original's outputs, on one calibration batch each; True is 200.
        The result is kept only if the error on the batches held back falls.
    device
        Where to gather statistics and fit, one weight at a time. The model stays where it is.
    seed
        Seeds the fits. The global generator is not used.
    progress
        Whether to show a bar; by default only on a terminal or in a notebook.

    Returns
    -------
    model : torch.nn.Module
        The compressed copy.
    report : CompressionReport
        What happened to each weight. Print it.

    Raises
    ------
    ValueError
        If what must stay leaves no room for the budget.

    Warns
    -----
    UserWarning
        If the output error is above 0.3, under 90% of the top answers are kept, or the calibration
        samples are too few. Without calibration, if the weights' errors are large.

    Examples
    --------
    >>> import torch
    >>> from torch import nn
    >>> from torchtr.nn import compress
    >>> model = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 1))
    >>> batches = list(torch.randn(4, 256, 64))
    >>> small, report = compress(model, max_bytes=16_000, calibration=batches)
    >>> report.file_bytes <= 16_000, report.layers[0].method
    (True, 'rounding')
    """
    check_module(model, "model")
    if (compression is None) == (max_bytes is None):
        raise ValueError(
            "give exactly one of compression and max_bytes, not "
            f"compression={compression!r}, max_bytes={max_bytes!r}"
        )
    if max_bytes is not None and distill:
        raise ValueError(
            "distill cannot train the rounded weights that max_bytes gives: use compression with "
            "distill, and then quantize"
        )
    seed, device = resolve_seed(seed), check_device(device)
    _check_parameters(model)
    with fitting_mode(), uncompiled():
        weights, skipped = select_weights(model, include, exclude)
        if max_bytes is None:
            sizing, dense = _by_parameters(model, weights, skipped, compression, seed)
        else:
            sizing, dense = _by_bytes(model, weights, skipped, max_bytes, seed), set()
        batches, held_out = hold_out([] if calibration is None else as_batches(model, calibration))
        steps = _distillation_steps(distill, held_out)
        with _bar(2 * (len(weights) - len(dense)) + steps, progress) as bar:
            calibrator = Calibrator(model, weights, batches, device, seed) if batches else None
            outcome = ModelFit(weights, dense, sizing, calibrator, device).run(bar.update)
            small = _assemble(model, weights, outcome)
            totals = count_parameters(model), count_parameters(small)
            sizes = count_bytes(model), count_bytes(small), quantized_bytes(small)
            saved = None if max_bytes is None else file_bytes(small)
            report = CompressionReport((), skipped, *totals, *sizes, file_bytes=saved)
            mend = "allow more bytes" if saved else _MEND
            if calibrator is not None:
                found = before = check(small, calibrator.original, held_out or batches)
                if steps and before.error is not None and calibrator.trace.is_differentiable:
                    trained = _fitted_parameters(small, weights, outcome)
                    found = _distill(small, trained, calibrator, held_out, before, steps, seed, bar)
                    report = replace(
                        report,
                        output_error_before_distillation=before.error,
                        distilled=found is not before,
                    )
                report = replace(
                    report,
                    output_error=found.error,
                    held_out_batches=len(held_out),
                    top_answers_kept=found.kept,
                    top_answers=found.answers,
                    warnings=(*found.doubts(mend), *_doubts(found, calibrator, held_out, outcome)),
                )
        layers = layer_reports(small, weights, outcome, calibrator, held_out or batches)

    if calibrator is None:
        doubts = doubts_of_weights([layer.error for layer in layers], mend.partition(",")[0])
        report = replace(report, warnings=tuple(doubts))
    for weight in weights:
        if weight.label not in outcome.replaced:
            why = f"worth all its {'bytes' if saved else 'parameters'}"
            why = "too small to matter" if weight.label in dense else why
            skipped[weight.label] = f"stays dense: it is {why}"
    for message in report.warnings:
        warn(message)
    return adapt(small), replace(report, layers=layers)


def _bar(total: int, progress: bool | None) -> Any:
    return progress_bar(
        desc="compress",
        total=total,
        disable=not (is_interactive() if progress is None else progress),
        delay=0 if progress else _SECONDS_BEFORE_PROGRESS,
        leave=False,
    )


def _check_parameters(model: nn.Module) -> None:
    for name, parameter in model.named_parameters():
        if nn.parameter.is_lazy(parameter):
            raise ValueError(f"model's parameter {name} is not initialised: run the model once")
    if any(isinstance(module, RoundedTensor) for module in model.modules()):
        raise ValueError("model is quantised: compress first, or pass torchtr.nn.to_dense(model)")
    if count_parameters(model) == 0:
        raise ValueError(f"model, a {type(model).__name__}, has no parameters to compress")


def _distillation_steps(distill: Any, held_out: Sequence[Batch]) -> int:
    steps = (
        DEFAULT_STEPS * distill if isinstance(distill, bool) else check_int(distill, "distill", 0)
    )
    if steps and not held_out:
        raise ValueError(
            "distill needs calibration with at least two batches: one to train on, and one held "
            "back to judge the result"
        )
    return steps


def _by_parameters(
    model: nn.Module, weights: Sequence[Weight], skipped: dict[str, str], ratio: Any, seed: int
) -> tuple[Sizing, set[str]]:
    """The parameters that ``weights`` may share, and the labels of those that have no part."""
    compression = check_compression(ratio)
    total = count_parameters(model)
    fixed = total - sum(weight.parameter.numel() for weight in weights)
    smallest = fixed + sum(fewest_parameters(oriented(weight).shape) for weight in weights)
    allowed = math.floor(total / compression)
    if smallest > allowed:
        raise ValueError(
            f"compression={compression:g} cannot be met: it allows {allowed:,} of {total:,} "
            f"parameters, but the smallest rings need {smallest - fixed:,} and {fixed:,} must stay "
            f"({_what_stays(skipped)}). Ask for at most "
            f"{math.floor(100 * total / smallest) / 100:g}, or let more layers be compressed"
        )
    dense = too_small_to_matter(weights, allowed - fixed)
    entries = sum(weight.parameter.numel() for weight in weights if weight.label not in dense)
    return ByParameters(allowed - (total - entries), entries, seed), dense


def _by_bytes(
    model: nn.Module, weights: Sequence[Weight], skipped: dict[str, str], given: Any, seed: int
) -> Sizing:
    max_bytes = math.floor(check_real(given, "max_bytes", positive=True))
    fixed = bytes_besides(model, weights, max_bytes)
    if (least := fixed + sum(fewest_bytes(weight, max_bytes) for weight in weights)) > max_bytes:
        # The header's numbers are longer in a larger file.
        needed = bytes_besides(model, weights, 2 * least)
        needed += sum(fewest_bytes(weight, 2 * least) for weight in weights)
        raise ValueError(
            f"max_bytes={max_bytes:,} cannot be met: the smallest weights need {least - fixed:,} "
            f"bytes and {fixed:,} must stay (the file's header, {_what_stays(skipped)}). Ask for "
            f"at least {needed:,}, or let more layers be compressed"
        )
    entries = sum(weight.parameter.numel() for weight in weights)
    return ByBytes(max_bytes - fixed, entries, max_bytes, seed)


def _what_stays(skipped: dict[str, str]) -> str:
    reasons = [f"{name} {reason}" for name, reason in skipped.items()]
    return "biases and other vectors" + f"; {_listed(reasons, '; ')}" * bool(reasons)


def _listed(items: Sequence[str], separator: str) -> str:
    return separator.join([*items[:_NAMES_SHOWN], *["..."] * (len(items) > _NAMES_SHOWN)])


def _assemble(model: ModuleT, weights: Sequence[Weight], outcome: Outcome) -> ModuleT:
    """The compressed copy. The dense weights that it replaces are never copied."""
    stand_ins = shared(weight.parameter for weight in weights if weight.label in outcome.replaced)
    for weight in weights:
        if weight.label in outcome.corrected:
            stand_ins[id(weight.parameter)] = outcome.corrected[weight.label]
    small = copy_model(model, stand_ins)
    for weight in weights:
        if weight.label in outcome.replaced:
            convert(weight.within(small), *outcome.replaced[weight.label][:2])
    return small


def _fitted_parameters(
    small: nn.Module, weights: Sequence[Weight], outcome: Outcome
) -> list[nn.Parameter]:
    """The cores, and the weights that could have become rings. Nothing excluded is among them."""
    cores: list[Any] = [core for each in outcome.replaced.values() for core in each.parts]
    return cores + [w.within(small).parameter for w in weights if w.label not in outcome.replaced]


def _distill(
    small: nn.Module,
    trained: Sequence[nn.Parameter],
    calibrator: Calibrator,
    held_out: Sequence[Batch],
    before: Check,
    steps: int,
    seed: int,
    bar: Any,
) -> Check:
    """Fine-tune ``small`` in place if that lowers its error, and give the check that then holds."""
    original, batches = calibrator.original, calibrator.batches
    student, values = distilled(small, trained, original, batches, steps, seed, bar.update)
    after = check(student, original, held_out)
    if after.error is None or before.error is None or not after.error < before.error:
        return before
    for parameter, value in zip(trained, values, strict=True):
        parameter.copy_(value)
    return after


def _doubts(
    found: Check, calibrator: Calibrator, held_out: Sequence[Batch], outcome: Outcome
) -> list[str]:
    """What was amiss with the calibration."""
    messages = []
    if found.error is not None and outcome.replaced and not calibrator.trace.is_differentiable:
        messages.append(
            "gradients do not reach the model's output, so the budget follows the weights' sizes, "
            "and nothing can be distilled"
        )
    if not held_out:
        messages.append(
            "too few calibration batches: with one, none is held back, and the output error is "
            "optimistic. Pass two or more"
        )
    if outcome.scarce:
        messages.append(
            f"too few calibration samples for {_listed(outcome.scarce, ', ')}, so the cores follow "
            "the weight alone: a layer needs more samples, tokens or patches than it has inputs"
        )
    return messages
