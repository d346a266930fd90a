"""The module paths that pickles from earlier releases refer to."""

import sys
import types

from torchtr.nn import cores, rounded
from torchtr.nn.compression import report
from torchtr.nn.layers import cache, conv, embedding, linear, parametrization

_MOVED = {
    "_cache": cache,
    "_contract": cores,
    "_conv": conv,
    "_embedding": embedding,
    "_layout": types.SimpleNamespace(Layout=cores.WeightLayout),
    "_linear": linear,
    "_parametrize": parametrization,
    "_report": report,
}


def register_old_paths() -> None:
    """Let `pickle` find each class under the name of the module that it used to be in."""
    sys.modules.update({f"torchtr.nn.{name}": module for name, module in _MOVED.items()})
    int8 = sys.modules["torchtr.nn.ring_weight.int8"] = types.ModuleType("int8")
    vars(int8)["Int8Tensor"] = rounded.RoundedTensor
