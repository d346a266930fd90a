"""What a checkpoint must hold. A fit uses it much later, when damage could no longer be named."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchtr.ring import TensorRing


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**64


def _is_amount(value: Any) -> bool:
    """An error, a time or a weight. A run that has failed records NaN."""
    return _is_count(value) or (type(value) is float and not value < 0)


def _is_least(value: Any) -> bool:
    """The best of some errors, which NaN never is."""
    return _is_amount(value) and value >= 0


def _optional(form: Any) -> Callable[[Any], bool]:
    return lambda value: value is None or _fits(value, form)


# A list stands for any number of its one item, and a tuple for just its items.
_COMMON = {
    "identity": {"max_sweeps": _optional(int), "tol": _optional(_is_amount)},
    "seed": int,
    "history": [(_is_count, _is_amount, _is_amount, _is_amount, str)],
}
_VERSION_1 = _COMMON | {"runs": [{"error": _is_amount, "label": str}]}
_RUN = {
    "signature": str,
    "sweeps": _is_count,
    "losses": [_is_amount],
    "best": (_is_least, _is_least, bool),
    "current": (_is_amount, _is_amount, bool),
    "momentum": lambda value: _is_amount(value) and value <= 1,
    "annealing": (_is_amount, _is_amount),
    "guards": (bool, bool, bool),
    "damping": _is_amount,
}
_VERSION_2 = _COMMON | {
    "order": _is_count,
    "error": _is_least,
    "sizes": [_is_count],
    "finished": _optional(str),
    "stages": [str],
    "runs": [_RUN],
}


def check(tensors: dict[str, Tensor], metadata: dict[str, Any]) -> None:
    """Call it within `_files.interpreting`."""
    has_ring = "order" in metadata or "core.0" in tensors
    for key, form in (_VERSION_2 if has_ring else _VERSION_1).items():
        if key not in metadata or not _fits(metadata[key], form):
            raise ValueError(f"its {key!r} is absent or of the wrong form")
    cores: dict[str, dict[int, Tensor]] = defaultdict(dict)
    for name, tensor in tensors.items():
        prefix, _, mode = name.rpartition(".")
        cores[prefix][int(mode)] = tensor
    rings = {
        prefix: TensorRing([found[mode] for mode in range(len(found))])
        for prefix, found in cores.items()
    }
    identity = metadata["identity"]
    for prefix, ring in rings.items():
        if ring.ndim != len(identity["shape"]):
            raise ValueError(f"its ring {prefix!r} lacks cores")
        is_best = prefix.endswith(("core", "best"))
        if is_best and not all(core.isfinite().all() for core in ring.cores):
            raise ValueError(f"its ring {prefix!r} is not finite")
    if has_ring:
        best, sizes = rings["core"], metadata["sizes"]
        if (list(best.shape), str(best.dtype)) != (identity["shape"], identity["dtype"]):
            raise ValueError("its best ring is not of the data's shape and dtype")
        if sizes and not (len(sizes) == best.ndim and all(sizes)):
            raise ValueError(f"its sizes are {sizes}")


def _fits(value: Any, form: Any) -> bool:
    if isinstance(form, dict):
        return isinstance(value, dict) and all(
            key in value and _fits(value[key], item) for key, item in form.items()
        )
    if isinstance(form, list):
        return isinstance(value, list) and all(_fits(item, *form) for item in value)
    if isinstance(form, tuple):
        return isinstance(value, list) and len(value) == len(form) and all(map(_fits, value, form))
    return type(value) is form if isinstance(form, type) else form(value)
