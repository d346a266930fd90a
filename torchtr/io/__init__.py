"""Reading data files as tensors that `decompose` takes, and writing results as data files.

`reading` and `writing` are the two doors. Both look a file up in the table of `registry`, whose
rows point to the modules in `formats`. A reader gives a `Catalog` of the file's arrays, and a
writer is given an `OutputTensor`. `results` loads the rings and streams that torchtr saves.
"""

from torchtr.io.reading import read_tensor
from torchtr.io.writing import write_tensor

__all__ = ["read_tensor", "write_tensor"]
