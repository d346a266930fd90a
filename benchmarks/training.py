"""Train converted models from scratch, beside their dense forms and other networks of their size.

python -m benchmarks.training --data DIR [--only lenet300 lenet5 gpt steps] [--seeds 3]

DIR holds wikitext2_valid.txt.gz. Fashion-MNIST is Debian's dataset-fashion-mnist, or its four files
in --images. Every model gets Adam at 0.001, the same batches and the same number of steps. The
factorised rivals get the rings' scales too: as a learning rate for each factor, where they have no
multiplier, which with Adam is the same.
"""

import argparse
import collections
import copy
import functools
import gzip
import math
import multiprocessing
import statistics
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import tltorch
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks._harness import describe_machine, header, parser, row
from benchmarks.layers import race
from torchtr.nn import convert
from torchtr.nn.cores import ADAM_SHARE, factorize
from torchtr.nn.layers.base import RingLayer
from torchtr.nn.models import count_parameters

RATE = 1e-3
IMAGE_COMPRESSION, IMAGE_BATCH, EPOCHS = 20, 128, {"lenet300": 5, "lenet5": 2}
TEXT_COMPRESSION, TEXT_BATCH, TEXT_STEPS = 4, 16, 600
WIDTH, DEPTH, HEADS, CONTEXT, WORDS = 96, 2, 4, 32, 1024


def lenet300() -> nn.Module:
    return nn.Sequential(
        nn.Flatten(), nn.Linear(784, 300), nn.ReLU(), nn.Linear(300, 100), nn.ReLU(),
        nn.Linear(100, 10),
    )  # fmt: skip


def lenet5() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 6, 5, padding=2), nn.MaxPool2d(2), nn.ReLU(),
        nn.Conv2d(6, 16, 5), nn.MaxPool2d(2), nn.ReLU(), nn.Flatten(),
        nn.Linear(400, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10),
    ).to(memory_format=torch.channels_last)  # fmt: skip


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm, self.mix = nn.LayerNorm(width), nn.Linear(width, 3 * width)
        self.project = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        heads = self.mix(self.norm(x)).unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        attended = F.scaled_dot_product_attention(*heads, is_causal=True)
        x = x + self.project(attended.transpose(1, 2).flatten(2))
        return x + self.mlp(x)


class GPT(nn.Module):
    """With GPT-2's initialisation, and its table tied to the output."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.words, self.places = nn.Embedding(WORDS, width), nn.Embedding(CONTEXT, width)
        self.blocks = nn.Sequential(*(Block(width) for _ in range(DEPTH)))
        self.norm = nn.LayerNorm(width)
        for module in self.modules():
            if isinstance(module, nn.Linear | nn.Embedding):
                nn.init.normal_(module.weight, std=0.02)
            if isinstance(module, nn.Linear):
                nn.init.zeros_(module.bias)

    def forward(self, ids: Tensor) -> Tensor:
        x = self.blocks(self.words(ids) + self.places.weight)
        return F.linear(self.norm(x), self.words.weight)


def replaced(rings: nn.Module, build: Callable[[Any, int], nn.Module]) -> nn.Module:
    """A converted model with each ring layer replaced by another of about its size."""
    model, spare = copy.deepcopy(rings), 0
    found = [(name, each) for name, each in rings.named_modules() if isinstance(each, RingLayer)]
    for name, ring in sorted(found, key=lambda pair: -count_parameters(pair[1])):
        size, layers = count_parameters(ring) + spare, [build(ring, 1)]
        while count_parameters(layers[-1]) < size:
            layers.append(build(ring, len(layers) + 1))
        layer = min(layers, key=lambda each: abs(count_parameters(each) - size))
        spare = size - count_parameters(layer)
        with torch.no_grad():
            layer.bias.copy_(ring.bias)
        model.set_submodule(name, layer)
    return model


def as_a_ring_starts(factors: list[Tensor], weight: Tensor, ring: Any, scaled: bool) -> None:
    """Give a product the ring's spread, and perhaps each factor the rate of `core_scale`."""

    def spread(tensor: Tensor) -> float:
        return float(tensor.detach().square().mean().sqrt())

    start, drawn, root = spread(ring.weight), spread(weight), 1 / len(factors)
    trained = max(start, ring.weight[0].numel() ** -0.5)
    stored = trained * sum(math.sqrt(each.numel() / weight.numel()) for each in factors)
    for factor in factors:
        if scaled:
            factor.rate = RATE * ADAM_SHARE * spread(factor) * (trained / drawn) ** root / stored
        factor.data *= (start / drawn) ** root


def low_rank(ring: Any, rank: int, scaled: bool) -> nn.Module:
    if isinstance(ring, nn.Conv2d):
        first = nn.Conv2d(
            ring.in_channels, rank, ring.kernel_size, padding=ring.padding, bias=False
        )
        last = nn.Conv2d(rank, ring.out_channels, 1)
    else:
        first = nn.Linear(ring.in_features, rank, bias=False)
        last = nn.Linear(rank, ring.out_features)
    factors = [nn.init.normal_(first.weight), nn.init.normal_(last.weight)]
    as_a_ring_starts(factors, last.weight.flatten(1) @ first.weight.flatten(1), ring, scaled)
    layer = nn.Sequential(first, last)
    layer.bias = last.bias
    return layer


def tensorly_torch(ring: Any, rank: int, scaled: bool) -> nn.Module:
    """Block-TT, its form for linear layers, and CP for convolutions."""
    if isinstance(ring, nn.Conv2d):
        sizes = ring.in_channels, ring.out_channels, ring.kernel_size
        layer = tltorch.FactorizedConv(
            *sizes, order=2, padding=ring.padding, bias=True, factorization="cp", rank=rank,
            implementation="reconstructed",
        )  # fmt: skip
        layer.weight.normal_()
        weight = layer.weight.to_tensor()
    else:
        modes = (factorize(size, 3) for size in (ring.in_features, ring.out_features))
        inputs, outputs = ((*each, 1, 1)[:3] for each in modes)
        ranks = (rank + 1) // 2, rank // 2 + 1  # in half steps, to come close to any size
        layer = tltorch.FactorizedLinear(
            inputs, outputs, factorization="blocktt", rank=[1, *ranks, 1],
            implementation="reconstructed",
        )  # fmt: skip
        weight = layer.weight.to_matrix()
    as_a_ring_starts(list(layer.weight.factors), weight, ring, scaled)
    return layer


RIVALS = {
    "low-rank, with our scales": functools.partial(low_rank, scaled=True),
    "low-rank": functools.partial(low_rank, scaled=False),
    "TensorLy-Torch, with our scales": functools.partial(tensorly_torch, scaled=True),
    "TensorLy-Torch": functools.partial(tensorly_torch, scaled=False),
}


def variant(name: str, dense: nn.Module, compression: float) -> nn.Module:
    if name == "dense":
        return dense
    rings = convert(dense, compression)
    return rings if name == "rings" else replaced(rings, RIVALS[name])


def fit(model: nn.Module, batches: Iterator[tuple[Tensor, Tensor]], steps: int) -> None:
    """Adam, with a rate that falls to zero over the last fifth, which takes the noise out."""
    groups = [{"params": [p], "lr": getattr(p, "rate", RATE)} for p in model.parameters()]
    optimiser = torch.optim.Adam(groups, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda n: min(1, 5 * (1 - n / steps)))
    for input, target in batches:
        optimiser.zero_grad()
        F.cross_entropy(model(input).flatten(0, -2), target.flatten()).backward()
        optimiser.step()
        schedule.step()


@functools.cache
def fashion_mnist(folder: Path, part: str) -> tuple[Tensor, Tensor]:
    def read(name: str, offset: int) -> Tensor:
        content = gzip.decompress((folder / f"{part}-{name}-ubyte.gz").read_bytes())
        return torch.tensor(np.frombuffer(content, np.uint8, offset=offset))

    images = read("images-idx3", 16).view(-1, 1, 28, 28) / 255
    return (images - 0.286) / 0.353, read("labels-idx1", 8).long()


def accuracy(args: argparse.Namespace, network: str, name: str, seed: int) -> tuple[int, float]:
    torch.manual_seed(seed)
    dense = {"lenet300": lenet300, "lenet5": lenet5}[network]()
    model = variant(name, dense, IMAGE_COMPRESSION).to(args.device)
    images, labels = (each.to(args.device) for each in fashion_mnist(args.images, "train"))
    generator = torch.Generator().manual_seed(seed)
    epochs = [torch.randperm(len(images), generator=generator) for _ in range(EPOCHS[network])]
    order = torch.cat(epochs).split(IMAGE_BATCH)
    fit(model, ((images[each], labels[each]) for each in order), len(order))
    images, labels = (each.to(args.device) for each in fashion_mnist(args.images, "t10k"))
    with torch.no_grad():
        answers = torch.cat([model(each).argmax(1) for each in images.split(500)])
    return count_parameters(model), 100 * float((answers == labels).float().mean())


@functools.cache
def wikitext(folder: Path) -> tuple[Tensor, Tensor]:
    """Nine tenths of the text and the rest, as the commonest words and one id for all others."""
    words = gzip.decompress((folder / "wikitext2_valid.txt.gz").read_bytes()).decode().split()
    cut = len(words) * 9 // 10
    common = collections.Counter(words[:cut]).most_common(WORDS - 1)
    numbers = {word: number for number, (word, _) in enumerate(common, 1)}
    ids = torch.tensor([numbers.get(word, 0) for word in words])
    return ids[:cut], ids[cut:]


def perplexity(args: argparse.Namespace, network: str, name: str, seed: int) -> tuple[int, float]:
    torch.manual_seed(seed)
    if name == "narrower dense":
        model = GPT(round(WIDTH / TEXT_COMPRESSION**0.5))
    else:
        model = GPT(WIDTH)
        model.blocks = variant(name, model.blocks, TEXT_COMPRESSION)
    seen, unseen = (each.to(args.device) for each in wikitext(args.data))
    windows, generator = seen.unfold(0, CONTEXT + 1, 1), torch.Generator().manual_seed(seed)
    starts = torch.randint(len(windows), (TEXT_STEPS, TEXT_BATCH), generator=generator)
    batches = ((windows[each, :-1], windows[each, 1:]) for each in starts)
    fit(model.to(args.device), batches, TEXT_STEPS)
    windows = unseen.unfold(0, CONTEXT + 1, CONTEXT)
    with torch.no_grad():
        loss = F.cross_entropy(model(windows[:, :-1]).flatten(0, 1), windows[:, 1:].flatten())
    return count_parameters(model.blocks), math.exp(loss)


def compare(args: argparse.Namespace, network: str) -> None:
    is_text = network == "gpt"
    rivals = [*list(RIVALS)[:2], "narrower dense"] if is_text else list(RIVALS)
    names, seeds = ["dense", "rings", *rivals], range(args.seeds)
    score, worst = (perplexity, max) if is_text else (accuracy, min)
    size = "parameters in blocks" if is_text else "parameters"
    header(network, size, score.__name__, "worst seed")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(args.processes, context, torch.set_num_threads, (1,)) as pool:
        runs = {n: [pool.submit(score, args, network, n, seed) for seed in seeds] for n in names}
        for name, futures in runs.items():
            sizes, scores = zip(*(future.result() for future in futures), strict=True)
            row(name, f"{sizes[0]:,}", f"{statistics.mean(scores):.1f}", f"{worst(scores):.1f}")


def step(layer: nn.Module, input: Tensor) -> Callable[[], None]:
    """Forward, backward and Adam, with the gradient of the input that a hidden layer needs."""
    input = input.detach().requires_grad_(input.is_floating_point())
    optimiser, upstream = torch.optim.Adam(layer.parameters(), 0), torch.randn_like(layer(input))

    def run() -> None:
        optimiser.zero_grad()
        input.grad = None
        layer(input).backward(upstream)
        optimiser.step()

    return run


def step_cases() -> Iterator[tuple[str, nn.Module, Tensor, dict[str, int]]]:
    """Two layers whose even rings are slow, and then layers, batches and sizes drawn at random."""
    yield "named", nn.Linear(768, 3072), torch.randn(256, 768), {"rank": 32}
    yield "named", nn.Conv2d(64, 64, 3, padding=1), torch.randn(32, 64, 16, 16), {"rank": 6}
    rng = np.random.default_rng(0)

    def draw(low: int, high: int, multiple: int = 1) -> int:
        return multiple * round(math.exp(rng.uniform(math.log(low), math.log(high))) / multiple)

    for kind in ["linear"] * 3 + ["convolution"] * 3 + ["embedding"]:
        for _ in range(5):
            if kind == "linear":
                layer = nn.Linear(draw(96, 2048, 4), draw(96, 2048, 4))
                input = torch.randn(draw(256, 1024), layer.in_features)
            elif kind == "convolution":
                channels, side = draw(32, 192, 16), draw(8, 16)
                layer = nn.Conv2d(channels, channels * draw(1, 2), rng.choice([1, 3, 3]), 1, "same")
                input = torch.randn(32, channels, side, side)
            else:
                layer = nn.Embedding(draw(4000, 50_000), draw(64, 256, 16))
                input = torch.randint(layer.num_embeddings, (2048,))
            yield kind, layer, input, {"compression": draw(3, 16)}


def time_steps(args: argparse.Namespace) -> None:
    device, found = torch.device(args.device), collections.defaultdict(list)
    torch.manual_seed(0)
    header("layer", "input", "asked", "ranks", "dense ms", "ring ÷ dense")
    for kind, dense, input, goal in step_cases():
        layers = {"dense": dense.to(device), "ring": convert(dense, **goal)}
        times = race({n: step(each, input.to(device)) for n, each in layers.items()}, 0.3, device)
        ratio, shape = times["ring"] / times["dense"], tuple(dense.weight.shape)
        row(shape, tuple(input.shape), goal, layers["ring"].ranks, 1e3 * times["dense"], ratio)
        found[kind, "over" if times["dense"] > 5e-3 else "under"].append(ratio)
    header("layers", "dense step", "cases", "ring ÷ dense, median", "worst")
    for (kind, side), ratios in sorted(found.items()):
        row(kind, f"{side} 5 ms", len(ratios), statistics.median(ratios), max(ratios))


def main() -> None:
    arguments = parser(__doc__, ["lenet300", "lenet5", "gpt", "steps"])
    arguments.add_argument("--images", type=Path, default="/usr/share/datasets/fashion-mnist")
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--processes", type=int, default=2, help="runs side by side")
    args = arguments.parse_args()
    describe_machine(args.device)
    for part in args.only:
        if part == "steps":
            time_steps(args)
        elif part == "gpt" and args.data is None:
            print("(gpt is skipped: it needs --data)")
        else:
            compare(args, part)


if __name__ == "__main__":
    main()
