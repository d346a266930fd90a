"""`compress`, `quantize` and `to_dense`.

The first two check their arguments, put the request as a `Sizing`, and hand it to the driver.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import nn

from torchtr._checks import check_int
from torchtr._random import resolve_seed
from torchtr.nn.batches import Batch, as_batches, hold_out
from torchtr.nn.compression.by_bytes import ByBytes
from torchtr.nn.compression.distillation import DEFAULT_STEPS
from torchtr.nn.compression.driver import Driver
from torchtr.nn.compression.report import CompressionReport
from torchtr.nn.compression.selection import Patterns, as_patterns, select_norms, select_weights
from torchtr.nn.compression.sizing import ByBits, ByParameters, Sizing
from torchtr.nn.layers.parametrization import check_module
from torchtr.nn.models import ModuleT, check_device, count_parameters, dense_copy
from torchtr.nn.rounded import RoundedTensor
from torchtr.nn.saving.hugging_face import patch_pretrained
from torchtr.nn.scales import without_scales

# In fewer bits for every weight, trained networks collapse.
_FEWEST_BITS = 3


@torch.inference_mode(False)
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
        is rounded, as it is or as a ring or a low-rank product, in the form and with the step
        that lose least for their entropy-coded bytes. The result cannot be trained or distilled.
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
    include, exclude = map(as_patterns, (include, exclude))
    weights, skipped = select_weights(model, include, exclude)
    sizing: Sizing
    if max_bytes is None:
        sizing = ByParameters(model, weights, skipped, compression, seed)
    else:
        norms = select_norms(model, include, exclude)
        sizing = ByBytes(model, weights, skipped, norms, max_bytes, seed)
    batches, held_out = hold_out([] if calibration is None else as_batches(model, calibration))
    steps = _distillation_steps(distill, held_out)
    return Driver(
        sizing, batches, held_out, device=device, distillation_steps=steps, progress=progress
    ).run()


def _check_parameters(model: nn.Module) -> None:
    for name, parameter in model.named_parameters():
        if nn.parameter.is_lazy(parameter):
            raise ValueError(f"model's parameter {name} is not initialised: run the model once")
    if any(isinstance(module, RoundedTensor) for module in model.modules()):
        raise ValueError("model is quantised: compress first, or pass torchtr.nn.to_dense(model)")
    if count_parameters(model) == 0:
        raise ValueError(f"model, a {type(model).__name__}, has no parameters to compress")


def _distillation_steps(distill: Any, held_out: Sequence[Batch]) -> int:
    if isinstance(distill, bool):
        distill = DEFAULT_STEPS if distill else 0
    steps = check_int(distill, "distill", 0)
    if steps and not held_out:
        raise ValueError(
            "distill needs calibration with at least two batches: one to train on, and one held "
            "back to judge the result"
        )
    return steps


@torch.inference_mode(False)
def quantize(
    model: ModuleT,
    bits: int = 8,
    *,
    calibration: Iterable[Any] | None = None,
    device: torch.device | str | None = None,
    seed: int = 0,
) -> ModuleT:
    """Copy a model, with its cores and its dense weights rounded and packed.

    It computes in the model's dtype, and the rounded weights are not trained further. Ties are
    kept, and vectors such as biases stay as they are, as do weights that the model edits, that
    have another parametrization or that are rounded already.

    Parameters
    ----------
    model
        Any model, such as one from `compress`. It is not modified.
    bits
        From 3 to 8. A core that is far smaller than the others of its ring gets more.
    calibration
        Batches without labels, as for `compress`. Each weight is then rounded so that its errors
        cancel on such inputs, as in GPTQ, and makes up for the errors of the layers before it.
    device
        Where to gather statistics and round, one weight at a time. The model stays where it is.
    seed
        Seeds the samples and the bases of the cores. The global generator is not used.

    Returns
    -------
    torch.nn.Module
        The copy. `save` and `load` keep its bits, and `to_dense` undoes them.

    Warns
    -----
    UserWarning
        If the copy differs much from the model on the last calibration batch; without
        calibration, if the weights' errors are large.

    Examples
    --------
    >>> import torch
    >>> from torchtr.nn import quantize
    >>> layer, batches = torch.nn.Linear(64, 1), list(torch.randn(2, 128, 64))
    >>> tiny = quantize(torch.nn.Sequential(torch.nn.Linear(64, 64), layer), 4, calibration=batches)
    >>> tiny(batches[0]).shape
    torch.Size([128, 1])
    """
    check_module(model, "model")
    if not _FEWEST_BITS <= (bits := check_int(bits, "bits")) <= 8:
        raise ValueError(
            f"bits must be from {_FEWEST_BITS} to 8, not {bits}: for a smaller model, use "
            "compress(model, max_bytes=...)"
        )
    for name, parameter in model.named_parameters():
        if nn.parameter.is_lazy(parameter) or parameter.is_meta:
            raise ValueError(f"model's parameter {name} has no values: load or run the model first")
    batches = [] if calibration is None else as_batches(model, calibration)
    device, seed = check_device(device), resolve_seed(seed)
    sizing = ByBits(without_scales(model), bits, bool(batches), seed)
    return Driver(sizing, batches, device=device).run()[0]


@torch.inference_mode(False)
def to_dense(model: ModuleT) -> ModuleT:
    """Copy a model, with ordinary parameters in place of its rings and rounded weights.

    The copy computes the same, keeps its ties, hooks and mode, and no longer needs torchtr. Use it
    to merge an adapter, fold a BatchNorm, resize an embedding or hand the model to another tool.

    Parameters
    ----------
    model
        Any model. It is not modified, and shares nothing with the result.

    Returns
    -------
    torch.nn.Module

    Examples
    --------
    >>> import torch, torchtr
    >>> model = torch.nn.Sequential(torchtr.nn.TRLinear(64, 32, rank=3))
    >>> torchtr.nn.to_dense(model)[0]
    Linear(in_features=64, out_features=32, bias=True)
    """
    check_module(model, "model")
    return patch_pretrained(dense_copy(model))
