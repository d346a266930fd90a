"""Reading data files as tensors that `decompose` takes, and writing results as data files."""

from torchtr.io.reading import read_tensor
from torchtr.io.writing import write_tensor

__all__ = ["read_tensor", "write_tensor"]
