"""`convert`: fresh rings in place of a model's dense weights, to be trained from scratch.

There are no values to fit, so the choices follow from shapes alone.

1. Share the budget in proportion to each weight's rows plus columns, as sparse training does (Evci
   and others, arXiv:1911.11134). A weight whose share is nearly all of it stays dense.
2. Choose ranks within each share. The two bonds between a ring's rows and its columns multiply to
   its width, which bounds the weight's matrix rank and sets the time of a step. Take the widest
   ring that trains as quickly as the dense layer, and spend the rest on its other bonds.
3. Draw cores that give the dense weight's spread, and store them by `core_scale`.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtr._checks import check_int, warn
from torchtr.nn import models
from torchtr.nn.compression.selection import Patterns, select_weights
from torchtr.nn.cores import (
    POSITIONS,
    Ranks,
    Splits,
    WeightLayout,
    check_optimiser,
    core_scale,
    dense_cost,
    factorize,
    random_cores,
    width,
)
from torchtr.nn.goal import check_compression
from torchtr.nn.layers.parametrization import check_module
from torchtr.nn.models import ModuleT, Site, Weight, layer_type, oriented
from torchtr.nn.saving.hugging_face import patch_pretrained
from torchtr.nn.scales import set_scale

# The most that the modelled time of a ring's training step may be, over the dense layer's.
_SLOWEST = 1.08
# A ring that cannot halve its weight is not worth its steps. The weight stays dense, if that
# takes no more than this part of the budget from the others.
_MOST_TAKEN = 0.1


class _RingSize(NamedTuple):
    layout: WeightLayout
    ranks: Ranks


@torch.inference_mode(False)
def convert(
    model: ModuleT,
    compression: float | None = None,
    *,
    rank: int | None = None,
    include: Patterns = None,
    exclude: Patterns = None,
    scale_for: str = "adam",
) -> ModuleT:
    """Copy a model, with freshly initialised rings in place of its weights, to train from scratch.

    Train the copy at the dense model's learning rate. Each ring starts with the spread of the
    weight that it replaces, and none of its values: to keep what a model has learnt, use
    `compress`. Tied weights stay tied, and no weight grows. Like a constructor, this draws from the
    global generator.

    Parameters
    ----------
    model
        The dense model, initialised as you would train it. It is not modified.
    compression
        The least ratio of the model's total number of parameters to the copy's. Small weights get
        a larger share than their size, and may stay dense.
    rank
        In place of ``compression``: the rank of every ring. A weight that it would not shrink stays
        dense, and a ring that would train more slowly than its dense layer gets lower ranks.
    include, exclude
        Shell-style patterns for the names of modules or parameters, as in `compress`.
    scale_for
        The optimiser that will train the copy: ``"adam"``, which suits AdamW too, or ``"sgd"``.
        Cores that are scaled for Adam diverge under SGD.

    Returns
    -------
    torch.nn.Module
        The copy. Linear, convolution and embedding layers have become ring layers, and other
        weights are parametrized. `save` and ``save_pretrained`` store it.

    Raises
    ------
    ValueError
        If what must stay dense leaves no room for the budget.

    Examples
    --------
    >>> from torch import nn
    >>> from torchtr.nn import convert
    >>> model = nn.Sequential(nn.Linear(784, 300), nn.ReLU(), nn.Linear(300, 10))
    >>> small = convert(model, compression=20)
    >>> type(small[0]).__name__, sum(each.numel() for each in small.parameters()) <= 238_510 / 20
    ('TRLinear', True)
    """
    check_module(model, "model")
    if (compression is None) == (rank is None):
        raise ValueError(
            "give exactly one of compression and rank, not "
            f"compression={compression!r}, rank={rank!r}"
        )
    check_optimiser(scale_for)
    groups = _alike(_convertible(model, include, exclude))
    if rank is None:
        sizes = _by_compression(groups, models.count_parameters(model), compression)
    else:
        sizes = [_by_rank(group[0], check_int(rank, "rank")) for group in groups]
    chosen = [(w, size) for group, size in zip(groups, sizes, strict=True) if size for w in group]
    if not chosen:
        warn("every weight stays dense, since no ring of this size would be smaller")

    small = models.copy_model(model, models.shared(weight.parameter for weight, _ in chosen))
    for weight, size in chosen:
        _install_fresh(weight.within(small), size, scale_for)
    return patch_pretrained(small)


def _convertible(model: nn.Module, include: Patterns, exclude: Patterns) -> list[Weight]:
    for name, parameter in model.named_parameters():
        if nn.parameter.is_lazy(parameter) or parameter.is_meta:
            raise ValueError(
                f"model's parameter {name} has no values to take a spread from: build the model on "
                "a real device, and run a lazy one once"
            )
    weights, skipped = select_weights(model, include, exclude)
    for weight in weights:
        spread, mean = torch.std_mean(weight.parameter.detach().float())
        if not weight.parameter.requires_grad:
            skipped[weight.label] = "is frozen, so a fresh ring could never learn"
        elif mean.abs() > spread:
            skipped[weight.label] = "does not start around zero, as a random ring would"
    if not (weights := [weight for weight in weights if weight.label not in skipped]):
        reasons = "".join(f"; {label} {reason}" for label, reason in list(skipped.items())[:5])
        raise ValueError(f"model has no weight that can become a ring{reasons}")
    return weights


def _alike(weights: Sequence[Weight]) -> list[list[Weight]]:
    """Groups that get the same ranks, from those whose share goes furthest."""
    groups: dict[object, list[Weight]] = {}
    for weight in weights:
        uses = tuple(
            (layer_type(site), *(str(vars(site.module).get(k)) for k in ("stride", "groups")))
            for site in weight.sites
        )
        groups.setdefault((oriented(weight).shape, uses), []).append(weight)
    return sorted(groups.values(), key=lambda g: g[0].parameter.numel() / _sides(g[0]))


def _layout(weight: Weight) -> WeightLayout:
    shape = oriented(weight).shape
    if math.prod(shape[2:]) > 1:
        return Splits().default_layout(shape)
    # With whole channels, a pointwise convolution's ring would be a mere low-rank product.
    return WeightLayout(tuple(shape), factorize(shape[0]), factorize(shape[1]))


def _sides(weight: Weight) -> int:
    """Rows plus columns: the parameters for each rank of a low-rank product."""
    return sum(WeightLayout.of_matrix(oriented(weight).shape).modes)


def _by_compression(
    groups: Sequence[Sequence[Weight]], total: int, compression: object
) -> list[_RingSize | None]:
    """A ring for each group, or None to leave it dense. What one leaves goes to the later ones."""
    ratio = check_compression(compression)
    entries = [len(group) * group[0].parameter.numel() for group in groups]
    claims = [len(group) * _sides(group[0]) for group in groups]
    fewest = [
        min(len(group) * sum(_layout(group[0]).modes), dense)
        for group, dense in zip(groups, entries, strict=True)
    ]
    others = total - sum(entries)
    if (budget := math.floor(total / ratio) - others) < sum(fewest):
        raise ValueError(
            f"compression={ratio:g} is out of reach: of {total:,} parameters, {others:,} stay as "
            f"they are and the smallest rings take {sum(fewest):,}, so ask for at most "
            f"{math.floor(100 * total / (others + sum(fewest))) / 100:g}, or convert a submodule"
        )
    sizes: list[_RingSize | None] = []
    for n, group in enumerate(groups):
        room = budget - sum(fewest[n + 1 :])
        share = min(max(budget * claims[n] // sum(claims[n:]), fewest[n]), room)
        if entries[n] <= min(2 * share, share + _MOST_TAKEN * budget, room):
            sizes.append(None)
            budget -= entries[n]
        else:
            sizes.append(size := _widest(group[0], share // len(group)))
            budget -= len(group) * size.layout.num_parameters(size.ranks)
    return sizes


def _by_rank(weight: Weight, rank: int) -> _RingSize | None:
    layout = _layout(weight)
    parameters = layout.num_parameters([rank] * len(layout.modes))
    return _widest(weight, parameters, rank) if parameters < weight.parameter.numel() else None


def _widest(weight: Weight, budget: int, highest: int | None = None) -> _RingSize:
    """The widest ring within ``budget`` that is quick, unless a low-rank product is as wide."""
    layout, highest = _layout(weight), highest or budget

    def fits(ranks: Ranks) -> bool:
        return layout.num_parameters(ranks) <= budget

    def filled(cuts: int) -> Ranks:
        inner = _last(lambda rank: fits(_ranks(layout, cuts, rank)), 1, highest)
        return _ranks(layout, cuts, inner)

    def is_quick(cuts: int) -> bool:
        return all(_slowness(site, layout, filled(cuts)) <= _SLOWEST for site in weight.sites)

    even = _last(lambda cuts: fits(_ranks(layout, cuts, cuts // 2)), 2, 2 * highest)
    ranks, low_rank = filled(_last(is_quick, 2, even)), min(budget // _sides(weight), highest)
    if low_rank >= width(layout, ranks) or (low_rank and len(layout.modes) == 2):
        return _RingSize(WeightLayout.of_matrix(layout.shape), (1, low_rank))
    return _RingSize(layout, ranks)


def _last(holds: Callable[[int], bool], low: int, high: int) -> int:
    """The last number up to ``high`` for which something still holds, or else ``low``."""
    return low + bisect.bisect(range(low + 1, high + 1), False, key=lambda n: not holds(n))


def _ranks(layout: WeightLayout, cuts: int, inner: int) -> Ranks:
    """Ranks whose two bonds between rows and columns sum to ``cuts``. The others are ``inner``,
    or as much of it as the cores beside them can use."""
    modes, cut = layout.modes, len(layout.row_modes)
    ranks = [inner] * len(modes)
    ranks[0], ranks[cut] = cuts // 2, cuts - cuts // 2
    for start, end in ((0, cut), (cut, len(modes))):
        for n in range(start + 1, end):
            before = ranks[start] * math.prod(modes[start:n])
            after = ranks[end % len(modes)] * math.prod(modes[n:end])
            ranks[n] = min(inner, before, after)
    return tuple(ranks)


def _slowness(site: Site, layout: WeightLayout, ranks: Ranks) -> float:
    """The time of a training step, over that with a dense weight."""
    if kind := layer_type(site):
        return kind._slowness(site.module, layout, ranks)
    # A parametrized module, such as attention, builds the weight and uses it along sequences.
    cost = dense_cost(layout, ranks)
    return 1 + cost.fixed / (POSITIONS * cost.per_sample)


def _install_fresh(weight: Weight, size: _RingSize, optimiser: str) -> None:
    dense, (layout, ranks) = weight.parameter, size
    measured = _mean_square(dense)
    variance = measured or 1 / (3 * math.prod(layout.shape[1:]))
    scale = core_scale(layout, ranks, variance, optimiser)
    cores = random_cores(layout, ranks, variance, dense.device, dense.dtype)
    if not measured:  # one core of zeros gives a weight of zeros, and still gets a gradient
        cores[0].zero_()
    stored = [nn.Parameter((core / scale).to(dense.dtype), dense.requires_grad) for core in cores]
    models.convert(weight, layout, stored)
    for site in weight.sites:
        set_scale(site, dense.new_full((), scale))


def _mean_square(weight: Tensor) -> float:
    return float(weight.detach().float().square().mean())
