"""`encode` against SZ3, SPERR, TTHRESH and an earlier commit: bytes, time and memory.

Every ratio is ours over theirs, from one run, so less is better. A time is the least of
``--repeats``, from an array in memory to bytes or back; the commit of ``--against`` is timed once.
"""

from __future__ import annotations

import argparse
import itertools
import os
import subprocess
import sys
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import psutil
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter

import torchtr
from benchmarks import _data, _survey
from benchmarks._bounds import bounds
from benchmarks._compressors import PEERS, Packed, sz3, within_error
from benchmarks._encoder import SHARES, baseline, ours, range_of, ratio_table, theirs, warm_up
from benchmarks._harness import describe_machine, header, parser, row
from benchmarks._workloads import Corpus, awkward, cell, chunks, disk, startup, thread_settings
from torchtr.encoding.request import EFFORTS

# Kilobytes by relative error. They are from the program of Ballester-Ripoll, Lindstrom and Pajarola
# (2019), on float32 data, with its setting searched until the error was just met.
TTHRESH = {
    "Hangzhou": {0.1: 8.37, 0.07: 25.8},
    "SalinasA": {0.01: 21.0, 0.005: 46.5},
    "Indian Pines": {0.03: 55.3, 0.015: 244},
    "CT": {0.1: 46.4},
    "wind": {0.04: 13.7, 0.02: 27.3},
    "video": {0.06: 72.5},
}
_SHARE_OF_TTHRESH = 0.4  # the budget for `max_bytes`

Results = dict[str, dict[str, Packed]]
"""By case, and then by effort or rival."""


def efforts(corpus: Corpus, arguments: argparse.Namespace) -> None:
    """Each effort with a bound on each cell: bytes, encoding and decoding; and their picture."""
    results: dict[float, Results] = {share: {} for share in SHARES}
    with baseline(arguments) as old:
        for (name, data), share in itertools.product(corpus.items(), SHARES):
            bound = share * range_of(data)
            options = {"max_abs_error": bound, "device": arguments.device}
            found = {
                e: ours(data, arguments.repeats, effort=e, **options) for e in arguments.efforts
            }
            found |= {key: peer(data, bound, arguments.repeats) for key, peer in PEERS.items()}
            if old:
                found[arguments.against] = theirs(old, data, **options)
            results[share][name] = found
    for effort in arguments.efforts:
        rows = {
            f"{name}, {100 * share:g}%": _compared(results[share][name], effort, data.nbytes)
            for (name, data), share in itertools.product(corpus.items(), SHARES)
        }
        ratio_table(f'`"{effort}"`', rows)
    _draw_speed(results, corpus).savefig(arguments.images / "speed.png", dpi=90)


def _compared(found: dict[str, Packed], effort: str, size: int) -> dict[str, Any]:
    mine, rivals = found[effort], {key: it for key, it in found.items() if key not in EFFORTS}
    return {
        "kB": round(mine.nbytes / 1000),
        **{f"bytes ÷ {key}'s": mine.nbytes / it.nbytes for key, it in rivals.items()},
        "MB/s": size / 1e6 / mine.seconds,
        **{f"time ÷ {key}'s": mine.seconds / it.seconds for key, it in rivals.items()},
        "decoding, MB/s": round(size / 1e6 / mine.decoding_seconds),
        "decoding ÷ SZ3's": mine.decoding_seconds / found["SZ3"].decoding_seconds,
    }


def _draw_speed(results: dict[float, Results], corpus: Corpus) -> Figure:
    """A faint point for each tensor, and a large one for their geometric mean."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    axes = figure.subplots(1, len(results), sharex=True, sharey=True)
    for axis, (share, cases) in zip(axes, results.items(), strict=True):
        for number, key in enumerate(next(iter(cases.values()))):
            times = [1e9 * it[key].seconds / corpus[name].nbytes for name, it in cases.items()]
            sizes = [it[key].nbytes / it["SZ3"].nbytes for it in cases.values()]
            style = {"color": f"C{number}", "marker": "o" if key in EFFORTS else "s", "ls": ""}
            centre = geometric_mean(times), geometric_mean(sizes)
            axis.semilogx(times, sizes, alpha=0.25, ms=4, **style)
            axis.semilogx(*centre, ms=10, label=f'"{key}"' if key in EFFORTS else key, **style)
        axis.set_title(f"each cell within {100 * share:g}% of the range")
        axis.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        axis.xaxis.set_minor_formatter(NullFormatter())
    axes[0].set(ylabel="bytes ÷ SZ3's", ylim=(0, None))
    threads = torch.get_num_threads()
    figure.supxlabel(
        f"seconds to encode a gigabyte, on {threads} thread{'s' if threads > 1 else ''}"
    )
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def relative(corpus: Corpus, arguments: argparse.Namespace) -> None:
    """`max_error` at TTHRESH's errors, and `max_bytes` at a share of its bytes."""
    by_error: dict[str, dict[str, Any]] = {}
    by_size: dict[str, dict[str, Any]] = {}
    cases = [(name, *point) for name in corpus for point in TTHRESH.get(name, {}).items()]
    with baseline(arguments) as old:

        def measured(data: np.ndarray, **bound: float) -> tuple[Packed, dict[str, Any]]:
            mine = ours(data, arguments.repeats, device=arguments.device, **bound)
            cells = {"kB": mine.nbytes / 1000, "seconds": mine.seconds}
            if old:
                before = theirs(old, data, device=arguments.device, **bound)
                cells[f"time ÷ {arguments.against}'s"] = mine.seconds / before.seconds
                if "max_bytes" in bound:
                    cells[f"error ÷ {arguments.against}'s"] = mine.error / before.error
                else:
                    cells[f"bytes ÷ {arguments.against}'s"] = mine.nbytes / before.nbytes
            return mine, cells

        for name, error, kilobytes in cases:
            data, label = corpus[name], f"{name}, {error}"
            mine, by_error[label] = measured(data, max_error=error)
            by_error[label]["bytes ÷ TTHRESH's"] = mine.nbytes / (1000 * kilobytes)
            for key, peer in PEERS.items() if arguments.bisect else ():
                size = within_error(peer, data, error).nbytes
                by_error[label][f"bytes ÷ {key}'s"] = mine.nbytes / size
            budget = round(_SHARE_OF_TTHRESH * 1000 * kilobytes)
            mine, by_size[label] = measured(data, max_bytes=budget)
            by_size[label]["error ÷ TTHRESH's"] = mine.error / error
    ratio_table("`max_error`", by_error)
    ratio_table(f"`max_bytes`, {_SHARE_OF_TTHRESH} of TTHRESH's", by_size)


def drawn(corpus: Corpus, arguments: argparse.Namespace) -> None:
    """Random crops, reshapes and permutations, with a random bound of each kind."""
    tensors = {name: torch.from_numpy(data) for name, data in corpus.items()}
    generator = np.random.default_rng(0)
    ratios: dict[str, dict[str, float]] = {}
    for request in itertools.islice(_survey.requests(tensors), arguments.cases):
        data = request.tensor.numpy() * np.float32(10 ** generator.uniform(-6, 6))
        spread = float(data.std(dtype=float) / np.sqrt(np.square(data, dtype=float).mean()))
        bounds = {
            "max_abs_error": range_of(data) * 10 ** generator.uniform(-4, -1),
            "max_error": spread * 10 ** generator.uniform(-2, -0.3),
        }
        for kind, bound in bounds.items():
            options = {kind: bound, "device": arguments.device}
            found = {effort: ours(data, effort=effort, **options) for effort in arguments.efforts}
            pairs = [pair[::-1] for pair in itertools.combinations(arguments.efforts, 2)]
            if kind == "max_abs_error":
                found["SZ3"] = sz3(data, bound)
                pairs += [(effort, "SZ3") for effort in arguments.efforts]
            case = f"{request.name}, {data.shape}, {bound:.3g}"
            for mine, other in pairs:
                ratio = found[mine].nbytes / found[other].nbytes
                ratios.setdefault(f"`{kind}`: {mine} ÷ {other}", {})[case] = ratio
    header("bytes", "cases", "geometric mean", "worst", "over 1.01", "the worst case")
    for name, cases in ratios.items():
        values, worst = list(cases.values()), max(cases, key=cases.__getitem__)
        over = sum(value > 1.01 for value in values)
        row(name, len(values), geometric_mean(values), f"{cases[worst]:.3f}", over, worst)


def plots(corpus: Corpus, arguments: argparse.Namespace) -> None:
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    known = {name: data for name, data in corpus.items() if name in TTHRESH}
    for axis, (name, data) in zip(figure.subplots(2, 3).flat, known.items(), strict=False):
        errors = np.geomspace(min(TTHRESH[name]) / 1.5, max(TTHRESH[name]) * 1.5, 4)
        mine = [torchtr.encode(data, max_error=error, seed=0) for error in errors]
        curves = {"torchtr": mine}
        curves |= {key: [within_error(p, data, e) for e in errors] for key, p in PEERS.items()}
        for label, found in curves.items():
            points = [(100 * it.error, it.nbytes / 1000) for it in found]
            axis.loglog(*zip(*points, strict=True), ".-", label=label, lw=1 + (found is mine))
        axis.plot([100 * e for e in TTHRESH[name]], TTHRESH[name].values(), "kx", label="TTHRESH")
        axis.set_title(f"{name}, {data.nbytes / 1e6:.1f} MB")
        axis.set_xticks([float(f"{100 * error:.2g}") for error in errors])
        for side in (axis.xaxis, axis.yaxis):
            side.set_major_formatter(FormatStrFormatter("%g"))
            side.set_minor_formatter(NullFormatter())
    figure.supxlabel("relative error, %")
    figure.supylabel("kilobytes")
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(arguments.images / "bytes.png", dpi=90)


def picture(corpus: Corpus, arguments: argparse.Namespace) -> None:
    """Indian Pines in false colour, beside its decoded files."""
    cube, bands = corpus["Indian Pines"].astype(np.uint16), [50, 27, 17]
    panels = {f"Indian Pines, 200 bands\n{cube.nbytes / 1000:,.0f} kB": cube[..., bands]}
    for error in (0.02, 0.03):
        small = torchtr.encode(cube, max_error=error, seed=0)
        panels[f"max_error={error}\n{small.nbytes / 1000:.0f} kB"] = small[..., bands]
    low, high = np.percentile(cube[..., bands], [1, 99], axis=(0, 1))
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    for axis, (title, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axis.imshow(((image - low) / (high - low)).clip(0, 1))
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(arguments.images / "decoded.png", dpi=90)


def main() -> None:
    functions = (
        efforts,
        relative,
        bounds,
        drawn,
        awkward,
        cell,
        startup,
        disk,
        chunks,
        plots,
        picture,
    )
    parts = {part.__name__: part for part in functions}
    options = parser(__doc__, tuple(parts))
    add = options.add_argument
    add("--against", metavar="COMMIT", help="also run this commit, such as 86c97e3")
    add("--threads", type=int, help="of torch, numba and BLAS; by default all")
    add("--repeats", type=int, default=3, help="the runs of which the fastest counts")
    add("--tensors", nargs="+", metavar="NAME", help="only these of the corpus")
    add("--efforts", nargs="+", choices=EFFORTS, default=EFFORTS, help="in `efforts` and `drawn`")
    add("--bisect", action="store_true", help="in `relative`, search for the peers' bytes too")
    add("--cases", type=int, default=36, help="in `drawn`")
    add("--side", type=int, default=128, help="of the cubes in `awkward`")
    add("--cell-mb", type=int, default=1000, help="of data, in `cell`")
    add("--disk-mb", type=int, default=4000, help="of data, in `disk`")
    add("--memory-limit", type=float, default=500e6, help="bytes, in `disk`")
    add("--chunks-mb", type=int, default=128, help="of data, in `chunks`")
    add("--cores", type=int, default=psutil.cpu_count(), help="the most workers, in `chunks`")
    add("--images", type=Path, default=Path("docs/images"))
    arguments = options.parse_args()
    arguments.efforts = [effort for effort in EFFORTS if effort in arguments.efforts]
    settings = thread_settings(arguments.threads) if arguments.threads else {}
    if not settings.items() <= os.environ.items():  # the libraries read them when they are imported
        command = [sys.executable, "-m", "benchmarks.encoding", *sys.argv[1:]]
        sys.exit(subprocess.call(command, env={**os.environ, **settings}))
    describe_machine(arguments.device)
    tensors = _data.corpus(arguments.data) | _data.temperature(arguments.data)
    corpus = {name: tensors[name].numpy() for name in arguments.tensors or tensors}
    warm_up(arguments.efforts, arguments.device)
    for name in arguments.only:
        parts[name](corpus, arguments)


if __name__ == "__main__":
    main()
