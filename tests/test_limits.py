"""What a file can make the process allocate, work through or print."""

import json
import subprocess
import sys
import warnings

import h5py
import numpy as np
import pytest
import torch

import torchtr
from torchtr.cli import main

if sys.platform != "linux":
    pytest.skip("the caps on memory and time are Linux's", allow_module_level=True)

import limits_worker

CAUSES = {"ranks.model": "no tensor of shape (25000,", "wide-labels.ring": "labels"}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    command = [sys.executable, limits_worker.__file__, tmp_path_factory.mktemp("limits")]
    return json.loads(subprocess.check_output(command))


@pytest.mark.parametrize("name", limits_worker.CASES)
def test_a_small_file_that_asks_for_much_is_refused_at_once(outcomes, name):
    error, cpu_seconds, megabytes = outcomes[name]
    assert CAUSES.get(name, "limit of") in error
    assert cpu_seconds < 1 and megabytes < 100


def test_what_users_share_and_nest_is_within_the_limits(tmp_path):
    state = {f"layer{n}": torch.full((2, 2), n) for n in range(300)}
    content = {"model": state, "ema": state, "log": [[0] * 1000] * 1000}
    for _ in range(20):
        content = [content]
    torch.save(content, tmp_path / "x.pt")
    assert torchtr.read_tensor(tmp_path / "x.pt", "0/" * 20 + "ema/layer7").sum() == 28


def test_control_characters_do_not_reach_the_terminal(tmp_path, capsys):
    name = "\x1b]0;x\x07\x9b\u202e\r\né"
    ring = torchtr.TensorRing.random((2, 2), 1)
    ring.labels = {name: np.array([name, "y"]), "b": np.array(["x", "y"])}
    ring.save(tmp_path / "ring")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file[name] = np.eye(2)
        layout = h5py.VirtualLayout((2,), "f8")
        layout[...] = h5py.VirtualSource(name, "x", (2,))
        file.create_virtual_dataset("v", layout)
    for arguments in (["ring"], ["x.h5"], ["x.h5", "--key", "v"], ["x.h5", "--key", "absent"]):
        main(["info", str(tmp_path / arguments[0]), *arguments[1:]])
        shown = "".join(capsys.readouterr())
        assert r"\x1b]0;x\x07\x9b\u202e\r\né" in shown and shown.replace("\n", "").isprintable()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        torchtr.read_tensor(tmp_path / "x.h5", "v")
    assert str(said[0].message).isprintable()
