"""Each network, with inputs to calibrate on, other inputs to test on, and scores."""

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
    scores: Callable[[nn.Module], dict[str, float]]
    """The first is a distance from the dense model."""
    inputs: Callable[[int], Tensor]
    """A batch of this size, to time the model on."""


def divergence(logits: Tensor, reference: Tensor) -> float:
    """The mean KL divergence of the probabilities from the dense model's, in nats."""
    own, dense = (each.flatten(0, -2).log_softmax(1) for each in (logits, reference))
    return float(F.kl_div(own, dense, reduction="batchmean", log_target=True))


def image_classifier(depth: int, data: Path, seed: int) -> Subject:
    images, labels = resnet.photographs(data / "imagenet_500.zip", seed)
    seen, model = 128, resnet.trained(depth)

    @functools.lru_cache(2)
    def logits(network: nn.Module) -> Tensor:
        return torch.cat([network(batch) for batch in images[seen:].split(4)])

    def scores(network: nn.Module) -> dict[str, float]:
        dense, answers = logits(model), logits(network).argmax(1)
        return {
            "KL": divergence(logits(network), dense),
            "top-1, %": 100 * float((answers == labels[seen:]).float().mean()),
            "top answers kept, %": 100 * float((answers == dense.argmax(1)).float().mean()),
        }

    return Subject(model, list(images[:seen].split(8)), scores, lambda n: images[:n])


def pitch_tracker(data: Path, seed: int) -> Subject:
    model, unseen = crepe.trained(), crepe.tones(200, 2 * seed + 1)

    @functools.lru_cache(2)
    def pitches(network: nn.Module) -> Tensor:
        return torch.cat([crepe.cents(network(batch)) for batch in unseen.split(16)])

    def scores(network: nn.Module) -> dict[str, float]:
        are_wrong = (pitches(model) - pitches(network)).abs() > 40
        return {"other pitch, %": 100 * float(are_wrong.float().mean())}

    seen = list(crepe.tones(256, 2 * seed).split(16))
    return Subject(model, seen, scores, lambda n: unseen[:n])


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

    def scores(network: nn.Module) -> dict[str, float]:
        figures = []
        for ids in unseen.split(2):
            own = network(ids, labels=ids)
            dense = own if network is model else model(ids)
            figures.append([divergence(own.logits, dense.logits), float(own.loss)])
        kl, loss = torch.tensor(figures).mean(0)
        return {"KL": float(kl), "perplexity": float(loss.exp())}

    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32).eval()
    return Subject(model, list(seen.split(2)), scores, lambda n: seen[:n, :1])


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

    def scores(network: nn.Module) -> dict[str, float]:
        return {"1 − cosine": 1 - float((embeddings(model) * embeddings(network)).sum(1).mean())}

    return Subject(model, seen, scores, lambda n: seen[0]["input_ids"][:1].expand(n, -1))


SUBJECTS: dict[str, Callable[[Path, int], Subject]] = {
    "resnet18": functools.partial(image_classifier, 18),
    "resnet50": functools.partial(image_classifier, 50),
    "crepe": pitch_tracker,
    "minilm": functools.partial(sentence_encoder, "sentence-transformers/all-MiniLM-L6-v2"),
    "distilgpt2": functools.partial(language_model, "distilbert/distilgpt2"),
}
