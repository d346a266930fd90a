"""Small files that ask for much, read under a cap on memory: python limits_worker.py FOLDER.

It prints, as JSON, each case's error, seconds of CPU, and growth of the peak memory in MB.
"""

import json
import resource
import struct
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import safetensors.torch
import scipy.io
import torch
from mutations import without_checksum
from torch import nn

import torchtr
from torchtr import read_tensor


def rewritten(path, edit):
    """Replace the JSON metadata of one of our files."""
    with safetensors.safe_open(path, "pt") as file:
        header = without_checksum(file.metadata())
    tensors = safetensors.torch.load(path.read_bytes())
    safetensors.torch.save_file(tensors, path, header | {"metadata": edit(header["metadata"])})
    return path


def ring_with(path, edit):
    torchtr.TensorRing.random((2, 2), 1).save(path)
    rewritten(path, edit)
    return lambda: torchtr.load(path)


def labelled_ring(path, dtype, labels):
    text = json.dumps([{"name": name, "dtype": dtype, "labels": labels} for name in "ab"])
    return ring_with(path, lambda _: json.dumps({"order": 2, "labels": text}))


def model_with(path, old, new, layer=None):
    torchtr.nn.save(nn.Sequential(layer or torchtr.nn.TRLinear(16, 16, rank=2)), path)
    rewritten(path, lambda text: text.replace(old, new))
    return lambda: torchtr.nn.load(nn.Sequential(nn.Linear(16, 16)), path)


def padded_model(path):
    return model_with(path, "", "", torchtr.nn.TRLinear(16, 16, rank=1, out_shape=[10] * 9))


def lists(path, copies, depth):
    content = [torch.ones(2, 2)]
    for _ in range(depth):
        content = [content] * copies
    torch.save(content, path)
    return lambda: read_tensor(path)


def expanded_sparse(path):
    indices = torch.zeros((), dtype=torch.long).expand(2, 10**10)
    values = torch.ones(()).expand(10**10)
    torch.save(torch.sparse_coo_tensor(indices, values, (2, 2), check_invariants=False), path)
    return lambda: read_tensor(path)


def groups(path, names, depth, **attributes):
    with h5py.File(path, "w") as file:
        file.attrs.update(attributes)
        group = file
        for _ in range(depth):
            child = group.create_group(names[0])
            child.attrs["MATLAB_class"] = "struct"
            group.update(dict.fromkeys(names[1:], child))
            group = child
        group["x"] = np.eye(2)
    return lambda: read_tensor(path)


def petabytes(path, use):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", (10**5,) * 3, "f4", chunks=(32,) * 3)
    return lambda: use(read_tensor(path))


def matlab_cells(path, depth, length=1):
    value = np.eye(2)
    for _ in range(depth):
        cell = np.empty((1, 1), object)
        cell[0, 0], value = value, cell
    scipy.io.savemat(path, {"x": value})
    sound, declared = (struct.pack("<4i", 5, 8, 1, n) for n in (1, length))
    path.write_bytes(path.read_bytes().replace(sound, declared))
    return lambda: read_tensor(path)


def matlab_references(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", (10**9, 1), h5py.ref_dtype).attrs["MATLAB_class"] = "cell"
    return lambda: read_tensor(path)


def text(path, content, **options):
    path.write_text(content)
    return lambda: read_tensor(path, **options)


CASES = {
    "ranks.model": lambda path: model_with(path, "[2, 2, 2, 2]", str([25000] * 4)),
    "padding.model": padded_model,
    "nested.ring": lambda path: ring_with(path, lambda _: "[" * 10**5),
    "wide-labels.ring": lambda path: labelled_ring(path, "(1000000000,)f8", [1, 2]),
    "shared.pt": lambda path: lists(path, 2, 60),
    "nested.pt": lambda path: lists(path, 1, 150),
    "expanded.pt": expanded_sparse,
    "shared.h5": lambda path: groups(path, "ab", 60),
    "shared.nc": lambda path: groups(path, "ab", 60, _NCProperties=np.bytes_("version=2")),
    "shared.mat": lambda path: groups(path, "ab", 60),
    "nested.h5": lambda path: groups(path, "a", 2000),
    "completed.h5": lambda path: petabytes(path, torchtr.complete),
    "decomposed.h5": lambda path: petabytes(path, lambda data: torchtr.decompose(data, 2)),
    "nested.mat": lambda path: matlab_cells(path, 150),
    "cells.mat": lambda path: matlab_cells(path, 1, 10**9),
    "references.mat": matlab_references,
    "modes.tns": lambda path: text(path, "1 " * 20_000 + "2.5\n"),
    "modes.csv": lambda path: text(path, "a," * 20_000 + "2.5\n", value=20_000),
}


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def main(folder):
    sys.setrecursionlimit(5000)  # for the writers
    readers = {name: write(Path(folder, name)) for name, write in CASES.items()}
    sys.setrecursionlimit(1000)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 60,) * 2)
    results = {}
    for name, read in readers.items():
        error, started, before = "", time.process_time(), peak()
        try:
            read()
        except ValueError as refusal:
            error = str(refusal)
        results[name] = error, time.process_time() - started, peak() - before
    print(json.dumps(results))


if __name__ == "__main__":
    main(sys.argv[1])
