import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchtr
from torchtr.cli import main

ROOT = Path(__file__).parents[2]
FIT = "decompose x.npy --rank 2 --max-sweeps 3 --seed 0"


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    """Each test runs in a directory of its own, which has the data as x.npy."""
    monkeypatch.chdir(tmp_path)
    array = np.random.default_rng(0).normal(size=(5, 6, 7))
    np.save("x.npy", array)
    return array


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        returned, streams = main(shlex.split(command)), capsys.readouterr()
        assert returned == status, streams.err
        return streams

    return run


@pytest.fixture
def result(run):
    return lambda command, status=0: json.loads(run(f"{command} --json", status).out)


@pytest.fixture
def error(run):
    def error(command, status=1):
        streams = run(command, status)
        assert streams.out == ""
        (line,) = streams.err.splitlines()
        assert line.startswith("torchtr: error: ")
        return line

    return error


@pytest.fixture
def during_the_fit(monkeypatch):
    """Have something happen after the first sweep."""

    def install(event):
        real = torchtr.decompose
        monkeypatch.setattr(
            torchtr, "decompose", lambda data, **kw: real(data, **kw | {"callback": event})
        )

    return install


def files():
    return sorted(os.listdir())


def test_from_a_file_to_a_ring_and_back(result, data):
    fit = result(f"{FIT} -o ring")
    assert (fit["shape"], fit["ranks"], fit["num_parameters"]) == ([5, 6, 7], [2, 2, 2], 72)
    assert len(fit["history"]) == fit["sweeps"] == 3
    assert result("reconstruct ring -o y.npy")["bytes"] == data.nbytes
    rebuilt = np.load("y.npy")
    assert_allclose(np.linalg.norm(rebuilt - data) / np.linalg.norm(data), fit["error"])
    info = result("info ring")
    assert (info["format"], info["compression"]) == ("ring", 210 / 72)
    assert_allclose(info["norm"], np.linalg.norm(rebuilt))
    assert files() == ["ring", "x.npy", "y.npy"]


def test_progress_goes_to_stderr(run):
    streams = run(f"{FIT} -o a")
    assert "sweep 1 " in streams.err
    assert re.search(r"^ranks +\(2, 2, 2\)$", streams.out, re.MULTILINE)
    assert run(f"{FIT} -o b --quiet").err == ""


def test_targets(result):
    assert result("decompose x.npy --max-error 0.8 -o a")["error"] <= 0.8
    assert result("decompose x.npy --compression 3 -o b")["compression"] >= 3


def test_a_missed_target_is_saved_but_fails(result):
    fit = result("decompose x.npy --compression 1000 -o ring", status=3)
    assert "--compression 1000" in fit["warnings"][0]
    assert list(torchtr.load("ring").ranks) == fit["ranks"]


def test_flags_mean_what_the_arguments_do(run, data):
    run(
        "decompose x.npy --rank 2,3,1 --method sampled --sketch-size 25 --init random --restarts 2"
        " --max-sweeps 2 --tol 0 --ridge 0.5 --seed 4 --device cpu --dtype float32"
        " --memory-limit 1.5GB --checkpoint state -o ring"
    )
    expected = torchtr.decompose(
        data, (2, 3, 1), method="sampled", sketch_size=25, init="random", restarts=2,
        max_sweeps=2, tol=0, ridge=0.5, seed=4, dtype=torch.float32,
    )  # fmt: skip
    torch.testing.assert_close(torchtr.load("ring").cores, expected.ring.cores)
    assert "state" in files()


@pytest.mark.parametrize(
    "source", ["x.npy --mask finite", "x.npy --mask m.npy", "x.tns --mask stored"]
)
def test_masks(result, data, source):
    observed = np.random.default_rng(1).random(data.shape) < 0.8
    np.save("x.npy", np.where(observed, data, np.nan))
    np.save("m.npy", observed.astype(np.uint8))
    np.savetxt("x.tns", np.column_stack([np.argwhere(observed) + 1, data[observed]]))
    fit = result(f"decompose {source} --rank 2 --max-sweeps 3 -o ring")
    residual = (torchtr.load("ring").full().numpy() - data)[observed]
    assert_allclose(fit["error"], np.linalg.norm(residual) / np.linalg.norm(data[observed]))


def test_nan_points_to_the_mask_flag(error, data):
    np.save("x.npy", np.where(data > 1, np.nan, data))
    assert "--mask finite" in error(f"{FIT} -o ring")


def test_info_lists_arrays_and_describes_one(result, error, data):
    np.savez("two.npz", cube=data.astype(">f4"), labels=data[0])
    assert result("info two.npz")["arrays"] == {"cube": [5, 6, 7], "labels": [6, 7]}
    info = result("info two.npz --key cube --rank 2")
    assert (info["shape"], info["dtype"], info["bytes"]) == ([5, 6, 7], "float32", 840)
    assert info["plan"] == str(torchtr.plan(data.astype("f4"), 2))
    assert "--key: 'cube' (5, 6, 7)" in error("decompose two.npz --rank 2 -o ring")


def test_coordinate_text(result, run):
    Path("x.tns").write_text("0 1 2.5\n3 2 1\n")
    assert re.fullmatch("torchtr: warning: .*--index-base 0,1, .*\n", run("info x.tns").err)
    info = result("info x.tns --index-base 0 --shape 5x4")
    assert (info["shape"], info["nnz"], info["density"], info["warnings"]) == ([5, 4], 2, 0.1, [])


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("", 2, "required"),
        ("decompose x.npy -o ring", 2, "--rank --max-error --compression"),
        ("decompose x.npy --rank 2 --compression 2 -o ring", 2, "not allowed"),
        ("decompose x.npy --rank 2.5 -o ring", 2, "whole number"),
        (f"{FIT} -o ring --memory-limit lots", 2, "like 500MB"),
        (f"{FIT} -o results/", 2, "not the name of a file"),
        ("decompose x.npy --rank 0 -o ring", 1, "at least 1"),
        ("decompose x.npy --rank 2,2 -o ring", 1, "--rank 2,2 has 2 entries"),
        ("decompose x.npy --max-error 5 -o ring", 1, "--max-error 5"),
        (f"{FIT} -o ring --mask x.npy", 1, "only 1"),
        ("info rank=2.npy", 1, "rank=2.npy: no such file"),
        ("info 'two\nlines.npy'", 1, "no such file"),
        ("reconstruct x.npy -o y.npy", 1, "not a torchtr ring"),
        ("reconstruct x.npy -o y.doc", 1, "end in .npy"),
    ],
)
def test_errors_are_one_line(error, command, status, words):
    assert words in error(command, status)
    assert files() == ["x.npy"]


@pytest.mark.parametrize(
    ("outputs", "words"),
    [
        ("-o old.png", "pass --force"),
        ("-o absent/ring", "no directory"),
        ("-o . --force", "is a directory"),
        (f"-o {'x' * 300}", "too long"),
        ("-o x.npy --force", "also uses x.npy"),
        ("-o link --force", "also uses x.npy"),
        ("-o ring --checkpoint ring", "also uses ring"),
        ("-o ring --plot old.png", "pass --force"),
        ("-o a.png --plot a.png", "also uses a.png"),
        ("-o ring --plot picture.doc", ".png"),
    ],
)
def test_bad_outputs_are_found_before_the_work(error, monkeypatch, outputs, words):
    Path("old.png").write_text("precious")
    os.link("x.npy", "link")
    monkeypatch.delattr(torchtr, "decompose")
    assert words in error(f"{FIT} {outputs}")
    assert Path("old.png").read_text() == "precious"


def test_a_missing_matplotlib_is_found_before_the_work(error, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install matplotlib" in error(f"{FIT} -o ring --plot fit.png")
    assert files() == ["x.npy"]


def test_force_replaces_a_file_only_on_success(run, error):
    Path("ring").write_text("precious")
    error("decompose x.npy --rank 0 -o ring --force")
    assert Path("ring").read_text() == "precious"
    run(f"{FIT} -o ring --force")
    assert torchtr.load("ring").ranks == (2, 2, 2)


def test_ctrl_c_keeps_the_ring(error, result, during_the_fit, data):
    def press(state):
        raise KeyboardInterrupt

    during_the_fit(press)
    assert error(f"{FIT} -o ring.st", 130).endswith("ring.partial.st")
    assert error(f"{FIT} -o ring.st", 130).endswith("ring.partial2.st")
    assert "ring.st" not in files()
    resumed = result("decompose x.npy --rank 2 --init ring.partial.st --max-sweeps 0 -o ring.st")
    assert_allclose(resumed["error"], torchtr.load("ring.partial.st").relative_error(data))


def test_an_output_taken_during_the_fit_loses_neither(error, during_the_fit, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    during_the_fit(lambda state: Path("ring").write_text("precious"))
    rescued = re.search("saved as (.*) instead", error(f"{FIT} -o ring"))[1]
    assert torchtr.load(rescued).shape == (5, 6, 7)
    assert Path("ring").read_text() == "precious"


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((3, 1, 2100, 2000), torch.float32),
        ((70, 1, 310, 400), torch.complex128),
        ((2, 1, 1, 4_300_000), torch.bfloat16),
    ],
)
def test_reconstruct_never_holds_the_whole_tensor(run, monkeypatch, shape, dtype):
    wide = torch.promote_types(dtype, torch.float32)
    ring = torchtr.TensorRing.random(shape, (1, 2, 3, 1), seed=0, dtype=wide).to(dtype)
    ring.save("ring")
    blocks, real = [], torchtr.TensorRing._block
    monkeypatch.setattr(
        torchtr.TensorRing, "_block", lambda *args: blocks.append(real(*args)) or blocks[-1]
    )
    run("reconstruct ring -o y.npy")
    assert 2 * max(block.size for block in blocks) <= np.prod(shape)
    assert ring.to(wide).relative_error(np.load("y.npy")) < 1e-6


def test_reconstruct_refuses_what_the_disk_cannot_hold(error):
    torchtr.TensorRing.random((1000,) * 6, 1).save("ring")
    assert "takes 4 EB" in error("reconstruct ring -o y.npy")
    assert "pass --force" in error("reconstruct ring -o x.npy")
    assert files() == ["ring", "x.npy"]


def test_json_has_no_nan(run):
    torchtr.TensorRing([torch.full((1, 2, 1), torch.nan)] * 2).save("ring")
    assert json.loads(run("info ring --json").out)["norm"] is None


def test_as_a_process():
    command = [sys.executable, "-m", "torchtr", "info", "absent.npy"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr == "torchtr: error: absent.npy: no such file or directory\n"


def test_the_manual(run):
    page = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    for command in "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines():
        run(command.removeprefix("torchtr "))
    assert Path("convergence.png").read_bytes().startswith(b"\x89PNG")
    for command in ("decompose", "complete", "info", "reconstruct"):
        flags = set(re.findall(r"--[a-z-]+", run(f"{command} --help").out)) - {"--help"}
        assert flags <= set(re.findall(r"--[a-z-]+", page))


@pytest.mark.parametrize(("flags", "effort"), [("", "balanced"), ("--effort fast", "fast")])
def test_encode_is_given_the_effort(flags, effort, data, monkeypatch):
    seen, encode = [], torchtr.encode

    def watched(*arguments, **options):
        seen.append(options["effort"])
        return encode(*arguments, **options)

    monkeypatch.setattr(torchtr, "encode", watched)
    assert main(f"encode x.npy --max-abs-error 0.1 -o x.tr {flags}".split()) == 0
    assert seen == [effort]
    assert_allclose(torchtr.load("x.tr")[...], data, rtol=0, atol=0.1)
