"""One process of the tests of sharded data: python sharded_worker.py RANK COUNT FOLDER."""

import os
import sys
import traceback
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
import torch.distributed as dist
from counting import Counted
from reference import planted
from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh

import torchtr

RANKS = (2, 3, 2)
DATA = planted((41, 36, 38), RANKS, noise=0.01)
FIXED = {"seed": 0, "max_sweeps": 6, "tol": 0}


def scenarios(rank, folder):
    def slab(data=DATA, dim=0, cuts=(30, 30)):  # uneven, and the middle process has nothing
        return torchtr.Shard(data.tensor_split(cuts, dim)[rank], dim)

    def share(parts):
        sparse = DATA.relu().to_sparse()
        indices, values = sparse.indices()[:, parts], sparse.values()[parts]
        return torchtr.Shard(torchtr.SparseTensor(indices, values, DATA.shape))

    def fit(data, **options):
        return torchtr.decompose(data, RANKS, **options)

    def resumed():
        options = {**FIXED, "method": "als", "checkpoint": folder / "run"}
        fit(slab(), callback=lambda state: rank == 2 and state.sweep == 3, **options)
        return fit(slab(), **options)

    def rounds(**options):
        """In place of the error, the collectives that the call made."""
        names = "broadcast", "all_reduce", "all_gather_object"
        with ExitStack() as stack:
            spies = [
                stack.enter_context(patch.object(dist, n, wraps=getattr(dist, n))) for n in names
            ]
            found = torchtr.decompose(slab(), seed=0, **options)
        return replace(found, error=sum(spy.call_count for spy in spies))

    def read(**options):
        """In place of the error, that beside the passes that were made and reported."""
        stored = Counted(DATA.tensor_split(3)[rank].numpy(), order="C")
        found = fit(torchtr.Shard(stored), memory_limit=DATA.nbytes / 4, seed=0, **options)
        return replace(found, error=(found.error, stored.passes, found.passes))

    spoiled, lopsided = DATA.clone(), DATA.float()
    spoiled[-1, 0, 0], lopsided[30:] = torch.nan, lopsided[30:] * 1e20

    def gapped():
        """Only the last process has a missing cell."""
        values = np.ma.MaskedArray(DATA.numpy(), False)
        values.mask[0, 0, 0] = rank == 2
        return torchtr.Shard(values)

    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    return {
        "als": lambda: fit(slab(), method="als", **FIXED),
        "last mode": lambda: fit(slab(dim=-1, cuts=(5, 20)), method="als", **FIXED),
        "dtensor": lambda: fit(distribute_tensor(DATA, mesh, [Shard(0)]), method="als", **FIXED),
        "on disk": lambda: fit(
            slab(DATA.float(), 1), method="als", dtype=DATA.dtype, memory_limit=4e5, **FIXED
        ),
        "resumed": resumed,
        "tensorsketch": lambda: fit(slab(), method="tensorsketch", sketch_size=99, **FIXED),
        "sampled": lambda: fit(slab(), method="sampled", sketch_size=99, **FIXED),
        "complex": lambda: fit(slab(DATA * (1 + 1j)), seed=0),
        "auto": lambda: fit(slab()),
        "lopsided": lambda: fit(slab(lopsided), seed=0),
        "search": lambda: torchtr.decompose(slab(), max_error=0.02, seed=0),
        "rounds": lambda: rounds(rank=RANKS, restarts=5),
        "rounds of a search": lambda: rounds(max_error=0.02, factored=True),
        "watched": lambda: fit(slab(), seed=0, callback=lambda _: False),
        "two passes": lambda: fit(slab(), seed=0, max_passes=2),
        "one pass": lambda: fit(slab(), seed=0, max_passes=1),
        **{f"read {most}": partial(read, max_passes=most) for most in (2, 3, None)},
        "too few passes": lambda: fit(slab(), method="als", max_passes=1),
        "sparse als": lambda: fit(share(slice(rank, None, 3)), method="als", **FIXED),
        "sparse tensorsketch": lambda: fit(
            share(slice(rank, None, 3)), method="tensorsketch", sketch_size=99, **FIXED
        ),
        "sparse auto": lambda: fit(share(slice(rank, None, 3)), **FIXED),
        "overlap": lambda: fit(share(slice(rank, None, 2))),
        "nan": lambda: fit(slab(spoiled)),
        "gaps": lambda: fit(gapped()),
        "gaps on disk": lambda: fit(gapped(), dtype=torch.float32, memory_limit=2**14),
        "shapes": lambda: fit(torchtr.Shard(DATA[:, rank:])),
        "arguments": lambda: fit(slab(), max_sweeps=3 + rank),
        "bad argument": lambda: fit(slab(), tol=-1 if rank == 1 else None),
        "callback": lambda: fit(slab(), callback=lambda _: 1 / (rank - 1) and False),
        "dense method": lambda: fit(slab(), method="svd"),
        "death": lambda: fit(slab(), callback=lambda state: rank == 1 and os._exit(0), **FIXED),
    }


def main(rank, count, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=count)
    results = {}
    for name, scenario in scenarios(rank, folder).items():
        try:
            fit = scenario()
            results[name] = fit.ring.cores, fit.error
        except Exception:
            results[name] = traceback.format_exc()
        torch.save(results, folder / f"results{rank}")
    os._exit(0)  # the group is broken, so there is nothing to shut down


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
