"""The file of a `Completion` (docs/formats.md).

It holds the observed cells, the draws and the blend. The baselines and the forecasts are lookups
in the observed cells, so only their settings are written, and reading sorts the cells again.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtr import _chain, _memory, _random
from torchtr._arrays import COMPUTE_DTYPES, check_precision
from torchtr._chain import Cores
from torchtr._checks import check_int, check_mode, check_real
from torchtr._files import PathLike, interpreting
from torchtr._limits import check_order
from torchtr._tensor_files import read_tensors, write_tensors
from torchtr.completion.averaging import Draws
from torchtr.completion.blend import Blend, Predictors, Uncertainty, count_clues
from torchtr.completion.fibres import Baselines, Fibres
from torchtr.completion.gibbs import Noise
from torchtr.completion.holdout import GapKind, Scores, WantedCells
from torchtr.completion.kriging import Kriging
from torchtr.completion.old_results import CalibratedDraws
from torchtr.completion.seasons import COPIES, Seasonal
from torchtr.completion.values import Values
from torchtr.labels import serial
from torchtr.ring import TensorRing
from torchtr.sources.masked import ObservedCells

KIND, _VERSION = "completion", 1
_NUMBERS = "offsets", "scales", "means", "deviations"
_FLAGS = "is_nonnegative", "is_count", "is_amount", "is_often_zero"
_SCORES = "weights", "squares", "misses"
_INDEX_DTYPES = torch.int16, torch.int32, torch.int64
_CELL_BYTES = 16  # of the widest dtype


def write_completion(path: PathLike, state: Mapping[str, Any]) -> None:
    """From the attributes of a `Completion`."""
    ring, draws, blend, scores = (state[name] for name in ("ring", "_draws", "_blend", "_scores"))
    values, (field, baselines, seasons) = blend.values, blend.predictors
    index = next(it for it in _INDEX_DTYPES if max(ring.shape) <= torch.iinfo(it).max)
    _, bias = getattr(draws, "bias", None) or (None, None)
    parts = {
        "cells": state["_cells"].to(index),
        "values": state["_values"],
        "where": state["_wanted"].where,
        "description": np.frombuffer(serial.to_bytes(ring.description), "u1"),
        "ring": ring.cores,
        "variables": {name: getattr(values, name) for name in (*_NUMBERS, *_FLAGS)},
        "draw": draws.rings,
        "varied": getattr(draws, "varied", None),
        "offsets": getattr(draws, "offsets", None),
        "bias": bias,
        "noise": {"variance": draws.noise.variance, "factor": draws.noise.factors},
        "kriging": draws.kriging
        and {"loadings": draws.kriging.loadings, "scores": draws.kriging.scores},
        "field": field,
        "season": [each.weights for each in seasons],
        "blend": {name: getattr(blend, name) for name in ("weights", "shifts", "uses_mean")},
        "uncertainty": [each._asdict() for each in blend.uncertainties],
        "held": {name: getattr(scores, name) for name in ("cells", *_SCORES)},
        "held.baseline": list(scores.baselines.values()),
    }
    metadata = {
        "order": ring.ndim,
        "scale": state["_scale"],
        "variable_mode": values.mode,
        "bounds": [None if math.isinf(end) else end for end in values.bounds],
        "draws": len(draws.rings),
        "floor": draws.noise.floor,
        "kriged_mode": draws.kriging and draws.kriging.mode,
        "spread": getattr(draws, "spread", None),
        "gaps": state["_wanted"].kinds,
        "baselines": baselines.settings(),
        "seasons": [(each.mode, each.day) for each in seasons],
        "scored": list(scores.baselines),
        "unvalidated": float(scores.unvalidated),
        "periods": list(state["periods"].items()),
        **{name: state[name] for name in ("validation_error", "smooth_modes", "seconds")},
    }
    write_tensors(path, _flattened(parts), kind=KIND, version=_VERSION, metadata=metadata)


def _flattened(part: Any, name: str = "") -> dict[str, Tensor]:
    """The tensors in nested lists and dicts, by dotted names."""
    if part is None:
        return {}
    if isinstance(part, np.ndarray | Tensor):
        return {name[1:]: part if isinstance(part, Tensor) else torch.from_numpy(part.copy())}
    items = part.items() if isinstance(part, Mapping) else enumerate(part)
    return {k: v for key, item in items for k, v in _flattened(item, f"{name}.{key}").items()}


def read_completion(path: PathLike, device: torch.device) -> dict[str, Any]:
    """The attributes of a `Completion`."""
    tensors, metadata = read_tensors(path, kind=KIND, version=_VERSION)
    with interpreting(path):
        dtype = tensors["values"].dtype
    check_precision(dtype, device, "load it on the CPU")
    with interpreting(path):
        return _CompletionReader(tensors, metadata, device).attributes()


class _CompletionReader:
    """Checks each tensor's type and shape against the others as it takes it."""

    def __init__(
        self, tensors: dict[str, Tensor], metadata: dict[str, Any], device: torch.device
    ) -> None:
        self._tensors, self._metadata, self._device = tensors, metadata, device
        self._order, self._dtype = (
            check_int(metadata["order"], "its order"),
            tensors["values"].dtype,
        )
        check_order(self._order, "its data")
        if self._dtype not in COMPUTE_DTYPES:
            raise ValueError(f"its values are of {self._dtype}")
        self._real = self._dtype.to_real()
        self._shape = tuple(tensors[f"ring.{n}"].shape[1] for n in range(self._order))
        values = self._take("values", None)
        cells = self._indices("cells", len(values)).to(device)
        self._data = ObservedCells(cells, values, self._shape, _CELL_BYTES * _memory.tile(device))
        self._data.values = values  # they were scaled before they were written

    def attributes(self) -> dict[str, Any]:
        metadata, data, values = self._metadata, self._data, self._values()
        ring, scale = TensorRing(self._cores("ring")), self._number("scale")
        stream = self._tensors["description"].numpy().tobytes()
        ring.description = serial.from_bytes(stream, self._shape)
        fibres = functools.cache(functools.partial(Fibres, values.standardised(data)))
        wanted, scores = self._wanted([fibres(n, 1) for n in range(data.order)]), self._scores()
        periods = {self._mode(n): check_int(it, "a period") for n, it in metadata["periods"]}
        return {
            "ring": ring,
            "_cells": data.cells,
            "_values": data.values,
            "_scale": scale,
            "_draws": self._draws(values),
            "_blend": self._blend(values, fibres, len(wanted.kinds)),
            "_wanted": wanted,
            "_scores": scores,
            "validation_error": self._number("validation_error"),
            "baselines": {name: scores.relative(it) for name, it in scores.baselines.items()},
            "variable_mode": values.mode,
            "likelihood": values.likelihood,
            "periods": periods,
            "smooth_modes": tuple(map(self._mode, metadata["smooth_modes"])),
            "seconds": self._number("seconds"),
        }

    def _values(self) -> Values:
        mode, (low, high) = self._metadata["variable_mode"], self._metadata["bounds"]
        mode = None if mode is None else self._mode(mode)
        count = 1 if mode is None else self._shape[mode]
        dtypes = dict(zip(_NUMBERS, [self._dtype, self._real] * 2, strict=True))
        dtypes |= dict.fromkeys(_FLAGS, torch.bool)
        parts = {k: self._take(f"variables.{k}", count, dtype=it) for k, it in dtypes.items()}
        bounds = -math.inf if low is None else low + 0.0, math.inf if high is None else high + 0.0
        return Values(mode=mode, bounds=bounds, **parts)

    def _draws(self, values: Values) -> Draws | CalibratedDraws:
        metadata, shape, room = self._metadata, self._shape, self._data.room
        count, kriging = check_int(metadata["draws"], "its draws"), None
        rings = [self._cores(f"draw.{place}") for place in range(count)]
        noise = Noise(
            self._take("noise.variance", dtype=self._real),
            [self._take(f"noise.factor.{n}", it, dtype=self._real) for n, it in enumerate(shape)],
            None if metadata["floor"] is None else self._number("floor"),
        )
        if metadata["kriged_mode"] is not None:
            mode = self._mode(metadata["kriged_mode"])
            loadings = self._take("kriging.loadings", shape[mode], None)
            fibres = math.prod(_chain.others(shape, mode))
            scores = self._take("kriging.scores", fibres, loadings.shape[1])
            kriging = Kriging(mode, shape, loadings, scores)
        if metadata["spread"] is not None:
            names = [f"varied.{place}" for place in range(count)]
            varied = [self._cores(name) for name in names if f"{name}.0" in self._tensors]
            return CalibratedDraws(rings, noise, room, kriging, self._number("spread"), varied)
        bias = values.mode, self._take("bias", len(values.scales))
        return Draws(rings, noise, room, kriging, bias, self._optional("offsets", count))

    def _wanted(self, fibres: Sequence[Fibres]) -> WantedCells:
        where = self._optional("where", *[None] * self._order, dtype=torch.bool)
        if where is not None:
            where.expand(self._shape)  # raises if it does not broadcast
        kinds = [GapKind(unit, self._mode(mode)) for unit, mode in self._metadata["gaps"]]
        if kinds[0] != GapKind("cell") or {it.unit for it in kinds[1:]} - {"fibre", "slice", "end"}:
            raise ValueError(f"its kinds of gap are {kinds}")
        ordered = [kind.mode for kind in kinds if kind.unit == "end"]
        wanted = WantedCells(self._data, fibres, where, ordered, _random.stream(0, self._device))
        wanted.kinds = kinds  # some were found from a sample
        return wanted

    def _blend(self, values: Values, fibres: Callable[[int, int], Fibres], kinds: int) -> Blend:
        smooth, guesses = self._metadata["baselines"]
        baselines = Baselines.restored(
            fibres,
            values,
            list(map(self._mode, smooth)),
            [(str(name), way, *self._cycle(mode, period)) for name, way, mode, period in guesses],
        )
        seasons = []
        for place, setting in enumerate(self._metadata["seasons"]):
            mode, day = self._cycle(*setting)
            weights = self._take(f"season.{place}", COPIES, dtype=self._real)
            guessed = Seasonal.of(self._data, fibres(mode, 1), mode, None)
            seasons.append(guessed._replace(day=day, weights=weights))
        field = self._optional("field", *self._shape)
        groups, variables = kinds * len(values.scales), len(values.scales)
        columns = 1 + (field is not None) + len(baselines.guesses) + len(seasons)
        clues = count_clues(len(smooth))
        uncertainties = [
            Uncertainty(
                self._array(f"uncertainty.{group}.weights", clues),
                self._array(f"uncertainty.{group}.scores", None),
            )
            for group in range(groups)
        ]
        return Blend(
            values,
            Predictors(field, baselines, seasons),
            self._take("blend.weights", groups, columns, dtype=self._real),
            uncertainties,
            self._take("blend.shifts", variables, dtype=self._real),
            self._optional("blend.uses_mean", groups, dtype=torch.bool),
        )

    def _scores(self) -> Scores:
        count = len(self._array("held.misses", None))
        weights, squares, misses = (self._array(f"held.{name}", count) for name in _SCORES)
        baselines = {
            str(name): self._array(f"held.baseline.{place}", count)
            for place, name in enumerate(self._metadata["scored"])
        }
        cells = self._indices("held.cells", count).numpy()
        rest = float(self._metadata["unvalidated"]), self._number("scale")
        return Scores(cells, weights, squares, misses, baselines, *rest)

    def _cores(self, name: str) -> Cores:
        cores = [self._take(f"{name}.{n}", None, it, None) for n, it in enumerate(self._shape)]
        return TensorRing(cores).cores

    def _indices(self, name: str, count: int) -> Tensor:
        cells = self._checked(name, (self._order, count), _INDEX_DTYPES).long()
        if bool(((cells < 0) | (cells >= torch.tensor(self._shape)[:, None])).any()):
            raise ValueError(f"its {name} are out of range")
        return cells

    def _take(self, name: str, *shape: int | None, dtype: torch.dtype | None = None) -> Tensor:
        """A tensor of this shape, where None is any size; by default of the values' dtype."""
        return self._checked(name, shape, [dtype or self._dtype]).to(self._device)

    def _optional(self, name: str, *shape: int | None, **options: Any) -> Tensor | None:
        return self._take(name, *shape, **options) if name in self._tensors else None

    def _array(self, name: str, size: int | None) -> np.ndarray:
        return self._checked(name, [size], [torch.float64]).numpy()

    def _checked(
        self, name: str, shape: Sequence[int | None], dtypes: Sequence[torch.dtype]
    ) -> Tensor:
        tensor = self._tensors[name]
        fits = all(it in (None, size) for it, size in zip(shape, tensor.shape, strict=False))
        if not (fits and tensor.ndim == len(shape) and tensor.dtype in dtypes):
            raise ValueError(f"its {name} has {tensor.dtype} and shape {tuple(tensor.shape)}")
        return tensor

    def _mode(self, mode: Any) -> int:
        return check_mode(mode, self._order)

    def _cycle(self, mode: Any, period: Any) -> tuple[int, int]:
        mode = self._mode(mode)
        if check_int(period, "a period") > self._shape[mode]:
            raise ValueError(f"a period of {period} is longer than its mode")
        return mode, period

    def _number(self, name: str) -> float:
        return check_real(self._metadata[name], f"its {name}")
