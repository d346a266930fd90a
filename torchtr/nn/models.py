"""Finding a model's weights, replacing them, and copying the model.

A weight may be tied between modules, and a module may be reached by several paths, so each weight
is listed once, with a `Site` for every owner. `convert` gives all the owners the same cores: a
plain layer becomes a ring layer in place, and any other module gets a parametrization. The user's
model is never changed, so this is done to a copy from `copy_model`.
"""

import copy
import dis
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchtr.nn.cores import WeightLayout
from torchtr.nn.layers import linear
from torchtr.nn.layers.base import RingLayer
from torchtr.nn.layers.conv import TRConv1d, TRConv2d, TRConv3d
from torchtr.nn.layers.embedding import TREmbedding
from torchtr.nn.layers.frozen import TRANSPOSED_LINEAR
from torchtr.nn.layers.linear import TRLinear
from torchtr.nn.layers.parametrization import attach, computed_from, detach
from torchtr.nn.rounded import Part, RoundedTensor

ModuleT = TypeVar("ModuleT", bound=nn.Module)

_RING_LAYERS: tuple[type[RingLayer], ...] = (TRLinear, TRConv1d, TRConv2d, TRConv3d, TREmbedding)


@dataclass(frozen=True)
class Site:
    """An attribute of a module that holds a weight, and one path from the model to that module."""

    path: str
    module: nn.Module
    attribute: str

    @property
    def full_name(self) -> str:
        """The name of the weight among the model's parameters."""
        return f"{self.path}.{self.attribute}".lstrip(".")

    @property
    def is_ring_layer(self) -> bool:
        """Whether this is the weight of a ring layer."""
        return isinstance(self.module, RingLayer) and self.attribute == "weight"

    @property
    def label(self) -> str:
        """The name to show: a layer's own name stands for its ``weight``."""
        return self.path if self.path and self.attribute == "weight" else self.full_name

    def within(self, replica: nn.Module) -> "Site":
        """The same site in a copy of the model."""
        return replace(self, module=replica.get_submodule(self.path))


@dataclass
class Weight:
    """A parameter, with a site for every path by which the model reaches it."""

    parameter: nn.Parameter
    sites: list[Site] = field(default_factory=list)

    @property
    def label(self) -> str:
        """The label of the first site."""
        return self.sites[0].label

    def within(self, replica: nn.Module) -> "Weight":
        """The same weight in a copy of the model."""
        sites = [site.within(replica) for site in self.sites]
        return Weight(getattr(sites[0].module, sites[0].attribute), sites)


@dataclass
class ComputedWeight:
    """A ring or, without a layout, a rounded dense weight, and the sites that read it."""

    layout: WeightLayout | None
    parts: list[Part]
    sites: list[Site] = field(default_factory=list)

    @property
    def floats(self) -> list[Tensor]:
        """The parts that are not rounded."""
        return [part for part in self.parts if isinstance(part, Tensor)]


def distinct(sites: Iterable[Site]) -> list[Site]:
    """One site for each attribute, where a shared module is reached by several paths."""
    unique: dict[tuple[int, str], Site] = {}
    for site in sites:
        unique.setdefault((id(site.module), site.attribute), site)
    return list(unique.values())


def find_weights(model: nn.Module) -> list[Weight]:
    """Every parameter of two or more dimensions, once, however many modules hold it."""
    weights: dict[int, Weight] = {}
    for path, module in model.named_modules(remove_duplicate=False):
        for name, parameter in module.named_parameters(recurse=False, remove_duplicate=False):
            if parameter.ndim >= 2:
                weight = weights.setdefault(id(parameter), Weight(parameter))
                weight.sites.append(Site(path, module, name))
    return list(weights.values())


def find_computed(model: nn.Module) -> list[ComputedWeight]:
    """Every computed weight, once, whether in ring layers or in parametrizations."""
    weights: dict[tuple[object, ...], ComputedWeight] = {}
    for path, module in model.named_modules():
        found: dict[str, tuple[WeightLayout | None, list[Part]]] = {}
        if isinstance(module, RingLayer):
            found["weight"] = module._layout, list(module.cores)
        # A wrapper may pass on the attributes of what it wraps, but not its submodules.
        for name in module._modules.get("parametrizations") or ():
            if source := computed_from(module, name):
                found[name] = source
        for name, (layout, parts) in found.items():
            weight = weights.setdefault((layout, *map(id, parts)), ComputedWeight(layout, parts))
            weight.sites.append(Site(path, module, name))
    return list(weights.values())


def count_parameters(model: nn.Module) -> int:
    """The number of parameters, counting tied ones once, and rounded ones without their scales."""
    rounded = (each for each in model.modules() if isinstance(each, RoundedTensor))
    more = sum(math.prod(each.shape) - sum(map(len, each.scales)) for each in rounded)
    return sum(parameter.numel() for parameter in model.parameters()) + more


def count_bytes(model: nn.Module) -> int:
    """The bytes of the parameters and buffers, counting tied ones once."""
    tensors = (*model.parameters(), *model.buffers())
    return sum(tensor.numel() * tensor.element_size() for tensor in tensors)


def check_device(device: Any) -> torch.device | None:
    """The ``device`` argument, if tensors with values can be put there."""
    if device is None:
        return None
    try:
        probe = torch.empty(0, device=device)
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise ValueError(f"device={device!r} cannot be used: {error}") from error
    if probe.is_meta:
        raise ValueError("device='meta' holds no values: pass a real device")
    return probe.device


def layer_type(site: Site) -> type[RingLayer] | None:
    """The ring layer that behaves as the module of ``site`` does, if there is one for certain."""
    kind = type(site.module)
    if site.attribute != "weight":
        return None
    if issubclass(kind, RingLayer):
        return kind
    if vars(site.module).keys() & {"forward", "_conv_forward"} or hasattr(site.module, "cores"):
        return None
    if f"{kind.__module__}.{kind.__qualname__}" == TRANSPOSED_LINEAR:
        return linear.TransposedTRLinear
    return next((layer for layer in _RING_LAYERS if kind is layer._dense_type), None)


def stores_transposed(kind: type[RingLayer] | None) -> bool:
    """Whether this is a ring layer whose weight is inputs × outputs."""
    return kind is not None and kind._is_transposed


def is_transposed(weight: Weight) -> bool:
    """Whether every owner stores the weight as inputs × outputs, so that its ring is of `.T`."""
    return all(stores_transposed(layer_type(site)) for site in weight.sites)


def oriented(weight: Weight) -> Tensor:
    """The tensor that the ring stands for."""
    return weight.parameter.T if is_transposed(weight) else weight.parameter


def convert(weight: Weight, layout: WeightLayout | None, cores: Sequence[Part]) -> None:
    """Give all the owners of ``weight`` the same ``cores``, in place."""
    sites, transposed = distinct(weight.sites), is_transposed(weight)
    for site in sites:
        kind = layer_type(site)
        install(site, kind if transposed or not stores_transposed(kind) else None, layout, cores)
    # Entries kept beside the ring would make tied weights differ, unless all owners keep them.
    kinds = {(type(site.module), getattr(site.module, "padding_idx", None)) for site in sites}
    for site in sites:
        if len(kinds) == 1 and isinstance(site.module, RingLayer):
            site.module._keep_exact_entries(weight.parameter)


def install(
    site: Site, kind: type[RingLayer] | None, layout: WeightLayout | None, parts: Sequence[Part]
) -> None:
    """Turn the module of ``site`` into a ring layer of ``kind``; with none, parametrize it."""
    if kind is None or layout is None:
        attach(site.module, site.attribute, layout, parts)
    else:
        kind._convert(site.module, layout, parts)


def _make_dense(site: Site, weight: nn.Parameter) -> None:
    """The inverse of `install`."""
    if isinstance(site.module, RingLayer) and site.is_ring_layer:
        site.module._revert(weight)
    else:
        detach(site.module, site.attribute, weight)


def dense_copy(model: ModuleT) -> ModuleT:
    """A copy with ordinary parameters in place of its computed weights, tied as those were."""
    dense = copy_model(model)
    is_trained = any(parameter.requires_grad for parameter in model.parameters())
    for weight in find_computed(dense):
        cores = [part for part in weight.parts if isinstance(part, nn.Parameter)]
        requires_grad = any(core.requires_grad for core in cores) if cores else is_trained
        # The owners of one ring can still differ, by an embedding's fixed padding row.
        parameters: list[nn.Parameter] = []
        for site in weight.sites:
            with torch.no_grad():
                values = getattr(site.module, site.attribute)
                values = values.clone(memory_format=torch.contiguous_format)
            same = (each for each in parameters if values.is_meta or torch.equal(each, values))
            parameters.append(next(same, nn.Parameter(values, requires_grad)))
            _make_dense(site, parameters[-1])
    return dense


def shared(tensors: Iterable[Tensor]) -> dict[int, Tensor]:
    """The ``stand_ins`` with which a copy holds these very tensors."""
    return {id(tensor): tensor for tensor in tensors}


def copy_model(model: ModuleT, stand_ins: Mapping[int, Tensor] | None = None) -> ModuleT:
    """A deep copy. ``stand_ins`` gives, by a tensor's id, what to hold in place of its copy.

    `copy.deepcopy` refuses modules that hold a computed weight, as pruned ones do. It also leaves
    functions alone, so that a compiled or wrapped ``forward`` would go on running the original.
    """
    memo: dict[int, Any] = dict(stand_ins or {})
    for module in model.modules():
        for value in vars(module).values():
            for item in value if isinstance(value, list | tuple) else [value]:
                if isinstance(item, Tensor) and not item.is_leaf:
                    memo[id(item)] = item.detach().clone()
    replica = copy.deepcopy(model, memo)

    parts = (*model.modules(), *model.parameters(), *model.buffers())
    rebinder = _Rebinder({id(part): memo[id(part)] for part in parts if id(part) in memo})
    for module in replica.modules():
        for table in _function_tables(module):
            for key, value in table.items():
                if isinstance(value, FunctionType | MethodType):
                    table[key] = rebinder.rebound(value)
    return replica


def _function_tables(module: nn.Module) -> Iterator[dict[Any, Any]]:
    yield from (module._forward_pre_hooks, module._forward_hooks)
    # The wrapper that torch.compile returns rebuilds its own forward when it is copied.
    if "_orig_mod" not in module._modules:
        yield vars(module)


class _Rebinder:
    """Points functions that refer to a model's modules and tensors at their ``copies``."""

    def __init__(self, copies: dict[int, Any]) -> None:
        self._copies = copies

    def rebound(self, value: Any) -> Any:
        """``value`` itself, unless it refers to the original."""
        if id(value) in self._copies:
            return self._copies[id(value)]
        if isinstance(value, MethodType):
            function, owner = self.rebound(value.__func__), self.rebound(value.__self__)
            is_same = function is value.__func__ and owner is value.__self__
            return value if is_same else MethodType(function, owner)
        if isinstance(value, FunctionType):
            self._copies[id(value)] = value  # ends the descent into a recursive function
            self._copies[id(value)] = self._rebound_function(value)
            return self._copies[id(value)]
        return value

    def _rebound_function(self, function: FunctionType) -> Any:
        code = function.__code__
        if "_dynamo" in code.co_filename and hasattr(function, "_torchdynamo_orig_callable"):
            # A compiled function cannot be pointed elsewhere, so the copy runs it eagerly.
            inner = function._torchdynamo_orig_callable
            return function if (rebound := self.rebound(inner)) is inner else rebound

        cells, defaults = function.__closure__ or (), function.__defaults__ or ()
        new_cells, new_defaults = tuple(map(self._cell, cells)), tuple(map(self.rebound, defaults))
        read = (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
        named = {name: function.__globals__.get(name) for name in read}
        # Global functions are not followed: that would walk through whole libraries.
        moved = {
            name: rebound
            for name, value in named.items()
            if not isinstance(value, FunctionType) and (rebound := self.rebound(value)) is not value
        }
        pairs = zip((*cells, *defaults), (*new_cells, *new_defaults), strict=True)
        if not moved and all(old is new for old, new in pairs):
            return function
        scope = function.__globals__ | moved if moved else function.__globals__
        result = FunctionType(code, scope, function.__name__, new_defaults, new_cells)
        result.__kwdefaults__ = function.__kwdefaults__
        vars(result).update({key: self.rebound(value) for key, value in vars(function).items()})
        return result

    def _cell(self, cell: CellType) -> CellType:
        try:
            value = cell.cell_contents
        except ValueError:  # a variable that has no value yet
            return cell
        return cell if (rebound := self.rebound(value)) is value else CellType(rebound)
