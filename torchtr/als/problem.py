"""What ALS iterates on: a supplier of normal equations, one core at a time.

`ExactProblem` gives the paper's equation (3) on all the data, and never forms the subchain matrix.
Each sketch in `torchtr.sketches` gives a smaller problem in its place.

References
----------
Y. Yu and H. Li, "Practical alternating least squares for tensor ring decomposition",
arXiv:2210.11362, for the Gram matrix as a product of transfer matrices.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchtr import _chain, _memory
from torchtr._chain import Cores
from torchtr.sources.base import Data, Fittable
from torchtr.sources.equations import Equations, Sweep


class LeastSquares:
    """All that `als` asks of a problem. By default these are the exact equations of `data`."""

    is_exact = True
    """Whether the equations minimise the error that `residual_energy` measures."""

    discarded = 0.0
    """The energy of the original data that `data` lacks."""

    def __init__(self, data: Fittable, discarded: float = 0.0) -> None:
        self.data, self.discarded = data, discarded

    def equations(self, cores: Cores, mode: int, sweep: Sweep) -> Iterable[Equations]:
        """The equations for consecutive runs of the slices of one core."""
        return self.data.equations(cores, mode, sweep)

    def residual_energy(self, cores: Cores) -> Tensor:
        return self.data.residual_energy(cores)


class Problem(LeastSquares):
    """A problem of `decompose`, in whatever coordinates suit the method."""

    data: Data
    is_exact = False

    rereads = True
    """Whether a sweep reads the data, and not only what was made of it at the start."""

    least_trusted = 0.0
    """The least residual energy that the rounding in `discarded` leaves meaningful."""

    def __init__(self, data: Data) -> None:
        self.data = data

    def resized(self, sizes: Sequence[int]) -> Problem | None:
        """This problem with other sketch sizes, if it can have them without a new set-up."""
        return None

    def bases(self) -> list[Tensor]:
        """What fixes this problem's coordinates, if that was computed from the data."""
        return []

    def enter(self, cores: Cores) -> list[Tensor]:
        """A ring's cores, in this problem's coordinates."""
        return list(cores)

    def leave(self, cores: Cores) -> list[Tensor]:
        return list(cores)


class ExactProblem(Problem):
    is_exact = True

    def __call__(self, cores: Cores, mode: int, _: torch.Generator) -> tuple[Tensor, Tensor]:
        """The design and target written out, for a sketch that is used as an operator."""
        rest = _chain.others(range(len(cores)), mode)
        purpose = "writing out the least-squares problem"
        data = self.data.as_source(purpose).dense(purpose)
        target = data.permute(*rest, mode).flatten(0, -2)
        size = len(target) * cores[mode][:, 0].numel() * data.element_size()
        _memory.require(2 * size, data.device, "the design matrix", "lower the sketch's size")
        return _chain.as_design(_chain.merge(_chain.others(cores, mode)).transpose(0, 1)), target
