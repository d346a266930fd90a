"""CREPE, a convolutional pitch tracker of 22 million parameters, and tones to judge it on.

A tone has a pitch from 50 to 1500 Hz, eight harmonics of random strength and phase, and noise.
"""

import functools
import importlib.util
import math
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

SAMPLES, RATE, HARMONICS = 1024, 16_000, 8
CENTS_PER_BIN = 20


class Crepe(nn.Module):
    """Gives the salience of 360 pitches, with torchcrepe's names for its parameters."""

    def __init__(self) -> None:
        super().__init__()
        channels = [1, 1024, 128, 128, 128, 256, 512]
        for n in range(1, 7):
            kernel, stride = (512, 4) if n == 1 else (64, 1)
            self.add_module(
                f"conv{n}", nn.Conv2d(*channels[n - 1 : n + 1], (kernel, 1), (stride, 1))
            )
            self.add_module(f"conv{n}_BN", nn.BatchNorm2d(channels[n], eps=1e-3))
        self.classifier = nn.Linear(2048, 360)

    def forward(self, x: Tensor) -> Tensor:
        x = x[:, None, :, None]
        for n in range(1, 7):
            x = F.pad(x, (0, 0, 254, 254) if n == 1 else (0, 0, 31, 32))
            x = self.get_submodule(f"conv{n}_BN")(self.get_submodule(f"conv{n}")(x).relu())
            x = F.max_pool2d(x, (2, 1))
        return self.classifier(x.transpose(1, 2).flatten(1)).sigmoid()


def tones(count: int, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    uniform = functools.partial(torch.rand, generator=generator)
    orders = torch.arange(1, HARMONICS + 1).view(-1, 1)
    frequencies = 50 * 30 ** uniform(count, 1, 1) * orders
    strengths = uniform(count, HARMONICS, 1).add(0.2) / orders ** (2 * uniform(count, 1, 1))
    phases = frequencies * torch.arange(SAMPLES) / RATE + uniform(count, HARMONICS, 1)
    waves = (strengths * (frequencies < RATE / 2) * (2 * math.pi * phases).sin()).sum(1)
    noise = 0.3 * uniform(count, 1) * torch.randn(count, SAMPLES, generator=generator)
    return F.layer_norm(F.layer_norm(waves, [SAMPLES]) + noise, [SAMPLES])


def cents(salience: Tensor) -> Tensor:
    """CREPE's own decoding: the mean of the bins within four of the peak, weighted by salience."""
    bins = torch.arange(salience.shape[1], device=salience.device)
    near = salience * ((bins - salience.argmax(1, keepdim=True)).abs() <= 4)
    return CENTS_PER_BIN * (near * bins).sum(1) / near.sum(1)


def trained() -> Crepe:
    spec = importlib.util.find_spec("torchcrepe")  # only its weights are used
    if spec is None or spec.origin is None:
        raise SystemExit("this needs CREPE's weights: pip install --no-deps torchcrepe")
    model = Crepe().eval()
    model.load_state_dict(torch.load(Path(spec.origin).parent / "assets" / "full.pth", "cpu"))
    return model
