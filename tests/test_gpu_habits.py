"""What CUDA needs of us, checked with stand-ins for its calls; and torch's precision flags."""

import contextlib
import subprocess
import sys
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from torchtr import _memory
from torchtr.sources import opening
from torchtr.sources.peers import GroupPeers
from torchtr.sources.storages import upload

GPU = torch.device("cuda", 3)


@pytest.fixture
def nccl(monkeypatch):
    answers = {"is_initialized": True, "get_rank": 3, "get_world_size": 4, "get_backend": "nccl"}
    for name, answer in answers.items():
        monkeypatch.setattr(dist, name, lambda *_, answer=answer: answer)


def test_objects_are_gathered_through_the_shards_own_gpu(nccl, monkeypatch):
    calls = mock.MagicMock()
    monkeypatch.setattr(torch.cuda, "device", calls.device)
    monkeypatch.setattr(dist, "all_gather_object", calls.gather)
    GroupPeers(None, GPU).gather("x")
    names = ["device", "device().__enter__", "gather", "device().__exit__"]
    assert [call[0] for call in calls.mock_calls] == names
    calls.device.assert_called_once_with(GPU)


def test_a_host_shard_is_refused_under_nccl(nccl):
    with pytest.raises(ValueError, match="pass device="):
        GroupPeers(None, torch.device("cpu"))


def test_the_next_block_is_sent_before_one_is_used(monkeypatch):
    events = []

    def send(block):
        events.append(f"send {int(block)}")
        return lambda: block

    monkeypatch.setattr(upload, "_cuda_sender", lambda *_: send)
    for key, block in upload.uploads(enumerate(torch.arange(3)), GPU, torch.float32):
        events.append(f"use {key} {int(block)}")
    assert events == ["send 0", "send 1", "use 0 0", "send 2", "use 1 1", "use 2 2"]


def test_a_block_crosses_pinned_in_its_stored_type_and_is_awaited(monkeypatch):
    calls = mock.MagicMock()
    monkeypatch.setattr(torch, "empty", calls.empty)
    monkeypatch.setattr(torch.cuda, "Stream", calls.Stream)
    monkeypatch.setattr(torch.cuda, "stream", lambda _: contextlib.nullcontext())
    monkeypatch.setattr(torch.cuda, "current_stream", calls.current)
    [(_, sent)] = upload.uploads([(0, torch.ones(5, dtype=torch.uint8))], GPU, torch.float32)
    calls.empty.assert_called_once_with((5,), dtype=torch.uint8, device="cpu", pin_memory=True)
    calls.empty().copy_().to.assert_called_once_with(GPU, non_blocking=True)
    calls.current().wait_event.assert_called_once_with(calls.Stream().record_event())
    sent.record_stream.assert_called_once_with(calls.current())


@pytest.mark.parametrize(("free", "storage"), [(2e9, "dense"), (1.1e9, "streamed")])
def test_data_stays_on_the_card_if_free_memory_allows(free, storage, monkeypatch):
    answers = {
        "is_available": True,
        "mem_get_info": (free, 80e9),
        "memory_reserved": 0,
        "memory_allocated": 0,
    }
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    monkeypatch.setattr(opening, "_resolve", torch.device)
    found = opening.outline(torch.zeros(()).expand(1000, 1000, 250), opening.Placement(GPU))
    assert found.storage == storage
    assert free / 4 < found.memory_limit <= _memory.available(GPU) / 2


FLAGS = """
import threading, torch, torchtr
matmul, data = torch.backends.cuda.matmul, torch.rand(5, 6, 7)

def fit(callback):
    torchtr.decompose(data, 2, max_sweeps=1, callback=callback)

seen = []
torch.backends.fp32_precision = "tf32"
fit(lambda _: seen.append(matmul.fp32_precision))
seen.append(matmul.fp32_precision)
torch.backends.fp32_precision = "ieee"
seen.append(matmul.fp32_precision)
assert seen == ["ieee", "tf32", "ieee"], seen

torch.backends.fp32_precision, matmul.allow_tf32 = "none", True
entered, released = threading.Event(), threading.Event()
other = threading.Thread(target=fit, args=[lambda _: entered.set() or not released.wait()])
other.start()
entered.wait()

def outlast_the_other(_):
    released.set()
    other.join()
    seen[:] = [matmul.allow_tf32]

fit(outlast_the_other)
assert seen == [False] and matmul.allow_tf32 and torch.get_float32_matmul_precision() == "high"
"""


def test_tf32_is_off_in_every_fit_and_as_the_user_set_it_afterwards():
    assert subprocess.run([sys.executable, "-c", FLAGS], timeout=600).returncode == 0
