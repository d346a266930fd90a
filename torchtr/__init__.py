"""Fast tensor-ring decomposition and tensor-ring layers for PyTorch."""

from torchtr import _old_paths

_old_paths.install()  # before any module that has lost a class is imported

# ruff: noqa: E402
from torchtr import codecs, nn, plot, products, sketches
from torchtr._memory import TooLargeError
from torchtr.completion.complete import complete
from torchtr.completion.result import Completion
from torchtr.encoding.encode import encode
from torchtr.encoding.result import Encoded
from torchtr.fitting.decompose import decompose
from torchtr.fitting.planner import Plan, plan
from torchtr.fitting.result import Decomposition, Interrupted, SweepRecord, SweepState
from torchtr.io import read_tensor, write_tensor
from torchtr.io.results import load
from torchtr.ring import FactoredRing, TensorRing
from torchtr.sources.peers import Shard
from torchtr.sources.sparse_tensor import SparseTensor
from torchtr.streaming.stream import Stream

__version__ = "0.3.0"

__all__ = [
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
