"""Putting a ring or rounded values in the place of one weight, and the reverse."""

from collections.abc import Sequence

from torch import Tensor, nn

from torchtr.nn.layers import linear
from torchtr.nn.layers.base import RingLayer
from torchtr.nn.layers.conv import TRConv1d, TRConv2d, TRConv3d
from torchtr.nn.layers.embedding import TREmbedding
from torchtr.nn.layers.linear import TRLinear
from torchtr.nn.layers.parametrization import TRANSPOSED_LINEAR, attach, detach
from torchtr.nn.models.walk import Site, Weight, distinct
from torchtr.nn.ring_weight.layout import Layout
from torchtr.nn.ring_weight.rounded import Part

_RING_LAYERS: tuple[type[RingLayer], ...] = (TRLinear, TRConv1d, TRConv2d, TRConv3d, TREmbedding)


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


def is_turned(kind: type[RingLayer] | None) -> bool:
    """Whether this is a ring layer whose weight is inputs × outputs."""
    return kind is not None and kind._is_transposed


def is_transposed(weight: Weight) -> bool:
    """Whether every owner stores the weight as inputs × outputs, so that its ring is turned."""
    return all(is_turned(layer_type(site)) for site in weight.sites)


def oriented(weight: Weight) -> Tensor:
    """The tensor that the ring stands for."""
    return weight.parameter.T if is_transposed(weight) else weight.parameter


def convert(weight: Weight, layout: Layout | None, cores: Sequence[Part]) -> None:
    """Give all the owners of ``weight`` the same ``cores``, in place."""
    sites, transposed = distinct(weight.sites), is_transposed(weight)
    for site in sites:
        kind = layer_type(site)
        install(site, kind if transposed or not is_turned(kind) else None, layout, cores)
    # Entries kept beside the ring would make tied weights differ, unless all owners keep them.
    kinds = {(type(site.module), getattr(site.module, "padding_idx", None)) for site in sites}
    for site in sites:
        if len(kinds) == 1 and isinstance(site.module, RingLayer):
            site.module._keep_exact_entries(weight.parameter)


def install(
    site: Site, kind: type[RingLayer] | None, layout: Layout | None, parts: Sequence[Part]
) -> None:
    """Turn the module of ``site`` into a ring layer of ``kind``; with none, parametrize it."""
    if kind is None or layout is None:
        attach(site.module, site.attribute, layout, parts)
    else:
        kind._convert(site.module, layout, parts)


def make_dense(site: Site, weight: nn.Parameter) -> None:
    """The inverse of `install`."""
    if isinstance(site.module, RingLayer) and site.is_ring_layer:
        site.module._revert(weight)
    else:
        detach(site.module, site.attribute, weight)
