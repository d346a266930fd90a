"""Pictures of fits. They need matplotlib, the ``plot`` extra."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchtr._arrays import as_tensor
from torchtr._extras import import_optional
from torchtr._linalg import widen
from torchtr.ring import TensorRing
from torchtr.sources.adoption import recognise
from torchtr.sources.disk_array import expand_index
from torchtr.sources.missing import split_missing
from torchtr.sources.sparse_tensor import SparseTensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from torchtr.fitting.result import Decomposition

__all__ = ["convergence", "reconstruction"]

_Index = tuple[int | slice, ...]

# A shorter mode is more likely to hold channels than to be the side of a picture.
_SHORTEST_SIDE, _LONGEST_SIDE = 16, 2048


def convergence(
    fits: Decomposition | Iterable[Decomposition] | Mapping[Any, Decomposition],
    *,
    x: str = "seconds",
    ax: Axes | None = None,
) -> Figure:
    """Plot the relative error after each sweep, and mark each fit's final error with a dot.

    Parameters
    ----------
    fits
        A result of `decompose`, several, or a dict of them by label.
    x
        ``"seconds"`` since the fit began, or ``"sweeps"``.
    ax
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if x not in ("seconds", "sweeps"):
        raise ValueError(f"x must be 'seconds' or 'sweeps', not {x!r}")
    labelled = _label(fits)
    ax = ax or _pyplot().subplots(figsize=(6.4, 4), layout="constrained")[1]
    for label, fit in labelled:
        count, errors = len(fit.history), [record.error for record in fit.history]
        steps = [r.elapsed for r in fit.history] if x == "seconds" else range(1, count + 1)
        (line,) = ax.plot(steps, errors, label=label)
        ax.scatter(fit.seconds if x == "seconds" else count, fit.error, color=line.get_color())
        if max([fit.error, *errors]) > 0:
            ax.set_yscale("log")
    if x == "sweeps":
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=x, ylabel="relative error")
    ax.grid(which="both", alpha=0.25)
    ax.legend()
    return ax.figure  # type: ignore[return-value]


def reconstruction(data: Any, fit: Decomposition | TensorRing, index: Any = None) -> Figure:
    """Show a slice of the data beside its reconstruction and their difference.

    Only the slice is read and computed. Complex entries are shown by their magnitude, and the
    colours leave out the most extreme 1% of entries.

    Parameters
    ----------
    data
        What was passed to `decompose`.
    fit
        Its result, or a ring of the same shape.
    index
        An integer or a slice for each mode, with two slices: ``numpy.s_[:, :, 100]``. By default,
        the middle slice along the first two long modes, or a busy part of sparse data.

    Returns
    -------
    matplotlib.figure.Figure
    """
    ring = getattr(fit, "ring", fit)
    if not isinstance(ring, TensorRing):
        raise TypeError(f"fit must be a Decomposition or a TensorRing, not {type(fit).__name__}")
    data = data if isinstance(data, TensorRing) else recognise(data).array
    shape = tuple(data.shape)
    if shape != tuple(ring.shape):
        raise ValueError(f"data has shape {shape}, but the ring has {tuple(ring.shape)}")
    if index is not None:
        index = _check_index(index, shape)
    elif isinstance(data, SparseTensor) and data.nnz:
        index = _busy_slice(data)
    else:
        index = _middle_slice(shape)
    original = _sparse_slice(data, index) if isinstance(data, SparseTensor) else data[index]
    return _draw_panels(_as_image(original), _as_image(ring[index]), index, shape)


def _pyplot() -> Any:
    return import_optional("matplotlib.pyplot", "plotting", extra="plot")


def _label(fits: Any) -> list[tuple[str, Decomposition]]:
    """Each fit with a label that tells it from the others."""
    given = fits.values() if isinstance(fits, Mapping) else fits
    several = isinstance(given, Iterable) and not hasattr(given, "history")
    each: list[Any] = list(given) if several else [given]
    if not each or not all(hasattr(fit, "history") for fit in each):
        raise TypeError("fits must be a result of decompose, or a list or dict of one or more")
    if isinstance(fits, Mapping):
        return list(zip(map(str, fits), each, strict=True))
    labels = [f"{fit.method}, rank {_format_ranks(fit.ring.ranks)}" for fit in each]
    return [
        (f"{label} (fit {number})" if labels.count(label) > 1 else label, fit)
        for number, label, fit in zip(itertools.count(1), labels, each)
    ]


def _format_ranks(ranks: tuple[int, ...]) -> str:
    return str(ranks[0] if len(set(ranks)) == 1 else ranks)


def _middle_slice(shape: tuple[int, ...]) -> _Index:
    shown = sorted(range(len(shape)), key=lambda mode: -min(shape[mode], _SHORTEST_SIDE))[:2]
    return tuple(
        _window(0, size, size // 2) if mode in shown else size // 2
        for mode, size in enumerate(shape)
    )


def _busy_slice(data: SparseTensor) -> _Index:
    """A well-filled slice along the two longest modes, cropped to where its entries are."""
    indices = data.indices.numpy(force=True)
    shown = sorted(range(data.ndim), key=lambda mode: -data.shape[mode])[:2]
    for mode in set(range(data.ndim)) - set(shown):
        positions, counts = np.unique(indices[mode], return_counts=True)
        indices = indices[:, indices[mode] == positions[counts.argmax()]]
    index: list[int | slice] = indices[:, 0].tolist()
    for mode in shown:
        low, middle, high = np.quantile(indices[mode], (0.05, 0.5, 0.95), method="nearest").tolist()
        stop = min(high + _SHORTEST_SIDE, data.shape[mode])
        index[mode] = _window(max(low - _SHORTEST_SIDE, 0), stop, middle)
    return tuple(index)


def _window(start: int, stop: int, centre: int) -> slice:
    """A range, cut down around `centre` if it has more entries than a picture can show."""
    start = max(start, min(centre - _LONGEST_SIDE // 2, stop - _LONGEST_SIDE))
    return slice(start, min(stop, start + _LONGEST_SIDE), 1)


def _check_index(index: Any, shape: tuple[int, ...]) -> _Index:
    try:
        items = expand_index(index, shape)
    except (IndexError, TypeError):
        items = ()
    sides = [item for item in items if isinstance(item, slice)]
    if len(sides) != 2 or any(side.start == side.stop for side in sides):
        raise ValueError(
            f"index={index} does not select a matrix from data of shape {shape}; give two "
            "forward slices, and a position in each other mode, as in numpy.s_[:, :, 0]"
        )
    return items


def _sparse_slice(data: SparseTensor, index: _Index) -> torch.Tensor:
    inside = torch.ones_like(data.values, dtype=torch.bool)
    positions, shape = [], []
    for coordinates, item in zip(data.indices, index, strict=True):
        if isinstance(item, int):
            inside &= coordinates == item
            continue
        offsets = coordinates - item.start
        inside &= (offsets >= 0) & (coordinates < item.stop) & (offsets % item.step == 0)
        positions.append(offsets // item.step)
        shape.append(len(range(item.start, item.stop, item.step)))
    return SparseTensor(torch.stack(positions)[:, inside], data.values[inside], shape).to_dense()


def _as_image(matrix: Any) -> np.ndarray:
    values, observed = split_missing(matrix)
    image = widen(as_tensor(values).detach().cpu()).numpy(force=True)
    return image if observed is None else np.where(observed.cpu(), image, np.nan)


def _draw_panels(
    original: np.ndarray, fitted: np.ndarray, index: _Index, shape: tuple[int, ...]
) -> Figure:
    residual = original - fitted
    known = np.isfinite(residual)
    titles = [f"data[{', '.join(map(_format_item, index, shape))}]", "reconstruction", "residual"]
    reach = _colour_range(abs(residual[known]))[1]
    residual_colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    if np.iscomplexobj(residual):
        original, fitted, residual = abs(original), abs(fitted), abs(residual)
        titles = [f"|{title}|" for title in titles]
        residual_colours |= {"cmap": "Reds", "vmin": 0}
    if norm := np.linalg.norm(original[known]):
        titles[2] += f", relative error {np.linalg.norm(residual[known]) / norm:.3g}"
    low, high = _colour_range(original[known])
    colours = {"vmin": low, "vmax": high}

    (row_mode, rows), (column_mode, columns) = (
        (mode, item) for mode, item in enumerate(index) if isinstance(item, slice)
    )
    extent = (*_edges(columns), *_edges(rows)[::-1])
    aspect = "equal" if 1 / 3 <= original.shape[0] / original.shape[1] <= 1.5 else "auto"
    figure, axes = _pyplot().subplots(1, 3, figsize=(12, 3.8), sharey=True, layout="compressed")
    panels = (original, colours), (fitted, colours), (residual, residual_colours)
    for ax, title, (image, scale) in zip(axes, titles, panels, strict=True):
        ax.imshow(image, extent=extent, aspect=aspect, **scale)
        ax.set(title=title, xlabel=f"mode {column_mode}")
        ax.locator_params(integer=True)
    axes[0].set_ylabel(f"mode {row_mode}")
    for ax in axes[1:]:
        figure.colorbar(ax.images[0], ax=ax, extend="both")
    return figure


def _colour_range(values: np.ndarray) -> tuple[float, float]:
    """Limits that a few hot pixels do not stretch, nor a background of zeros collapse."""
    if not values.any():
        return 0, 1
    low, high = np.quantile(values[values != 0], (0.005, 0.995), method="nearest")
    if low == high or not values.all():
        low, high = min(low, 0), max(high, 0)
    return low, high


def _edges(side: slice) -> tuple[float, float]:
    """Where a slice's pixels begin and end, in the tensor's own indices."""
    positions = range(side.start, side.stop, side.step)
    return positions[0] - side.step / 2, positions[-1] + side.step / 2


def _format_item(item: int | slice, size: int) -> str:
    if isinstance(item, int):
        return str(item)
    step = f":{item.step}" if item.step > 1 else ""
    return f"{item.start or ''}:{item.stop if item.stop < size else ''}{step}"
