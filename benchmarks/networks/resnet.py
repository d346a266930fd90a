"""ResNet-18 and ResNet-50 with timm's trained weights, and photographs to judge them on."""

import io
import random
import zipfile
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

BLOCKS = {18: (2, 2, 2, 2), 50: (3, 4, 6, 3)}
MEAN, SPREAD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


class Block(nn.Module):
    def __init__(self, inputs: int, width: int, stride: int, bottleneck: bool) -> None:
        super().__init__()
        steps = [(width, 3, stride), (width, 3, 1)]
        if bottleneck:
            steps = [(width, 1, 1), (width, 3, stride), (4 * width, 1, 1)]
        self.depth, self.outputs = len(steps), inputs
        for n, (outputs, kernel, step) in enumerate(steps, 1):
            conv = nn.Conv2d(self.outputs, outputs, kernel, step, kernel // 2, bias=False)
            self.add_module(f"conv{n}", conv)
            self.add_module(f"bn{n}", nn.BatchNorm2d(outputs))
            self.outputs = outputs
        self.downsample = nn.Sequential()
        if stride > 1 or inputs != self.outputs:
            self.downsample.append(nn.Conv2d(inputs, self.outputs, 1, stride, bias=False))
            self.downsample.append(nn.BatchNorm2d(self.outputs))

    def forward(self, input: Tensor) -> Tensor:
        x = input
        for n in range(1, self.depth + 1):
            x = getattr(self, f"bn{n}")(getattr(self, f"conv{n}")(x.relu_() if n > 1 else x))
        return (x + self.downsample(input)).relu_()


class ResNet(nn.Module):
    """With timm's names for its parameters. timm itself would need torchvision."""

    def __init__(self, depth: int) -> None:
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False), nn.BatchNorm2d(64)
        channels = 64
        for stage, count in enumerate(BLOCKS[depth]):
            blocks = nn.Sequential()
            for n in range(count):
                blocks.append(Block(channels, 64 << stage, 1 + (stage and not n), depth == 50))
                channels = blocks[-1].outputs
            self.add_module(f"layer{stage + 1}", blocks)
        self.fc = nn.Linear(channels, 1000)

    def forward(self, input: Tensor) -> Tensor:
        x = F.max_pool2d(self.bn1(self.conv1(input)).relu_(), 3, 2, 1)
        return self.fc(self.layer4(self.layer3(self.layer2(self.layer1(x)))).mean((2, 3)))


def trained(depth: int) -> ResNet:
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    model = ResNet(depth).eval()
    path = hf_hub_download(f"timm/resnet{depth}.a1_in1k", "model.safetensors")
    model.load_state_dict(load_file(path))
    return model


def photographs(path: Path, seed: int) -> tuple[Tensor, Tensor]:
    """A zip file's pictures of 224×224 in a random order, and their names as class numbers."""
    from PIL import Image

    with zipfile.ZipFile(path) as archive:
        names = sorted(archive.namelist())
        random.Random(seed).shuffle(names)
        pixels = [Image.open(io.BytesIO(archive.read(name))).convert("RGB") for name in names]
    images = (torch.from_numpy(np.stack(pixels)) / 255 - torch.tensor(MEAN)) / torch.tensor(SPREAD)
    return images.movedim(-1, 1).contiguous(), torch.tensor([int(Path(n).stem) for n in names])
