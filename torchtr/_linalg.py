"""The large matrix product, and the control of precision around it."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

from torchtr import _lapack, _tf32

_ONEDNN = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
_AVERAGED, _COHERENT = 30, 1000  # times ε; see `least_visible`
_DOMINANT = 30  # times the other eigenvalues' sum: power steps then find the first vector
_POWER_STEPS = 6  # a direction that dominates enough to matter is found to rounding by then
_ON_HOST = 256  # rows of an eigenproblem: the host waits for it anyway, and it takes fifty launches
_ONEDNN_FROM = 2**22  # multiply-adds; below this its set-up costs more than it saves


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """The product of two matrices. Every large GEMM goes through here, so it is tuned once."""
    if is_by_onednn(left, left.numel() * right.shape[1]):
        if left.is_contiguous() and (right.is_contiguous() or right.T.is_contiguous()):
            return torch.ops.mkldnn._linear_pointwise(left, right.T, None, "none", [], "")
        if left.T.is_contiguous() and right.numel() <= left.numel():
            return matmul(right.T.contiguous(), left.T).T
    return left @ right


def is_by_onednn(operand: Tensor, work: int) -> bool:
    """MKL runs narrow float32 products on some AMD processors at half of oneDNN's rate."""
    return (
        work >= _ONEDNN_FROM
        and _ONEDNN
        and operand.dtype == torch.float32
        and operand.device.type == "cpu"
        and not torch.is_grad_enabled()
    )


def kron(left: Tensor, right: Tensor) -> Tensor:
    """Of two matrices. `torch.kron` fails on some strides, even of contiguous ones."""
    return (left[:, None, :, None] * right[:, None]).reshape(len(left) * len(right), -1)


@functools.lru_cache(maxsize=16)
def identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """It is shared, so it must not be written to."""
    with torch.inference_mode(False):
        return torch.eye(size, dtype=dtype, device=device)


@functools.cache
def wide_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Double precision, on the devices that have it."""
    return torch.promote_types(dtype, _widest_real(device.type))


@functools.cache
def _widest_real(device_type: str) -> torch.dtype:
    if device_type in ("cpu", "cuda", "meta"):
        return torch.float64
    try:
        return torch.empty(1, dtype=torch.float64, device=device_type).dtype
    except (TypeError, RuntimeError):
        return torch.float32


def narrow_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.complex64 if dtype.is_complex else torch.float32


def widen(tensor: Tensor) -> Tensor:
    return cast(tensor, wide_dtype(tensor.dtype, tensor.device))


def cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """`Tensor.to` is slow even when it does nothing."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def row_energies(rows: Tensor) -> Tensor:
    """The squared norm of each row, in double precision."""
    if rows.is_complex():
        rows = torch.view_as_real(rows.resolve_conj()).flatten(-2)
    return widen(torch.linalg.vector_norm(rows, dim=-1)).square()


def energy(tensor: Tensor) -> Tensor:
    """The squared Frobenius norm, summed in short runs so that float32 loses no digits."""
    is_transposed = tensor.ndim == 2 and tensor.stride(0) == 1
    flat, run = (tensor.T if is_transposed else tensor).reshape(-1), 256
    if len(flat) <= 64 * run:
        return row_energies(widen(flat))
    whole = len(flat) // run * run
    return row_energies(flat[:whole].view(-1, run)).sum() + row_energies(flat[whole:])


def real_dot(left: Tensor, right: Tensor) -> Tensor:
    return (left.conj() * right).sum().real


def epsilon(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps


def least_visible(dtype: torch.dtype, total: float, coherent: float) -> float:
    """The least energy that is found to a fraction of a percent as a difference of two sums.

    Rounding errors average out over many like terms, whose sizes sum to `total`. They do not in
    the `coherent` part: where a few terms dominate, as in data with a large mean, or all share one.
    """
    return epsilon(dtype) * (_AVERAGED * total + _COHERENT * coherent)


def leading_eigenpairs(gram: Tensor, basis: Tensor | None, count: int) -> tuple[Tensor, Tensor]:
    """So many leading vectors and values of a Gram matrix in a `basis`, in its own precision.

    An eigensolver's errors scale with the largest value, which a mean makes far larger than the
    rest. So the leading vector is found first, and a Householder reflection splits it off,
    and its value is capped while the solver runs.
    """
    device = gram.device
    if len(gram) <= _ON_HOST:
        gram = gram.cpu()
    wide = widen(gram)
    top = wide.index_select(1, wide.diagonal().real.argmax()[None])[:, 0]
    for _ in range(_POWER_STEPS):
        top = wide @ _unit(top)
    normal = _unit(top)
    normal[0] += torch.where(normal[0] == 0, 1, normal[0].sgn())
    normal = _unit(normal)

    def reflected(matrix: Tensor) -> Tensor:
        return matrix - 2 * torch.outer(normal, normal.conj() @ matrix)

    split = reflected(reflected(wide).mH)
    first, rest = split[0, 0].real.clone(), split.diagonal()[1:].abs().sum()
    split[0, 0] = capped = first.minimum(_DOMINANT * rest + epsilon(wide.dtype) ** 0.5 * first)
    values, vectors = _lapack.eigh(split.to(gram.dtype))
    values, vectors = widen(values.flip(0)), reflected(widen(vectors.flip(1)[:, :count]))
    values[0] += first - capped
    double = wide_dtype(gram.dtype, device)
    vectors, values = vectors.to(double).to(device), values.to(double.to_real()).to(device)
    if basis is not None:
        vectors = widen(basis @ vectors.to(basis.dtype))
    # Errors are found by Pythagoras, so lengths must be right to the last digit.
    return vectors / torch.linalg.vector_norm(vectors, dim=0), values[:count]


def _unit(vector: Tensor) -> Tensor:
    return vector / torch.linalg.vector_norm(vector).clamp(min=torch.finfo(vector.dtype).tiny)


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch off autograd, autocast and TF32, each of which would spoil the solves."""
    with ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        for device_type in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        stack.enter_context(_tf32.switched_off())
        yield
