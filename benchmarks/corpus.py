"""The default call on the real corpus and on planted rings, beside another commit."""

from __future__ import annotations

import argparse
import collections
import itertools
import math
from statistics import geometric_mean, mean, median

import torch

from benchmarks import _data, _survey
from benchmarks._harness import describe_machine, header, parser, row
from benchmarks._versions import Outcome, Version, version

RECOVERED = 1e-6
TIGHT = {
    "CT": {"compression": 10},
    "video": {"compression": 10},
    "Indian Pines": {"max_error": 0.013},
    "SalinasA": {"compression": 10, "factored": True},
}


def real(ours: Version, theirs: Version, arguments: argparse.Namespace) -> None:
    header(
        "data", "rank", "error", "÷ the other's", "seconds", "÷ the other's",
        "reaches its error sooner by", "method",
    )  # fmt: skip
    ratios = []
    for name, tensor in _data.corpus(arguments.data).items():
        for rank in _data.CORPUS_RANKS[name]:
            options = {"rank": rank, "device": arguments.device}
            pairs = [
                [side.decompose(tensor, seed=seed, **options) for side in (ours, theirs)]
                for seed in range(arguments.seeds)
            ]
            (error, seconds), (other_error, other_seconds) = (
                (median(fit.error for fit in fits), median(fit.seconds for fit in fits))
                for fits in zip(*pairs, strict=True)
            )
            sooner = other_seconds / median(seconds_to(fit, other_error) for fit, _ in pairs)
            ratios.append((error / other_error, seconds / other_seconds, sooner))
            row(
                name, rank, f"{error:.4g}", f"{ratios[-1][0]:.3f}", seconds, *ratios[-1][1:],
                pairs[0][0].method,
            )  # fmt: skip
    errors, times, leads = zip(*ratios, strict=True)
    reached = [lead for lead in leads if lead]
    lead = f"{geometric_mean(reached):.3g}, on the {len(reached)} that reach it"
    row("geometric mean", "", "", f"{geometric_mean(errors):.3f}", "", geometric_mean(times), lead)


def survey(ours: Version, theirs: Version, arguments: argparse.Namespace) -> None:
    """The default's error over the lesser of plain ALS's from a random start and from TR-SVD."""
    header("version", "mean error ÷ plain ALS's", "worst", "its error", "above 1.05", "seconds ÷")
    fits = []
    for _, tensor, ranks, seed in _requests(arguments, arguments.fits):
        options = {"rank": ranks, "seed": seed, "device": arguments.device}
        plain = [ours.decompose(tensor, method="als", init=i, **options) for i in ("auto", "svd")]
        least = min(fit.error for fit in plain)
        fits.append((least, *(side.decompose(tensor, **options) for side in (ours, theirs))))
    for side, name in enumerate(("this", arguments.against), 1):
        errors = [case[side].error / case[0] for case in fits]
        slower = geometric_mean(case[side].seconds / case[2].seconds for case in fits)
        above = f"{sum(error > 1.05 for error in errors)} of {len(fits)}"
        worst = fits[errors.index(max(errors))][side].error
        row(name, f"{mean(errors):.3f}", f"{max(errors):.3f}", f"{worst:.2g}", above, slower)


def searches(ours: Version, theirs: Version, arguments: argparse.Namespace) -> None:
    """Random requests for an error or a size, on the survey's tensors."""
    header("asked for", "searches", "size or error ÷ the other's", "worst", "seconds ÷ its")
    ratios: dict[str, list[tuple[float, float]]] = collections.defaultdict(list)
    for request in _requests(arguments, arguments.fits // 4):
        options = {**_survey.target_for(request), "seed": request.seed, "device": arguments.device}
        new, old = (side.decompose(request.tensor, **options) for side in (ours, theirs))
        ratios[next(iter(options))].append((_loss(new, old, options), new.seconds / old.seconds))
    for name, pairs in ratios.items():
        losses, times = zip(*pairs, strict=True)
        worst = f"{max(losses):.3f}"
        row(name, len(pairs), f"{geometric_mean(losses):.3f}", worst, geometric_mean(times))


def tight(ours: Version, theirs: Version, arguments: argparse.Namespace) -> None:
    """Searches that choose large ranks."""
    header("data", "request", "size or error ÷ the other's", "seconds", "the other's", "faster by")
    corpus, leads = _data.corpus(arguments.data), []
    for name in filter(corpus.__contains__, TIGHT):
        options = {**TIGHT[name], "seed": 0, "device": arguments.device}
        new, old = (side.decompose(corpus[name], **options) for side in (ours, theirs))
        leads.append(old.seconds / new.seconds)
        loss = f"{_loss(new, old, options):.3f}"
        row(name, str(TIGHT[name]), loss, new.seconds, old.seconds, leads[-1])
    row("geometric mean", "", "", "", "", geometric_mean(leads))


def _requests(arguments: argparse.Namespace, count: int) -> list[_survey.Request]:
    drawn = _survey.requests(_data.corpus(arguments.data), arguments.draw)
    return list(itertools.islice(drawn, count))


def _loss(new: Outcome, old: Outcome, options: dict) -> float:
    """The ratio of whichever of size and error the request leaves free."""
    return new.parameters / old.parameters if "max_error" in options else new.error / old.error


def planted(ours: Version, theirs: Version, arguments: argparse.Namespace) -> None:
    header("shape", "ranks", f"recovered of {arguments.rings}", "the other", "seconds ÷ its")
    for shape, rank in _data.PLANTED_RINGS:
        pairs = []
        for seed in range(arguments.rings):
            tensor = _data.planted(shape, rank, seed, dtype=torch.float64)
            options = {"rank": rank, "seed": seed, "device": arguments.device}
            pairs.append([side.decompose(tensor, **options) for side in (ours, theirs)])
        sides = list(zip(*pairs, strict=True))
        counts = (sum(fit.error < RECOVERED for fit in fits) for fits in sides)
        seconds, other_seconds = (sum(fit.seconds for fit in fits) for fits in sides)
        row(shape, rank, *counts, seconds / other_seconds)


def precision(ours: Version, _: Version, arguments: argparse.Namespace) -> None:
    header("data", "rank", "float64 ÷ float32 seconds", "error ÷ that of 200 exact sweeps")
    for name, tensor in _data.corpus(arguments.data).items():
        for rank in _data.CORPUS_RANKS[name]:
            options = {"rank": rank, "device": arguments.device}
            pairs = [
                [ours.decompose(x, seed=seed, **options) for x in (tensor, tensor.double())]
                for seed in range(arguments.seeds)
            ]
            long = ours.decompose(tensor, method="als", max_sweeps=200, tol=0, seed=0, **options)
            slower = median(double.seconds / single.seconds for single, double in pairs)
            row(name, rank, slower, f"{median(pair[0].error for pair in pairs) / long.error:.3f}")


def seconds_to(fit: Outcome, error: float) -> float:
    trace = [*fit.trace, (fit.seconds, fit.error)]
    return next((seconds for seconds, reached in trace if reached <= error), math.inf)


def main() -> None:
    parts = {part.__name__: part for part in (real, survey, searches, tight, planted, precision)}
    options = parser(__doc__, tuple(parts))
    options.add_argument("--against", default="HEAD", help="the commit to compare with")
    options.add_argument("--seeds", type=int, default=5)
    options.add_argument("--rings", type=int, default=100, help="planted rings of each shape")
    options.add_argument("--fits", type=int, default=240, help="in the survey")
    options.add_argument("--draw", type=int, default=0, help="seeds the survey's requests")
    arguments = options.parse_args()
    describe_machine(arguments.device)
    with version() as ours, version(arguments.against) as theirs:
        for name in arguments.only:
            parts[name](ours, theirs, arguments)


if __name__ == "__main__":
    main()
