"""Each network, with inputs to calibrate on, other inputs to test on, and a score."""

import functools
import gzip
import random
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.networks import crepe, resnet


class Subject(NamedTuple):
    model: nn.Module
    calibration: list[Any]
    score: Callable[[nn.Module], float]
    inputs: Callable[[int], Tensor]
    """A batch of this size, to time the model on."""


def image_classifier(depth: int, data: Path, seed: int) -> Subject:
    images, labels = resnet.photographs(data / "imagenet_500.zip", seed)
    seen = 128

    def top_1(model: nn.Module) -> float:
        answers = torch.cat([model(batch).argmax(1) for batch in images[seen:].split(4)])
        return 100 * float((answers == labels[seen:]).float().mean())

    return Subject(resnet.trained(depth), list(images[:seen].split(8)), top_1, lambda n: images[:n])


def pitch_tracker(data: Path, seed: int) -> Subject:
    model, unseen = crepe.trained(), crepe.tones(200, 2 * seed + 1)

    @functools.lru_cache(2)
    def pitches(network: nn.Module) -> Tensor:
        return torch.cat([crepe.cents(network(batch)) for batch in unseen.split(16)])

    def same_pitch(network: nn.Module) -> float:
        return 100 * float(((pitches(model) - pitches(network)).abs() <= 40).float().mean())

    seen = list(crepe.tones(256, 2 * seed).split(16))
    return Subject(model, seen, same_pitch, lambda n: unseen[:n])


def wikitext(data: Path) -> tuple[str, str]:
    """The two halves of the text, which hold different articles."""
    text = gzip.decompress((data / "wikitext2_valid.txt.gz").read_bytes()).decode()
    return text[: len(text) // 2], text[len(text) // 2 :]


def language_model(name: str, data: Path, seed: int) -> Subject:
    from transformers import AutoModelForCausalLM, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(name)

    def passages(text: str, count: int, length: int = 256) -> Tensor:
        ids = torch.tensor(tokenizer(text, verbose=False).input_ids).unfold(0, length, length)
        return ids[random.Random(seed).sample(range(len(ids)), count)]

    seen, unseen = map(passages, wikitext(data), (32, 24))

    def perplexity(model: nn.Module) -> float:
        losses = [model(ids, labels=ids).loss for ids in unseen.split(2)]
        return float(torch.stack(losses).mean().exp())

    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32).eval()
    return Subject(model, list(seen.split(2)), perplexity, lambda n: seen[:n, :1])


def sentence_encoder(name: str, data: Path, seed: int) -> Subject:
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name).eval()

    def batches(text: str, count: int) -> list[Any]:
        found = re.findall(r"(?<=\. )[A-Z][\w ,'-]{30,200} \.", text)
        texts = sorted(random.Random(seed).sample(found, count), key=len)  # for little padding
        parts = [texts[start : start + 16] for start in range(0, count, 16)]
        random.Random(seed).shuffle(parts)
        return [tokenizer(part, padding=True, return_tensors="pt") for part in parts]

    seen, unseen = map(batches, wikitext(data), (384, 256))

    @functools.lru_cache(2)
    def embeddings(network: nn.Module) -> Tensor:
        states = (network(**b).last_hidden_state * b["attention_mask"][..., None] for b in unseen)
        return F.normalize(torch.cat([each.sum(1) for each in states]))

    def cosine(network: nn.Module) -> float:
        return float((embeddings(model) * embeddings(network)).sum(1).mean())

    return Subject(model, seen, cosine, lambda n: seen[0]["input_ids"][:1].expand(n, -1))


SUBJECTS: dict[str, tuple[str, Callable[[Path, int], Subject]]] = {
    "resnet18": ("top-1, %", functools.partial(image_classifier, 18)),
    "resnet50": ("top-1, %", functools.partial(image_classifier, 50)),
    "crepe": ("same pitch, %", pitch_tracker),
    "minilm": (
        "cosine to the original",
        functools.partial(sentence_encoder, "sentence-transformers/all-MiniLM-L6-v2"),
    ),
    "distilgpt2": ("perplexity", functools.partial(language_model, "distilbert/distilgpt2")),
}
