"""The saved-model file."""

import json
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn

from torchtr.nn import TRLinear, compress, load, save

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model")

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "model_v1.safetensors"


class Model(nn.Module):
    def __init__(self, hidden=12):
        super().__init__()
        self.embed = nn.Embedding(23, 12, padding_idx=1)
        self.conv = nn.Conv1d(12, 12, 3)
        self.norm = nn.BatchNorm1d(12)
        self.recurrent = nn.GRU(12, hidden)
        self.first, self.second = nn.Linear(hidden, hidden), nn.Linear(hidden, hidden)
        self.second.weight = self.first.weight

    def forward(self, ids):
        hidden = self.norm(self.conv(self.embed(ids).mT)).mT
        return self.second(self.first(self.recurrent(hidden)[0]).tanh())


IDS = torch.arange(20).view(4, 5)


def test_round_trip(tmp_path):
    small, _ = compress(Model(), 3)
    small(IDS)  # moves the running statistics
    save(small, tmp_path / "model")
    fresh, generator = Model().eval(), torch.get_rng_state()
    assert load(fresh, tmp_path / "model") is fresh
    assert torch.equal(torch.get_rng_state(), generator)
    assert torch.equal(fresh(IDS), small.eval()(IDS))
    assert not any(module.training for module in fresh.modules())
    assert fresh.first.cores[0] is fresh.second.cores[0]
    assert all(parameter.requires_grad for parameter in fresh.parameters())

    # A model that has rings already takes the saved ones.
    assert torch.equal(load(fresh, VERSION_1)(IDS), load(Model().eval(), VERSION_1)(IDS))


def test_version_1_stays_readable():
    model = load(Model().double().eval(), VERSION_1)
    expected = torch.tensor([0.03576, -0.14551, 0.06733, -0.20322], dtype=torch.float64)
    torch.testing.assert_close(model(IDS)[0, 0, :4], expected, rtol=0, atol=1e-4)


def test_layer_built_as_a_ring_loads_into_a_dense_one(tmp_path):
    layer, input = TRLinear(17, 20, (1, 2, 3, 4), dtype=torch.bfloat16), torch.randn(17).bfloat16()
    save(layer, tmp_path / "layer")
    assert torch.equal(load(nn.Linear(17, 20).bfloat16(), tmp_path / "layer")(input), layer(input))


def altered(**modules):
    model = Model()
    for name, module in modules.items():
        setattr(model, name, module)
    return model


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Model(hidden=8), "shape"),
        (lambda: altered(norm=nn.BatchNorm1d(5)), "norm.weight"),
        (lambda: altered(extra=nn.Linear(2, 2)), "lacks.*extra"),
        (lambda: altered(norm=nn.Identity()), "lacks.*norm"),
        (lambda: altered(conv=nn.Identity()), "no conv.weight"),
        (lambda: altered(conv=nn.ConvTranspose1d(12, 12, 3)), "ConvTranspose1d"),
        (lambda: altered(embed=nn.Embedding(23, 12)), "padding_idx"),
        (lambda: altered(embed=nn.Embedding(23, 12, padding_idx=1, max_norm=1)), "max_norm"),
    ],
)
def test_another_architecture_is_refused_and_left_unchanged(build, message):
    model = build()
    before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    with pytest.raises(ValueError, match=message):
        load(model, VERSION_1)
    torch.testing.assert_close(dict(model.state_dict()), before, rtol=0, atol=0)


def with_header(path, **changes):
    with safetensors.safe_open(VERSION_1, "pt") as file:
        header = file.metadata() | changes
    safetensors.torch.save_file(safetensors.torch.load_file(VERSION_1), path, header)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes(VERSION_1.read_bytes()[:-9]), "truncated"),
        (lambda path: torch.save(Model().state_dict(), path), "not a torchtr"),
        (lambda path: with_header(path, version="5"), "newer"),
        (lambda path: with_header(path, metadata=json.dumps({"rings": [{}]})), "damaged"),
    ],
)
def test_bad_files_are_refused(write, message, tmp_path):
    write(tmp_path / "model")
    with pytest.raises(ValueError, match=message):
        load(Model(), tmp_path / "model")


def test_version_1_loads_into_a_model_without_storage():
    with torch.device("meta"):
        empty = Model().eval()
    assert torch.equal(load(empty, VERSION_1)(IDS), load(Model().eval(), VERSION_1)(IDS))
    assert all(parameter.requires_grad for parameter in empty.parameters())


@pytest.mark.parametrize("way", ["meta", "to_empty", "cast"])
def test_a_buffer_with_a_second_name_is_restored(way, tmp_path):
    def rotary():  # as in transformers 4
        module = nn.Linear(3, 3)
        module.register_buffer("frequencies", torch.arange(3.0), persistent=False)
        module.original = module.frequencies
        return module

    save(rotary().double() if way == "cast" else rotary(), tmp_path / "model")
    with torch.device("meta"):
        empty = rotary()
    load(empty.to_empty(device="cpu") if way == "to_empty" else empty, tmp_path / "model")
    assert empty.original.tolist() == empty.frequencies.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "add",
    [
        lambda model, table: model.register_buffer("table", table, persistent=False),
        lambda model, table: setattr(model, "table", table),
    ],
)
def test_tensors_that_would_stay_without_values_are_refused(add):
    with torch.device("meta"):
        empty = Model()
        add(empty, torch.ones(3))
    with pytest.raises(ValueError, match=r"table.*init_empty_weights"):
        load(empty, VERSION_1)
    assert type(empty.embed) is nn.Embedding
