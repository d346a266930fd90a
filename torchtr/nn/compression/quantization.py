"""Rounding a model's cores and weights to a few bits."""

import contextlib
import functools
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchtr._checks import check_int, warn
from torchtr._random import resolve_seed
from torchtr.nn.calibration.batches import Batch, as_batches, uncompiled
from torchtr.nn.calibration.statistics import Statistics
from torchtr.nn.compression.calibrator import DENSE_FORMS_KEPT, Calibrator
from torchtr.nn.compression.checking import check, doubts_of_weights, weight_error
from torchtr.nn.compression.expansion import to_dense
from torchtr.nn.compression.selection import rewritten_names, why_not_computable
from torchtr.nn.compression.sizing import Replacement
from torchtr.nn.layers.parametrization import check_module
from torchtr.nn.models.convert import install, is_transposed, layer_type, oriented
from torchtr.nn.models.copying import copy_model, shared
from torchtr.nn.models.walk import (
    ComputedWeight,
    Weight,
    check_device,
    count_bytes,
    distinct,
    find_computed,
    find_weights,
)
from torchtr.nn.ring_weight.rounded import RoundedTensor, rounded_bytes
from torchtr.nn.rounding.tensors import rounded
from torchtr.nn.rounding.weights import Rounding, bits_of_cores
from torchtr.nn.saving.hugging_face import adapt
from torchtr.nn.weight_fit.goal import fitting_mode
from torchtr.nn.weight_fit.objective import Objective

ModuleT = TypeVar("ModuleT", bound=nn.Module)

# In fewer bits for every weight, trained networks collapse.
_FEWEST_BITS = 3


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
    small, doubts = rounded_model(model, bits, batches, check_device(device), resolve_seed(seed))
    for message in doubts:
        warn(message)
    return small


def rounded_model(
    model: ModuleT, bits: int, batches: Sequence[Batch], device: torch.device | None, seed: int
) -> tuple[ModuleT, list[str]]:
    """`quantize` without its checks, and what it warns of."""
    originals = _roundable(model, bits)
    for weight in originals:
        if not all(tensor.isfinite().all() for tensor in _floats(weight)):
            raise ValueError(f"{weight.sites[0].label} holds NaN or infinite values")
    small = copy_model(model, shared(t for weight in originals for t in _floats(weight)))
    with fitting_mode(), uncompiled():
        parts, errors = {}, []
        if batches or bits < 8:
            rounder = _Rounder(model, originals, bits, device, seed)
            parts, errors = rounder.run(batches), rounder.errors
        for weight in _roundable(small, bits):
            for tensor in _floats(weight):  # layers may share single cores
                if id(tensor) not in parts:
                    is_whole = bits == 8
                    nearest = RoundedTensor.nearest(tensor) if is_whole else None
                    parts[id(tensor)] = nearest or rounded(_widened(tensor), bits, tensor)
            own = [parts[id(part)] for part in weight.parts]
            for site in distinct(weight.sites):
                install(site, layer_type(site) if site.is_ring_layer else None, weight.layout, own)
        if not batches:
            return adapt(small), doubts_of_weights(errors, "use more bits")
        return adapt(small), check(small, model, batches[-1:]).doubts("use more bits")


def _widened(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


class _Rounder:
    """Rounds whole weights with compensation, in the order in which the model uses them."""

    def __init__(
        self,
        model: nn.Module,
        weights: Sequence[ComputedWeight],
        bits: int,
        device: torch.device | None,
        seed: int,
    ) -> None:
        # Calibration watches dense weights. A core of two rings cannot be changed to suit one.
        self._plain = to_dense(model) if find_computed(model) else model
        uses = Counter(id(part) for weight in weights for part in weight.parts)
        alone = (weight for weight in weights if all(uses[id(p)] == 1 for p in weight.parts))
        by_name = {weight.sites[0].full_name: weight for weight in alone}
        self._pending = {
            dense.label: (dense, by_name[site.full_name])
            for dense in find_weights(self._plain)
            for site in dense.sites
            if site.full_name in by_name
        }
        self._bits, self._device, self._seed = bits, device, seed
        self._done: dict[str, tuple[Weight, Replacement]] = {}
        self._parts: dict[int, RoundedTensor] = {}
        self.errors: list[float] = []

    def run(self, batches: Sequence[Batch]) -> dict[int, RoundedTensor]:
        """The rounded parts, by the ids of the tensors that they replace."""
        if batches:
            weights = [dense for dense, _ in self._pending.values()]
            calibrator = Calibrator(self._plain, weights, batches, self._device, self._seed, False)
            substitute = functools.lru_cache(DENSE_FORMS_KEPT)(self._dense_form)
            reused = calibrator.trace.reused
            for steps in (
                calibrator.in_original(reused),
                calibrator.in_compressed(self._pending.keys() - reused, substitute),
            ):
                with contextlib.closing(steps):
                    for label, statistics in steps:
                        self._round(label, statistics)
                        substitute.cache_clear()
                        del statistics
        for label in list(self._pending):
            self._round(label, None)
        return self._parts

    def _round(self, label: str, statistics: Statistics | None) -> None:
        dense, weight = self._pending.pop(label)
        objective = Objective(oriented(dense), statistics, None, self._device)
        rounding, layout = Rounding(objective, dense.parameter, self._seed), weight.layout
        if layout is None:
            parts = [rounding.dense(self._bits, is_transposed(dense))]
        else:
            bits = bits_of_cores(layout, [core.shape[0] for core in weight.parts], self._bits)
            parts = rounding.ring(layout, _floats(weight), bits)
        parts = [part.to(dense.parameter.device) for part in parts]
        self._parts |= zip(map(id, weight.parts), parts, strict=True)
        self._done[label] = dense, Replacement(layout, parts, 0.0)
        if statistics is None:
            self.errors.append(weight_error(dense.parameter, self._done[label][1].values(dense)))

    def _dense_form(self, label: str) -> Tensor | None:
        dense, replacement = self._done.get(label, (None, None))
        return None if replacement is None or dense is None else replacement.values(dense)


def quantized_bytes(model: nn.Module) -> int:
    """The bytes that `quantize` would leave of ``model``, in 8 bits."""
    tensors = shared(tensor for weight in _roundable(model, 8) for tensor in _floats(weight))
    return count_bytes(model) - sum(_saving(tensor, 8) for tensor in tensors.values())


def _saving(tensor: Tensor, bits: int) -> int:
    return tensor.nbytes - rounded_bytes(tensor.shape, bits, tensor.element_size())


def _floats(weight: ComputedWeight) -> list[Tensor]:
    return [part for part in weight.parts if isinstance(part, Tensor)]


def _roundable(model: nn.Module, bits: int) -> list[ComputedWeight]:
    """The rings that are not rounded yet, and the dense weights that can be, each as one part."""
    computed, rewritten = find_computed(model), rewritten_names(model)
    cores = {id(part) for each in computed for part in each.parts}
    dense = [
        ComputedWeight(None, [weight.parameter], weight.sites)
        for weight in find_weights(model)
        if id(weight.parameter) not in cores
        and why_not_computable(weight, rewritten) is None
        and _saving(weight.parameter, bits) > 0
    ]
    return [*filter(_floats, computed), *dense]
