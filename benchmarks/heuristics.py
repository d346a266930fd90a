"""What each heuristic of `decompose` gains: each is switched off in turn, on cases that use it."""

from __future__ import annotations

import argparse
import itertools
import math
from collections.abc import Iterator
from statistics import geometric_mean
from typing import Any

import torch
from torch import Tensor

from benchmarks import _data, _survey
from benchmarks._harness import describe_machine, header, parser, row
from benchmarks._versions import Outcome, version

Case = tuple[Tensor, dict[str, Any]]

_RECOVERED = 1e-6

# Each statement switches one heuristic off. They reach into private names, as only a benchmark may.
_ALS, _FIT, _RANKS = "torchtr.als", "torchtr.fitting", "torchtr.fitting.ranks"
_SKIP = "lambda _, fit: fit"
_SWEEPS = {
    "momentum": f"{_ALS}.acceleration.Extrapolation.start = lambda _, cores: list(cores)",
    "over-relaxation": f"{_ALS}.acceleration._OVERRELAXATION = 1",
    "ridge annealing": f"{_ALS}.acceleration._WEIGHT = 0",
    "balancing": f"{_ALS}.algorithm._FIRST_BALANCE = -1",
    "the start from TR-SVD": "torchtr.sources.profile.Profile.can_be_copied = False",
}
WITHOUT = {
    "ranks": {
        **_SWEEPS,
        "annealing after TR-SVD": f"{_FIT}.stages._GENTLE = 0",
        "TR-SVD from each mode": "torchtr.ring.svd._UNEQUAL = 10**9",
        "Tucker compression": f"{_FIT}.costs.Costs.should_compress = lambda *_: False",
        "the test that a core pays": f"{_FIT}.costs.Costs.core_pays = lambda *_: True",
        "conjugate gradients": f"{_FIT}.costs.Costs.iterates = lambda *_: ()",
        "early double precision": f"{_FIT}.costs.Costs.is_widening_free = lambda *_: False",
        "restarts": f"{_FIT}.restarts._MOST_STARTS = 1",
        "the polish": f"{_FIT}.polish.Polish.run = {_SKIP}",
        "skipping the polish": f"{_FIT}.polish.needs_no_polish = lambda _: False",
    },
    "rings": {
        **_SWEEPS,
        "annealing after TR-SVD": f"{_FIT}.stages._GENTLE = 0",
        "restarts": f"{_FIT}.restarts._MOST_STARTS = 1",
        "whitening": f"{_FIT}.restarts.can_whiten = lambda _: False",
    },
    "searches": {
        "a true ring's ranks": f"{_RANKS}.search._guess_true_ring = lambda *_: False",
        "the pilot fit": (
            f"vars({_RANKS}.search).update(_PILOT_SHARE=1, _UNCONVERGED=1, _PILOT_SWEEPS=999)"
        ),
        "starts from the last fit": f"{_RANKS}.trials._NEAR = 0",
        "unequal ranks": f"{_RANKS}.prediction._STEPS = ()",
        "the price on slow solves": f"{_RANKS}.prediction._HASTE = 0",
        "trains": f"{_RANKS}.trains.search_trains = lambda *_, **__: None",
        "a train's neighbours": f"{_RANKS}.trains._REFINING_SECONDS = 0",
        "bisecting a train's size": f"{_RANKS}.trains._LEAST_EXCESS = 9",
        "Tucker models": f"{_RANKS}.trains.try_tucker_models = lambda *_: None",
    },
    "masks": {
        "the start from slices": f"{_FIT}.sampling.ThinnedStart.run = {_SKIP}",
        "Tucker compression": f"{_FIT}.costs.Costs.should_compress = lambda *_: False",
    },
    "disk": {
        "the polish in passes": f"{_FIT}.planner.FEW_PASSES = 2",
        "a looser aim near the noise": f"{_FIT}.few_passes.OnCore.first_aim = lambda *_: None",
        "trimming ranks": f"{_FIT}.polish.trimmed = lambda cores, *_: cores",
    },
    "doubles": {"single precision first": f"{_FIT}.planner._should_narrow = lambda _: False"},
}


def ranks(corpus: dict[str, Tensor], arguments: argparse.Namespace) -> Iterator[Case]:
    """The corpus at its two ranks, and the survey."""
    for name, tensor in corpus.items():
        yield from ((tensor, {"rank": rank}) for rank in _data.CORPUS_RANKS[name])
    for request in itertools.islice(_survey.requests(corpus, arguments.draw), arguments.fits):
        yield request.tensor, {"rank": request.ranks}


def rings(_: dict[str, Tensor], arguments: argparse.Namespace) -> Iterator[Case]:
    for make, seed in itertools.product(_data.HARD_RINGS, range(arguments.rings)):
        tensor, rank = make(seed)
        yield tensor, {"rank": rank}


def searches(corpus: dict[str, Tensor], arguments: argparse.Namespace) -> Iterator[Case]:
    """The survey's requests for an error or a size, and two noisy rings."""
    for request in itertools.islice(_survey.requests(corpus, arguments.draw), arguments.fits // 2):
        yield request.tensor, _survey.target_for(request)
    for shape, rank in _data.PLANTED_RINGS[1:3]:
        yield _data.planted(shape, rank, arguments.draw, noise=0.01), {"max_error": 0.02}


def masks(corpus: dict[str, Tensor], arguments: argparse.Namespace) -> Iterator[Case]:
    """A fifth of the cells is missing: anywhere, or the same in each slice of the longest mode."""
    generator = torch.Generator().manual_seed(arguments.draw)
    for name, tensor in corpus.items():
        mask = torch.rand(tensor.shape, generator=generator) < 0.8
        fixed = mask.narrow(tensor.shape.index(max(tensor.shape)), 0, 1).expand_as(mask)
        for each in (mask, fixed):
            yield tensor, {"rank": _data.CORPUS_RANKS[name][0], "mask": each.numpy()}


def disk(corpus: dict[str, Tensor], _: argparse.Namespace) -> Iterator[Case]:
    """A transposed array is streamed, as one on disk is. The errors are those of the lower rank."""
    with version() as ours:
        for name, tensor in corpus.items():
            rank, limit = _data.CORPUS_RANKS[name][0], {"memory_limit": tensor.nbytes / 4}
            turned = tensor.permute(*reversed(range(tensor.ndim)))
            yield turned, {"rank": rank, **limit}
            yield turned, {"max_error": ours.decompose(tensor, rank=rank, seed=0).error, **limit}


def doubles(corpus: dict[str, Tensor], _: argparse.Namespace) -> Iterator[Case]:
    for name, tensor in corpus.items():
        yield from ((tensor.double(), {"rank": rank}) for rank in _data.CORPUS_RANKS[name])


def _outcomes(cases: list[Case], statement: str = "", seed: int = 0) -> list[Outcome]:
    with version(patch=[statement]) as changed:
        return [changed.decompose(tensor, seed=seed, **options) for tensor, options in cases]


def _compare(name: str, cases: list[Case], news: list[Outcome], olds: list[Outcome]) -> None:
    losses = [
        new.parameters / old.parameters
        if "max_error" in options
        else max(new.error, _RECOVERED) / max(old.error, _RECOVERED)
        for (_, options), new, old in zip(cases, news, olds, strict=True)
    ]
    changed = sum(not math.isclose(loss, 1, rel_tol=1e-4) for loss in losses)
    times = [new.cpu_seconds / old.cpu_seconds for new, old in zip(news, olds, strict=True)]
    mean, worst = f"{geometric_mean(losses):.3f}", f"{max(losses):.4g}"
    row(name, f"{changed} of {len(cases)}", mean, worst, geometric_mean(times), max(times))


def main() -> None:
    parts = {part.__name__: part for part in (ranks, rings, searches, masks, disk, doubles)}
    options = parser(__doc__, tuple(parts))
    options.add_argument("--fits", type=int, default=48, help="in the survey")
    options.add_argument("--rings", type=int, default=6, help="hard rings of each kind")
    options.add_argument("--draw", type=int, default=0, help="seeds the survey's requests")
    options.add_argument("--without", nargs="+", help="only these heuristics")
    arguments = options.parse_args()
    describe_machine("cpu")
    corpus = _data.corpus(arguments.data)
    for part in arguments.only:
        cases = list(parts[part](corpus, arguments))
        header(f"{part}, without", "changed", "error or size ÷", "at most", "CPU time ÷", "at most")
        usual = _outcomes(cases)
        _compare("nothing, at another seed", cases, _outcomes(cases, seed=1), usual)
        for name, statement in WITHOUT[part].items():
            if not arguments.without or name in arguments.without:
                _compare(name, cases, _outcomes(cases, statement), usual)


if __name__ == "__main__":
    main()
