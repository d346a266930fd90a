"""An edit through ``.weight`` is refused, reading it is ordinary, and `to_dense` is the mend."""

import copy
import io

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torchtr.nn import TRConv2d, TREmbedding, TRLinear, compress, parametrize, quantize, to_dense

LAYERS = {
    "linear": lambda: TRLinear(20, 20, 2),
    "conv": lambda: TRConv2d(4, 4, 3, 2),
    "embedding": lambda: TREmbedding(20, 8, 2),
    "parametrized": lambda: parametrize(nn.Linear(8, 8), "weight", (2, 2)),
    "quantised ring": lambda: quantize(TRLinear(20, 20, 2)),
    "quantised dense": lambda: quantize(nn.Linear(20, 20)),
}


def augmented(layer):
    layer.weight.data += 1


def assigned_row(layer):
    layer.weight[0] = 0


EDITS = [
    augmented,
    assigned_row,
    lambda layer: setattr(layer.weight, "data", torch.zeros_like(layer.weight)),
    lambda layer: nn.init.zeros_(layer.weight),
    lambda layer: nn.init.kaiming_uniform_(layer.weight),
    lambda layer: nn.init.orthogonal_(layer.weight),
    lambda layer: layer.weight.detach().flatten(1).T[1:].mul_(2),
    lambda layer: layer.weight.data.chunk(2)[0].zero_(),
    lambda layer: [row.zero_() for row in layer.weight],
]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("kind", LAYERS)
def test_edits_are_refused_with_the_mend(kind, mode):
    layer = LAYERS[kind]()
    for edit in EDITS:
        with mode(), pytest.raises(RuntimeError, match="to_dense"):
            edit(layer)
    with pytest.raises(ValueError, match="read-only"):
        layer.weight.detach().numpy()[0] = 0


@pytest.mark.parametrize(
    "edit",
    [
        lambda layer: nn.init.eye_(layer.weight),
        lambda layer: F.relu(layer.weight, inplace=True),
        lambda layer: torch.narrow(layer.weight, 0, 0, 1).zero_(),
        lambda layer: torch._foreach_mul_([layer.weight.data], 2),
    ],
)
@torch.no_grad()
def test_edits_that_pass_the_methods_by_give_a_warning(edit):
    with pytest.warns(RuntimeWarning, match="to_dense"):
        edit(TRLinear(20, 20, 2))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", LAYERS)
def test_reading_is_as_for_a_plain_tensor(kind):
    layer = LAYERS[kind]()
    weight, plain = layer.weight.detach(), layer.weight.detach().clone()
    file = io.BytesIO()
    torch.save(weight, file)
    file.seek(0)
    for own in (
        weight * 1,
        weight[torch.arange(len(weight))],
        copy.deepcopy(weight),
        torch.load(file),
    ):
        assert type(own) is torch.Tensor
        assert torch.equal(own.neg_(), -plain)
    assert repr(weight) == repr(plain)
    assert f"{weight.flatten()[0]:.3f}" == f"{plain.flatten()[0]:.3f}"
    torch.testing.assert_close(nn.Parameter(plain), weight)

    parameter = nn.Parameter(layer.weight)
    assert type(parameter) is nn.Parameter
    parameter.sum().backward()
    torch.optim.SGD([parameter], lr=1).step()
    torch.testing.assert_close(parameter, layer.weight - 1)


class Reader(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.layer = LAYERS[kind]()

    def forward(self, input):
        return input @ self.layer.weight[:8, :8].T


@pytest.mark.parametrize("kind", ["linear", "parametrized", "quantised ring", "quantised dense"])
def test_a_parent_that_reads_the_weight_compiles_and_exports(kind):
    model, input = Reader(kind), torch.randn(3, 8)
    expected = model(input)
    torch.testing.assert_close(
        torch.compile(model, fullgraph=True, backend="eager")(input), expected
    )
    torch.testing.assert_close(torch.export.export(model, (input,)).module()(input), expected)
    gradient = torch.func.grad(lambda input: model(input).sum())(input)
    torch.testing.assert_close(gradient[0], model.layer.weight[:8, :8].sum(0))


def test_weight_can_be_passed_to_a_compiled_function():
    layer = TRLinear(20, 20, 2)
    double = torch.compile(lambda weight: 2 * weight.detach().T[0], fullgraph=True, backend="eager")
    torch.testing.assert_close(double(layer.weight), 2 * layer.weight[:, 0])


def test_lora_is_merged_after_to_dense():
    peft = pytest.importorskip("peft")
    small, _ = compress(nn.Sequential(nn.Linear(37, 37)), 2)
    config = peft.LoraConfig(r=4, target_modules=["0"], init_lora_weights=False)
    tuned, input = peft.get_peft_model(small, config), torch.randn(8, 37)
    expected = tuned(input)
    torch.testing.assert_close(to_dense(tuned).merge_and_unload()(input), expected)
    with pytest.raises(RuntimeError, match="to_dense"):
        tuned.merge_and_unload()


def test_weight_decay_compounds_over_the_cores():
    layer = TRLinear(256, 256, 4)
    before = layer.weight.norm().item()
    for core in layer.cores:
        core.grad = torch.zeros_like(core)
    torch.optim.AdamW(layer.cores, lr=0.5, weight_decay=0.2).step()
    assert layer.weight.norm().item() == pytest.approx(before * 0.9 ** len(layer.cores), rel=1e-4)
