"""Not building a computed weight more often than needed, during inference on a CPU.

A `MatrixCache` keeps what a layer builds from its parts until they change. And many a ``forward``
reads ``child.weight`` just for its dtype, device or shape, as T5's does. It gets a
`DeferredWeight`, which is built only if its values are used.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from torchtr.nn.cores import without_autocast
from torchtr.nn.layers.edits import ReadOnlyWeight, read_only
from torchtr.nn.rounded import RoundedTensor

Built = TypeVar("Built")
Parts = Sequence[Tensor | RoundedTensor]

_CPU = torch.device("cpu")
# The attributes of a deferred weight that can be read without building it.
_WITHOUT_VALUES = {
    *("dtype", "device", "shape", "size", "ndim", "dim", "numel", "layout", "element_size"),
    *("requires_grad", "is_cpu", "is_cuda", "is_meta", "is_nested", "is_floating_point"),
    *("_build", "_mark", "_version"),
    *("__class__", "__dict__", "__torch_function__", "__torch_dispatch__"),
}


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


def cached_weight(owner: nn.Module, parts: Parts, build: Callable[[], Tensor]) -> Tensor:
    """The weight that ``build`` gives, from the cache of ``owner``."""
    cache = MatrixCache.of(owner)
    weight = cache.get("weight", parts, lambda: [build().contiguous()])
    if weight[0]._version:  # edited in one of the ways that `read_only` can only warn of
        with torch.inference_mode(False), torch.no_grad():
            weight[0] = build().contiguous()
    return weight[0]


def weight_for_reader(
    owner: nn.Module, parts: Parts, shape: Sequence[int], build: Callable[[], Tensor]
) -> Tensor | None:
    """For a property to call: a deferred weight if a ``forward`` is reading it during inference.

    Other readers may keep the weight or hand its memory on, so they are to get a real tensor.
    """
    if not is_inference(parts) or sys._getframe(2).f_code.co_name != "forward":
        return None
    dtype = parts[0].dtype
    weight = Tensor._make_wrapper_subclass(DeferredWeight, shape, dtype=dtype, device=_CPU)
    vars(weight)["_build"] = functools.partial(cached_weight, owner, parts, build)
    return weight


class DeferredWeight(ReadOnlyWeight):  # type: ignore[metaclass]
    """Has no memory of its own. Each operation and method gets the real weight in its place."""

    _build: Callable[[], Tensor]

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        # Not by isinstance, for which a parameter counts as a read-only weight.
        given = args, kwargs or {}
        args, kwargs = tree_map(lambda each: each._build() if type(each) is cls else each, given)
        return func(*args, **kwargs)

    def __getattribute__(self, name: str) -> Any:
        if name in _WITHOUT_VALUES:
            return super().__getattribute__(name)
        return getattr(read_only(self._build(), ()), name)
