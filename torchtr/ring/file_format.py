"""The ring file: a safetensors file with one tensor per core, and per factor if it has any."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchtr._chain import Cores
from torchtr._files import PathLike, interpreting
from torchtr._tensor_files import format_of, read_tensors, write_tensors
from torchtr.labels import serial
from torchtr.labels.description import Description, Labels, dtype_name

_KIND, _PLAIN_VERSION, _FACTORED_VERSION, _DESCRIBED_VERSION = "ring", 1, 2, 3
CHECKPOINT, CHECKPOINT_VERSION = "checkpoint", 2

Factors = Sequence[Tensor | None]
Describe = Callable[[tuple[int, ...]], Description]


def write_ring(
    path: PathLike, cores: Cores, description: Description, factors: Factors | None = None
) -> None:
    """In the oldest version that can hold it, so that earlier releases read what they can."""
    tensors = {f"core.{mode}": core for mode, core in enumerate(cores)}
    metadata: dict[str, object] = {"order": len(cores)}
    tensors |= {f"factor.{mode}": f for mode, f in enumerate(factors or ()) if f is not None}
    version = _PLAIN_VERSION
    if factors is not None:
        metadata["factored"] = [mode for mode, f in enumerate(factors) if f is not None]
        version = _FACTORED_VERSION
    if not description.is_bare(dtype_name(cores[0].dtype)):
        stream = bytearray(serial.to_bytes(description))
        tensors["description"] = torch.frombuffer(stream, dtype=torch.uint8)
        version = _DESCRIBED_VERSION
    write_tensors(path, tensors, kind=_KIND, version=version, metadata=metadata)


def read_ring(path: PathLike) -> tuple[list[Tensor], Factors | None, Describe]:
    """The cores, the factors, and a function from the ring's shape to its description."""
    if format_of(path) == (CHECKPOINT, CHECKPOINT_VERSION):
        tensors, metadata = read_tensors(path, kind=CHECKPOINT, version=CHECKPOINT_VERSION)
        tensors = {name: tensor for name, tensor in tensors.items() if name.startswith("core.")}
    else:
        tensors, metadata = read_tensors(path, kind=_KIND, version=_DESCRIBED_VERSION)
    stream, labels = tensors.pop("description", None), tensors.pop("labels", metadata.get("labels"))

    def describe(shape: tuple[int, ...]) -> Description:
        try:
            if stream is not None:
                return serial.from_bytes(stream.numpy().tobytes(), shape)
            return Description(shape).with_labels(None if labels is None else _old_labels(labels))
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
            raise ValueError(f"its labels cannot be read ({error})") from error

    with interpreting(path):
        factors = {n: tensors.pop(f"factor.{n}", None) for n in metadata.get("factored", ())}
    if lost := [mode for mode, factor in factors.items() if factor is None]:
        raise ValueError(f"{path} is damaged: it lacks the factors of modes {lost}")
    names = [f"core.{mode}" for mode in range(len(tensors))]
    if metadata.get("order") != len(names) or set(names) != set(tensors):
        raise ValueError(
            f"{path} is damaged: it should hold {metadata.get('order')} cores, "
            f"but holds {sorted(tensors)}"
        )
    listed = [factors.get(mode) for mode in range(len(names))] if "factored" in metadata else None
    return [tensors[name] for name in names], listed, describe


def _old_labels(text: str | Tensor) -> Labels:
    """Versions 1 and 2 have a table's labels as JSON."""
    labels = {}
    for mode in json.loads(text.numpy().tobytes() if isinstance(text, Tensor) else text):
        items, dtype = mode["labels"], np.dtype(mode["dtype"])
        if dtype.kind in "SUV":  # its width is not to be trusted
            labels[mode["name"]] = np.fromiter(items, object, len(items))
        else:
            labels[mode["name"]] = np.fromiter(items, dtype, len(items))
    return labels


def cores_named(tensors: dict[str, Tensor], prefix: str, device: torch.device) -> Cores:
    count = sum(name.rpartition(".")[0] == prefix for name in tensors)
    return [tensors[f"{prefix}.{mode}"].to(device) for mode in range(count)]
