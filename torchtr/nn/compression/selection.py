"""Choosing which weights of a model may be compressed or rounded.

A weight must be wanted by the user's patterns, able to be computed from parts, and large enough to
shrink. Each that is not comes with the reason, for the report.
"""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from torchtr.nn.goal import why_not_plain
from torchtr.nn.layers.edits import REWRITTEN, rewritten_attributes
from torchtr.nn.layers.parametrization import why_unsupported
from torchtr.nn.models import ComputedWeight, Site, Weight, find_computed, find_weights
from torchtr.nn.ring_module import Ring
from torchtr.nn.rounded import rounded_bytes
from torchtr.nn.search import fewest_parameters

Patterns = str | Iterable[str] | None

# Small weights are often a model's first layer or its head. Cutting them harms it, and frees too
# little to help elsewhere, so they stay dense while they take no more than these shares of the
# budget: each, and together.
_SMALL_WEIGHT = 0.02
_ALL_SMALL_WEIGHTS = 0.05


def select_weights(
    model: nn.Module, include: Patterns, exclude: Patterns
) -> tuple[list[Weight], dict[str, str]]:
    """The weights that may be compressed, and the reason why each other one may not."""
    names = [name for name, _ in model.named_parameters(remove_duplicate=False)]
    names += [name for name, _ in model.named_modules(remove_duplicate=False)]
    included = None if include is None else _checked_patterns("include", include, names)
    excluded = [] if exclude is None else _checked_patterns("exclude", exclude, names)

    rings = find_computed(model)
    cores = {id(core) for ring in rings for core in ring.parts}
    skipped = {ring.sites[0].label: "is already a ring" for ring in rings}
    for path, module in model.named_modules():
        if isinstance(module, Ring):
            cores |= set(map(id, module.cores))
            skipped[path or "the model"] = "is already a ring"
    rewritten = _rewritten_names(model)
    chosen = []
    for weight in find_weights(model):
        if id(weight.parameter) in cores:
            continue
        if reason := (
            _why_unwanted(weight.sites, included, excluded)
            or _why_not_computable(weight, rewritten)
            or _why_not_shrinking(weight)
        ):
            skipped[weight.label] = reason
        else:
            chosen.append(weight)
    return chosen, skipped


def select_norms(model: nn.Module, include: Patterns, exclude: Patterns) -> list[str]:
    """The batch normalisations of which the patterns, checked already, want every vector."""
    included, excluded = as_patterns(include), as_patterns(exclude) or []
    return [
        path
        for path, module in model.named_modules()
        if isinstance(module, nn.modules.batchnorm._BatchNorm)
        and not any(
            _why_unwanted([Site(path, module, name)], included, excluded)
            for name in ("weight", "bias")
        )
    ]


def as_patterns(given: Patterns) -> list[Any] | None:
    """An argument as a list, which unlike a generator can be read twice."""
    if given is None:
        return None
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def too_small_to_matter(weights: Sequence[Weight], budget: int) -> set[str]:
    """The labels of the weights to leave dense, out of those that share ``budget``."""
    spare = budget - sum(fewest_parameters(weight.parameter.shape) for weight in weights)
    room, labels = min(_ALL_SMALL_WEIGHTS * budget, spare), set()
    # Weights of one size go together: the order of a model's blocks is no reason to prefer one.
    for entries in sorted({weight.parameter.numel() for weight in weights}):
        alike = {weight.label for weight in weights if weight.parameter.numel() == entries}
        room -= entries * len(alike)
        if entries > _SMALL_WEIGHT * budget or room < 0:
            break
        labels |= alike
    return labels


def roundable(model: nn.Module, bits: int) -> list[ComputedWeight]:
    """The rings that are not rounded yet, and the dense weights that can be, each as one part."""
    computed, rewritten = find_computed(model), _rewritten_names(model)
    cores = {id(part) for each in computed for part in each.parts}
    dense = [
        ComputedWeight(None, [weight.parameter], weight.sites)
        for weight in find_weights(model)
        if id(weight.parameter) not in cores
        and _why_not_computable(weight, rewritten) is None
        and bytes_saved(weight.parameter, bits) > 0
    ]
    return [each for each in computed if each.floats] + dense


def bytes_saved(tensor: Tensor, bits: int) -> int:
    """What rounding ``tensor`` to so many bits saves, after its scales are paid for."""
    return tensor.nbytes - rounded_bytes(tensor.shape, bits, tensor.element_size())


def _rewritten_names(model: nn.Module) -> set[str]:
    """The full names of the attributes that the model appears to edit while it runs."""
    return {
        f"{path}.{name}".lstrip(".")
        for path, module in model.named_modules()
        for name in rewritten_attributes(module)
    }


def _checked_patterns(argument: str, given: Patterns, names: Sequence[str]) -> list[str]:
    checked = []
    for pattern in as_patterns(given) or ():
        if not isinstance(pattern, str):
            raise TypeError(f"{argument} takes name patterns such as 'encoder.*', not {pattern!r}")
        if not any(_matches(name, pattern) for name in names):
            raise ValueError(
                f"{argument} pattern {pattern!r} matches nothing. Patterns are shell-style and "
                f"match whole names, so try '*{pattern}*'; names include {list(names[:4])}"
            )
        checked.append(pattern)
    return checked


def _matches(name: str, pattern: str) -> bool:
    """Whether ``pattern`` matches the dotted ``name`` or a module above it."""
    parts = name.split(".")
    return any(fnmatchcase(".".join(parts[: end + 1]), pattern) for end in range(len(parts)))


def _why_unwanted(
    sites: Sequence[Site], included: list[str] | None, excluded: list[str]
) -> str | None:
    for site in sites:
        for pattern in excluded:
            if _matches(site.full_name, pattern):
                tie = "" if site.label == sites[0].label else f"is tied to {site.label}, which "
                return f"{tie}is excluded by {pattern!r}"
    if included is None:
        return None
    wanted = any(_matches(site.full_name, each) for site in sites for each in included)
    return None if wanted else "is not included"


def _why_not_computable(weight: Weight, rewritten: set[str]) -> str | None:
    """Why a weight must stay a parameter, if it must."""
    for site in weight.sites:
        if isinstance(site.module, ParametrizationList):
            return "already has another parametrization"
        if site.full_name in rewritten:
            return REWRITTEN
        if reason := why_unsupported(site.module):
            return f"is unsupported: {reason}"
    return why_not_plain(weight.parameter)


def _why_not_shrinking(weight: Weight) -> str | None:
    shape = tuple(weight.parameter.shape)
    is_vector = max(shape) == weight.parameter.numel()
    if is_vector or fewest_parameters(shape) >= weight.parameter.numel():
        return "would not shrink: it is too small or too thin"
    return None
