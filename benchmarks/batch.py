"""`decompose_batch` against a loop of `decompose`, and against a plain batched ALS."""

from __future__ import annotations

import argparse
from statistics import geometric_mean

import torch
from torch import Tensor

import torchtr
from benchmarks import _data
from benchmarks._harness import describe_machine, header, parser, row, timed

SIDE, PLAIN_SWEEPS = 8, 20


def patches(tensor: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Crops at random places, of `SIDE` along each mode that is as long."""
    sizes = [min(SIDE, size) for size in tensor.shape]
    spare = torch.tensor(tensor.shape) - torch.tensor(sizes) + 1
    corners = (torch.rand(count, tensor.ndim, generator=generator) * spare).long().tolist()
    boxes = ([slice(n, n + k) for n, k in zip(at, sizes, strict=True)] for at in corners)
    return torch.stack([tensor[tuple(box)] for box in boxes])


def plain_als(x: Tensor, rank: int) -> Tensor:
    """What a user might write in a few lines, for members of order 3. It gives their errors."""
    cores = [torch.randn(len(x), rank, size, rank).to(x) for size in x.shape[1:]]
    targets = [x.permute(0, *(1 + (n + k) % 3 for k in (1, 2, 0))).flatten(1, 2) for n in range(3)]
    identity = torch.eye(rank * rank).to(x)
    for n in [0, 1, 2] * PLAIN_SWEEPS:
        design = torch.einsum("zbjc,zcka->zjkab", cores[n - 2], cores[n - 1])
        design = design.flatten(3).flatten(1, 2)
        gram = design.mT @ design
        damped = gram * (1 + 1e-5 * identity) + 1e-20 * identity
        rows = torch.linalg.solve_ex(damped, design.mT @ targets[n]).result
        cores[n] = rows.unflatten(1, (rank, rank)).mT
    return (design @ rows - targets[2]).flatten(1).norm(dim=1) / x.flatten(1).norm(dim=1)


def cases(arguments: argparse.Namespace) -> dict[str, Tensor]:
    generator, count, cube = torch.Generator().manual_seed(0), arguments.members, (SIDE,) * 3
    return {
        "Gaussian": torch.randn(count, *cube, generator=generator),
        "uniform": torch.rand(count, *cube, generator=generator),
        "rings of rank 2, 5% noise": torch.stack(
            [_data.planted(cube, 2, n, 0.05) for n in range(count)]
        ),
        **{
            name: patches(tensor, count, generator)
            for name, tensor in _data.corpus(arguments.data).items()
        },
    }


def compare(name: str, x: Tensor, rank: int, looped: int) -> tuple[float, float]:
    """Errors are compared on the members that the loop fits, which are the first few."""
    fit, seconds = timed(lambda: torchtr.decompose_batch(x, rank, seed=0))
    fits, slow = timed(lambda: [torchtr.decompose(it, rank, seed=0) for it in x[:looped]])
    error = sum(it.error for it in fits) / looped
    lead, loss = slow / looped / (seconds / len(x)), float(fit.errors[:looped].mean()) / error
    plain: tuple[object, ...] = "", ""
    if x.ndim == 4:
        errors, plain_seconds = timed(lambda: plain_als(x, rank))
        ratio = float(errors.nan_to_num(0).mean() / fit.errors.mean())
        plain = 1000 * plain_seconds / len(x), f"{ratio:.3f}"
    row(name, rank, 1000 * seconds / len(x), 1000 * slow / looped, lead, f"{loss:.3f}", *plain)
    return lead, loss


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--members", type=int, default=1000)
    options.add_argument("--looped", type=int, default=30, help="members that the loop fits")
    options.add_argument("--ranks", type=int, nargs="+", default=[2, 3])
    arguments = options.parse_args()
    describe_machine(arguments.device)
    header(
        "members", "rank", "ms each", "the loop's", "faster by", "error ÷ the loop's",
        f"{PLAIN_SWEEPS} plain sweeps: ms", "error ÷ ours",
    )  # fmt: skip
    batches = {name: x.to(arguments.device) for name, x in cases(arguments).items()}
    torchtr.decompose(batches["uniform"][0], 2)  # loads the kernels
    results = [
        compare(name, x, rank, arguments.looped)
        for name, x in batches.items()
        for rank in arguments.ranks
    ]
    leads, losses = zip(*results, strict=True)
    row(
        "geometric mean", "", "", "", geometric_mean(leads), f"{geometric_mean(losses):.3f}", "", ""
    )
    row("worst", "", "", "", min(leads), f"{max(losses):.3f}", "", "")


if __name__ == "__main__":
    main()
