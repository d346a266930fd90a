"""The ``core_scale`` of the rings in a model; `torchtr.nn.cores.core_scale` says why they have one.

It is a buffer of a ring layer or of a parametrization, and so is in the state dict.
"""

from collections.abc import Container
from typing import Any

from torch import Tensor, nn

from torchtr.nn.models import ModuleT, Site, copy_model, find_computed, install, layer_type


def _holder(site: Site) -> tuple[Any, str]:
    """The module that would hold the scale of the computed weight at ``site``, and its name."""
    inner = "" if site.is_ring_layer else f"parametrizations.{site.attribute}.0"
    name = ".".join(filter(None, [site.path, inner, "core_scale"]))
    return site.module.get_submodule(inner), name


def set_scale(site: Site, scale: Tensor) -> None:
    """Give the ring at ``site`` a scale."""
    _holder(site)[0].core_scale = scale


def expect_scale(site: Site, names: Container[str], like: Tensor) -> None:
    """Make room for a scale at ``site``, if a saved state with these names has one."""
    holder, name = _holder(site)
    if name in names and "core_scale" in holder._buffers:
        set_scale(site, like.new_ones(()))


def without_scales(model: ModuleT) -> ModuleT:
    """``model`` itself, or a copy in which the scales have been multiplied into the cores."""
    if all(each._buffers.get("core_scale") is None for each in model.modules()):
        return model
    plain = copy_model(model)
    for weight in find_computed(plain):
        if (scale := _holder(weight.sites[0])[0]._buffers.get("core_scale")) is None:
            continue
        cores = [nn.Parameter(core.detach() * scale, core.requires_grad) for core in weight.floats]
        for site in weight.sites:
            install(site, layer_type(site) if site.is_ring_layer else None, weight.layout, cores)
    return plain
