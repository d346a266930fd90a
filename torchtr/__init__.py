"""Fast tensor-ring decomposition and tensor-ring layers for PyTorch.

Names are imported when they are first used, so that reading encoded data does not import torch.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from torchtr import _old_paths

_old_paths.install()  # before any module that has lost a class is imported

if TYPE_CHECKING:
    from torchtr import codecs, nn, plot, products, sketches
    from torchtr._memory import TooLargeError
    from torchtr.completion.complete import complete
    from torchtr.completion.result import Completion
    from torchtr.encoding.encode import encode
    from torchtr.encoding.result import Encoded
    from torchtr.fitting.batch import BatchDecomposition, decompose_batch
    from torchtr.fitting.decompose import decompose
    from torchtr.fitting.planner import Plan, plan
    from torchtr.fitting.result import Decomposition, Interrupted, SweepRecord, SweepState
    from torchtr.io import read_tensor, write_tensor
    from torchtr.loading import load
    from torchtr.ring import FactoredRing, TensorRing
    from torchtr.sources.peers import Shard
    from torchtr.sources.sparse_tensor import SparseTensor
    from torchtr.streaming.stream import Stream

__version__ = "0.3.0"

__all__ = [
    "BatchDecomposition",
    "Completion",
    "Decomposition",
    "Encoded",
    "FactoredRing",
    "Interrupted",
    "Plan",
    "Shard",
    "SparseTensor",
    "Stream",
    "SweepRecord",
    "SweepState",
    "TensorRing",
    "TooLargeError",
    "codecs",
    "complete",
    "decompose",
    "decompose_batch",
    "encode",
    "load",
    "nn",
    "plan",
    "plot",
    "products",
    "read_tensor",
    "sketches",
    "write_tensor",
]

# The module that each public name is, or is in.
_WITHOUT_TORCH = {
    "Encoded": "encoding.result",
    "TooLargeError": "_memory",
    "codecs": "codecs",
    "load": "loading",
}
_WITH_TORCH = {
    "BatchDecomposition": "fitting.batch",
    "Completion": "completion.result",
    "Decomposition": "fitting.result",
    "FactoredRing": "ring",
    "Interrupted": "fitting.result",
    "Plan": "fitting.planner",
    "Shard": "sources.peers",
    "SparseTensor": "sources.sparse_tensor",
    "Stream": "streaming.stream",
    "SweepRecord": "fitting.result",
    "SweepState": "fitting.result",
    "TensorRing": "ring",
    "complete": "completion.complete",
    "decompose": "fitting.decompose",
    "decompose_batch": "fitting.batch",
    "encode": "encoding.encode",
    "nn": "nn",
    "plan": "fitting.planner",
    "plot": "plot",
    "products": "products",
    "read_tensor": "io",
    "sketches": "sketches",
    "write_tensor": "io",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # a type checker would take any misspelt name for one that this serves

    def __getattr__(name: str) -> Any:
        home = _WITHOUT_TORCH.get(name) or _WITH_TORCH.get(name) or name
        if not (name.isidentifier() and importlib.util.find_spec(f"{__name__}.{home}")):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name not in _WITHOUT_TORCH and not name.startswith("_"):
            # All of it comes together, so that paths such as `torchtr.fitting.planner` work.
            for other in _WITH_TORCH.values():
                importlib.import_module(f"{__name__}.{other}")
        module = importlib.import_module(f"{__name__}.{home}")
        globals()[name] = module if home == name else getattr(module, name)
        return globals()[name]
