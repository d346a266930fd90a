"""`Ring`: a tensor ring as a module, for learning a tensor by gradient descent."""

from typing import Any

from torch import Tensor, nn

from torchtr._arrays import as_tensor
from torchtr.fitting.batch import BatchDecomposition
from torchtr.fitting.result import Decomposition
from torchtr.ring import TensorRing


class Ring(nn.Module):
    """A module whose parameters are the cores of a ring, and whose output is its entries.

    Parameters
    ----------
    ring
        The ring to start from, its cores, or a result of `decompose`. They are copied.

    Attributes
    ----------
    cores
        The parameters.

    Examples
    --------
    >>> import torch, torchtr
    >>> module = torchtr.nn.Ring(torchtr.TensorRing.random((10, 11, 12), rank=3, seed=0))
    >>> values = module(torch.tensor([[0, 1, 2], [9, 10, 11]]))
    >>> loss = (values - 1).square().mean() + 0.01 * module.ring.norm()
    >>> loss.backward()
    >>> values.shape, module.cores[0].grad.shape
    (torch.Size([2]), torch.Size([3, 10, 3]))
    """

    def __init__(self, ring: Any) -> None:
        super().__init__()
        if isinstance(ring, BatchDecomposition):
            raise TypeError("ring is a batch of rings; pass one member, such as fits[0]")
        ring = ring.ring if isinstance(ring, Decomposition) else ring
        cores = TensorRing(ring).cores
        self.cores = nn.ParameterList(core.detach().resolve_conj().clone() for core in cores)
        self._description = ring.description if isinstance(ring, TensorRing) else None

    @property
    def ring(self) -> TensorRing:
        """The parameters as a `TensorRing`, with the first ring's labels. Gradients reach them."""
        ring = TensorRing(list(self.cores))
        ring._description = self._description
        return ring

    def forward(self, indices: Any) -> Tensor:
        """Compute the entries at a batch of indices.

        Parameters
        ----------
        indices
            Integers of shape ``(*, N)``: along the last dimension, an index for each mode.

        Returns
        -------
        Tensor
            Of shape ``(*)``.
        """
        indices, order = as_tensor(indices, "indices"), len(self.cores)
        if indices.ndim == 0 or indices.shape[-1] != order:
            raise ValueError(
                f"indices has shape {tuple(indices.shape)}, but its last dimension must be "
                f"{order}, an index for each mode"
            )
        return self.ring.entries(indices.reshape(-1, order)).reshape(indices.shape[:-1])

    def __repr__(self) -> str:
        return f"Ring(shape={tuple(self.ring.shape)}, ranks={self.ring.ranks})"
