"""What each release pickled still opens, and gives what it gave. See fixtures/pickles/make.py."""

import functools
import importlib
import io
import json
import pickle
import pickletools
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
import zarr
from fixtures.pickles import cases

from torchtr import _old_paths

FOLDER = Path(cases.__file__).parent
RELEASES = sorted(path.stem for path in FOLDER.glob("*.zip"))
HAS_ZARR_3 = not zarr.__version__.startswith("2.")
AS_GOOD = 1.1  # times the error of the release's fit, which drew other random numbers
# What no longer prints as it did: a plan's table, the reports and labelled encoded data have more
# in them, and a parametrization shows a private class that has been renamed.
PRINT_OTHERWISE = {
    "56a3f27": ("plan", "layer_report"),
    "4b38c90": ("plan", "layer_report", "parametrization_8_bits"),
    "86c97e3": ("plan", "layer_report", "compression_report_of_bytes", "encoded_labelled"),
}


@functools.cache
def files(release):
    with zipfile.ZipFile(FOLDER / f"{release}.zip") as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def named(release, *suffixes):
    names = [name for name in files(release) if name.endswith(suffixes)]
    return [name for name in names if HAS_ZARR_3 or not name.startswith("codec_zarr")]


def opened(release, name):
    stream = files(release)[name]
    if name.endswith(".pt"):
        return torch.load(io.BytesIO(stream), weights_only=False)
    return pickle.loads(stream)


def globals_in(release):
    streams = (files(release)[name] for name in named(release, ".pickle"))
    steps = (step for stream in streams for step in pickletools.genops(stream))
    return {tuple(argument.split()) for code, argument, _ in steps if code.name == "GLOBAL"}


def assert_same(found, stored, where):
    """Today's object may have more to say, but not less."""
    if isinstance(stored, dict):
        for name, each in stored.items():
            assert_same(found[name], each, f"{where}/{name}")
    elif where.endswith("new error"):
        assert found <= AS_GOOD * stored, where
    elif is_numbers(stored):
        size = np.abs(np.nan_to_num(stored)).max(initial=0)
        np.testing.assert_allclose(found, stored, rtol=0, atol=1e-4 * size, err_msg=where)
    elif isinstance(stored, list):
        for place, (ours, theirs) in enumerate(zip(found, stored, strict=True)):
            assert_same(ours, theirs, f"{where}/{place}")
    else:
        assert found == stored, where


def is_numbers(value):
    while isinstance(value, list) and value and len(set(map(type, value))) == 1:
        value = value[0]
    return isinstance(value, float)


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release in RELEASES for name in named(release, ".pickle", ".pt")],
)
def test_a_pickle_gives_what_it_gave(release, name):
    stored = json.loads(files(release)[f"{Path(name).stem}.json"])
    if name.startswith(PRINT_OTHERWISE.get(release, ())):
        del stored["repr"]
        if name.startswith("compression_report"):
            del stored["text"]
    assert_same(cases.answers(opened(release, name)), stored, name)


@pytest.mark.parametrize("release", RELEASES)
def test_a_plan_prints_its_steps(release):
    plan = opened(release, "plan_compressed.pickle")
    summary, _, *rows = repr(plan).splitlines()
    assert summary == plan.summary
    for row, step in zip(rows, plan.steps, strict=True):
        assert row.startswith(step.name) and row.endswith(step.detail)


@pytest.mark.skipif(not HAS_ZARR_3, reason="ZarrCodec needs zarr 3")
@pytest.mark.parametrize("release", RELEASES)
def test_every_public_class_of_a_release_has_a_pickle(release):
    index, today = json.loads(files(release)["index.json"]), cases.public_classes()
    things = [opened(release, name) for name in named(release, ".pickle")]
    lacking = [
        name
        for name in index["classes"]
        if not any(isinstance(thing, today[name]) for thing in things)
    ]
    assert lacking == index["refused"] == ["SweepState"]  # it holds a function of the live fit


@pytest.mark.parametrize("release", RELEASES)
def test_what_was_opened_can_be_pickled_again(release):
    for name in named(release, ".pickle"):
        thing = opened(release, name)
        assert type(pickle.loads(pickle.dumps(thing))) is type(thing), name


@pytest.mark.parametrize("release", RELEASES)
def test_fixtures_need_no_particular_version_of_another_library(release):
    modules = {module for module, _ in globals_in(release)}
    stable = {"torchtr", "torch", "numpy", "fixtures", *sys.stdlib_module_names}
    assert {module.partition(".")[0] for module in modules} <= stable
    assert [module for module in modules if module.startswith("numpy._core")] == []


def test_each_old_path_leads_to_where_the_class_is_defined():
    for old, new in _old_paths.OLD_PATHS.items():
        module, _, name = old.rpartition(".")
        found = getattr(importlib.import_module(f"torchtr.{module}"), name)
        assert f"{found.__module__}.{found.__qualname__}" == f"torchtr.{new}"


def test_a_pickle_opens_in_a_program_that_has_not_imported_torchtr():
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).in_features)"
    stream = files("56a3f27")["layer_linear.pickle"]
    assert subprocess.check_output([sys.executable, "-c", program], input=stream).strip() == b"64"


def test_every_kind_of_move_is_served_and_only_when_asked(tmp_path):
    package = tmp_path / "torchtr"
    (package / "stale" / "__pycache__").mkdir(parents=True)
    (package / "_old_paths.py").write_text(Path(_old_paths.__file__).read_text())
    (package / "__init__.py").write_text("from torchtr import _old_paths\n_old_paths.install()")
    (package / "home.py").write_text("class New: pass")
    (package / "kept.py").write_text("stayed = 1")
    (package / "lazy.py").write_text(
        "def __getattr__(name):\n    if name == 'late': return 2\n    raise AttributeError(name)"
    )
    program = """
import importlib.util, pickle, sys, torchtr
moves = "gone.New gone.deep.er.Old stale.part.New kept.Old kept.part.Old home.Old lazy.Old".split()
torchtr._old_paths.OLD_PATHS = dict.fromkeys(moves, "home.New")
import torchtr.kept, torchtr.gone
assert "torchtr.home" not in sys.modules
for move in moves:
    module, _, name = move.rpartition(".")
    assert pickle.loads(f"ctorchtr.{module}\\n{name}\\n.".encode()) is torchtr.home.New
assert torchtr.kept.stayed == 1 and not hasattr(torchtr.kept, "Other")
assert "stayed" in torchtr.kept.__loader__.get_source("torchtr.kept")
assert importlib.util.find_spec("torchtr.never") is None
assert torchtr.lazy.late == 2
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
