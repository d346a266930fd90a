"""Everything, on a device that is not the host: a strict emulated one, and any real one."""

import functools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import devices_worker
import pytest
import torch
from devices_worker import COUNTING, FAULTS, SCENARIOS

# Every scenario that needs a factorisation which MPS lacks, or double precision.
LIKE_MPS = ["default call", "stuck start", "complex als", "complex sampled", "svd", "sparse",
            "mostly observed", "factored search", "completion", "ring operations", "batches",
            "doubles"]  # fmt: skip
NAMES = {"strict": [*SCENARIOS, *COUNTING, *FAULTS], "mps-like": LIKE_MPS}
if torch.cuda.is_available():
    NAMES["cuda"] = list(SCENARIOS)
if torch.backends.mps.is_available():
    NAMES["mps"] = [*SCENARIOS, "doubles"]


@functools.cache
def failures(device):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, devices_worker.__file__, device, folder, *NAMES[device]]
        subprocess.run(command, check=True)
        return json.loads(Path(folder, "results.json").read_text())


@pytest.mark.parametrize(
    ("where", "name"),
    [(where, name) for where in NAMES for name in NAMES[where] if name not in FAULTS],
)
def test_it_runs_there(where, name):
    assert not failures(where)[name], failures(where)[name]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_missing_transfer_is_caught(fault):
    last_line = failures("strict")[fault].strip().rpartition("\n")[2]
    assert any(word in last_line for word in ("host", "generator", "device")), last_line
