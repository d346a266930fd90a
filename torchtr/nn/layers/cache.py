"""What a layer builds from its parts, kept between calls during inference on a CPU."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchtr.nn.ring_weight.contraction import without_autocast
from torchtr.nn.ring_weight.rounded import RoundedTensor

Built = TypeVar("Built")
Parts = Sequence[Tensor | RoundedTensor]

_CPU = torch.device("cpu")


def is_inference(parts: Parts) -> bool:
    """Whether ``parts`` are constants of an eager call on a CPU.

    On another device, checking that they have not changed would stall it.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if torch._C._are_functorch_transforms_active():
        return False
    for part in parts:
        is_rounded = isinstance(part, RoundedTensor)
        for tensor in _scales(part) if is_rounded else (part,):
            if type(tensor) is not nn.Parameter or not tensor.is_cpu:
                return False
            if torch.is_grad_enabled() and (tensor.requires_grad or not is_rounded):
                return False
    return True


class MatrixCache:
    """Things by name, which are dropped when the parts change. Copies and pickles start empty.

    An edit to a core through ``.data`` leaves no trace in its version, so each use compares the
    cores with a copy. Rounded parts are not trained, and their versions are enough.
    """

    def __init__(self) -> None:
        self._entry: tuple[list[Any], dict[object, Any], list[Tensor]] = [], {}, []

    @staticmethod
    def of(module: nn.Module) -> "MatrixCache":
        """The cache of a module, made at its first use."""
        return vars(module).get("_cache") or vars(module).setdefault("_cache", MatrixCache())

    def __contains__(self, name: object) -> bool:
        return name in self._entry[1]

    def get(self, name: object, parts: Parts, build: Callable[[], Built]) -> Built:
        """What ``build`` gives for the present values of ``parts``."""
        marks, (old, things, _) = [_mark(part) for part in parts], self._entry
        if len(old) != len(marks) or not all(map(_same, old, marks)):
            # While these are held, no other tensor can take the address in a mark.
            held = [t.detach() for p in parts if isinstance(p, RoundedTensor) for t in _tensors(p)]
            copies = [mark.copy() for mark in marks]
            _, things, _ = self._entry = copies, {}, held
        if name not in things:
            with torch.inference_mode(False), torch.no_grad(), without_autocast(_CPU):
                things[name] = build()
        return things[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


def _scales(part: Any) -> Any:
    return part._modules["scales"]._parameters.values()  # ten times as fast as by attributes


def _tensors(part: RoundedTensor) -> list[Any]:
    return [part._buffers["values"], *_scales(part)]


def _mark(part: Tensor | RoundedTensor) -> Any:
    if isinstance(part, RoundedTensor):
        states = ((t.data_ptr(), t.is_inference() or t._version) for t in _tensors(part))
        return [part.loads, *states]
    # NumPy compares several times faster than torch.equal, but it has no bfloat16.
    values = part.detach()
    return (values.view(torch.int16) if values.dtype == torch.bfloat16 else values).numpy()


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, list) or isinstance(new, list):
        return type(old) is type(new) and old == new
    return old.dtype == new.dtype and np.array_equal(old, new)
