"""Random damage to bytes, to text, and to the header and tensors of torchtr's own files."""

import copy
import json
import math
import re

import safetensors.torch
import torch

WORDS = [
    *("0", "1", "-1", "2", "1e3", "1e400", "nan", "inf", "1.5", "1_0", "0x1f", "1j", "²", "٣"),
    *("NA", "2024-02-30", "01/02/2024", "9999-01-01", "sptensor", "tensor", "matrix", "value"),
    *map(str, (10**9, 2**63 - 1, 2**63, 10**30)),
    *("", "9" * 5000, "x" * 140_000, "2024-01-01T00:00+25", *"\0\n\r\t ,;|#%\"'\ufeff\x1b"),
]
INTEGERS = [0, 1, 2, 5, 14, 15, 255, 2**16, 2**20, 2**31 - 1, 2**31, 2**32 - 1]
VALUES = [None, True, 0, -1, 1, 2, 7, 10**9, 10**30, 10**400, 0.5, 1e308, math.nan, -math.inf]
VALUES += ["", "0", "x", "1.weight", [], [0], [[]], ["x"], [1, 1], [10**9] * 3, {}, {"x": 1}]
DTYPES = [torch.bool, torch.uint8, torch.int64, torch.bfloat16, torch.float64, torch.float8_e5m2]


def of_bytes(rng, content):
    content = bytearray(content)
    at = rng.randrange(len(content) + 1)
    match rng.randrange(6):
        case 0:
            del content[at:]
        case 1:
            del content[at : at + rng.choice([1, 4, 8, 40])]
        case 2:
            content[at:at] = content[rng.randrange(at + 1) : at]
        case 3:
            content[at : at + 1] = rng.randbytes(1)
        case _:
            content[at & -4 : (at & -4) + 4] = rng.choice(INTEGERS).to_bytes(4, "little")
    return bytes(content)


def of_text(rng, content):
    if rng.random() < 0.25:
        return of_bytes(rng, content)
    pieces = re.split(rb"([\s,;])", content)
    pieces[rng.randrange(len(pieces))] = rng.choice(WORDS).encode()
    return b"".join(pieces)


def of_tree(rng, node):
    """A copy of a JSON value with one part of it replaced, dropped or repeated."""
    if not (isinstance(node, dict | list) and node) or rng.random() < 0.1:
        is_nudged = type(node) is int and rng.random() < 0.4
        return node + rng.choice([-1, 1]) if is_nudged else rng.choice(VALUES)
    node, keys = copy.copy(node), list(node if isinstance(node, dict) else range(len(node)))
    key, chance = rng.choice(keys), rng.random()
    if chance < 0.1:
        del node[key]
    else:
        node[key] = node[rng.choice(keys)] if chance < 0.15 else of_tree(rng, node[key])
    return node


def of_tensor(rng, tensor):
    match rng.randrange(5):
        case 0:
            return tensor.to(rng.choice(DTYPES))
        case 1:
            return tensor.flatten() if rng.random() < 0.5 else tensor[None]
        case 2 if tensor.ndim:
            axis = rng.randrange(tensor.ndim)
            return tensor.narrow(axis, 0, rng.randint(0, tensor.shape[axis]))
        case 3:
            return (tensor.float() * rng.choice([0, 1e30, math.nan])).to(tensor.dtype)
    return torch.tensor(1.0)


def without_checksum(header):
    """The header as earlier releases wrote it, so that damage reaches the checks of the content."""
    metadata = json.loads(header["metadata"])
    metadata.pop("checked", None)
    kept = {key: value for key, value in header.items() if key != "checksum"}
    return kept | {"metadata": json.dumps(metadata)}


def of_own_file(rng, content):
    """Mostly a valid safetensors file, since other damage stops in that library."""
    try:
        tensors = dict(sorted(safetensors.torch.load(content).items()))
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])["__metadata__"]
        header = without_checksum(header)
        field = rng.choice(["metadata"] * 9 + ["complex", "version"])
        tree, name = json.loads(header[field]), rng.choice(list(tensors))
    except Exception:  # the damage so far has been enough
        return content
    if (chance := rng.random()) < 0.7:
        header[field] = json.dumps(of_tree(rng, tree))
    elif chance < 0.75:
        del tensors[name]
    elif chance < 0.95:
        tensors[name] = of_tensor(rng, tensors[name]).contiguous()
    else:
        return of_bytes(rng, content)
    return safetensors.torch.save(tensors, header)
