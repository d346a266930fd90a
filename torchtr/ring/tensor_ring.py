"""The `TensorRing` class."""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr import _chain, _memory, _random
from torchtr._arrays import as_array, as_tensor, compute_dtype
from torchtr._boxes import Box
from torchtr._checks import (
    Rank,
    check_ranks,
    check_real,
    check_shape,
    plain,
)
from torchtr._files import PathLike
from torchtr._linalg import widen
from torchtr.labels.description import Description
from torchtr.labels.interop import Exportable, is_xarray
from torchtr.ring import algebra, file_format, indexing, rounding
from torchtr.sources.distance import relative_error
from torchtr.sources.inputs import arranged_mask, check_paired, recognise
from torchtr.sources.masks import as_mask
from torchtr.sources.sparse_tensor import SparseTensor

Modes = int | str | Sequence[int | str]


class TensorRing(Exportable):
    """A tensor whose entry (i, j, ...) is the trace of ``cores[0][:, i] @ cores[1][:, j] @ ...``.

    Only `full`, `numpy.asarray`, arithmetic with an array and a comparison under a mask build the
    whole tensor. Every method but `round` is differentiable in the cores, to any order and in
    forward mode too. Entries, norms, sums and products also work under `torch.func.vmap` and
    ``torch.compile(fullgraph=True)``, where an operator cannot join a ring with a tensor.

    Parameters
    ----------
    cores
        Tensors or arrays; core ``n`` is ``ranks[n] × shape[n] × ranks[(n + 1) % N]``, as in
        TensorLy. They are not copied.

    Attributes
    ----------
    labels
        If the data was labelled: each mode's name, and the label of each slice. A method that takes
        a mode then also takes its name.
    description
        All else that was known of the data, for `to_xarray` and `write_tensor`. It is saved with
        the ring, and operations keep what still holds; in compiled code, only the modes' names.

    Notes
    -----
    ``ring[...]`` is torch's indexing, and computes only the entries selected. ``+``, ``-`` and the
    elementwise ``*`` with a ring or a number give a ring, as does ``/`` by a number; with an array
    they give a dense array. The terms of a sum share bond 0, which lets `round` find what they have
    in common (Mickelin and Karaman, arXiv:1807.02513).

    Examples
    --------
    >>> import torchtr
    >>> ring = torchtr.TensorRing.random((10, 11, 12), rank=(2, 3, 4), seed=0)
    >>> ring[3, :, :5].shape, ring.num_parameters
    (torch.Size([11, 5]), 288)
    >>> (ring + ring).ranks, (ring + ring).round(max_error=1e-6).ranks
    ((2, 6, 8), (2, 3, 4))
    """

    # Makes NumPy's arrays and scalars defer to the reflected operators.
    __array_ufunc__ = None

    def __init__(self, cores: Iterable[Any]) -> None:
        if isinstance(cores, TensorRing):  # iterating over it would give slices
            cores = cores.cores
        self.cores: list[Tensor] = [as_tensor(core, "each core") for core in cores]
        _check_cores(self.cores)

    @classmethod
    def random(
        cls,
        shape: Sequence[int],
        rank: Rank,
        *,
        seed: _random.Seed = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> TensorRing:
        """A ring with Gaussian cores, scaled so that its entries have unit variance.

        Parameters
        ----------
        shape, rank
            The size of each mode; and one rank, or one for each bond.
        seed, dtype, device
            An int or a generator, and what `torch.randn` takes; by default torch's own.

        Returns
        -------
        TensorRing
            The new ring.
        """
        shape = check_shape(shape)
        ranks = check_ranks(rank, len(shape))
        like = torch.empty(0, dtype=dtype, device=device)
        size = _chain.count_parameters(shape, ranks) * like.element_size()
        _memory.require(size, like.device, f"a ring of rank {rank}", "lower the rank")
        generator = _random.stream(_random.resolve_seed(seed), like.device, "random ring")
        sizes = zip(ranks, shape, _chain.arc(ranks, 1, len(ranks)), strict=True)
        return cls(
            _random.normal((a, size, b), like.dtype, generator) / (a * b) ** 0.25
            for a, size, b in sizes
        )

    @property
    def shape(self) -> torch.Size:
        """The size of each mode."""
        return torch.Size(_chain.shape_of(self.cores))

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self.cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The size of the bond before each core."""
        return _chain.ranks_of(self.cores)

    @property
    def num_parameters(self) -> int:
        """The number of entries in the cores."""
        return sum(core.numel() for core in self.cores)

    @property
    def compression(self) -> float:
        """The tensor's entries per parameter."""
        cells = math.prod(self.shape)
        return cells / self.num_parameters if cells < 10**300 else math.inf

    @property
    def dtype(self) -> torch.dtype:
        """The cores' dtype."""
        return self.cores[0].dtype

    @property
    def device(self) -> torch.device:
        """The cores' device."""
        return self.cores[0].device

    def to(self, *args: Any, **kwargs: Any) -> TensorRing:
        """Move or convert the cores.

        Parameters
        ----------
        *args, **kwargs
            What `torch.Tensor.to` takes.

        Returns
        -------
        TensorRing
            The ring on that device, or in that dtype.
        """
        return self._with_cores(core.to(*args, **kwargs) for core in self.cores)

    def full(self) -> Tensor:
        """Compute every entry. Raises `TooLargeError` if they cannot fit in memory.

        Returns
        -------
        Tensor
            The dense tensor.
        """
        return indexing.materialise(self.cores, "the full tensor")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """`full`, on the host and without gradients."""
        if copy is False:
            raise ValueError("a ring holds cores, so its entries cannot be had without a copy")
        precision = compute_dtype(self.dtype) if self.dtype == torch.bfloat16 else self.dtype
        with torch.no_grad():
            return np.asarray(self.to(precision).full().numpy(force=True), dtype=dtype)

    def entries(self, indices: Any) -> Tensor:
        """Compute scattered entries.

        Parameters
        ----------
        indices
            K × N integers, a row for each cell.

        Returns
        -------
        Tensor
            The K values.
        """
        return _chain.entries_at(self.cores, indexing.as_cells(indices, self.shape, self.device))

    def __getitem__(self, key: Any) -> Tensor:
        """``full()[key]``, computing only the entries selected."""
        return indexing.select(self.cores, key)

    def norm(self) -> Tensor:
        """Compute the Frobenius norm from the cores alone.

        Returns
        -------
        Tensor
            A real scalar.
        """
        return algebra.norm(self.cores).to(self.cores[0].real.dtype)

    def inner(self, other: TensorRing) -> Tensor:
        """Compute an inner product from the cores alone.

        Parameters
        ----------
        other
            A ring of the same shape.

        Returns
        -------
        Tensor
            The sum of ``conj(self) * other`` over all entries, as `torch.vdot` has it.
        """
        left, right = self._pair(other)
        return algebra.inner(left, right).to(left[0].dtype)

    def sum(self, dim: Modes | None = None) -> Any:
        """Add entries up.

        Parameters
        ----------
        dim
            The modes to sum over; by default all.

        Returns
        -------
        Tensor or TensorRing
            A scalar, or a ring of the modes that are left.
        """
        return self._reduce(torch.sum, dim)

    def mean(self, dim: Modes | None = None) -> Any:
        """Average entries.

        Parameters
        ----------
        dim
            The modes to average over; by default all.

        Returns
        -------
        Tensor or TensorRing
            A scalar, or a ring of the modes that are left.
        """
        return self._reduce(torch.mean, dim)

    def _reduce(self, reduce: Callable[..., Tensor], dim: Modes | None) -> Any:
        dims = range(self.ndim) if dim is None else self._carried.numbered(dim)
        summed = set(map(self._carried.mode, dims if isinstance(dims, Sequence) else [dims]))
        cores = [reduce(c, 1, True) if n in summed else c for n, c in enumerate(self.cores)]
        kept = [mode for mode in range(self.ndim) if mode not in summed]
        if not kept:
            return _chain.merge(cores)[:, 0].diagonal().sum()
        ends = [*kept[1:], kept[0] + self.ndim]
        arcs = (_chain.arc(cores, mode, end - mode) for mode, end in zip(kept, ends, strict=True))
        description = self._carried.of_modes(kept).derived(keeps_units=True)
        return _described(map(_chain.merge, arcs), description)

    def conj(self) -> TensorRing:
        """Conjugate every entry.

        Returns
        -------
        TensorRing
            The complex conjugate.
        """
        return self._with_cores(core.conj().resolve_conj() for core in self.cores)

    def permute(self, *dims: Modes) -> TensorRing:
        """Reorder the modes, as `torch.Tensor.permute` does.

        Parameters
        ----------
        *dims
            The new order. A ring can be turned and reversed, which up to order 3 gives every order.
            Any other raises `ValueError`.

        Returns
        -------
        TensorRing
            The same entries, in that order.
        """
        given = plain(dims[0]) if len(dims) == 1 and np.ndim(dims[0]) else dims
        modes = list(map(self._carried.mode, given))
        if sorted(modes) != list(range(self.ndim)):
            raise ValueError(f"dims={tuple(given)} must name each of the {self.ndim} modes once")
        return _described(algebra.permute(self.cores, modes), self._carried.of_modes(modes))

    def mode_product(self, matrix: Any, mode: int | str) -> TensorRing:
        """Multiply every fibre along one mode by a matrix.

        Parameters
        ----------
        matrix, mode
            A matrix of size J × ``shape[mode]``, and that mode.

        Returns
        -------
        TensorRing
            Of the same ranks, with J slices along `mode`.
        """
        matrix, mode = as_tensor(matrix, "matrix"), self._carried.mode(mode)
        if matrix.ndim != 2 or matrix.shape[1] != self.shape[mode]:
            raise ValueError(
                f"matrix must be J × {self.shape[mode]} to act on mode {mode}, "
                f"not {tuple(matrix.shape)}"
            )
        cores = self.to(torch.promote_types(self.dtype, matrix.dtype)).cores
        cores[mode] = matrix.to(cores[mode]) @ cores[mode]
        return _described(cores, self._carried.with_new_slices({mode: len(matrix)}).derived())

    def round(self, max_error: float | None = None, *, rank: Rank | None = None) -> TensorRing:
        """Lower the ranks, as far as a bound allows.

        Parameters
        ----------
        max_error
            The distance allowed, relative to this ring's norm.
        rank
            In place of that, the most that each rank may be: an int, or one for each bond.

        Returns
        -------
        TensorRing
            It keeps the bound, but need not have the least ranks that would.
        """
        if (max_error is None) == (rank is None):
            raise TypeError("round takes one of max_error and rank")
        if rank is not None:
            return self._with_cores(rounding.to_ranks(self.cores, check_ranks(rank, self.ndim)))
        return self._with_cores(rounding.to_error(self.cores, check_real(max_error, "max_error")))

    def relative_error(self, data: Any, *, mask: Any = None) -> Tensor:
        """Measure the distance from data.

        Parameters
        ----------
        data, mask
            Another ring, or any data and mask that `decompose` takes.

        Returns
        -------
        Tensor
            ‖data − ring‖ / ‖data‖ on the observed cells. It is differentiable in the cores, and
            in data that is a tensor. Any derivative but the cores' gradient by ``backward`` holds
            dense data in memory whole, with its residual.
        """
        if _is_foreign(data):
            data = TensorRing(data)
        if not isinstance(data, TensorRing):
            return relative_error(self.cores, data, mask, self._carried)
        check_paired(self._carried, data._carried)
        mask = arranged_mask(mask, self._carried)
        data = TensorRing(data.to(self.device).cores)
        difference = (data - TensorRing(self.cores)).cores
        if mask is None:
            return algebra.norm_ratio(difference, data.cores).to(self.cores[0].real.dtype)
        observed = as_mask(mask, tuple(self.shape)).to(self.device)
        if not bool(observed.any()):
            raise ValueError("mask hides every entry; it is True where the data is observed")
        # The observed entries of each, as a ring of one core.
        top, bottom = (
            [TensorRing(map(widen, cores)).full()[observed][None, :, None]]
            for cores in (difference, data.cores)
        )
        return algebra.norm_ratio(top, bottom).to(self.cores[0].real.dtype)

    def save(self, path: PathLike) -> None:
        """Write the ring, atomically, as a safetensors file that `torchtr.load` reads.

        Parameters
        ----------
        path
            The file.
        """
        file_format.write_ring(path, self.cores, self.description)

    def __add__(self, other: Any) -> Any:
        """The sum with a ring or a number, as a ring; or with an array, as an array."""
        if isinstance(other, TensorRing):
            return self._combined(algebra.add(*self._pair(other)), other, is_sum=True)
        if not _is_scalar(other):
            return self._with_array(operator.add, other)
        return self + TensorRing(c.new_ones(1, c.shape[1], 1) for c in self.cores) * other

    def __mul__(self, other: Any) -> Any:
        """The elementwise product with a ring, whose ranks multiply, a number or an array."""
        if isinstance(other, TensorRing):
            left, right = self._pair(other)
            if not torch.compiler.is_compiling():
                ranks = [a * b for a, b in zip(self.ranks, other.ranks, strict=True)]
                size = _chain.count_parameters(self.shape, ranks) * left[0].element_size()
                _memory.require(size, self.device, f"a product of ranks {ranks}", "round() first")
            return self._combined(algebra.multiply(left, right), other, is_sum=False)
        if not _is_scalar(other):
            return self._with_array(operator.mul, other)
        first = self.cores[0] * (other if isinstance(other, Tensor) else plain(other))
        cores = [first, *(core.to(first.dtype) for core in self.cores[1:])]
        return _described(cores, self._carried.derived())

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> TensorRing:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        """The difference from a ring, a number or an array."""
        if isinstance(other, TensorRing):
            left, (first, *rest) = self._pair(other)
            return self._combined(algebra.add(left, [-first, *rest]), other, is_sum=True)
        if not _is_scalar(other):
            return self._with_array(operator.sub, other)
        return -(-self + other)

    def __rsub__(self, other: Any) -> Any:
        if _is_scalar(other):
            return -self + other
        return self._with_array(lambda mine, theirs: theirs - mine, other)

    def __truediv__(self, other: Any) -> Any:
        if _is_scalar(other):
            return self * (1 / other)
        return self._with_array(operator.truediv, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._with_array(lambda mine, theirs: theirs / mine, other)

    def __repr__(self) -> str:
        return (
            f"TensorRing(shape={tuple(self.shape)}, ranks={self.ranks}, "
            f"dtype={self.dtype}, device='{self.device}')"
        )

    @property
    def _carried(self) -> Description:
        """The description that operations hand on. A compiler can trace only its names."""
        if not torch.compiler.is_compiling():
            return self.description
        known = self._description
        names = vars(self).get("labels", known and known.dims)
        return Description(tuple(self.shape), dims=tuple(names) if names else None)

    def _with_cores(self, cores: Iterable[Tensor]) -> TensorRing:
        return _described(cores, self._carried)

    def _combined(self, cores: Iterable[Tensor], other: TensorRing, *, is_sum: bool) -> TensorRing:
        return _described(cores, self._carried.combined(other._carried, is_sum=is_sum))

    def _block(self, box: Box) -> np.ndarray:
        with torch.no_grad():
            return self.to(compute_dtype(self.dtype))[box].numpy(force=True)

    def _with_array(self, operation: Callable[[Any, Any], Any], other: Any) -> Any:
        """``operation(full(), other)``, in the library of `other` and with any mask that it has."""
        if isinstance(other, TensorRing) or _is_scalar(other) or not hasattr(other, "dtype"):
            return NotImplemented
        marks_by_nan = is_xarray(other)
        other = recognise(other, like=self.description).array
        try:
            np.broadcast_shapes(tuple(self.shape), tuple(other.shape))
        except ValueError:
            shapes = f"{tuple(self.shape)} and {tuple(other.shape)}"
            raise ValueError(f"the ring's and the array's shapes differ: {shapes}") from None
        if isinstance(other, Tensor | SparseTensor):
            is_dense = isinstance(other, Tensor) and other.layout == torch.strided
            return operation(self.full(), other if is_dense else other.to_dense())
        result = operation(np.asarray(self), as_array(other))
        return np.ma.filled(result, np.nan) if marks_by_nan else result

    def _pair(self, other: TensorRing) -> tuple[list[Tensor], list[Tensor]]:
        """The cores of both rings in a common dtype."""
        if not isinstance(other, TensorRing):
            raise TypeError(f"other must be a TensorRing, not {type(other).__name__}")
        if other.shape != self.shape:
            raise ValueError(
                f"the rings' shapes differ: {tuple(self.shape)} and {tuple(other.shape)}"
            )
        if other.device != self.device:
            raise ValueError(
                f"the rings are on {self.device} and {other.device}; move one with to()"
            )
        check_paired(self._carried, other._carried)
        dtype = torch.promote_types(self.dtype, other.dtype)
        return self.to(dtype).cores, other.to(dtype).cores


def as_ring(value: Any) -> Any:
    """A TensorLy ring or train, or a list of cores, as a `TensorRing`; anything else as it is."""
    return TensorRing(value) if isinstance(value, list | tuple) or _is_foreign(value) else value


def _is_foreign(value: Any) -> bool:
    return type(value).__name__ in ("TRTensor", "TTTensor") and hasattr(value, "factors")


def _described(cores: Iterable[Tensor], description: Description) -> TensorRing:
    ring = TensorRing(cores)
    ring.description = description
    return ring


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def _check_cores(cores: Sequence[Tensor]) -> None:
    if not cores:
        raise ValueError("cores is empty; a ring needs at least one core")
    for mode, core in enumerate(cores):
        if core.ndim != 3 or core.numel() == 0:
            raise ValueError(
                f"core {mode} has shape {tuple(core.shape)}; each core must be a non-empty "
                "rank × size × rank tensor"
            )
        if not (core.is_floating_point() or core.is_complex()):
            raise TypeError(f"core {mode} has dtype {core.dtype}; convert it to floating point")
        if (core.dtype, core.device) != (cores[0].dtype, cores[0].device):
            raise ValueError(
                f"core {mode} is {core.dtype} on {core.device}, but core 0 is {cores[0].dtype} "
                f"on {cores[0].device}; all cores need the same dtype and device"
            )
    for mode, core in enumerate(cores):
        following = (mode + 1) % len(cores)
        if core.shape[2] != cores[following].shape[0]:
            raise ValueError(
                f"core {mode} ends in rank {core.shape[2]}, but core {following} starts with "
                f"rank {cores[following].shape[0]}; neighbours must share a rank"
            )
