"""Ring layers compile, export and train in parallel like any module."""

import math
import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn

from torchtr.nn import TRConv1d, TREmbedding, TRLinear, compress, load, parametrize, quantize, save
from torchtr.nn.layers.parametrization import attach
from torchtr.nn.rounding import rounded


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = TREmbedding(101, 16, 2, padding_idx=0)
        self.conv = TRConv1d(16, 18, 3, 2, padding="same", groups=2, padding_mode="reflect")
        self.head = TRLinear(18, 37, (1, 3, 2, 4))

    def forward(self, ids):
        return self.head(self.conv(self.embed(ids).transpose(1, 2)).relu().transpose(1, 2))


def ids(batch, length=6):
    return torch.randint(101, (batch, length))


ANY_SIZE = ({0: torch.export.Dim("batch"), 1: torch.export.Dim("length", min=3)},)


def test_compiles_to_one_graph_for_changing_batches():
    model = Network()
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for batch in (2, 3, 200):
        input = ids(batch)
        outputs = [each(input) for each in (compiled, model)]
        torch.testing.assert_close(*outputs)
        gradients = [torch.autograd.grad(out.mean(), [*model.parameters()]) for out in outputs]
        torch.testing.assert_close(*gradients)


def test_compiled_inference_sees_new_values():
    layer, input = TRLinear(1024, 1024, 16), torch.randn(128, 1024)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    with torch.no_grad():
        compiled(input)
        layer.cores[0].data.neg_()
        torch.testing.assert_close(compiled(input), layer.to_dense()(input))


@pytest.mark.parametrize("strict", [False, True])
def test_exports_for_any_batch(strict):
    model = Network().eval()
    exported = torch.export.export(
        model, (ids(2),), dynamic_shapes=ANY_SIZE, strict=strict
    ).module()
    for input in (ids(1, 3), ids(300, 9)):
        torch.testing.assert_close(exported(input), model(input))
    with pytest.raises((IndexError, RuntimeError), match="out of"):
        exported(torch.full((2, 4), 101))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dynamo", [True, False])
def test_onnx_runtime_agrees(tmp_path, dynamo):
    onnxruntime = pytest.importorskip("onnxruntime")
    pytest.importorskip("onnxscript")
    model, path = Network().eval(), tmp_path / "model.onnx"
    axes = {"ids": {0: "batch", 1: "length"}}
    sizes = {"dynamic_shapes": ANY_SIZE} if dynamo else {"dynamic_axes": axes}
    torch.onnx.export(model, (ids(2),), path, input_names=["ids"], dynamo=dynamo, **sizes)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    for input in (ids(1, 3), ids(50, 9)):
        (output,) = session.run(None, {"ids": input.numpy()})
        torch.testing.assert_close(torch.from_numpy(output), model(input))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("change", [lambda model: model, quantize])
def test_onnx_file_holds_the_cores(change):
    pytest.importorskip("onnxruntime")
    onnx = pytest.importorskip("onnx")
    model = nn.Sequential(TRLinear(256, 256, 4), parametrize(nn.Linear(256, 64), "weight", 3))
    model, input = change(model).eval(), torch.randn(3, 256)
    program = torch.onnx.export(model, (input,), dynamic_shapes=({0: "batch"},), verbose=False)
    stored = sum(
        math.prod(each.dims) * onnx.helper.tensor_dtype_to_np_dtype(each.data_type).itemsize
        for each in program.model_proto.graph.initializer
    )
    assert stored < 1.15 * sum(tensor.nbytes for tensor in model.state_dict().values())
    torch.testing.assert_close(program(input)[0], model(input))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dynamo", [True, False])
def test_onnx_runtime_agrees_in_every_width(dynamo, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    pytest.importorskip("onnxscript")
    model = nn.Sequential(
        compress(nn.Conv1d(24, 20, 2), max_bytes=1200)[0],
        quantize(TRLinear(17, 17, 2), 3),
        *(quantize(nn.Linear(17, 17), bits) for bits in range(3, 9)),
        load(nn.Linear(17, 17), two_bits(tmp_path)),
    ).eval()
    assert model[0].parametrizations.weight[0].parts[0].basis is not None
    input, path = 1000 * torch.randn(3, 24, 18), tmp_path / "model.onnx"
    torch.onnx.export(model, (input,), path, input_names=["x"], dynamo=dynamo, verbose=False)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    (output,) = session.run(None, {"x": input.numpy()})
    torch.testing.assert_close(torch.from_numpy(output), model(input), rtol=1e-4, atol=1e-4)


def two_bits(folder):
    """A file with a width that only earlier releases make."""
    layer = nn.Linear(17, 17)
    attach(layer, "weight", None, [rounded(layer.weight.detach(), 2, layer.weight)])
    save(layer, folder / "layer")
    return folder / "layer"


def test_wrappers_leave_no_trace_in_the_file(tmp_path):
    model, input = nn.Sequential(TRLinear(17, 20, 2)), torch.randn(3, 17)
    save(torch.compile(nn.Sequential(torch.compile(model[0]))), tmp_path / "model")
    assert torch.equal(
        load(nn.Sequential(nn.Linear(17, 20)), tmp_path / "model")(input), model(input)
    )
    wrapped = nn.Sequential(torch.compile(nn.Linear(17, 20), backend="eager"))
    torch.testing.assert_close(load(wrapped, tmp_path / "model")(input), model(input))


@pytest.mark.skipif(not dist.is_gloo_available(), reason="needs the gloo backend")
def test_sharded_model_is_saved_whole(tmp_path):
    here = Path(__file__).parent
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "PYTHONPATH": str(here.parents[2]),
    }
    command = [sys.executable, here / "sharded_saver.py"]
    workers = [subprocess.Popen([*command, rank, tmp_path], env=environment) for rank in "01"]
    assert [worker.wait() for worker in workers] == [0, 0]


def test_per_sample_gradients():
    model, input = Network(), ids(3)
    values = dict(model.named_parameters())

    def loss(values, sample):
        return torch.func.functional_call(model, values, sample[None]).sum()

    each = torch.vmap(torch.func.grad(loss), in_dims=(None, 0))(values, input)
    model(input).sum().backward()
    for name, parameter in values.items():
        torch.testing.assert_close(each[name].sum(0), parameter.grad, rtol=1e-4, atol=1e-4)


@pytest.mark.skipif(not dist.is_gloo_available(), reason="needs the gloo backend")
def test_distributed_data_parallel(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    dist.init_process_group("gloo", init_method=(tmp_path / "store").as_uri(), rank=0, world_size=1)
    try:
        model = Network()
        parallel = nn.parallel.DistributedDataParallel(model)
        # The route changes with the batch. DDP raises if one leaves a parameter unused.
        for batch in (1, 200, 1):
            input = ids(batch)
            expected = torch.autograd.grad(model(input).mean(), [*model.parameters()])
            model.zero_grad()
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                parallel(input).mean().backward()
            torch.testing.assert_close([p.grad for p in model.parameters()], list(expected))
        save(parallel, tmp_path / "model")
        assert torch.equal(load(Network(), tmp_path / "model")(input), model(input))
        with pytest.raises(ValueError, match="already distributed"):
            load(parallel, tmp_path / "model")
    finally:
        dist.destroy_process_group()
    assert "strides" not in capfd.readouterr().err
