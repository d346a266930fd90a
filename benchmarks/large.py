"""Sparse, incomplete, on-disk and sharded data."""

from __future__ import annotations

import argparse
import functools
import math
import statistics
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
import torch.distributed as dist
from torch import Tensor

import torchtr
from benchmarks import _data, _peer
from benchmarks._harness import (
    describe_machine,
    header,
    in_fresh_process,
    median_seconds,
    parser,
    peak_bytes,
    process_bytes,
    row,
    timed,
)
from torchtr import _chain, _memory

decompose = functools.partial(torchtr.decompose, progress=False, seed=0)
MB = 10**6


def sparse(arguments: argparse.Namespace) -> None:
    header("data", "method", "error", "sweeps", "seconds", "whole process, MB")
    cases = [(_data.FILES["Uber"], 10, m) for m in ("auto", "als")] + [("med4.tns", 5, "auto")]
    for name, rank, method in cases:
        if path := _data.locate(arguments.data, name):
            row(name, method, *in_fresh_process(_fit_file, path, rank, method, arguments.device))
    if path := _data.locate(arguments.data, _data.FILES["Uber"]):
        data = torchtr.read_tensor(path)
        ours = _sweep_seconds(data, 10, dtype=torch.float32, device=arguments.device)
        ring = torchtr.TensorRing.random(data.shape, 10, device=arguments.device)
        indices, values = data.indices.to(ring.device), data.values.to(ring.cores[0])
        plain = median_seconds(lambda: _gather_and_bmm_sweep(indices, values, ring.cores), 3)
        print(f"\nUber, a sweep: {ours:.3g} s; gather and bmm: {plain:.3g} s; {plain / ours:.1f}×")


def scaling(arguments: argparse.Namespace) -> None:
    header("data", "seconds per sweep", "with 10× the entries", "ratio")
    for shape in ((2000, 3000, 4000), (300, 400, 500, 600)):
        times = []
        for count in (200_000, 2_000_000):
            indices = torch.stack([torch.randint(size, (count,)) for size in shape])
            data = torchtr.SparseTensor(indices, torch.rand(count), shape)
            times.append(_sweep_seconds(data, 5, device=arguments.device))
        row(f"200,000 nonzeros in {shape}, R=5", *times, times[1] / times[0])
    tensors = (torch.randn(size, size, size, device=arguments.device) for size in (232, 500))
    times = [_sweep_seconds(tensor, 10) for tensor in tensors]
    row("dense 232³, R=10", *times, times[1] / times[0])


def missing(arguments: argparse.Namespace) -> None:
    from tensorly.decomposition import parafac

    header("data", "model", "parameters", "error on the hidden entries")
    errors = []
    for seed in range(5):
        tensor = _data.planted((60,) * 3, 3, seed).to(arguments.device)
        mask = _random_mask(tensor, 0.1, seed)
        ring = decompose(tensor, 3, mask=mask, seed=seed).ring
        errors.append(float(ring.relative_error(tensor, mask=~mask)))
    row("planted 60³, 90% hidden", "R=3, worst of 5 seeds", ring.num_parameters, max(errors))
    cube = _data.indian_pines().to(arguments.device)
    mask = _random_mask(cube, 0.2, 0)
    for rank in arguments.masked_ranks:
        parameters = rank**2 * sum(cube.shape)
        searched = [{"compression": cube.numel() / parameters}] * (rank <= 5)  # else it is slow
        for target in ({"rank": rank}, *searched):
            ring = decompose(cube, mask=mask, **target).ring
            error = float(ring.relative_error(cube, mask=~mask))
            model = f"ranks {ring.ranks}" + (", by `compression=`" if "rank" not in target else "")
            row("Indian Pines, 80% hidden", model, ring.num_parameters, error)
        with _peer.backend("numpy", torch.where(mask, cube, cube[mask].mean())) as data:
            weights = mask.float().cpu().numpy()
            cp = parafac(data, rank**2, mask=weights, n_iter_max=300, tol=0, random_state=0)
            residual = torch.as_tensor(cp.to_tensor()).to(cube) - cube
        error = float(residual[~mask].norm() / cube[~mask].norm())
        row("", f"TensorLy's masked CP of rank {rank**2}, 300 sweeps", parameters, error)


def disk(arguments: argparse.Namespace) -> None:
    size, noise = round((arguments.gigabytes * 1e9 / 4) ** (1 / 3)), 0.01
    header(f"{size}³ .npy, R=10", "error ÷ noise", "passes", "seconds", "memory beyond start, MB")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "large.npy"
        ring = torchtr.TensorRing.random((size,) * 3, 10, seed=1000)
        spread = noise * float(ring.norm()) / size**1.5
        array = np.lib.format.open_memmap(path, "w+", np.float32, tuple(ring.shape))
        for start in range(0, size, 20):
            slab = ring[start : start + 20]
            array[start : start + 20] = slab.add_(torch.randn_like(slab), alpha=spread).numpy()
        del array
        for method in ("auto", "tensorsketch"):
            error, *rest = in_fresh_process(_fit_on_disk, path, method, arguments.device)
            row(method, error / noise, *rest)


def passes(arguments: argparse.Namespace) -> None:
    """With a limit of a quarter of the data. Each ratio is of the error, or for a given error of
    the size, to that of the same call in memory."""
    header("data", "call", "compression", "passes", "ratio", "said ÷ true", "seconds", "in memory")
    ratios, rng = [], np.random.default_rng(arguments.seed)
    for name, tensor in _data.corpus(arguments.data).items():
        compression = round(50 * 2 ** rng.uniform(0, 1))
        rank = max(1, math.isqrt(tensor.numel() // compression // sum(tensor.shape)))
        sized = decompose(tensor, compression=compression)
        calls = {
            f"rank={rank}": {"rank": rank},
            "compression": {"compression": compression},
            f"max_error={sized.error:.3g}": {"max_error": sized.error},
            "compression, factored": {"compression": compression, "factored": True},
            "max_passes=2": {"rank": rank, "max_passes": 2},
            "max_passes=1": {"rank": rank, "max_passes": 1},
        }
        for label, options in calls.items():
            held = sized if label == "compression" else decompose(tensor, **options)
            stored = _Counted(tensor.numpy())
            fit = decompose(stored, memory_limit=tensor.nbytes / 4, **options)
            error = float(fit.ring.relative_error(tensor))
            sizes = fit.ring.num_parameters / held.ring.num_parameters
            ratio = sizes if "max_error" in options else error / held.error
            ratios += [ratio] * ("max_passes" not in options)
            figures = stored.passes, ratio, fit.error / error, fit.seconds, held.seconds
            row(name, label, round(fit.ring.compression), *figures)
        bounds = {
            "max_error": sized.error,
            "max_abs_error": float(tensor.max() - tensor.min()) * rng.uniform(0.02, 0.05),
            "max_bytes": tensor.nbytes // compression,
        }
        for bound, value in bounds.items():
            encode = functools.partial(torchtr.encode, seed=0, progress=False, **{bound: value})
            limited = functools.partial(encode, memory_limit=tensor.nbytes / 4)
            small, seconds = timed(functools.partial(limited, stored := _Counted(tensor.numpy())))
            whole, plain = timed(functools.partial(encode, tensor))
            is_sized = bound == "max_bytes"
            ratio = small.error / whole.error if is_sized else small.nbytes / whole.nbytes
            said = small.error / float(
                (torch.from_numpy(np.asarray(small)) - tensor).norm() / tensor.norm()
            )
            label = f"encode, {bound}, in {_rise(limited, _Counted(tensor.numpy())) // MB} MB"
            row(
                name,
                label,
                tensor.nbytes // small.nbytes,
                stored.passes,
                ratio,
                said,
                seconds,
                plain,
            )
    print(f"\ndecompose: {statistics.mean(ratios):.3f} in the mean, {max(ratios):.3f} at worst")


def land(arguments: argparse.Namespace) -> None:
    """A mask that is the same at every time step: in memory, and in a netCDF file."""
    import netCDF4

    titles = "unmasked, s", "masked, s", "ratio", "error ÷ ALS's", "MB more", "unmasked"
    header("in memory", "MB", "rank", *titles)
    for name, tensor, rank in _fields(arguments):
        masked = functools.partial(decompose, rank=rank, mask=_coast(tensor.shape[1:]))
        plain, fit = decompose(tensor, rank), masked(tensor)
        ratio = fit.error / masked(tensor, method="als").error if tensor.nbytes < 100 * MB else ""
        calls = masked, functools.partial(decompose, rank=rank)
        rises = (_rise(call, tensor.numpy()) // MB for call in calls)
        times = plain.seconds, fit.seconds, fit.seconds / plain.seconds
        row(name, tensor.nbytes // MB, rank, *times, ratio, *rises)
    rows, columns = 360, 720
    shape = round(arguments.gigabytes * 1e9 / 4 / rows / columns), rows, columns
    header(f"{shape}, noise 0.01", "error", "passes", "seconds", "process at start, MB", "at peak")
    ring, is_land = torchtr.TensorRing.random(shape, 5, seed=1000), ~_coast(shape[1:])
    spread = 0.01 * float(ring.norm()) / math.sqrt(math.prod(shape))
    for label, calls in (("no land", ["decompose"]), ("land", ["decompose", "encode"])):
        with tempfile.TemporaryDirectory() as folder:
            with netCDF4.Dataset(path := Path(folder, "sea.nc"), "w") as file:
                dims = [file.createDimension(*each) for each in zip("tyx", shape, strict=True)]
                variable = file.createVariable("sst", "f4", dims, fill_value=-999.0)
                for start in range(0, shape[0], 50):
                    slab = ring[start : start + 50]
                    slab.add_(torch.randn_like(slab), alpha=spread)
                    slab.masked_fill_(is_land & (label == "land"), -999.0)
                    variable[start : start + len(slab)] = slab.numpy()
            for call in calls:
                row(f"{call}, {label}", *in_fresh_process(_store_file, path, call))


def stream(arguments: argparse.Namespace) -> None:
    header(
        "data",
        "rank",
        "batches",
        "error ÷ one fit's",
        "said ÷ true",
        "refit ÷ append",
        "late ÷ early append",
    )
    rng = np.random.default_rng(arguments.seed)
    for name, tensor in _data.corpus(arguments.data).items():
        mode = max(range(tensor.ndim), key=lambda n: (tensor.shape[n] >= 50, -n))
        rank = int(rng.integers(5, 11))
        whole = decompose(tensor, rank)
        for count in (int(rng.integers(10, 20)), 50):
            growing = torchtr.Stream(rank, mode=mode, seed=0)
            batches = tensor.tensor_split(count, mode)
            seconds = [timed(functools.partial(growing.append, batch))[1] for batch in batches]
            error = float(growing.ring.relative_error(tensor))
            # Small batches wait for each other, so only the mean of many appends tells their cost.
            early, late = (
                statistics.mean(part)
                for part in (seconds[count // 5 : count // 2], seconds[-count // 3 :])
            )
            figures = error / whole.error, growing.error / error, whole.seconds / late, late / early
            row(name, rank, count, *figures)
        sea = _coast(tuple(1 if n == mode else size for n, size in enumerate(tensor.shape)))
        growing = torchtr.Stream(5, mode=mode, seed=0)
        for batch in tensor.tensor_split(12, mode):
            growing.append(batch, mask=sea)
        error = float(growing.ring.relative_error(tensor, mask=sea))
        ratios = error / decompose(tensor, 5, mask=sea).error, growing.error / error
        row(f"{name}, with land", 5, 12, *ratios, "", "")
    header("1,000 batches of (16, 40, 50), rank 5", "seconds an append", "the saved stream, kB")
    ring, seconds = torchtr.TensorRing.random((16_000, 40, 50), 5, seed=0), []
    growing = torchtr.Stream(5, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        for start in range(0, 16_000, 16):
            batch = ring[start : start + 16]
            batch += 0.05 * batch.std() * torch.randn_like(batch)
            seconds.append(timed(functools.partial(growing.append, batch))[1])
            if len(seconds) in (20, 100, 1000):
                growing.save(path := Path(folder, "stream"))
                mean = statistics.mean(seconds[-10:])
                row(f"after {len(seconds)}", mean, path.stat().st_size // 1000)


class _Counted:
    """An array as if on disk, which counts the cells that are read."""

    def __init__(self, array: np.ndarray) -> None:
        self._array, self.shape, self.dtype, self.passes = array, array.shape, array.dtype, 0.0

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        self.passes += self._array[box].size / self._array.size
        return self._array[box].copy()


def _fields(arguments: argparse.Namespace) -> Iterator[tuple[str, Tensor, int]]:
    """The corpus, and a gigabyte."""
    yield from ((name, tensor, 8) for name, tensor in _data.corpus(arguments.data).items())
    cube = _data.indian_pines().permute(2, 0, 1)[None, None]
    large = torch.nn.functional.interpolate(cube, (960, 360, 720), mode="trilinear")[0, 0]
    large.add_(torch.randn_like(large), alpha=0.01 * float(cube.mean()))
    yield from (("Indian Pines, enlarged", large, rank) for rank in (5, 8, 12))


def _rise(call: Callable[[Any], object], data: object) -> int:
    """Of a fresh process's memory: this one would reuse what it has freed."""
    return in_fresh_process(_peak, call, data)


def _peak(call: Callable[[Any], object], data: object) -> int:
    torchtr.encode(_data.planted((40, 40, 40), 3, 0, 0.01), max_error=0.02)  # loads the libraries
    _memory.return_freed_pages()
    return peak_bytes(functools.partial(call, data))[1]


def _coast(shape: tuple[int, ...]) -> Tensor:
    """True at sea, which is seven tenths of the cells."""
    from scipy.ndimage import gaussian_filter

    relief = gaussian_filter(np.random.default_rng(0).normal(size=shape), 8)
    return torch.from_numpy(relief < np.quantile(relief, 0.7))


def _store_file(path: Path, call: str) -> tuple[float, float, float, int, int]:
    data, options = torchtr.read_tensor(path), {"memory_limit": 10**9, "seed": 0, "progress": False}
    goal = {"rank": 5} if call == "decompose" else {"max_error": 0.012}
    start, read = process_bytes("VmRSS"), psutil.Process().io_counters().read_chars
    result, seconds = timed(lambda: getattr(torchtr, call)(data, **goal, **options))
    passes = (psutil.Process().io_counters().read_chars - read) / path.stat().st_size
    return result.error, passes, seconds, start // MB, process_bytes("VmHWM") // MB


def processes(arguments: argparse.Namespace) -> None:
    header("als, 400³, R=10", "seconds per sweep", "speed-up", "distance between the rings")
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for count in (1, 2):
            torch.multiprocessing.spawn(_fit_shard, (count, Path(folder), arguments.device), count)
            seconds = float((Path(folder) / "seconds").read_text())
            results[count] = seconds, torchtr.load(Path(folder) / "ring")
            distance = float(results[count][1].relative_error(results[1][1]))
            row(f"{count} × 1 thread", seconds, results[1][0] / seconds, distance)


def _sweep_seconds(data: object, rank: int, **options: object) -> float:
    fit = decompose(data, rank, method="als", max_sweeps=7, tol=0, **options)
    return statistics.median(record.seconds for record in fit.history[1:])


def _gather_and_bmm_sweep(indices: Tensor, values: Tensor, cores: list[Tensor]) -> None:
    """The baseline: each nonzero multiplies its own slices. Its solves are left out."""
    for mode, core in enumerate(cores):
        rhs = core.new_zeros(core.shape[1], core.shape[2], core.shape[0])
        for part, weights in zip(indices.split(8192, 1), values.split(8192), strict=True):
            rows = _chain.gather_chain(_chain.others(cores, mode), _chain.others(part, mode))
            rhs.index_add_(0, part[mode], rows.mul_(weights[:, None, None]))


def _fit_file(path: Path, rank: int, method: str, device: str) -> tuple[float, int, float, int]:
    data = torchtr.read_tensor(path)
    fit = decompose(data, rank, method=method, dtype=torch.float32, device=device)
    return fit.error, len(fit.history), fit.seconds, process_bytes("VmHWM") // MB


def _fit_on_disk(path: Path, method: str, device: str) -> tuple[float, int | None, float, int]:
    data = np.load(path, mmap_mode="r")
    size = 10_000 if method == "tensorsketch" else None
    options = {"method": method, "sketch_size": size, "memory_limit": 10**9, "device": device}
    fit, peak = peak_bytes(lambda: decompose(data, 10, **options), device)
    return fit.error, fit.passes, fit.seconds, peak // MB


def _fit_shard(rank: int, count: int, folder: Path, device: str) -> None:
    torch.set_num_threads(1)
    on_gpu = torch.device(device).type == "cuda"
    if on_gpu:
        torch.cuda.set_device(rank)
    store = (folder / f"store{count}").as_uri()
    dist.init_process_group("nccl" if on_gpu else "gloo", store, rank=rank, world_size=count)
    slab = _data.planted((400,) * 3, 10, 0, 0.01).chunk(count)[rank].to(device, copy=True)
    data = torchtr.Shard(slab) if count > 1 else slab
    fit = decompose(data, 10, method="als", max_sweeps=20, tol=0)
    if rank == 0:
        fit.ring.save(folder / "ring")
        (folder / "seconds").write_text(str(statistics.median(r.seconds for r in fit.history)))
    dist.destroy_process_group()


def _random_mask(tensor: Tensor, share: float, seed: int) -> Tensor:
    draw = torch.rand(tensor.shape, generator=torch.Generator().manual_seed(seed))
    return (draw < share).to(tensor.device)


def main() -> None:
    parts = {
        part.__name__: part
        for part in (sparse, scaling, missing, disk, passes, land, stream, processes)
    }
    options = parser(__doc__, tuple(parts))
    options.add_argument("--gigabytes", type=float, default=8, help="the size of the file on disk")
    options.add_argument("--seed", type=int, default=0, help="of the cases that are drawn")
    options.add_argument("--masked-ranks", type=int, nargs="+", default=[5, 10])
    arguments = options.parse_args()
    describe_machine(arguments.device)
    for name in arguments.only:
        parts[name](arguments)


if __name__ == "__main__":
    main()
