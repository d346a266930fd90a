"""The share of a float32 fit's multiply-adds that are in double precision."""

from __future__ import annotations

from collections import Counter
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchtr
from benchmarks import _data
from benchmarks._harness import header, parser, row

METHODS = "auto", "als", "sampled", "ksrft", "ksrft-premix", "tensorsketch", "countsketch", "tucker"
SEARCH = 50  # the compression that searches ask for
SWEEPS = 12  # of each method but "auto"
# Multiply-adds for each entry of a factorised matrix, times its shorter side.
_FACTORISING = {"linalg_cholesky_ex": 1 / 6, "linalg_qr": 2, "_linalg_eigh": 4, "_linalg_svd": 10}


class Products(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[bool] = Counter()

    def __torch_dispatch__(self, operator: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = operator._schema.name.partition("::")[2]
        if work := _multiply_adds(name, args):
            self.counts[args[0].dtype in (torch.float64, torch.complex128)] += work
        return operator(*args, **(kwargs or {}))


def _multiply_adds(name: str, args: Any) -> float:
    if name in ("mm", "bmm"):
        return args[0].numel() * args[1].shape[-1]
    if name == "_linear_pointwise":
        return args[0].numel() * len(args[1])
    if name == "linalg_solve_triangular":
        return args[1].numel() * args[0].shape[-1] / 2
    if name in _FACTORISING:
        return _FACTORISING[name] * args[0].numel() * min(args[0].shape[-2:])
    return 0


def share(tensor: torch.Tensor, rank: int | None = None, **options: Any) -> str:
    with Products() as products:
        torchtr.decompose(tensor, rank, seed=0, progress=False, **options)
    return f"{products.counts[True] / products.counts.total():.2%}"


def shares(tensor: torch.Tensor, rank: int) -> list[str]:
    mask = torch.rand(tensor.shape, generator=torch.Generator().manual_seed(0)) < 0.9
    runs = [{"method": name, "max_sweeps": None if name == "auto" else SWEEPS} for name in METHODS]
    return [share(tensor, rank, **run) for run in (*runs, {"mask": mask, "max_sweeps": SWEEPS})]


def main() -> None:
    arguments = parser(__doc__).parse_args()
    corpus = {name: x.to(arguments.device) for name, x in _data.corpus(arguments.data).items()}
    header("data", "rank", *METHODS, "90% observed")
    for name, tensor in corpus.items():
        for rank in _data.CORPUS_RANKS[name]:
            row(name, rank, *shares(tensor, rank))
    header("data", "svd", "compression", "factored", "max_error")
    for name, tensor in corpus.items():
        error = torchtr.decompose(tensor, compression=SEARCH, seed=0, progress=False).error
        sized = [share(tensor, compression=SEARCH, factored=flag) for flag in (False, True)]
        direct = share(tensor, max_error=error, method="svd")
        row(name, direct, *sized, share(tensor, max_error=error))


if __name__ == "__main__":
    main()
