"""The tensor products of Yu and Li, in the paper's conventions.

Multi-indices are little-endian: the first index runs fastest. Modes and indices count from 0.

References
----------
Y. Yu and H. Li, "Practical Sketching-Based Randomized Tensor Ring Decomposition".
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtr import _chain
from torchtr._checks import check_integer_tensor, check_mode

__all__ = ["mode_product", "sampled_subchain", "slices_hadamard", "subchain_product", "unfold"]


def subchain_product(*cores: Tensor) -> Tensor:
    """The mode-2 subchain product: every slice of one tensor times every slice of the next.

    Parameters
    ----------
    *cores
        A of size R × J × S, B of size S × K × T, and so on.

    Returns
    -------
    Tensor
        Of size R × JK × T, whose slice ``j + J * k`` is ``A[:, j] @ B[:, k]``.

    Examples
    --------
    >>> import torch, torchtr
    >>> torchtr.products.subchain_product(torch.rand(2, 5, 3), torch.rand(3, 6, 4)).shape
    torch.Size([2, 30, 4])
    """
    _check_chain(cores)
    # Reversing a chain and transposing its slices turns row-major order into little-endian.
    return _chain.merge([core.permute(2, 1, 0) for core in reversed(cores)]).permute(2, 1, 0)


def slices_hadamard(*cores: Tensor) -> Tensor:
    """The mode-2 slices-Hadamard product: matching slices multiplied.

    Parameters
    ----------
    *cores
        A of size R × J × S, B of size S × J × T, and so on.

    Returns
    -------
    Tensor
        Of size R × J × T, whose slice ``j`` is ``A[:, j] @ B[:, j]``.

    Examples
    --------
    >>> import torch
    >>> from torchtr.products import slices_hadamard
    >>> slices_hadamard(torch.ones(2, 5, 3), torch.ones(3, 5, 4)).shape
    torch.Size([2, 5, 4])
    """
    _check_chain(cores)
    if len(set(_chain.shape_of(cores))) > 1:
        raise ValueError(f"the factors must have equally many slices, not {_chain.shape_of(cores)}")
    product = cores[0].transpose(0, 1)
    for core in cores[1:]:
        product = torch.bmm(product, core.transpose(0, 1))
    return product.transpose(0, 1)


def sampled_subchain(cores: Sequence[Tensor], indices: Tensor, mode: int | None = None) -> Tensor:
    """The sampled subchain tensor (SST): chosen slices of a subchain, without forming it.

    Parameters
    ----------
    cores
        The cores of the subchain, in order; or, with `mode`, all the cores of a ring.
    indices
        An m × len(cores) integer tensor: column ``k`` indexes ``cores[k]``.
    mode
        The core to leave out. Its column of `indices` is ignored, and the subchain runs from
        ``mode + 1`` round to ``mode - 1``.

    Returns
    -------
    Tensor
        Of size (first left rank) × m × (last right rank).

    Examples
    --------
    >>> import torch
    >>> from torchtr.products import sampled_subchain
    >>> cores = [torch.ones(2, 5, 3), torch.ones(3, 6, 4)]
    >>> sampled_subchain(cores, torch.tensor([[4, 0]])).shape
    torch.Size([2, 1, 4])
    """
    indices = check_integer_tensor(indices, "indices")
    if indices.ndim != 2 or indices.shape[1] != len(cores):
        raise ValueError(
            f"indices must be m × {len(cores)}, a column per core, not {tuple(indices.shape)}"
        )
    columns = list(indices.unbind(1))
    if mode is not None:
        mode = check_mode(mode, len(cores))
        cores, columns = _chain.others(cores, mode), _chain.others(columns, mode)
    _check_chain(cores)
    return _chain.gather_chain(cores, columns).transpose(0, 1)


def mode_product(tensor: Tensor, matrix: Tensor, mode: int) -> Tensor:
    """The mode product: a matrix applied to every fibre along one mode.

    Parameters
    ----------
    tensor, matrix, mode
        The matrix is J × ``tensor.shape[mode]``.

    Returns
    -------
    Tensor
        With J slices along `mode`.

    Examples
    --------
    >>> import torch
    >>> from torchtr.products import mode_product
    >>> mode_product(torch.ones(2, 3, 4), torch.ones(5, 3), 1).shape
    torch.Size([2, 5, 4])
    """
    mode = check_mode(mode, tensor.ndim)
    if matrix.ndim != 2 or matrix.shape[1] != tensor.shape[mode]:
        raise ValueError(
            f"matrix must be J × {tensor.shape[mode]} to act on mode {mode}, "
            f"not {tuple(matrix.shape)}"
        )
    dtype = torch.promote_types(tensor.dtype, matrix.dtype)
    return _chain.multiply_mode(tensor.to(dtype), matrix.to(dtype), mode)


def unfold(tensor: Tensor, mode: int, *, classical: bool = False) -> Tensor:
    """The matrix whose columns are the fibres along one mode.

    Parameters
    ----------
    tensor, mode
        Columns run over the modes ``mode + 1, ..., N - 1, 0, ..., mode - 1``, the first
        fastest. That is the paper's ``X_[n]``.
    classical
        Run over the other modes in rising order: ``X_(n)``.

    Returns
    -------
    Tensor
        With ``tensor.shape[mode]`` rows.

    Examples
    --------
    >>> import torch
    >>> from torchtr.products import unfold
    >>> unfold(torch.arange(8).view(2, 2, 2), 0)[0].tolist()
    [0, 2, 1, 3]
    """
    mode = check_mode(mode, tensor.ndim)
    rest = _chain.others(range(tensor.ndim), mode)
    if classical:
        rest.sort()
    return tensor.permute(mode, *reversed(rest)).reshape(tensor.shape[mode], -1)


def _check_chain(cores: Sequence[Tensor]) -> None:
    if not all(isinstance(core, Tensor) for core in cores):
        raise TypeError("each factor must be a tensor; unpack a list of cores with *")
    shapes = [tuple(core.shape) for core in cores]
    if not cores or any(core.ndim != 3 for core in cores):
        raise ValueError(f"the factors must be tensors of order 3, not of shapes {shapes}")
    if any(left[2] != right[0] for left, right in itertools.pairwise(shapes)):
        raise ValueError(f"each factor's last size must be the next one's first, unlike {shapes}")
