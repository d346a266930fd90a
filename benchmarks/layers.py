"""Time ring layers against dense ones, and against TensorLy-Torch's block-TT layer.

python -m benchmarks.layers [--device cuda] [--seconds 1]
"""

import argparse
import functools
import statistics
import time
from collections.abc import Callable, Mapping

import opt_einsum
import tltorch
import torch
from torch import Tensor, nn

from benchmarks._harness import describe_machine
from torchtr.nn import TRConv2d, TRLinear
from torchtr.nn.models import count_parameters

FEATURES, RANK = 4096, 16
CHANNELS, CONV_COMPRESSION = 256, 10
ROUNDS = 5


def infer(layer: nn.Module, input: Tensor) -> Callable[[], object]:
    return torch.no_grad()(lambda: layer(input))


def train(layer: nn.Module, input: Tensor) -> Callable[[], object]:
    """Forward and backward, with the gradient of the input that a hidden layer needs."""
    input = input.detach().requires_grad_()
    upstream = torch.ones_like(layer(input))
    return lambda: torch.autograd.grad(layer(input), [input, *layer.parameters()], upstream)


def race(
    jobs: Mapping[str, Callable[[], object]], seconds: float, device: torch.device
) -> dict[str, float]:
    """The median time of each job. They take turns, so that drift affects all alike."""

    def once(job: Callable[[], object]) -> float:
        start = time.perf_counter()
        job()
        if device.type != "cpu":
            torch.accelerator.synchronize()
        return time.perf_counter() - start

    times: dict[str, list[float]] = {name: [] for name in jobs}
    for job in jobs.values():
        once(job)
    for _ in range(ROUNDS):
        for name, job in jobs.items():
            deadline = time.perf_counter() + seconds / ROUNDS
            while time.perf_counter() < deadline:
                times[name].append(once(job))
    return {name: statistics.median(samples) for name, samples in times.items()}


def block_tt_layers(parameters: int) -> dict[str, nn.Module]:
    """TensorLy-Torch's layer in several settings, each with about so many weight parameters."""

    def build(modes: tuple[int, ...], rank: int, implementation: str) -> nn.Module:
        ranks = [1, *[rank] * (len(modes) - 1), 1]
        return tltorch.FactorizedLinear(
            modes, modes, factorization="blocktt", rank=ranks, implementation=implementation
        )

    layers = {}
    for modes in [(64, 64), (16, 16, 16), (8, 8, 8, 8)]:
        sizes = {r: modes[0] ** 2 * r * (2 + (len(modes) - 2) * r) for r in range(1, 64)}
        rank = min(sizes, key=lambda r: abs(sizes[r] - parameters))
        for implementation in ("factorized", "reconstructed"):
            name = f"{'x'.join(map(str, modes))} {implementation}"
            layers[name] = build(modes, rank, implementation)
    return layers


def time_linear(seconds: float, device: torch.device) -> None:
    ring = TRLinear(FEATURES, FEATURES, RANK)
    peers = block_tt_layers(count_parameters(ring.cores))
    layers = {"dense": nn.Linear(FEATURES, FEATURES), "ring": ring, **peers}
    print(f"\n{ring}: {count_parameters(ring):,} parameters")
    print(f"{'':26}{'dense ms':>9}{'ring ms':>9}{'speed-up':>9}{'TT ms':>9}  fastest block-TT")
    for work, batch in [(infer, 1), (infer, 64), (infer, 1024), (train, 256)]:
        input = torch.randn(batch, FEATURES, device=device)
        jobs = {name: work(layer.to(device), input) for name, layer in layers.items()}
        first_round = race({name: jobs[name] for name in peers}, 1e-3, device)
        peer = min(first_round, key=first_round.__getitem__)
        times = race({name: jobs[name] for name in ("dense", "ring", peer)}, seconds, device)
        print(
            f"{f'{work.__name__}, batch {batch}':26}{1e3 * times['dense']:9.2f}"
            f"{1e3 * times['ring']:9.2f}{times['dense'] / times['ring']:8.1f}x"
            f"{1e3 * times[peer]:9.2f}  {peer}, {count_parameters(layers[peer]):,} parameters"
        )


def time_conv(seconds: float, device: torch.device) -> None:
    dense = nn.Conv2d(CHANNELS, CHANNELS, 3, padding=1, device=device)
    fresh = (TRConv2d(CHANNELS, CHANNELS, 3, rank, padding=1) for rank in range(32, 0, -1))
    budget = count_parameters(dense) / CONV_COMPRESSION
    layers = {
        "dense": dense,
        "fresh": next(layer for layer in fresh if count_parameters(layer) <= budget).to(device),
        "fitted": TRConv2d.from_dense(dense, compression=CONV_COMPRESSION),
    }
    input = torch.randn(32, CHANNELS, 14, 14, device=device)
    print(f"\nTRConv2d {CHANNELS} -> {CHANNELS}, 3x3, on {tuple(input.shape)}")
    print(f"{'':26}{'dense ms':>9}{'ring ms':>9}{'speed-up':>9}")
    for work in (infer, train):
        for form in (torch.contiguous_format, torch.channels_last):
            arranged = input.contiguous(memory_format=form)
            jobs = {
                name: work(layer.to(memory_format=form), arranged) for name, layer in layers.items()
            }
            times = race(jobs, seconds, device)
            order = "NHWC" if form == torch.channels_last else "NCHW"
            for name in ("fresh", "fitted"):
                ratio = count_parameters(dense) / count_parameters(layers[name])
                print(
                    f"{f'{work.__name__}, {order}, {name}':26}{1e3 * times['dense']:9.2f}"
                    f"{1e3 * times[name]:9.2f}{times['dense'] / times[name]:8.1f}x"
                    f"  ranks {layers[name].ranks}, {ratio:.1f}x fewer parameters"
                )


def by_opt_einsum(layer: TRLinear, input: Tensor) -> Callable[[], object]:
    """The layer's whole contraction in opt_einsum's order, which is found beforehand."""
    order, cut, symbol = len(layer.cores), len(layer.out_shape), opt_einsum.get_symbol
    modes = "".join(symbol(order + n) for n in range(order))
    terms = [symbol(n) + modes[n] + symbol((n + 1) % order) for n in range(order)]
    operands = [input.unflatten(1, layer.in_shape), *layer.cores]
    contract = opt_einsum.contract_expression(
        f"Z{modes[cut:]},{','.join(terms)}->Z{modes[:cut]}",
        *(operand.shape for operand in operands),
        optimize="dp",
    )
    return lambda: contract(*operands, backend="torch").flatten(1) + layer.bias


def time_order(seconds: float, device: torch.device) -> None:
    print(f"\nContraction order, forward with gradients on\n{'':26}{'own ms':>9}{'opt_einsum':>11}")
    for modes in [(64, 64), (16, 16, 16), (8, 8, 8, 8)]:
        layer = TRLinear(FEATURES, FEATURES, RANK, in_shape=modes, out_shape=modes, device=device)
        for batch in (1, 16, 256):
            input = torch.randn(batch, FEATURES, device=device)
            jobs = {"own": functools.partial(layer, input), "other": by_opt_einsum(layer, input)}
            times = race(jobs, seconds, device)
            name = f"{'x'.join(map(str, modes))}, batch {batch}"
            print(f"{name:26}{1e3 * times['own']:9.2f}{1e3 * times['other']:11.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--seconds", type=float, default=0.7, help="spent timing each case")
    parser.add_argument("--only", choices=["linear", "conv", "order"])
    args = parser.parse_args()
    torch.manual_seed(0)
    describe_machine(args.device)
    if args.only in (None, "linear"):
        time_linear(args.seconds, args.device)
    if args.only in (None, "conv"):
        time_conv(args.seconds, args.device)
    if args.only in (None, "order"):
        time_order(args.seconds, args.device)


if __name__ == "__main__":
    main()
