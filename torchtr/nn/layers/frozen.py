"""Not keeping a frozen rounded weight in floating point for the backward pass.

While one of torch's layers runs, hooks see each tensor that autograd saves. In place of a weight
that was built from codes they save the way to build it again. All else is saved as it would be.
"""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchtr.nn.layers.edits import ReadOnlyWeight
from torchtr.nn.rounded import RoundedTensor

Build = Callable[[], Tensor]

# Known by name, so that transformers need not be imported.
TRANSPOSED_LINEAR = "transformers.pytorch_utils.Conv1D"
# Any other owner of a weight may be a whole model, all of which the hooks would slow down.
_LAYERS = (
    *(nn.Linear, nn.Bilinear, nn.modules.conv._ConvNd, nn.MultiheadAttention),
    *(nn.RNNBase, nn.RNNCellBase),
)


class _Call(NamedTuple):
    """A running layer's frozen weights, and whether autocast would convert them at once."""

    weights: list[tuple[Tensor, Build]]
    is_cast: bool


_call: contextvars.ContextVar[_Call | None] = contextvars.ContextVar("call", default=None)


def class_of(forward: Any) -> str:
    """The full name of the class that defines a ``forward``."""
    return f"{forward.__module__}.{forward.__qualname__}".removesuffix(".forward")


def spare_backward(module: nn.Module) -> None:
    """Give the hooks to a parametrized layer, whose class is its own."""
    kind: Any = type(module)
    forward = kind.forward
    home = class_of(forward)
    if hasattr(forward, "has_hooks") or not (
        isinstance(module, _LAYERS) or home == TRANSPOSED_LINEAR
    ):
        return
    is_cast = home.startswith(("torch.", TRANSPOSED_LINEAR)) and not isinstance(module, nn.RNNBase)
    is_cast |= isinstance(module, nn.MultiheadAttention)

    @functools.wraps(forward)
    def hooked(*args: Any, **kwargs: Any) -> Any:
        if not _can_hook():
            return forward(*args, **kwargs)
        call = _Call([], is_cast)
        token, outer = _call.set(call), torch._C._autograd._top_saved_tensors_default_hooks(False)
        try:
            pack = functools.partial(_pack, call, outer)
            with torch.autograd.graph.saved_tensors_hooks(pack, lambda unpack: unpack()):
                return forward(*args, **kwargs)
        finally:
            _call.reset(token)
            call.weights.clear()  # the graph holds on to the hooks

    vars(hooked)["has_hooks"] = True
    kind.forward = hooked


def frozen_weight(parts: Sequence[RoundedTensor], build: Build) -> Tensor | None:
    """What ``build`` gives, if the hooks are on and it needs no gradient."""
    if not _can_hook() or (call := _call.get()) is None:
        return None
    if any(scale.requires_grad for part in parts for scale in part.scales):
        return None
    dtype, device = parts[0].dtype, parts[0].values.device.type
    is_autocast = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    if call.is_cast and is_autocast and dtype != torch.float64:
        dtype = torch.get_autocast_dtype(device)  # or autocast's copy would be saved

    def converted() -> Tensor:
        return build().to(dtype).contiguous()

    call.weights.append((weight := converted(), converted))
    return weight


def is_hooked() -> bool:
    """Whether a layer that has the hooks is running."""
    return _can_hook() and _call.get() is not None


def _can_hook() -> bool:
    return (
        not torch.compiler.is_compiling()
        and not torch.jit.is_tracing()
        and torch.is_grad_enabled()
        and not torch._C._are_functorch_transforms_active()
        and torch._C._autograd._saved_tensors_hooks_is_enabled()  # type: ignore[attr-defined]
    )


def _pack(call: _Call, outer: Any, tensor: Tensor) -> Build:
    """The function that gives a saved tensor back. ``outer`` are the hooks that these replace."""
    if type(tensor) in (Tensor, ReadOnlyWeight) and tensor.layout == torch.strided:
        for weight, build in call.weights:
            if torch._C._is_alias_of(tensor, weight):  # type: ignore[attr-defined]
                view = tensor.shape, tensor.stride(), tensor.storage_offset()
                return functools.partial(_rebuilt, build, view)
    if outer is not None:
        return functools.partial(outer[1], outer[0](tensor))
    return functools.partial(_unchanged, Tensor.detach(tensor), tensor._version)


def _rebuilt(build: Build, view: Any) -> Tensor:
    return build().as_strided(*view)


def _unchanged(tensor: Tensor, version: int) -> Tensor:
    """Autograd leaves this check to the hooks."""
    if tensor._version != version:
        raise RuntimeError(
            "one of the variables needed for gradient computation has been modified by an inplace "
            f"operation: a tensor of shape {tuple(tensor.shape)} that a rounded layer saved"
        )
    return tensor
