import os
from pathlib import Path

import pytest
import safetensors.torch
import torch
from reference import DTYPES, random_cores

import torchtr
from torchtr import TensorRing


@pytest.mark.parametrize("dtype", [*DTYPES, torch.bfloat16])
def test_round_trip(tmp_path, dtype):
    core = random_cores((4, 4), 3, dtype)[0].permute(2, 1, 0).conj().requires_grad_()
    ring = TensorRing([core, core])
    ring.save(tmp_path / "ring")
    loaded = torchtr.load(tmp_path / "ring")
    assert all(torch.equal(a, b) for a, b in zip(ring.cores, loaded.cores, strict=True))
    assert os.listdir(tmp_path) == ["ring"]


def test_version_1_opens():
    ring = torchtr.load(Path(__file__).parents[1] / "fixtures" / "ring_v1.safetensors")
    assert torch.equal(ring.cores[0], torch.arange(6.0).view(1, 3, 2) * 1j)
    assert torch.equal(ring.cores[1], torch.arange(8.0).view(2, 4, 1) + 0j)


@pytest.mark.parametrize("kept", [0, 5, 60, -1])
def test_a_truncated_file_is_named(tmp_path, kept):
    path = tmp_path / "ring"
    TensorRing.random((3, 4), 2).save(path)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="truncated"):
        torchtr.load(path)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (None, "not a torchtr ring"),
        ({"format": "torchtr.checkpoint", "version": "1"}, "holds a torchtr checkpoint"),
        ({"format": "torchtr.ring", "version": "4"}, "newer.*upgrade"),
        ({"format": "torchtr.ring", "version": "1", "complex": "[]", "metadata": "{}"}, "damaged"),
    ],
)
def test_other_files_are_named(tmp_path, header, message):
    safetensors.torch.save_file({"core.0": torch.ones(1, 1, 1)}, tmp_path / "file", header)
    with pytest.raises(ValueError, match=message):
        torchtr.load(tmp_path / "file")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space")

    TensorRing.random((3, 4), 2).save(tmp_path / "ring")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        TensorRing.random((5, 6), 2).save(tmp_path / "ring")
    assert torchtr.load(tmp_path / "ring").shape == (3, 4)
    assert os.listdir(tmp_path) == ["ring"]
