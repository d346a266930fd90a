"""Filling in hidden entries: against simple baselines, published figures and a release."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Iterator
from contextlib import ExitStack
from statistics import geometric_mean, mean

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

import torchtr
from benchmarks import _data, _gaps
from benchmarks._harness import describe_machine, header, parser, row
from benchmarks._versions import version

complete = functools.partial(torchtr.complete, progress=False)

# LRTC-TNN's RMSE (Chen, Yang and Sun, 2020), as saved in xinychen/transdim.
PUBLISHED = {
    ("cells", 0.3): 24.95,
    ("cells", 0.7): 29.55,
    ("cells", 0.9): 38.05,
    ("station-days", 0.3): 47.60,
    ("station-days", 0.7): 41.83,
    ("hours", 0.3): 29.28,
}
KINDS = _gaps.weather, _gaps.counts, _gaps.clouds, _gaps.trailing, _gaps.ocean


def real(arguments: argparse.Namespace) -> None:
    header(
        "data", "RMSE", "best baseline", "ratio", "said ÷ true", "in the 90% interval",
        "total ÷ true", "seconds",
    )  # fmt: skip
    ratios = []
    for kind in KINDS:
        for name, case in kind(arguments.data, np.random.default_rng(arguments.seed)):
            ratios += _against_baselines(name, case, arguments)
    print(
        f"\nratio: {geometric_mean(ratios):.2f} in the geometric mean, {max(ratios):.2f} at worst"
    )


def _against_baselines(name: str, case: _gaps.Case, arguments: argparse.Namespace) -> list[float]:
    where = True if case.where is None else case.where
    result = complete(case.data, where=where, seed=arguments.seed, device=arguments.device)
    filled, lower, upper = (part.cpu().numpy() for part in (result.filled(), *result.interval()))
    guesses, truth, ratios = list(_gaps.baselines(case)), case.truth, []
    for place, variable in enumerate(case.variables or [""]):
        cells = case.scored & (np.arange(truth.shape[-1]) == place if variable else True)
        error = _rmse(filled[cells], truth[cells])
        least, best = min((_rmse(guess[cells], truth[cells]), name) for name, guess in guesses)
        overall = result.validation_error * _rmse(0, truth[cells])
        said = float(result.slice_errors(-1)[place]) if variable else overall
        inside = ((lower <= truth) & (truth <= upper))[cells].mean()
        total = float(filled[cells].sum(dtype=float) / truth[cells].sum(dtype=float))
        ratios.append(error / least)
        row(
            f"{name}: {variable}" if variable else name, error, f"{best}, {least:.3g}",
            f"{ratios[-1]:.2f}", f"{said / error:.2f}", f"{inside:.0%}", f"{total:.2f}",
            f"{result.seconds:.0f}",
        )  # fmt: skip
    return ratios


def last_days(arguments: argparse.Namespace) -> None:
    """Each day from the tenth on is the last in turn. Half of the places are drawn for it, and so
    is whether its days are a mode or are joined into one series."""
    header("data", "days", "÷ the day before", "worst", "said ÷ true", "least", "most")
    rng = np.random.default_rng(arguments.seed)
    for name, counts in _gaps.hourly_counts(arguments.data):
        ratios, said = [], []
        for days in range(10, counts.shape[1] + 1):
            truth = counts[rng.permutation(len(counts))[::2], :days]
            data = truth.copy()
            data[:, -1] = np.nan
            data = data.reshape(len(data), -1) if rng.random() < 0.5 else data
            result = complete(data, where=True, seed=arguments.seed, device=arguments.device)
            error = _rmse(result.filled().cpu().view(truth.shape)[:, -1].numpy(), truth[:, -1])
            ratios.append(error / _rmse(truth[:, -2], truth[:, -1]))
            said.append(result.validation_error * _rmse(0, truth[:, -1]) / error)
        row(
            name, len(ratios), mean(ratios), max(ratios), geometric_mean(said), min(said), max(said)
        )


def hangzhou(arguments: argparse.Namespace) -> None:
    if (tensor := _data.corpus(arguments.data).get("Hangzhou")) is None:
        return
    tensor = tensor.permute(0, 2, 1).contiguous()
    tensor = tensor.where(tensor != 0, torch.nan)
    cases = (
        (f"{rate:.0%} of {unit} (published: {published})", tensor, _kept(unit, rate))
        for (unit, rate), published in PUBLISHED.items()
    )
    _scattered(cases, arguments)


def large(arguments: argparse.Namespace) -> None:
    tensors = {
        "Indian Pines": (_data.indian_pines(), 0.2),
        "video": (_data.video(arguments.data), 0.1),
    }
    cases = (
        (f"{name}, {1 - share:.0%} hidden", tensor, _random_mask(tensor, share))
        for name, (tensor, share) in tensors.items()
        if tensor is not None
    )
    _scattered(cases, arguments)


def planted(arguments: argparse.Namespace) -> None:
    rings = ((60,) * 3, 3, 0.1), ((30, 25, 20), (2, 3, 4), 0.3), ((12,) * 4, 3, 0.3)
    tensors = ((_data.planted(shape, rank, 0), rank, share) for shape, rank, share in rings)
    cases = (
        (f"{tuple(it.shape)}, rank {rank}, {1 - share:.0%} hidden", it, _random_mask(it, share))
        for it, rank, share in tensors
    )
    _scattered(cases, arguments)


def _scattered(cases: Iterator[tuple[str, Tensor, Tensor]], arguments: argparse.Namespace) -> None:
    """Each figure is the mean over the seeds."""
    commits = [None, arguments.against] if arguments.against else [None]
    header("data", "version", "RMSE", "worst", "said ÷ true", "in the 90% interval", "seconds")
    with ExitStack() as stack:
        versions = [stack.enter_context(version(commit)) for commit in commits]
        for name, truth, observed in cases:
            hidden, data = ~observed & ~truth.isnan(), truth.where(observed, torch.nan)
            for commit, running in zip(commits, versions, strict=True):
                figures = []
                for seed in range(arguments.seed, arguments.seed + arguments.seeds):
                    done = running.complete(data, seed=seed, device=arguments.device)
                    misses = (done.filled - truth.numpy())[hidden]
                    error, size = _rmse(misses, 0), _rmse(truth[hidden].numpy(), 0)
                    inside = (abs(misses) <= 1.645 * done.deviations[hidden]).mean()
                    figures.append((error, done.error * size / error, inside, done.seconds))
                error, said, inside, seconds = map(mean, zip(*figures, strict=True))
                row(name, commit or "now", error, max(figures)[0], said, f"{inside:.0%}", seconds)


def _rmse(guess: ArrayLike, truth: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.subtract(guess, truth, dtype=float) ** 2)))


def _kept(unit: str, rate: float) -> Tensor:
    """The published experiments' masks, for station × ten minutes × day."""
    draw = np.random.RandomState(1000).rand
    if unit == "cells":
        kept = draw(80, 108, 25) > rate
    elif unit == "station-days":
        kept = (draw(80, 25) > rate)[:, None]
    else:
        kept = np.repeat(draw(450) > rate, 6).reshape(25, 108).T[None]
    return torch.from_numpy(kept).expand(80, 108, 25)


def _random_mask(tensor: Tensor, share: float) -> Tensor:
    return torch.rand(tensor.shape, generator=torch.Generator().manual_seed(0)) < share


def main() -> None:
    parts = {part.__name__: part for part in (real, last_days, hangzhou, large, planted)}
    flags = parser(__doc__, tuple(parts))
    flags.add_argument("--against", metavar="COMMIT", help="a version to run beside this one")
    flags.add_argument("--seed", type=int, default=0, help="of the real cases' gaps, and the fits")
    flags.add_argument("--seeds", type=int, default=1, help="fits of each other case")
    arguments = flags.parse_args()
    describe_machine(arguments.device)
    for name in arguments.only:
        parts[name](arguments)


if __name__ == "__main__":
    main()
