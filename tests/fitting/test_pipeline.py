"""`decompose` runs the stages that `plan` shows."""

import pickle
import sys

import numpy as np
import pytest
import torch
from counting import Counted
from reference import chance, planted

import torchtr
from torchtr.als.updates import Cholesky
from torchtr.fitting.pipeline import Stage


def drawn(seed):
    """Data of any storage and precision, and a request."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(8, 25, 4) if seed % 2 else rng.integers(20, 140, 3))
    data = planted(shape, 2, [torch.float32, torch.float64, torch.complex64][seed % 3], 0.05, seed)
    options = [{"rank": 2}, {"rank": 3}, {"max_error": 0.2}, {"compression": 40}][rng.integers(4)]
    storage = ["dense", "disk", "few passes", "sparse", "masked"][seed % 5]
    if storage in ("disk", "few passes"):
        options |= {"memory_limit": data.nbytes / 3, "max_passes": 3 if storage != "disk" else None}
        return Counted(data.numpy()), options
    if storage == "masked":
        return data, {"rank": 2, "mask": chance(shape[1:], 0.8)}
    return (data * chance(shape, 0.02)).to_sparse() if storage == "sparse" else data, options


@pytest.mark.parametrize("seed", range(15))
def test_decompose_runs_the_list_that_plan_gives(seed, monkeypatch):
    data, options = drawn(seed)
    planned, ran, depth = torchtr.plan(data, **options), [], [0]

    def watched(run):
        def watching(stage, fit):
            ran.extend([] if depth[0] else [stage])
            depth[0] += 1
            fit = run(stage, fit)
            depth[0] -= 1
            return fit

        return watching

    for kind in Stage.__subclasses__():
        monkeypatch.setattr(kind, "run", watched(kind.run))
    torchtr.decompose(data, seed=0, **options)
    assert tuple(ran) == planned.stages
    assert [ran[0].name, ran[-1].name] == ["open", "measure"]


def test_a_plan_prints_the_whole_line_and_pickles():
    data = torch.zeros(()).expand(300, 300, 300)
    plan = torchtr.plan(data, 8, memory_limit=10**10)
    printed = [line.split()[0] for line in str(plan).splitlines()[2:]]
    assert printed == ["open", "compress", "compress", "start", "ALS", "polish", "measure"]
    search = torchtr.plan(data, max_error=0.1, memory_limit=10**10)
    assert [it.name for it in search.stages] == ["open", "compress", "choose ranks", "measure"]
    assert [pickle.loads(pickle.dumps(it)) for it in (plan, search)] == [plan, search]


def test_a_plan_needs_exactly_one_goal():
    with pytest.raises(ValueError, match="exactly one of rank, max_error and compression"):
        torchtr.plan(torch.ones(3, 4, 5), 2, max_error=0.1)


def test_few_calls_lead_from_the_door_to_a_solve(monkeypatch):
    depths, solve = [], Cholesky.solve

    def counted(*arguments):
        frame, depth = sys._getframe(), 1
        while frame.f_code is not torchtr.decompose.__code__:
            frame, depth = frame.f_back, depth + 1
        depths.append(depth)
        return solve(*arguments)

    monkeypatch.setattr(Cholesky, "solve", counted)
    torchtr.decompose(planted((12, 13, 14), 2, torch.float32, 0.1), 5, max_sweeps=2)
    assert 0 < max(depths) <= 9


@pytest.mark.parametrize("most", [6, 7])
def test_double_precision_gets_the_last_few_sweeps_that_single_precision_leaves(most):
    fit = torchtr.decompose(planted((100, 110, 90), 3), 3, max_sweeps=most, seed=0)
    assert len(fit.history) == most and fit.error < 1e-4


def test_a_plan_for_data_on_disk_gives_a_core_that_fits_and_the_passes_that_it_needs():
    data = Counted(np.ones((40, 50, 30), "f4"))
    compress = torchtr.plan(data, 12, memory_limit=2e5, max_passes=4).steps[0]
    assert compress.name == "compress" and 4 * np.prod(compress.sizes) < 2e5 / 4
    masked = torchtr.plan(data, 2, mask=chance((50, 30), 0.7), memory_limit=2e5, max_passes=1)
    assert masked.passes == 3
