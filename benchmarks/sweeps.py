"""Errors after 20 sweeps, seconds per sweep against TensorLy, and peak memory."""

from __future__ import annotations

import statistics
from pathlib import Path

import torch
from torch import Tensor

import torchtr
from benchmarks import _data, _peer
from benchmarks._harness import (
    describe_machine,
    header,
    in_fresh_process,
    median_seconds,
    parser,
    peak_bytes,
    row,
)
from torchtr import _chain
from torchtr._linalg import matmul
from torchtr.sources import contraction

PAPER_SIZES = {
    "Indian Pines": {"als": None, "sampled": 12800, "ksrft": 6100, "tensorsketch": 8100},
    "SalinasA": {"als": None, "sampled": 5850, "ksrft": 2750, "tensorsketch": 3450},
}


def errors(folder: Path | None, device: str) -> None:
    header("data", "method", "sketch size", "error after 20 sweeps", "seconds")
    for name, cube in _data.cubes(folder).items():
        for method, size in PAPER_SIZES.get(name, {}).items():
            fit = torchtr.decompose(
                cube.to(device), _data.CUBE_RANKS[name], method=method, sketch_size=size,
                max_sweeps=20, tol=0, seed=0, progress=False,
            )  # fmt: skip
            row(name, method, size or "", fit.error, fit.seconds)


def exact(device: str) -> None:
    header("data", "TensorLy", "torchtr", "ratio", "its large GEMMs alone", "sweep ÷ GEMMs")
    cases = {
        "500³, R=10": (lambda: _data.planted((500,) * 3, 10, 0, 0.01), 10),
        "Indian Pines, R=20": (_data.indian_pines, 20),
        "30⁵, R=5": (lambda: _data.planted((30,) * 5, 5, 0, 0.01), 5),
        "311×197×263, R=7": (lambda: _data.planted((311, 197, 263), 7, 0, 0.01), 7),
        "173×419×89, R=13": (lambda: _data.planted((173, 419, 89), 13, 0, 0.01), 13),
        "61×47×83×29, R=6": (lambda: _data.planted((61, 47, 83, 29), 6, 0, 0.01), 6),
    }
    for name, (make, rank) in cases.items():
        tensor = make().to(device)
        theirs, backend = _peer.sweep_seconds(tensor, rank)
        ours, _ = _sweep_and_set_up(tensor, rank, "als", None)
        gemms = _gemm_seconds(tensor, rank)
        row(name, f"{theirs:.3g} ({backend})", ours, f"{theirs / ours:.1f}×", gemms, ours / gemms)


def sketched(device: str) -> None:
    tensor = _data.planted((500,) * 3, 10, 0, 0.01).to(device)
    theirs, backend = _peer.sweep_seconds(tensor, 10, 2000)
    transform = median_seconds(lambda: torch.fft.rfftn(tensor), 3)
    print(f"\nTensorLy's sampled sweep: {theirs:.3g} s ({backend}); rfftn: {transform:.3g} s")
    header("500³, R=10, m=2000", "sweep", "ratio", "set-up", "set-up ÷ rfftn")
    for method in ("sampled", "ksrft", "ksrft-premix", "tensorsketch"):
        ours, set_up = _sweep_and_set_up(tensor, 10, method, 2000)
        row(method, ours, f"{theirs / ours:.1f}×", set_up, set_up / transform)


def memory(device: str) -> None:
    header("500³, R=10", "peak memory beyond the input ÷ its size")
    for method in ("auto", "als", "sampled", "tensorsketch", "ksrft", "ksrft-premix", "ksrft-full"):
        row(method, in_fresh_process(_memory_ratio, method, device))


def _sweep_and_set_up(
    tensor: Tensor, rank: int, method: str, size: int | None
) -> tuple[float, float]:
    fit = torchtr.decompose(
        tensor, rank, method=method, sketch_size=size, max_sweeps=21 if size else 11, tol=0,
        seed=0, progress=False,
    )  # fmt: skip
    sweep = statistics.mean(record.seconds for record in fit.history[1:])
    return sweep, fit.history[0].elapsed - sweep


def _gemm_seconds(tensor: Tensor, rank: int) -> float:
    """The products with the data that one sweep makes, in tiles, with nothing else."""
    shape, ranks = tuple(tensor.shape), (rank,) * tensor.ndim
    total = 0.0
    for span in set(contraction.schedule(shape, ranks, max(tensor.numel() // 4, 2**24), False)):
        kept = torch.Size(_chain.arc(shape, *span)).numel()
        tiles = tensor.view(kept, -1).split(contraction.tile(tensor.device) // rank**2)
        weights = tensor.new_ones(tensor.numel() // kept, rank**2)
        with torch.no_grad():
            total += median_seconds(lambda t=tiles, w=weights: [matmul(x, w).shape for x in t])
    return total


def _memory_ratio(method: str, device: str) -> float:
    tensor = _data.planted((500,) * 3, 10, 0).to(device)
    size = 2000 if method in ("sampled", "tensorsketch", "ksrft", "ksrft-premix") else None
    options = {} if method == "auto" else {"max_sweeps": 3, "tol": 0}
    _, peak = peak_bytes(
        lambda: torchtr.decompose(tensor, 10, method=method, sketch_size=size, **options), device
    )
    return peak / tensor.nbytes


def main() -> None:
    arguments = parser(__doc__, ("errors", "exact", "sketched", "memory")).parse_args()
    describe_machine(arguments.device)
    if "errors" in arguments.only:
        errors(arguments.data, arguments.device)
    for part in (exact, sketched, memory):
        if part.__name__ in arguments.only:
            part(arguments.device)


if __name__ == "__main__":
    main()
