"""Damage to any of torchtr's safetensors files is noticed."""

import json
import zlib

import pytest
import safetensors.torch
import torch
from mutations import without_checksum

import torchtr
from torchtr._tensor_files import read_tensors, write_tensors

TENSORS = {
    "complex": torch.tensor([1 + 2j], dtype=torch.complex128),
    "half": torch.tensor([[1.5], [3]], dtype=torch.bfloat16),
    "scalar": torch.tensor(7, dtype=torch.int32),
    "empty": torch.ones(0, 2),
}


def read(path):
    return read_tensors(path, kind="test", version=3)


@pytest.fixture
def path(tmp_path):
    write_tensors(tmp_path / "file", TENSORS, kind="test", version=3, metadata={"n": 12})
    return tmp_path / "file"


def rewrite(path, edit):
    with safetensors.safe_open(path, "pt") as file:
        header = file.metadata()
    safetensors.torch.save_file(safetensors.torch.load(path.read_bytes()), path, edit(header))


def test_every_flipped_bit_is_noticed(path):
    sound = path.read_bytes()
    for bit in range(8 * len(sound)):
        content = bytearray(sound)
        content[bit // 8] ^= 1 << bit % 8
        path.write_bytes(content)
        with pytest.raises(ValueError, match="file"):
            read(path)


def test_a_removed_checksum_is_noticed(path):
    rewrite(path, lambda header: {key: it for key, it in header.items() if key != "checksum"})
    with pytest.raises(ValueError, match="damaged: its checksum is missing"):
        read(path)


@pytest.mark.parametrize("edit", [dict, without_checksum])
def test_a_file_opens_with_a_checksum_and_from_before_there_was_one(path, edit):
    rewrite(path, edit)
    tensors, metadata = read(path)
    torch.testing.assert_close(tensors, TENSORS, rtol=0, atol=0)
    assert metadata == {"n": 12}


def test_the_checksum_is_as_documented(tmp_path):
    tensors = {"b": torch.tensor([1], dtype=torch.int16), "a": torch.tensor([[True]])}
    write_tensors(tmp_path / "file", tensors, kind="test", version=1, metadata={})
    with safetensors.safe_open(tmp_path / "file", "pt") as file:
        header = file.metadata()
    checksum = header.pop("checksum")
    text = json.dumps([header, {"a": ["bool", [1, 1]], "b": ["int16", [1]]}], sort_keys=True)
    assert int(checksum, 16) == zlib.crc32(text.encode() + bytes([1, 1, 0]))


DATA = torch.rand(4, 5, 6, generator=torch.Generator().manual_seed(0))


def fit(path):
    torchtr.decompose(DATA, 2, max_sweeps=2, seed=0, checkpoint=path)


def stream(path):
    made = torchtr.Stream(2)
    made.append(DATA)
    made.save(path)


@pytest.mark.parametrize(
    ("write", "load"),
    [
        (torchtr.TensorRing.random((4, 5, 6), 2).save, torchtr.load),
        (stream, torchtr.load),
        (fit, fit),
        (fit, torchtr.load),
        (
            lambda path: torchtr.nn.save(torch.nn.Linear(4, 3), path),
            lambda path: torchtr.nn.load(torch.nn.Linear(4, 3), path),
        ),
    ],
)
def test_each_kind_of_file_has_one(write, load, tmp_path):
    write(tmp_path / "file")
    load(tmp_path / "file")
    content = bytearray((tmp_path / "file").read_bytes())
    content[-10] ^= 1
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(ValueError, match="damaged: its checksum does not match"):
        load(tmp_path / "file")
