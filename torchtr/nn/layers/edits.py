"""Keeping edits to a computed weight from being lost.

A weight that is built from cores is a temporary, so an edit to it would change nothing. There are
two guards. `read_only` makes the in-place methods of such a weight raise. And since masked and
norm-constrained layers often do ``self.weight.data *= mask``, `rewritten_attributes` reads a
module's bytecode beforehand, to find the weights that must stay dense.
"""

import contextlib
import copy
import dis
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from types import CodeType
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

EDIT_ADVICE = (
    "this weight is computed from tensor-ring cores or rounded values at each read, so an edit to "
    "it would be lost. To merge an adapter, fold a BatchNorm or resize, first take "
    "torchtr.nn.to_dense(model); to initialise a ring layer, call its reset_parameters(); to work "
    "on a copy, use weight.clone()"
)
REWRITTEN = "is rewritten in place while the model runs, which a computed weight would not follow"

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

# The instructions that read an attribute.
_READS = ("LOAD_ATTR", "LOAD_METHOD")
# An augmented assignment copies its target before it reads the last attribute.
_WITHIN_CHAINS = ("COPY", "DUP_TOP", "EXTENDED_ARG")
# Stands for an assignment in a chain of attribute names.
_ASSIGNED = "="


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
            warnings.warn(EDIT_ADVICE, RuntimeWarning, stacklevel=2)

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
    raise RuntimeError(EDIT_ADVICE)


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


def rewritten_attributes(module: nn.Module) -> set[str]:
    """Dotted names, relative to ``module``, that its ``forward`` or hooks appear to edit."""
    names = set()
    for code in _running_code(module):
        for chain in _attribute_chains(code):
            for position, name in enumerate(chain):
                if name in ("data", _ASSIGNED) or (name.endswith("_") and not name.endswith("__")):
                    names.add(".".join(chain[:position]))
    return names


def _running_code(module: nn.Module) -> set[CodeType]:
    """The code of the hooks, ``forward`` and ``train``, and of the methods that those mention."""
    classes = [kind for kind in type(module).__mro__ if not kind.__module__.startswith("torch.")]
    hooks = [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]
    pending = [module.forward, module.train, *hooks]
    found = set()
    while pending:
        code = getattr(inspect.unwrap(pending.pop()), "__code__", None)
        if code is not None and code not in found:
            found.add(code)
            methods = (vars(kind).get(name) for kind in classes for name in code.co_names)
            pending += [method for method in methods if inspect.isfunction(method)]
    return found


def _attribute_chains(code: CodeType) -> Iterator[list[str]]:
    """Each run of attribute accesses: ``self.a.b = 1`` gives ``["a", "b", "="]``."""
    chain: list[str] = []
    for instruction in dis.get_instructions(code):
        if instruction.opname in _READS:
            chain.append(instruction.argval)
        elif instruction.opname == "STORE_ATTR":
            chain += [instruction.argval, _ASSIGNED]
        elif chain and instruction.opname not in _WITHIN_CHAINS:
            yield chain
            chain = []
