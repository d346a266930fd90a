"""The time to load a saved network, the memory that it holds, and its speed."""

import copy
import functools
import gc
import statistics
from pathlib import Path

import safetensors.torch
from torch import Tensor, nn

from benchmarks._harness import (
    header,
    in_fresh_process,
    row,
    timed,
)
from benchmarks.networks.subjects import Subject
from torchtr.nn import load, set_caching

SECONDS_A_RACE, FEWEST_ROUNDS = 1, 3


def seconds_to_load(model: nn.Module, file: Path, dense_file: Path) -> list[float]:
    """For a new process: the dense file, then ours, and ours again now that the coder is loaded."""
    jobs = [(safetensors.torch.load_model, dense_file), (load, file), (load, file)]
    return [timed(functools.partial(read, copy.deepcopy(model), path))[1] for read, path in jobs]


def tensor_bytes() -> int:
    """Of all the tensors in this process, wherever they are kept."""
    gc.collect()
    storages = (
        it.untyped_storage() for it in gc.get_objects() if type(it) in (Tensor, nn.Parameter)
    )
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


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


def running(subject: Subject, file: Path, dense_file: Path) -> None:
    header("seconds to load the dense file", "ours, in a new process", "ours, again")
    row(*in_fresh_process(seconds_to_load, copy.deepcopy(subject.model), file, dense_file))
    header("caching", "memory ÷ dense", "time ÷ dense, batch 1", "batch 16")
    before, small = tensor_bytes(), copy.deepcopy(subject.model)
    dense = tensor_bytes() - before
    load(small, file)
    for caching in (False, None, True):
        speeds = [slowdown(set_caching(small, caching), subject, batch) for batch in (16, 1)]
        row(caching, (tensor_bytes() - before) / dense, *speeds[::-1])
