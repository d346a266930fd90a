"""How much memory the host is taken to have."""

import os
from types import SimpleNamespace

import psutil
import pytest
import torch

import torchtr
from torchtr import _memory
from torchtr.sources import opening

HOST, GB = torch.device("cpu"), 10**9


@pytest.fixture
def host(tmp_path, monkeypatch):
    """A host of 64 GB with 20 free, no `os.sysconf`, and the cgroup files that a test writes."""

    def forget():
        _memory._installed.cache_clear()
        _memory._cgroups.cache_clear()

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    memory = SimpleNamespace(total=64 * GB, available=20 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(_memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(_memory, "_CGROUP_ROOT", tmp_path)
    forget()
    yield write
    forget()


def test_the_default_is_half_of_what_is_free_without_sysconf_or_cgroups(host):
    found = opening.outline(torch.zeros(()).expand(2500, 2500, 400), opening.Placement())
    assert (found.storage, found.memory_limit) == ("streamed", 2**33)
    with pytest.raises(torchtr.TooLargeError, match="has 64 GB"):
        torchtr.TensorRing.random((2500, 2500, 4000), 1).full()


@pytest.mark.parametrize(
    "files",
    [
        {
            "own": "0::/slurm/job_7/step_0",
            "slurm/memory.max": 30 * GB,
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_7/memory.max": 8 * GB,
            "slurm/job_7/memory.current": 7 * GB,
            "slurm/job_7/memory.stat": f"anon 9\nactive_file {GB}\ninactive_file {2 * GB}",
        },
        {
            "own": "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/",
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/other/memory.limit_in_bytes": GB,
            "memory/slurm/job_7/memory.limit_in_bytes": 8 * GB,
            "memory/slurm/job_7/memory.usage_in_bytes": 7 * GB,
            "memory/slurm/job_7/memory.stat": f"inactive_file {GB}\ntotal_inactive_file {3 * GB}",
        },
        {
            "own": "0::/docker/not-mounted-here",
            "memory.max": 8 * GB,
            "memory.current": 4 * GB,
            "memory.stat": "anon 9",
        },
    ],
    ids=["Slurm", "Slurm with version 1", "container"],
)
def test_the_tightest_cgroup_counts(host, files):
    host(files)
    assert (_memory.capacity(HOST), _memory.available(HOST)) == (8 * GB, 4 * GB)
    assert _memory.default_limit(HOST) == 2**30
