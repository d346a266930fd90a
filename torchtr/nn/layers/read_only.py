"""A computed weight that refuses edits, which would otherwise change a temporary and be lost."""

import contextlib
import copy
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

MEND = (
    "this weight is computed from tensor-ring cores or rounded values at each read, so an edit to "
    "it would be lost. To merge an adapter, fold a BatchNorm or resize, first take "
    "torchtr.nn.to_dense(model); to initialise a ring layer, call its reset_parameters(); to work "
    "on a copy, use weight.clone()"
)

_AUGMENTED = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
# Methods that end in an underscore work in place. These few leave the values alone.
_HARMLESS = ("requires_grad_", "detach_", "share_memory_")
_EDITS = [
    "__setitem__",
    *(f"__i{name}__" for name in _AUGMENTED),
    *(name for name in dir(Tensor) if name[0] != "_" and name[-1] == "_" and name not in _HARMLESS),
]
_VIEWS = [
    *("__getitem__", "select", "narrow", "diagonal", "chunk", "split", "unbind"),
    *("view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "squeeze", "unsqueeze"),
    *("t", "transpose", "permute", "movedim"),
]


def read_only(weight: Tensor, sources: Iterable[Tensor]) -> Tensor:
    """Guard a weight that was computed eagerly from plain parameters. Graphs get it as it is."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return weight
    if type(weight) is Tensor and all(type(source) is nn.Parameter for source in sources):
        # Not marked as a view, this tensor is the base of its own views, and outlives them.
        return _guarded(torch.ops.aten._unsafe_view(weight, weight.shape))
    return weight


class _Comparable(type(Tensor)):  # type: ignore[misc]
    def __instancecheck__(cls, instance: object) -> bool:
        # torch.testing compares two tensors only if one is an instance of the other's class.
        return type(instance) in (cls, nn.Parameter)


class ReadOnlyWeight(Tensor, metaclass=_Comparable):
    """Its in-place methods raise, as do those of its views. All else gives plain tensors.

    It overrides methods, and not ``__torch_function__``, whose presence would turn torch's
    transformer layers off their fast path. An edit by another way, such as ``out=``, shows in the
    tensor's version, and gives a warning when the tensor is dropped.
    """

    __torch_function__ = torch.nn.Parameter.__torch_function__  # which is disabled
    _mark: tuple[int, int] | None = None

    @property
    def data(self) -> Tensor:
        return Tensor.detach(self) if torch.compiler.is_compiling() else _guarded(super().data)

    @data.setter
    def data(self, value: Tensor) -> None:
        _refuse()

    @property
    def T(self) -> Tensor:  # type: ignore[override]
        return self.permute(*range(self.ndim - 1, -1, -1))

    @property
    def mT(self) -> Tensor:  # type: ignore[override]
        return self.transpose(-2, -1)

    def detach(self) -> Tensor:
        return self.data

    def numpy(self, *, force: bool = False) -> Any:
        array = super().numpy(force=force)
        array.flags.writeable = not self.is_cpu  # from another device it is a copy
        return array

    @property
    def _is_param(self) -> bool:
        return False

    @_is_param.setter
    def _is_param(self, value: bool) -> None:
        # nn.Parameter(weight) sets this on a detached alias, which from then on is its own weight.
        vars(self).clear()
        self.__class__ = nn.Parameter  # type: ignore[assignment]

    def __del__(self) -> None:
        # cuDNN moves recurrent weights into one buffer, which is no edit.
        if self._mark and self._version != self._mark[0] and self.data_ptr() == self._mark[1]:
            warnings.warn(MEND, RuntimeWarning, stacklevel=2)

    def __repr__(self, **options: Any) -> str:  # type: ignore[override]
        return repr(self.as_subclass(Tensor))

    def __format__(self, specification: str) -> str:
        return format(self.as_subclass(Tensor), specification)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return copy.deepcopy(super().data, memo)


def _guarded(weight: Any) -> Tensor:
    """Make a new tensor read-only, in place."""
    weight.__class__ = ReadOnlyWeight
    with contextlib.suppress(RuntimeError):  # inference mode and torch.func keep no such record
        weight._mark = weight._version, weight.data_ptr()
    return weight


def _refuse(*args: Any, **kwargs: Any) -> NoReturn:
    raise RuntimeError(MEND)


def _guarding_views(method: Callable[..., Any]) -> Callable[..., Any]:
    def guarding(weight: Tensor, *args: Any, **kwargs: Any) -> Any:
        result = method(weight, *args, **kwargs)
        if torch.compiler.is_compiling():
            return result
        if isinstance(result, tuple):
            return tuple(map(_guarded, result))
        is_view = torch._C._is_alias_of(result, weight)  # type: ignore[attr-defined]
        return _guarded(result) if is_view else result

    return guarding


for _name in _EDITS:
    setattr(ReadOnlyWeight, _name, _refuse)
for _name in _VIEWS:
    setattr(ReadOnlyWeight, _name, _guarding_views(getattr(Tensor, _name)))
