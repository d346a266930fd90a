"""The score of a trained network against the size of its file, and its speed.

python -m benchmarks.networks NAME --data DIR --megabytes 3 1.8 --bits 4 3 2 [--speed]

DIR holds imagenet_500.zip and wikitext2_valid.txt.gz. Models and scores are kept in --folder and
are not made twice; `python -m benchmarks.networks.plot` draws them.
"""

import copy
import functools
import json
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import nn

from benchmarks._harness import describe_machine, header, parser, peak_bytes, row, timed
from benchmarks.networks.subjects import SUBJECTS, Subject
from torchtr.nn import compress, load, save
from torchtr.nn.batches import as_batches
from torchtr.nn.compression.driver import Driver
from torchtr.nn.compression.sizing import ByBits

SECONDS_A_RACE, FEWEST_ROUNDS = 2, 3


def compressed(subject: Subject, megabytes: float, device: str, seed: int) -> nn.Module:
    small, report = compress(
        subject.model,
        max_bytes=1e6 * megabytes,
        calibration=subject.calibration,
        device=device,
        seed=seed,
    )
    print(report)
    return small


def rounded(subject: Subject, bits: int, device: str, seed: int) -> nn.Module:
    """`quantize`, which is GPTQ, but also in the 2 bits that it refuses."""
    batches = as_batches(subject.model, subject.calibration)
    sizing = ByBits(subject.model, bits, is_calibrated=True, seed=seed)
    return Driver(sizing, batches, device=torch.device(device)).run()[0]


def slowdown(small: nn.Module, subject: Subject, batch: int) -> float:
    """The median of its time over the dense model's. They take turns, so that drift cancels."""
    jobs = [functools.partial(each, subject.inputs(batch)) for each in (small, subject.model)]
    ratios, spent = [], 0.0
    while spent < SECONDS_A_RACE or len(ratios) <= FEWEST_ROUNDS:
        own, dense = (timed(job)[1] for job in jobs)
        if ratios:
            spent += own + dense
        ratios.append(own / dense)
    return statistics.median(ratios[1:])  # the first fills the caches


@torch.no_grad()
def main() -> None:
    options = parser(__doc__)
    options.add_argument("name", choices=SUBJECTS)
    options.add_argument("--megabytes", type=float, nargs="*", default=[], help="for compress")
    options.add_argument("--bits", type=int, nargs="*", default=[], help="for rounding alone")
    options.add_argument("--seed", type=int, default=0, help="of the inputs' split and the fits")
    options.add_argument("--folder", type=Path, default=Path("build/networks"))
    options.add_argument("--speed", action="store_true", help="also time the forward pass")
    args = options.parse_args()
    warnings.filterwarnings("ignore", "the compressed model")  # the score says as much
    describe_machine(args.device)
    score_name, build = SUBJECTS[args.name]
    subject = build(args.data or Path(), args.seed)
    args.folder.mkdir(parents=True, exist_ok=True)

    jobs: dict[tuple[str, float], Callable[[], nn.Module]] = {("dense", 32): lambda: subject.model}
    for method, make, settings in (
        ("compress", compressed, args.megabytes),
        ("rounding", rounded, args.bits),
    ):
        for each in settings:
            jobs[method, each] = functools.partial(make, subject, each, args.device, args.seed)
    rows = []
    for (method, setting), job in jobs.items():
        stem = args.folder / f"{args.name}-{args.seed}-{method}-{setting:g}"
        file, record = Path(f"{stem}.safetensors"), Path(f"{stem}.json")
        restored = functools.cache(lambda file=file: load(copy.deepcopy(subject.model), file))
        if not record.exists():
            (small, seconds), peak = peak_bytes(functools.partial(timed, job), args.device)
            save(small, file)
            score = subject.score(subject.model if method == "dense" else restored())
            figures = {"MB": file.stat().st_size / 1e6, "score": score}
            record.write_text(json.dumps(figures | {"seconds": seconds, "GB": peak / 1e9}))
        figures = json.loads(record.read_text())
        batches = (1, 32) if args.speed and method != "dense" else ()
        speeds = [slowdown(restored(), subject, batch) for batch in batches]
        rows.append([method, f"{setting:g}", *figures.values(), *speeds])
    speed_names = ["time ÷ dense, batch 1", "batch 32"] if args.speed else []
    header("method", "MB or bits", "MB", score_name, "seconds", "GB beside the model", *speed_names)
    for cells in rows:
        row(*cells)


if __name__ == "__main__":
    main()
