"""`encode` against TTHRESH, SZ3 and SPERR: bytes, time and memory."""

from __future__ import annotations

import argparse
import itertools
import tempfile
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter

import torchtr
from benchmarks import _data, _survey
from benchmarks._compressors import sperr, sz3, within_error
from benchmarks._harness import (
    describe_machine,
    header,
    in_fresh_process,
    median_seconds,
    parser,
    peak_bytes,
    row,
    timed,
)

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
PEERS = {"SZ3": sz3, "SPERR": sperr}


def relative(corpus: dict[str, np.ndarray], arguments: argparse.Namespace) -> None:
    header(
        "data", "error", "kB", "÷ TTHRESH's", "÷ SZ3's", "÷ SPERR's", "seconds",
        "÷ (3 × `decompose` + 1 s)", "decoding, seconds", "÷ (5 × `full()` + 0.1 s)",
    )  # fmt: skip
    ratios = []
    for name, data in corpus.items():
        for error, theirs in TTHRESH[name].items():
            options = {"max_error": error, "seed": 0, "device": arguments.device}
            small, seconds = timed(lambda x=data, o=options: torchtr.encode(x, **o))
            fit = torchtr.decompose(data, **options)
            decoded = np.asarray(small).astype(float)
            assert np.linalg.norm(decoded - data) <= error * np.linalg.norm(data.astype(float))
            stream = small.to_bytes()
            opening = median_seconds(lambda s=stream: np.asarray(torchtr.Encoded.from_bytes(s)))
            sizes = [1000 * theirs, *(within_error(p, data, error).nbytes for p in PEERS.values())]
            ratios.append([len(stream) / size for size in sizes])
            row(
                name, error, len(stream) / 1000, *ratios[-1], seconds,
                seconds / (3 * fit.seconds + 1), opening,
                opening / (5 * median_seconds(fit.ring.full) + 0.1),
            )  # fmt: skip
    row("geometric mean", "", "", *map(geometric_mean, zip(*ratios, strict=True)))


def cells(corpus: dict[str, np.ndarray], arguments: argparse.Namespace) -> None:
    header("data", "bound ÷ range", "kB", "÷ SZ3's", "÷ SPERR's", "seconds", "decoding, seconds")
    for (name, data), share in itertools.product(corpus.items(), (0.01, 0.001)):
        bound = share * float(np.ptp(data))
        options = {"max_abs_error": bound, "seed": 0, "device": arguments.device}
        small, seconds = timed(lambda x=data, o=options: torchtr.encode(x, **o))
        decoded, opening = timed(lambda s=small: np.asarray(s))
        assert np.abs(decoded.astype(float) - data).max() <= bound
        ratios = (small.nbytes / peer(data, bound).nbytes for peer in PEERS.values())
        row(name, share, f"{small.nbytes / 1000:.0f}", *ratios, seconds, opening)


def drawn(corpus: dict[str, np.ndarray], arguments: argparse.Namespace) -> None:
    """Random crops, reshapes and permutations, with random bounds on each cell."""
    header("cases", "bytes ÷ SZ3's: geometric mean", "worst", "largest error ÷ its bound")
    tensors = {name: torch.from_numpy(data) for name, data in corpus.items()}
    generator, ratios, used = np.random.default_rng(0), [], []
    for request in itertools.islice(_survey.requests(tensors), arguments.cases):
        data = request.tensor.numpy() * np.float32(10 ** generator.uniform(-6, 6))
        bound = float(np.ptp(data)) * 10 ** generator.uniform(-4, -1)
        small = torchtr.encode(data, max_abs_error=bound, seed=0, device=arguments.device)
        used.append(np.abs(np.asarray(small).astype(float) - data).max() / bound)
        flat = data.reshape(-1, *data.shape[-3:]) if data.ndim > 4 else data  # SZ3 takes 4 modes
        ratios.append(small.nbytes / sz3(flat, bound).nbytes)
    row(len(ratios), geometric_mean(ratios), max(ratios), f"{max(used):.6f}")


def scaling(_: object, arguments: argparse.Namespace) -> None:
    header("MB on disk", "`memory_limit`, MB", "bound", "seconds", "peak MB")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "field.npy"
        for steps in (200, 2000):
            np.save(path, _data.planted((steps, 250, 250), 6, seed=0, noise=0.01).numpy())
            size = path.stat().st_size
            for bound in ({"max_error": 0.02}, {"max_abs_error": 0.03}):
                seconds, peak = in_fresh_process(_on_disk, path, bound, limit := 4 * 10**8)
                row(size // 10**6, limit // 10**6, str(bound), seconds, peak // 10**6)


def _on_disk(path: Path, bound: dict[str, float], limit: int) -> tuple[float, int]:
    torchtr.encode(torch.rand(20, 20, 20), **bound)  # loads the kernels
    data = np.load(path, mmap_mode="r")
    (_, seconds), peak = peak_bytes(
        lambda: timed(lambda: torchtr.encode(data, **bound, seed=0, memory_limit=limit))
    )
    return seconds, peak


def plots(corpus: dict[str, np.ndarray], arguments: argparse.Namespace) -> None:
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    for axis, (name, data) in zip(figure.subplots(2, 3).flat, corpus.items(), strict=False):
        errors = np.geomspace(min(TTHRESH[name]) / 1.5, max(TTHRESH[name]) * 1.5, 4)
        ours = [torchtr.encode(data, max_error=error, seed=0) for error in errors]
        curves = {"torchtr": ours}
        curves |= {key: [within_error(p, data, e) for e in errors] for key, p in PEERS.items()}
        for label, found in curves.items():
            points = [(100 * it.error, it.nbytes / 1000) for it in found]
            axis.loglog(*zip(*points, strict=True), ".-", label=label, lw=1 + (found is ours))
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


def picture(corpus: dict[str, np.ndarray], arguments: argparse.Namespace) -> None:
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
    parts = {part.__name__: part for part in (relative, cells, drawn, scaling, plots, picture)}
    options = parser(__doc__, tuple(parts))
    options.add_argument("--cases", type=int, default=36, help="that are drawn at random")
    options.add_argument("--images", type=Path, default=Path("docs/images"))
    arguments = options.parse_args()
    describe_machine(arguments.device)
    corpus = {name: tensor.numpy() for name, tensor in _data.corpus(arguments.data).items()}
    torchtr.encode(torch.rand(40, 40, 40), max_error=0.4)  # loads the kernels
    for name in arguments.only:
        parts[name](corpus, arguments)


if __name__ == "__main__":
    main()
