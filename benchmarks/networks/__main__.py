"""A trained network's scores against the size of its file, and what it takes to load and run it.

python -m benchmarks.networks NAME --data DIR --megabytes 2.5 1.9 1.25 [--only compress] [--running]

The baseline, `rounding`, is `compress` with its rings and low-rank products switched off. DIR holds
imagenet_500.zip and wikitext2_valid.txt.gz. Models and scores are kept in --folder and are not made
twice; `python -m benchmarks.networks.plot` draws them.
"""

import copy
import functools
import json
import warnings
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from benchmarks._harness import (
    describe_machine,
    header,
    parser,
    peak_bytes,
    row,
    timed,
)
from benchmarks.networks.running import running
from benchmarks.networks.subjects import SUBJECTS, Subject
from torchtr.nn import CompressionReport, compress, load, save
from torchtr.nn.batches import as_batches, hold_out
from torchtr.nn.compression.by_bytes import ByBytes
from torchtr.nn.compression.driver import Driver
from torchtr.nn.compression.selection import select_norms, select_weights


def compressed(
    subject: Subject, size: float, device: str, seed: int
) -> tuple[Any, CompressionReport]:
    options = {"calibration": subject.calibration, "device": device, "seed": seed}
    return compress(subject.model, max_bytes=size, **options)


def rounded(subject: Subject, size: float, device: str, seed: int) -> tuple[Any, CompressionReport]:
    model = subject.model
    wanted = *select_weights(model, None, None), select_norms(model, None, None)
    sizing = ByBytes(model, *wanted, size, seed, factorising=False)
    batches = hold_out(as_batches(model, subject.calibration))
    return Driver(sizing, *batches, device=torch.device(device)).run()


METHODS = {"compress": compressed, "rounding": rounded}


def measured(subject: Subject, method: str, size: float, file: Path, args: Any) -> dict[str, Any]:
    """Write a model's file, and score what is loaded from it."""
    if method == "dense":
        safetensors.torch.save_model(subject.model, str(file))
        return {"MB": file.stat().st_size / 1e6, "scores": subject.scores(subject.model)}
    job = functools.partial(METHODS[method], subject, size, args.device, args.seed)
    ((small, report), seconds), peak = peak_bytes(functools.partial(timed, job), args.device)
    print(report)
    save(small, file)
    return {
        "MB": file.stat().st_size / 1e6,
        "scores": subject.scores(load(copy.deepcopy(subject.model), file)),
        "factorised": f"{sum(bool(it.modes) for it in report.layers)} of {len(report.layers)}",
        "seconds": seconds,
        "GB beside the model": peak / 1e9,
    }


@torch.no_grad()
def main() -> None:
    options = parser(__doc__, list(METHODS))
    options.add_argument("name", choices=SUBJECTS)
    options.add_argument("--megabytes", type=float, nargs="+", required=True)
    options.add_argument("--seed", type=int, default=0, help="of the inputs' split and the fits")
    options.add_argument("--folder", type=Path, default=Path("build/networks"))
    options.add_argument("--running", action="store_true", help="load and run the first size")
    args = options.parse_args()
    warnings.filterwarnings("ignore", "the compressed model")  # the scores say as much
    describe_machine(args.device)
    subject = SUBJECTS[args.name](args.data or Path(), args.seed)
    args.folder.mkdir(parents=True, exist_ok=True)

    cases = [("dense", 0), *((method, size) for size in args.megabytes for method in args.only)]
    files, rows = [], []
    for method, megabytes in cases:
        stem = args.folder / f"{args.name}-{args.seed}-{method}-{megabytes:g}"
        file, record = Path(f"{stem}.safetensors"), Path(f"{stem}.json")
        if not record.exists():
            record.write_text(json.dumps(measured(subject, method, 1e6 * megabytes, file, args)))
        figures = json.loads(record.read_text())
        files.append(file)
        rows.append({"method": method, "MB": figures.pop("MB"), **figures.pop("scores"), **figures})
    header(*rows[-1])
    for cells in rows:
        row(*cells.values())
    if args.running:
        running(subject, files[1], files[0])


if __name__ == "__main__":
    main()
