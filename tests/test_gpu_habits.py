"""What CUDA needs of us, checked with stand-ins for its calls; and torch's precision flags."""

import contextlib
import subprocess
import sys
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode

from torchtr import _memory
from torchtr.sources import opening, upload
from torchtr.sources.masked import entries_of
from torchtr.sources.peers import GroupPeers

GPU = torch.device("cuda", 3)


@pytest.fixture(autouse=True)
def no_stream_is_kept():
    yield
    upload._lane.cache_clear()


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


def test_passes_share_a_stream_and_three_blocks_at_most_are_in_flight(monkeypatch):
    """The stand-in is a GPU that does no work until the host waits for it."""
    calls, counts, in_flight = mock.MagicMock(), {"sent": 0, "queued": 0, "done": 0}, []

    def record_event():
        queued = counts["queued"]
        return mock.Mock(synchronize=lambda: counts.update(done=queued))

    def pin(*_, **__):
        counts["sent"] += 1
        in_flight.append(counts["sent"] - counts["done"])
        return calls.pinned

    calls.current().record_event = record_event
    monkeypatch.setattr(torch, "empty", pin)
    monkeypatch.setattr(torch.cuda, "Stream", calls.Stream)
    monkeypatch.setattr(torch.cuda, "stream", lambda _: contextlib.nullcontext())
    monkeypatch.setattr(torch.cuda, "current_stream", calls.current)
    for _ in range(3):
        for _ in upload.uploads(enumerate([torch.ones(4)] * 10), GPU, torch.float32):
            counts["queued"] += 1
    assert calls.Stream.call_count == 1 and len(in_flight) == 30 and max(in_flight) == 3


class Kernels(TorchDispatchMode):
    count = largest = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if not operator.is_view:
            self.count, self.largest = self.count + 1, max(self.largest, result.numel())
        return result


@pytest.mark.parametrize(("room", "most_kernels"), [(2**30, 1000), (2**23, 4000)])
def test_batches_keep_a_gpu_busy_within_the_room(room, most_kernels):
    cores = [torch.empty(20, 2000, 20, device="meta") for _ in range(3)]
    with Kernels() as kernels:
        entries_of(cores, torch.empty(3, 2_000_000, dtype=torch.long, device="meta"), room)
    assert kernels.count < most_kernels and kernels.largest <= room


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


WITHOUT_PRIVATE_NAMES = """
import torch
del torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter
import torchtr, torchtr.nn

seen, precision = [], torch.get_float32_matmul_precision
torch.set_float32_matmul_precision("high")
torchtr.decompose(torch.rand(5, 6, 7), 2, max_sweeps=1, callback=lambda _: seen.append(precision()))
assert (seen, precision()) == (["highest"], "high")
"""


def test_a_torch_without_the_private_flags():
    subprocess.run([sys.executable, "-c", WITHOUT_PRIVATE_NAMES], timeout=600, check=True)
