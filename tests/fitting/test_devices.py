"""Faults that would show only on a GPU, caught on any machine."""

import numpy as np
import pytest
import torch
from reference import METHODS, planted, random_cores
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchtr import TensorRing, decompose
from torchtr.als.updates import explained_energy
from torchtr.sources.equations import Equations

DATA = planted((70, 64, 66), (2, 3, 2), torch.float32, 0.01)
SIZES = {"sampled": 99, "ksrft": 99, "ksrft-premix": 99, "tensorsketch": 99, "countsketch": 20}
SYNCHRONISING = (
    "_local_scalar_dense",
    "nonzero",
    "unique",
    "masked_select",
    "svd",
    "eigh",
    "check_errors",
)


class HostReads(TorchDispatchMode):
    """Counts what would make the host wait for a GPU."""

    def __init__(self, monkeypatch):
        super().__init__()
        self.count = 0
        tolist = torch.Tensor.tolist

        def counted(tensor):
            self.count += 1
            return tolist(tensor)

        monkeypatch.setattr(torch.Tensor, "tolist", counted)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += any(name in str(function) for name in SYNCHRONISING)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("method", METHODS)
def test_every_tensor_is_made_on_the_datas_device(method, dtype, device):
    data = DATA.to(device, dtype)
    expected = decompose(data, (2, 3, 2), method=method, seed=0)
    with torch.device("meta"):
        fit = decompose(data, (2, 3, 2), method=method, seed=0)
    assert fit.ring.device == device
    assert fit.error == pytest.approx(expected.error, rel=0.05)


@pytest.mark.parametrize(
    "kind", ["sparse", "masked", "mostly observed", "streamed", "search", "unseeded"]
)
def test_so_is_every_tensor_of_the_other_sources(kind, device, tmp_path):
    data, options = DATA[:20, :20, :20].to(device), {"rank": (2, 3, 2), "seed": 0}
    if kind == "sparse":
        data = data.to_sparse()
    elif kind == "streamed":
        data, options["memory_limit"] = np.asfortranarray(DATA.numpy()), 10**6
    elif kind == "search":
        options = {"max_error": 0.02}
    elif kind == "unseeded":
        del options["seed"]
    else:
        options["mask"] = torch.rand(data.shape) < (0.4 if kind == "masked" else 0.9)
    with torch.device("meta"):
        fit = decompose(data, device=device, checkpoint=tmp_path / "run", **options)
        ring = (fit.ring + fit.ring * fit.ring).round(0.01)
        assert ring[1, [2, 3]].device == ring.norm().device == device
    assert fit.error < (0.02 if kind == "search" else 0.011)


@pytest.mark.parametrize("noise", [0.01, 0])
@pytest.mark.parametrize("method", [m for m in METHODS if m != "svd"])
def test_a_sweep_makes_at_most_two_host_reads(method, noise, device, monkeypatch):
    data, counts = planted(DATA.shape, (2, 3, 2), torch.float32, noise).to(device), []
    with HostReads(monkeypatch) as reads:
        decompose(
            data, (2, 3, 2), method=method, sketch_size=SIZES.get(method), max_sweeps=25, tol=0,
            seed=0, callback=lambda _: counts.append(reads.count),
        )  # fmt: skip
    per_sweep = np.diff(counts)
    assert per_sweep.min() >= 1
    # The default method stops between stages, to choose the next.
    assert np.sort(per_sweep)[-3 if method == "auto" else -1] <= 2


def test_kernels_accept_cuda_tensors():
    shapes = [core.shape for core in random_cores((4, 5, 6), (2, 3, 4))]
    with FakeTensorMode():
        ring = TensorRing(torch.empty(shape, device="cuda") for shape in shapes)
        equations = Equations(torch.empty(6, 6, device="cuda"), torch.empty(4, 6, device="cuda"))
        results = [ring.full(), ring.inner(ring), *explained_energy(equations, equations.rhs)]
    assert {result.device.type for result in results} == {"cuda"}
