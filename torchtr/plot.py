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
from torchtr.labels.description import VARIABLE, Description
from torchtr.labels.interop import as_text, in_zone
from torchtr.ring import TensorRing
from torchtr.sources.blocks import expand_index, split_missing
from torchtr.sources.inputs import recognise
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
        Call its ``savefig``, or `matplotlib.pyplot.show`.

    Examples
    --------
    >>> import torch, torchtr
    >>> data = torch.rand(20, 21, 22)
    >>> torchtr.plot.convergence(torchtr.decompose(data, rank=2)).savefig("error.png")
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
    colours leave out the most extreme 1% of entries. Labelled data gives the axes and the colours
    their names, coordinates and units.

    Parameters
    ----------
    data
        What was passed to `decompose`.
    fit
        Its result, or a ring of the same shape.
    index
        An integer or a slice for each mode, with two slices: ``numpy.s_[:, :, 100]``; or a dict
        of these by mode: ``{"band": 100}``. By default, the middle map or slice along the first
        two long modes, or a busy part of sparse data.

    Returns
    -------
    matplotlib.figure.Figure
        Call its ``savefig``, or `matplotlib.pyplot.show`.

    Examples
    --------
    >>> import torch, torchtr
    >>> data = torch.rand(20, 21, 22)
    >>> torchtr.plot.reconstruction(data, torchtr.decompose(data, rank=2)).savefig("slice.png")
    """
    ring = getattr(fit, "ring", fit)
    if not isinstance(ring, TensorRing):
        raise TypeError(f"fit must be a Decomposition or a TensorRing, not {type(fit).__name__}")
    if isinstance(data, TensorRing):
        description = data.description
    else:
        given = recognise(data, like=ring.description)
        data, description = given.array, given.description
    description = ring.description if ring.description.dims else description
    shape = tuple(data.shape)
    if shape != tuple(ring.shape):
        raise ValueError(f"data has shape {shape}, but the ring has {tuple(ring.shape)}")
    if isinstance(index, Mapping):
        chosen = {description.mode(mode): item for mode, item in index.items()}
        index = tuple(chosen.get(mode, slice(None)) for mode in range(len(shape)))
    if index is not None:
        index = _check_index(index, shape)
    elif isinstance(data, SparseTensor) and data.nnz:
        index = _busy_slice(data)
    else:
        index = _middle_slice(description)
    original = _sparse_slice(data, index) if isinstance(data, SparseTensor) else data[index]
    return _draw_panels(_as_image(original), _as_image(ring[index]), index, description)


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


def _middle_slice(description: Description) -> _Index:
    shape = description.shape
    longest = sorted(range(len(shape)), key=lambda mode: -min(shape[mode], _SHORTEST_SIDE))
    shown = description.raster_modes() or longest[:2]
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
    original: np.ndarray, fitted: np.ndarray, index: _Index, description: Description
) -> Figure:
    residual, shape = original - fitted, description.shape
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
    aspect = "equal" if 1 / 3 <= original.shape[0] / original.shape[1] <= 1.5 else "auto"
    across, down = _Side(description, column_mode), _Side(description, row_mode)
    extent = (*across.edges(columns), *down.edges(rows)[::-1])
    figure, axes = _pyplot().subplots(1, 3, figsize=(12, 3.8), sharey=True, layout="compressed")
    panels = (original, colours), (fitted, colours), (residual, residual_colours)
    for ax, title, (image, scale) in zip(axes, titles, panels, strict=True):
        ax.imshow(image, extent=extent, aspect="auto", **scale)
        ax.set_box_aspect(image.shape[0] / image.shape[1] if aspect == "equal" else None)
        ax.set(title=title, xlabel=across.title)
        across.mark(ax.xaxis)
    down.mark(axes[0].yaxis)
    axes[0].set_ylabel(down.title)
    if down.points_north:
        axes[0].set_ylim(sorted(extent[2:]))
    quantity = description.quantity
    if description.variables and isinstance(n := index[description.mode(VARIABLE)], int):
        quantity = description.variables[n]
    for ax in axes[1:]:
        label = _caption(quantity.name, quantity.attrs)
        figure.colorbar(ax.images[0], ax=ax, extend="both", label=label)
    fixed = [(_Side(description, n), item) for n, item in enumerate(index) if isinstance(item, int)]
    if heading := ", ".join(side.position(item) for side, item in fixed if description.dims):
        figure.suptitle(heading)
    return figure


class _Side:
    """A mode as an axis: in its coordinate if that is evenly spaced, and else by slice number."""

    def __init__(self, description: Description, mode: int) -> None:
        self._name = description.dims[mode] if description.dims else f"mode {mode}"
        along = {k: each for k, each in description.coords.items() if each.dims == (self._name,)}
        self._name = next((k for k in (self._name, "wavelength") if k in along), self._name)
        coordinate = along.get(self._name)
        self._labels: Any = range(description.shape[mode])
        self._attrs: Mapping[str, Any] = {}
        self._spacing: tuple[float, float] | None = (0, 1)
        if coordinate:
            values, self._attrs, _ = coordinate.decoded()
            self._labels, self._spacing = in_zone(values, coordinate), coordinate.spacing()
        self.title = _caption(self._name, self._attrs)
        self.points_north = bool(self._spacing) and description.is_latitude(self._name)

    def edges(self, side: slice) -> tuple[float, float]:
        """Where a slice's pixels begin and end."""
        first, step = self._spacing or (0, 1)
        positions = range(side.start, side.stop, side.step)
        ends = positions[0] - side.step / 2, positions[-1] + side.step / 2
        return first + step * ends[0], first + step * ends[1]

    def mark(self, axis: Any) -> None:
        is_whole = not self._spacing or self._spacing[1] % 1 == 0
        axis.get_major_locator().set_params(nbins=5, integer=is_whole)
        if not self._spacing:
            axis.set_major_formatter(lambda place, _: self._text(round(place)))
            for label in axis.get_ticklabels() if axis.axis_name == "x" else ():
                label.set(rotation=30, horizontalalignment="right")

    def position(self, place: int) -> str:
        units = _literal(str(self._attrs.get("units", "")))
        return f"{_literal(str(self._name))} = {self._text(place)} {units}".strip()

    def _text(self, place: int) -> str:
        label = self._labels[place] if 0 <= place < len(self._labels) else ""
        return _literal(f"{label:g}" if isinstance(label, float | np.floating) else as_text(label))


def _caption(name: Any, attrs: Mapping[str, Any]) -> str:
    name, units = attrs.get("long_name", name), attrs.get("units")
    return _literal(f"{'' if name is None else name} {f'[{units}]' if units else ''}".strip())


def _literal(text: str) -> str:
    """matplotlib would take what lies between two dollars for a formula."""
    return text.replace("$", r"\$")


def _colour_range(values: np.ndarray) -> tuple[float, float]:
    """Limits that a few hot pixels do not stretch, nor a background of zeros collapse."""
    if not values.any():
        return 0, 1
    low, high = np.quantile(values[values != 0], (0.005, 0.995), method="nearest")
    if low == high or not values.all():
        low, high = min(low, 0), max(high, 0)
    return low, high


def _format_item(item: int | slice, size: int) -> str:
    if isinstance(item, int):
        return str(item)
    step = f":{item.step}" if item.step > 1 else ""
    return f"{item.start or ''}:{item.stop if item.stop < size else ''}{step}"
