"""Three real processes on loopback run every scenario once; the tests read what they found."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from reference import dense, error
from sources.sharded_worker import DATA, FIXED, RANKS
from torch.testing import assert_close

import torchtr

WORKER = Path(__file__).with_name("sharded_worker.py")


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharded")
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = {
        **os.environ,
        "PYTHONPATH": str(WORKER.parents[1]),
        "GLOO_SOCKET_IFNAME": loopback,
    }
    commands = [[sys.executable, WORKER, str(rank), "3", folder] for rank in range(3)]
    processes = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        assert [process.wait(timeout=600) for process in processes] == [0, 0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"results{rank}") for rank in range(3)]


def common_fit(results, name):
    for result in results:
        assert not isinstance(result[name], str), result[name]
        assert all(map(torch.equal, result[name][0], results[0][name][0]))
    return results[0][name]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, "als") for name in ("als", "last mode", "dtensor", "on disk", "resumed")),
        ("tensorsketch", "tensorsketch"),
        ("sampled", "sampled"),
        *((f"sparse {method}", method) for method in ("als", "tensorsketch", "auto")),
    ],
)
def test_processes_find_the_ring_that_one_finds(results, name, method):
    data = DATA.relu().to_sparse() if "sparse" in name else DATA
    data = data.float().double() if name == "on disk" else data
    size = None if method in ("als", "auto") else 99
    alone = torchtr.decompose(data, RANKS, method=method, sketch_size=size, **FIXED)
    cores, reported = common_fit(results, name)
    assert_close(dense(cores), alone.ring.full())
    assert reported == pytest.approx(alone.error)


@pytest.mark.parametrize("name", ["auto", "complex", "search", "lopsided", "watched"])
def test_the_default_method_reaches_the_noise(results, name):
    cores, reported = common_fit(results, name)
    data = DATA * (1 + 1j if name == "complex" else 1)
    data[30:] *= 1e20 if name == "lopsided" else 1
    assert reported == pytest.approx(error(torchtr.TensorRing(cores), data), rel=0.01)
    assert reported < (0.02 if name == "search" else 0.011)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("overlap", "more than one process"),
        ("nan", "NaN"),
        ("gaps", "mask cannot be used with sharded data"),
        ("gaps on disk", "mask cannot be used with sharded data"),
        ("shapes", "do not fit together"),
        ("arguments", "max_sweeps is"),
        ("bad argument", "tol must be"),
        ("callback", "ZeroDivisionError"),
        ("too few passes", "max_passes=1 is too few"),
        ("dense method", "for sharded data use"),
    ],
)
def test_a_fault_on_one_process_is_raised_on_all(results, name, message):
    for result in results:
        assert message in result[name].splitlines()[-1]


@pytest.mark.parametrize("name", ["rounds", "rounds of a search"])
def test_fits_on_the_core_exchange_nothing(results, name):
    cores, rounds = common_fit(results, name)
    assert rounds < 100 and error(torchtr.TensorRing(cores), DATA) < 0.02


@pytest.mark.parametrize(("name", "doubt"), [("one pass", 0.2), ("two passes", 0.01)])
def test_max_passes_holds_for_shards(results, name, doubt):
    cores, reported = common_fit(results, name)
    assert reported == pytest.approx(error(torchtr.TensorRing(cores), DATA), rel=doubt)
    assert reported < 0.03


@pytest.mark.parametrize("most", [2, 3, None])
def test_shards_on_disk_are_read_no_more_often_than_is_said(results, most):
    cores, (reported, read, said) = common_fit(results, f"read {most}")
    assert read == pytest.approx(said) and said <= (most or 4)
    assert reported == pytest.approx(error(torchtr.TensorRing(cores), DATA), rel=0.2)


def test_a_death_ends_the_others_with_an_error(results):
    assert "death" not in results[1]
    assert all("Error" in results[rank]["death"] for rank in (0, 2))


def test_a_shard_needs_a_process_group():
    with pytest.raises(ValueError, match="init_process_group"):
        torchtr.decompose(torchtr.Shard(DATA), 2)
