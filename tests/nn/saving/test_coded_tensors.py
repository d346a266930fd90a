"""The entropy-coded tensors of a model's file."""

import random
import struct
import zlib

import pytest
import torch
from torch import nn

from torchtr.nn import compress, load, quantize, save
from torchtr.nn.rounded import shortened
from torchtr.nn.saving.coded_tensors import code_part, coded_vectors, decoded_state

pytestmark = pytest.mark.filterwarnings("ignore:the compressed model")


@pytest.fixture(scope="module")
def part():
    torch.manual_seed(0)
    small, _ = compress(nn.Conv1d(24, 20, 2), max_bytes=1200)
    return small.parametrizations.weight[0].parts[0]


def decoded(stream, entries=10**4):
    return decoded_state({"part:coded": torch.tensor(list(stream), dtype=torch.uint8)}, entries)


def signed(body):
    return struct.pack("<I", zlib.crc32(body)) + body


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_vectors_keep_every_bit(dtype):
    short = shortened(torch.randn(999), 1).to(dtype)
    short[:4] = torch.tensor([torch.nan, -torch.inf, -0.0, 1e-7])
    noise = torch.randint(256, (999 * dtype.itemsize,), dtype=torch.uint8).view(dtype)
    state = {"short": short, "long": noise, "empty": short[:0]}
    coded = coded_vectors(state)
    assert list(coded) == ["short:coded", "long", "empty"]
    for name, tensor in decoded_state(coded, 0).items():
        assert tensor.dtype == dtype
        assert torch.equal(tensor.view(torch.uint8), state[name].view(torch.uint8))


def test_a_changed_or_cut_stream_is_refused(part):
    stream = code_part(part)
    expected = {f"part.{key}": tensor for key, tensor in part.state_dict().items()}
    torch.testing.assert_close(decoded(stream), expected, rtol=0, atol=0)
    for place in range(0, len(stream), 7):
        changed = stream[:place] + bytes([stream[place] ^ 16]) + stream[place + 1 :]
        for bad in (stream[:place], changed):
            with pytest.raises(ValueError, match="checksum"):
                decoded(bad)


def test_nonsense_with_a_right_checksum_does_no_harm(part):
    body, draw, refused = code_part(part)[4:], random.Random(0), 0
    for _ in range(300):
        changed = bytearray(body)
        changed[draw.randrange(len(body))] ^= draw.randrange(1, 256)
        try:
            decoded(signed(changed))
        except (ValueError, IndexError, RuntimeError):  # `load` calls each of them damage
            refused += 1
    assert refused > 150


def test_a_stream_cannot_ask_for_far_more_than_the_model(part):
    body = bytearray(code_part(part)[4:])
    body[16:20] = struct.pack("<I", 2**31)  # the rows
    with pytest.raises(ValueError, match="over the limit"):
        decoded(signed(body))


def test_a_weight_of_zeros_loads_however_small_its_file(tmp_path):
    layer = nn.Linear(2500, 2500, bias=False)
    layer.weight.data.zero_()
    save(quantize(layer), tmp_path / "layer")
    assert not load(nn.Linear(2500, 2500, bias=False), tmp_path / "layer").weight.any()


def test_trained_scales_are_saved_exactly(tmp_path):
    small, input = quantize(nn.Linear(40, 30), 5), torch.randn(9, 40)
    for scale in small.parameters():
        scale.data.normal_()
    save(small, tmp_path / "layer")
    assert torch.equal(load(nn.Linear(40, 30), tmp_path / "layer")(input), small(input))
