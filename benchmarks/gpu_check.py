"""The device tests, and the main calls timed beside the CPU and TensorLy: tables to send to us."""

from __future__ import annotations

import functools
import math
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import tltorch
import torch
from torch import Tensor, nn

import torchtr
from benchmarks import _data, _peer, auto, batch
from benchmarks._harness import describe_machine, header, median_seconds, parser, row

_TESTS = Path(__file__).parents[1] / "tests" / "test_second_device.py"
_HEADLINE = "experiment 1|Indian Pines|SalinasA|CT"
_PEER_MEMBERS = 10  # that TensorLy fits, one by one; its time is scaled to the whole batch


def device_tests(device: torch.device) -> bool:
    """Whether all passed. For the CPU they run on the emulated device."""
    where = "strict" if device.type == "cpu" else device.type
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", str(_TESTS)]
    command += ["-k", f"runs_there and {where} and not like"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        print(result.stdout, result.stderr)
    header("tests on", "result")
    row(where, result.stdout.strip().rpartition("\n")[2])
    return not result.returncode


def peer_seconds(tensors: list[Tensor], rank: int, errors: list[float]) -> tuple[float, bool]:
    """TensorLy's mean time to reach each error, and whether it always did within its sweeps."""
    backend = _peer.faster_backend(tensors[0], rank)
    runs = [
        _peer.time_to_reach(backend, tensor, rank, error, 0, auto.PEER_SWEEPS)
        for tensor, error in zip(tensors, errors, strict=True)
    ]
    return sum(run[1] for run in runs) / len(runs), all(math.isfinite(run[0]) for run in runs)


def training_step(make: Callable[[int, int], nn.Module], device: torch.device) -> Callable:
    """Of a transformer's feed-forward block, on 2,048 tokens, with Adam."""
    model = nn.Sequential(make(768, 3072), nn.GELU(), make(3072, 768)).to(device)
    inputs, optimiser = torch.randn(2048, 768, device=device), torch.optim.Adam(model.parameters())

    def step() -> None:
        optimiser.zero_grad()
        model(inputs).square().mean().backward()
        optimiser.step()

    return step


def ring_layer(inputs: int, outputs: int) -> nn.Module:
    return torchtr.nn.TRLinear(inputs, outputs, 16)


def peer_layer(inputs: int, outputs: int, implementation: str) -> nn.Module:
    """TensorLy-Torch's block-TT layer, with about as many parameters as `ring_layer`."""
    share = sum(it.numel() for it in ring_layer(inputs, outputs).parameters()) / (inputs * outputs)
    modes = {768: (8, 8, 12), 3072: (12, 16, 16)}
    return tltorch.FactorizedLinear(
        modes[inputs], modes[outputs], True, "blocktt", share, implementation
    )


def calls(device: torch.device) -> None:
    header("call", f"seconds on {device}", "on the CPU", "CPU ÷ device", "TensorLy", "÷ ours")
    cube, places = _data.indian_pines(), (device, torch.device("cpu"))
    members = batch.patches(cube, 1000, torch.Generator().manual_seed(0))

    def report(name: str, works: list[Callable], peer: float = 0, is_met: bool = True) -> None:
        (ours, host), over = (median_seconds(work, 3) for work in works), "" if is_met else "over "
        theirs = (f"{over}{peer:.3g}", f"{over}{peer / ours:.3g}") if peer else ("", "")
        row(name, ours, host, host / ours, *theirs)

    def on_both(function: Callable, tensor: Tensor, **options: object) -> list[Callable]:
        return [functools.partial(function, tensor.to(it), seed=0, **options) for it in places]

    report("`encode`, Indian Pines to 1.5%", on_both(torchtr.encode, cube, max_error=0.015))
    works = on_both(auto.decompose, cube, rank=20)
    peer, is_met = peer_seconds([cube.to(device)], 20, [works[0]().error])
    report("`decompose`, Indian Pines, R=20", works, peer, is_met)
    works = on_both(torchtr.decompose_batch, members, rank=3)
    errors = works[0]().errors[:_PEER_MEMBERS].tolist()
    peer, is_met = peer_seconds(list(members[:_PEER_MEMBERS].to(device)), 3, errors)
    report("`decompose_batch`, 1,000 patches of 8³, R=3", works, len(members) * peer, is_met)
    peer = min(
        median_seconds(training_step(functools.partial(peer_layer, implementation=it), device), 3)
        for it in ("factorized", "reconstructed")
    )
    report("a training step, ring layers", [training_step(ring_layer, it) for it in places], peer)
    report("the same, dense layers", [training_step(nn.Linear, it) for it in places])


def main() -> None:
    options = parser(__doc__, ("tests", "calls", "headline"))
    options.set_defaults(device="cuda", seeds=3, match=_HEADLINE)
    arguments = options.parse_args()
    try:
        device = torch.empty(0, device=arguments.device).device
    except (AssertionError, RuntimeError) as error:
        sys.exit(f"torch {torch.__version__} cannot use the device {arguments.device!r}: {error}")
    describe_machine(arguments.device)
    has_passed = "tests" not in arguments.only or device_tests(device)
    if "calls" in arguments.only:
        calls(device)
    if "headline" in arguments.only:
        auto.speed(arguments)
    sys.exit(0 if has_passed else "The device tests failed; their output is above.")


if __name__ == "__main__":
    main()
