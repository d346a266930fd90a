import dataclasses
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from reference import error, planted
from released import SMALL, UNFINISHED
from safetensors import safe_open

import torchtr
from torchtr import decompose

FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA = planted((14, 15, 16), (2, 3, 2), torch.float32, 0.05)
LARGE = planted((130, 120, 110), 3, torch.float32, 0.001)
CASES = {
    "als": (DATA, {"rank": 3, "method": "als", "tol": 0, "max_sweeps": 14}),
    "textbook": (DATA, {"rank": 3, "method": "als", "accelerate": False}),
    "restarts": (DATA, {"rank": 2, "restarts": 3}),
    "sampled": (DATA, {"rank": 2, "method": "sampled", "sketch_size": 40}),
    "growing": (LARGE, {"rank": 2, "method": "ksrft-premix"}),
    "auto": (LARGE, {"rank": 3}),
    "search": (DATA, {"compression": 9}),
    "factored": (DATA, {"compression": 9, "factored": True}),
    "narrowed": (LARGE.double(), {"rank": 3}),
    "sparse": (DATA.relu().to_sparse(), {"rank": 2, "method": "tensorsketch"}),
    "masked": (DATA, {"rank": 2, "mask": DATA > -1}),
    "streamed": (LARGE.numpy().T, {"rank": 3, "memory_limit": 4 * 10**6}),
}


class Killed(Exception):
    pass


def killed_at(sweep):
    def callback(state):
        if state.sweep == sweep:
            raise Killed

    return callback


def same(a, b):
    errors = [[record.error for record in fit.history] for fit in (a, b)]
    return all(map(torch.equal, a.ring.cores, b.ring.cores)) and errors[0] == errors[1]


@pytest.mark.parametrize("name", CASES)
def test_a_broken_run_resumes_to_the_same_bits(name, tmp_path):
    data, options = CASES[name]
    options = {**options, "seed": 0, "checkpoint": tmp_path / "run"}
    whole = decompose(data, **{**options, "checkpoint": None})
    count, seen = len(whole.history), []
    for sweep in (1, count // 2, count - 1):
        with pytest.raises(Killed):
            decompose(data, callback=killed_at(sweep), **options)
    assert same(whole, decompose(data, callback=seen.append, **options))
    assert len(seen) < count // 2
    assert same(whole, decompose(data, callback=killed_at(1), **options))


def test_a_process_killed_while_writing_resumes(tmp_path):
    torch.save(DATA, tmp_path / "data")
    script = """
import os, torch, torchtr
torch.set_num_threads(1)
writes = iter(range(9))
os.fsync = lambda _: next(writes) < 4 or os._exit(9)
torchtr.decompose(torch.load("data"), 3, seed=0, checkpoint="run")
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 9
    seen = []
    fit = decompose(DATA, 3, seed=0, checkpoint=tmp_path / "run", callback=seen.append)
    assert seen[0].sweep == 5
    assert same(fit, decompose(DATA, 3, seed=0))


def test_an_unseeded_run_keeps_its_seed(tmp_path):
    torch.manual_seed(1)
    whole = decompose(DATA, 3, method="sampled")
    torch.manual_seed(1)
    with pytest.raises(Killed):
        decompose(DATA, 3, method="sampled", checkpoint=tmp_path / "run", callback=killed_at(3))
    assert same(whole, decompose(DATA, 3, method="sampled", checkpoint=tmp_path / "run"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": DATA.flip(0)}, "values differ"),
        ({"data": DATA.double()}, "dtype"),
        ({"mask": DATA > 0}, "values differ"),
        ({"rank": 3}, r"rank was \[2, 2, 2\]"),
        ({"method": "sampled"}, "method"),
        ({"seed": 1}, "seed"),
        ({"ridge": 0.1}, "ridge"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(tmp_path, change, message):
    options = {"data": DATA, "rank": 2, "seed": 0, "max_sweeps": 2, "checkpoint": tmp_path / "run"}
    decompose(**options)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=message):
        decompose(**{**options, **change})
    assert (tmp_path / "run").read_bytes() == before


def test_other_files_and_bad_paths_are_refused_before_any_sweep(tmp_path):
    (tmp_path / "notes").write_text("keep me")
    with pytest.raises(ValueError, match="not a torchtr checkpoint"):
        decompose(DATA, 2, checkpoint=tmp_path / "notes", callback=killed_at(1))
    assert (tmp_path / "notes").read_text() == "keep me"
    with pytest.raises(FileNotFoundError):
        decompose(DATA, 2, checkpoint=tmp_path / "no" / "run", callback=killed_at(1))


def test_streamed_data_resumes_where_less_memory_is_free(tmp_path):
    data, seen = LARGE.numpy().T, []
    options = {"rank": 3, "method": "als", "max_sweeps": 4, "checkpoint": tmp_path / "run"}
    with pytest.raises(Killed):
        decompose(data, memory_limit=2**23, callback=killed_at(3), **options)
    fit = decompose(data, memory_limit=2**23 - 4096, callback=seen.append, **options)
    assert seen[0].sweep > 2 and fit.error <= fit.history[1].error


def test_version_1_resumes(tmp_path):
    fixture = FIXTURES / "checkpoint_v1.safetensors"
    shutil.copy(fixture, tmp_path / "run")
    data, seen = (torch.arange(60.0) % 7).view(3, 4, 5), []
    options = {"method": "als", "seed": 0, "max_sweeps": 6, "tol": 0, "callback": seen.append}
    fit = decompose(data, 2, checkpoint=tmp_path / "run", **options)
    assert [state.sweep for state in seen] == [5, 6]
    assert fit.error <= fit.history[3].error < fit.history[0].error


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", UNFINISHED)
def test_version_1_goes_on_from_its_best_ring_and_history(name, tmp_path):
    data, options, stopped = UNFINISHED[name]
    shutil.copy(FIXTURES / "checkpoints_v1" / f"{name}.safetensors", tmp_path / "run")
    with safe_open(tmp_path / "run", "pt") as file:
        history = json.loads(file.metadata()["metadata"])["history"]
    seen = []
    fit = decompose(data, seed=0, checkpoint=tmp_path / "run", callback=watch(seen), **options)
    assert [list(dataclasses.astuple(record)) for record in fit.history[:stopped]] == history
    assert seen[0].sweep == stopped + 1
    assert seen[0].error < 1.1 * history[-1][1]  # a first sweep from nothing is far above that
    assert fit.error < history[-1][1]
    assert torch.equal(torchtr.load(tmp_path / "run").full(), fit.ring.full())


def test_version_1_in_bases_that_cannot_be_found_is_swept_again(tmp_path, monkeypatch):
    data, options, _ = UNFINISHED["tucker"]
    shutil.copy(FIXTURES / "checkpoints_v1" / "tucker.safetensors", tmp_path / "run")
    flip_eigenvectors(monkeypatch)
    with pytest.warns(UserWarning, match="made again"):
        fit = decompose(data, seed=0, checkpoint=tmp_path / "run", **options)
    assert same(fit, decompose(data, seed=0, **options))


def test_version_2_resumes(tmp_path):
    data, options, stopped = UNFINISHED["compressed"]
    shutil.copy(FIXTURES / "checkpoint_v2.safetensors", tmp_path / "run")
    saved, seen = error(torchtr.load(tmp_path / "run"), data), []
    fit = decompose(data, seed=0, checkpoint=tmp_path / "run", callback=watch(seen), **options)
    assert seen[0].sweep == stopped + 1
    assert fit.error < fit.history[stopped - 1].error == pytest.approx(saved, rel=0.01)


def watch(seen):
    """Some of these fits would go on to restart for thousands of sweeps."""
    return lambda state: seen.append(state) or len(seen) >= 100


def flip_eigenvectors(monkeypatch):
    """Another machine may give them other signs."""
    eigh = torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda a: (eigh(a)[0], -eigh(a)[1]))


def test_other_rounding_goes_on_from_the_best_ring(tmp_path, monkeypatch):
    options = {"rank": 2, "method": "tucker", "seed": 0, "checkpoint": tmp_path / "run"}
    with pytest.raises(Killed):
        decompose(DATA, callback=killed_at(6), **options)
    flip_eigenvectors(monkeypatch)
    fit = decompose(DATA, **options)
    assert fit.error <= fit.history[6].error * 1.001 <= fit.history[5].error * 1.002


def test_cores_in_other_bases_are_not_taken_from_the_journal(tmp_path, monkeypatch):
    options = {"rank": 2, "method": "tucker", "seed": 0, "checkpoint": tmp_path / "run"}
    whole = decompose(DATA, **options | {"checkpoint": None})
    with pytest.raises(Killed):
        decompose(DATA, callback=killed_at(len(whole.history)), **options)
    flip_eigenvectors(monkeypatch)
    assert error(decompose(DATA, **options).ring, DATA) < 1.01 * whole.error


@pytest.mark.parametrize("name", CASES)
def test_the_file_alone_gives_the_best_ring(name, tmp_path):
    data, options = CASES[name]
    stopped = decompose(
        data, seed=0, checkpoint=tmp_path / "run", callback=lambda s: s.sweep == 4, **options
    )
    assert torch.equal(torchtr.load(tmp_path / "run").full(), stopped.ring.full())


@pytest.mark.parametrize("tol", [0, 1e-9])
@pytest.mark.parametrize("method", ["auto", "als", "sampled"])
def test_a_run_resumes_with_more_sweeps(method, tol, tmp_path):
    options = {"rank": 2, "method": method, "seed": 0, "tol": tol, "checkpoint": tmp_path / "run"}
    first, seen = decompose(LARGE, max_sweeps=4, **options), []
    more = decompose(LARGE, max_sweeps=9, callback=seen.append, **options)
    assert [state.sweep for state in seen] == [5, 6, 7, 8, 9]
    assert more.history[:4] == first.history
    assert more.error < first.error
    with pytest.raises(ValueError, match="max_sweeps was 9 and is now 8"):
        decompose(LARGE, max_sweeps=8, **options)


def test_a_failed_write_warns_and_the_fit_goes_on(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    with pytest.warns(UserWarning, match=r"disk.run could not be written") as caught:
        fit = decompose(
            DATA, 3, seed=0, checkpoint=folder / "run",
            callback=lambda state: state.sweep == 5 and shutil.rmtree(folder),
        )  # fmt: skip
    assert len(caught) == 1
    assert same(fit, decompose(DATA, 3, seed=0))


def test_an_interruption_pickles():
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(torchtr.Interrupted) as caught:
        decompose(DATA, 2, callback=interrupt)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert torch.equal(copy.ring.full(), caught.value.ring.full())
    assert (copy.history, str(copy)) == (caught.value.history, str(caught.value))


def test_results_pickled_by_the_first_release_load():
    found = pickle.loads((FIXTURES / "results_v1.pickle").read_bytes())
    assert found["fit"].error == pytest.approx(error(found["fit"].ring, SMALL), rel=1e-3)
    assert [record.sweep for record in found["fit"].history] == [1, 2, 3]
    assert "exact sweeps" in str(found["plan"]) and found["plan"].steps[0].name == "als"
    assert decompose(SMALL, 2, method=found["sketch"], seed=0).error < 0.1
    assert found["sparse"].to_dense()[0, 1] == 2
