"""A computed weight that is built only if its values are used.

Many a ``forward`` reads ``child.weight`` just for its dtype, device or shape, as T5's does.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from torchtr.nn.layers.cache import MatrixCache, Parts, is_inference
from torchtr.nn.layers.read_only import ReadOnlyWeight, read_only

_WITHOUT_VALUES = frozenset(
    [
        "dtype",
        "device",
        "shape",
        "size",
        "ndim",
        "dim",
        "numel",
        "layout",
        "requires_grad",
        "is_cpu",
        "is_cuda",
        "is_meta",
        "is_nested",
        "is_floating_point",
        "element_size",
        "_build",
        "_mark",
        "_version",
        "__class__",
        "__dict__",
        "__torch_function__",
        "__torch_dispatch__",
    ]
)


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
    weight = Tensor._make_wrapper_subclass(
        DeferredWeight, shape, dtype=dtype, device=torch.device("cpu")
    )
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
