"""The switch between a model's speed and its memory."""

from torch import nn

from torchtr._checks import check_flag
from torchtr.nn.layers.base import RingLayer
from torchtr.nn.layers.cache import MatrixCache
from torchtr.nn.layers.parametrization import (
    RingParametrization,
    RoundedParametrization,
    check_module,
    release_weights,
)
from torchtr.nn.models import ModuleT
from torchtr.nn.rounded import RoundedTensor

_KEEPERS = RingLayer, RingParametrization, RoundedParametrization, RoundedTensor


def set_caching(model: ModuleT, enabled: bool | None) -> ModuleT:
    """Say whether layers may keep what they build from their cores or codes between calls.

    They do so only for inference on a CPU, and no layer keeps more than its dense weight would
    take. Copies of the model inherit the setting, but files do not hold it.

    Parameters
    ----------
    model
        Any model or layer. It is changed in place, and drops what it has kept so far.
    enabled
        With False nothing is kept, so the model holds just its parameters and buffers. With True
        every layer keeps what makes it fastest. None is the default: as True, except that a rounded
        convolution converts its codes at each call.

    Returns
    -------
    torch.nn.Module
        ``model``.

    Examples
    --------
    >>> import torch, torchtr
    >>> small = torchtr.nn.quantize(torch.nn.Linear(64, 64))
    >>> torchtr.nn.set_caching(small, False) is small
    True
    """
    check_module(model, "model")
    keeping = None if enabled is None else check_flag(enabled, "enabled")
    for module in model.modules():
        is_recurrent = isinstance(module, nn.RNNBase) and "parametrizations" in module._modules
        if is_recurrent:
            release_weights(module)  # type: ignore[arg-type]
        if is_recurrent or isinstance(module, _KEEPERS):
            cache = vars(module).setdefault("_cache", MatrixCache())
            cache.keeping = keeping
            cache.clear()
    return model
