"""Not building a computed weight more often than needed, during inference on a CPU.

A `MatrixCache` keeps what a layer builds from its parts until they change. And many a ``forward``
reads ``child.weight`` just for its dtype, device or shape, as T5's does. It gets a
`DeferredWeight`, which is built only if its values are used.
"""

import functools
import math
import sys
import zlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from torchtr.nn.cores import without_autocast
from torchtr.nn.layers.edits import ReadOnlyWeight, read_only
from torchtr.nn.rounded import RoundedTensor

Built = TypeVar("Built", bound=Sequence[Tensor])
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

    It never holds more than a dense weight of so many ``entries`` would take. ``keeping`` is what
    `set_caching` was told; if that is False, it holds nothing.

    An edit through ``.data`` or by a fused optimiser leaves no trace in a tensor's version, so each
    use compares the parts' floats with a copy or, if there is no room for that, with a checksum.
    """

    def __init__(self, entries: int = 0, keeping: bool | None = None) -> None:
        self.entries, self.keeping = entries, keeping
        self.clear()

    @staticmethod
    def of(module: nn.Module, shape: Sequence[int]) -> "MatrixCache":
        """The cache of a module whose weight has this shape, made at its first use."""
        cache = vars(module).get("_cache") or vars(module).setdefault("_cache", MatrixCache())
        cache.entries = math.prod(shape)
        return cache

    def clear(self) -> None:
        """Drop everything."""
        self._entry: tuple[list[Any], dict[object, Any], list[Tensor]] = [], {}, []

    def get(
        self, name: object, parts: Parts, build: Callable[[], Built], scale: Tensor | None = None
    ) -> Built:
        """What ``build`` gives for the present values of ``parts``, and of any ``core_scale``."""
        if self.keeping is False:
            return _built(build)
        parts = parts if scale is None else [*parts, scale]
        marks, (old, things, _) = [mark for part in parts for mark in _marks(part)], self._entry
        if len(old) != len(marks) or not all(map(_same, old, marks)):
            things = {}
        if name in things:
            return things[name]

        thing, room = _built(build), self.entries * parts[0].dtype.itemsize
        for kept in ({**things, name: thing}, {name: thing}, {}):
            if (size := sum(t.nbytes for each in kept.values() for t in each)) <= room:
                break
        arrays = [mark for mark in marks if isinstance(mark, np.ndarray)]
        record = np.copy if size + sum(each.nbytes for each in arrays) <= room else _checksum
        records = [record(mark) if isinstance(mark, np.ndarray) else mark for mark in marks]
        # While these are held, no other tensor can take the address in a mark.
        held = [part.values.detach() for part in parts if isinstance(part, RoundedTensor)]
        self._entry = records, kept, held
        return thing

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.entries, self.keeping)


def keeping_of(module: nn.Module) -> bool | None:
    """What `set_caching` last said of a module."""
    return getattr(vars(module).get("_cache"), "keeping", None)


def _built(build: Callable[[], Built]) -> Built:
    with torch.inference_mode(False), torch.no_grad(), without_autocast(_CPU):
        return build()


def _scales(part: Any) -> Any:
    return part._modules["scales"]._parameters.values()  # ten times as fast as by attributes


def _marks(part: Tensor | RoundedTensor) -> list[Any]:
    """Each tensor of floats as an array. Codes are not trained, so their version is enough."""
    if isinstance(part, RoundedTensor):
        codes, basis = part._buffers["values"], part._buffers["basis"]
        assert codes is not None
        floats = [*_scales(part), *([] if basis is None else [basis])]
        state = part.loads, codes.data_ptr(), codes.is_inference() or codes._version
        return [state, *(mark for each in floats for mark in _marks(each))]
    # NumPy compares several times faster than torch.equal, but it has no bfloat16.
    values = part.detach()
    return [(values.view(torch.int16) if values.dtype == torch.bfloat16 else values).numpy()]


def _checksum(array: np.ndarray) -> tuple[Any, ...]:
    return array.dtype, array.shape, zlib.crc32(np.ascontiguousarray(array).data)


def _same(old: Any, new: Any) -> bool:
    if not isinstance(new, np.ndarray):
        return isinstance(old, tuple) and old == new
    if isinstance(old, tuple):
        return old == _checksum(new)
    return old.dtype == new.dtype and np.array_equal(old, new)


def cached_weight(owner: Any, parts: Parts, build: Callable[[], Tensor]) -> Tensor:
    """The weight that ``build`` gives, from the cache of a ring layer or a parametrization."""
    layout = getattr(owner, "_layout", None) or owner.layout
    cache = MatrixCache.of(owner, parts[0].shape if layout is None else layout.shape)
    scale = owner._buffers.get("core_scale")
    weight = cache.get("weight", parts, lambda: [build().contiguous()], scale)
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
