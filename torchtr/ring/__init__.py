"""The tensor ring, plain or factored, its algebra and its file format."""

from torchtr.ring.factored import FactoredRing
from torchtr.ring.tensor_ring import TensorRing, as_ring

__all__ = ["FactoredRing", "TensorRing", "as_ring"]
