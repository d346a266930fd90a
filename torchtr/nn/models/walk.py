"""Walking a model: its weights with all their owners, and those that are computed."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import nn

from torchtr.nn.layers.base import RingLayer
from torchtr.nn.layers.parametrization import computed_from
from torchtr.nn.ring_weight.layout import Layout
from torchtr.nn.ring_weight.rounded import Part, RoundedTensor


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

    layout: Layout | None
    parts: list[Part]
    sites: list[Site] = field(default_factory=list)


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
        found: dict[str, tuple[Layout | None, list[Part]]] = {}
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
