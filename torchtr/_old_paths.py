"""Keeps the pickles of earlier releases opening, after their classes have moved.

A pickle names each class by its module and its name, and opening it imports that module. So one
table says where each such class is now, and an import hook serves the table. A module that is gone
is imported as an empty one. Either kind of module gets a ``__getattr__`` that looks up the names
which it has lost. Nothing is imported until a pickle asks for it.

When you move or rename a class that a public object can hold, add a row. If you change its
attributes, give it a ``__setstate__`` too. Never give an old path to another class.
"""

# ruff: noqa: E501  (a row of the table is one line)

from __future__ import annotations

import functools
import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# The path that a release wrote, and the path today. Both are below `torchtr`.
OLD_PATHS = {
    "completion.draws.Draws": "completion.old_results.CalibratedDraws",
    "completion.neighbours.baselines.Baselines": "completion.fibres.Baselines",
    "completion.neighbours.fibres.Fibres": "completion.fibres.Fibres",
    "completion.noise.Noise": "completion.gibbs.Noise",
    "completion.sampling.draws.Draws": "completion.averaging.Draws",
    "completion.sampling.kriging.Kriging": "completion.kriging.Kriging",
    "completion.sampling.noise.Noise": "completion.gibbs.Noise",
    "completion.scores.Scores": "completion.holdout.Scores",
    "completion.uncertainty.Uncertainty": "completion.blend.Uncertainty",
    "completion.wanted.Kind": "completion.holdout.GapKind",
    "completion.wanted.Wanted": "completion.holdout.WantedCells",
    "fitting.planner.Step": "fitting.pipeline.Step",
    "fitting.strategy.plan.Step": "fitting.pipeline.Step",
    "nn._cache.MatrixCache": "nn.layers.cache.MatrixCache",
    "nn._contract.Cost": "nn.cores.Cost",
    "nn._conv.TRConv1d": "nn.layers.conv.TRConv1d",
    "nn._conv.TRConv2d": "nn.layers.conv.TRConv2d",
    "nn._conv.TRConv3d": "nn.layers.conv.TRConv3d",
    "nn._embedding.TREmbedding": "nn.layers.embedding.TREmbedding",
    "nn._layout.Layout": "nn.cores.WeightLayout",
    "nn._linear.TRLinear": "nn.layers.linear.TRLinear",
    "nn._linear.TransposedTRLinear": "nn.layers.transposed.TransposedTRLinear",
    "nn._parametrize.RingParametrization": "nn.layers.parametrization.RingParametrization",
    "nn._report.CompressionReport": "nn.compression.report.CompressionReport",
    "nn._report.LayerReport": "nn.compression.report.LayerReport",
    "nn.layers.linear.TransposedTRLinear": "nn.layers.transposed.TransposedTRLinear",
    "nn.layers.parametrization.Int8Parametrization": "nn.layers.parametrization.RoundedParametrization",
    "nn.ring_weight.contraction.Cost": "nn.cores.Cost",
    "nn.ring_weight.int8.Int8Tensor": "nn.rounded.RoundedTensor",
    "nn.ring_weight.layout.Layout": "nn.cores.WeightLayout",
    "nn.ring_weight.rounded.RoundedTensor": "nn.rounded.RoundedTensor",
    "sources.hashing.SparseMatrix": "sources.maps.SparseMatrix",
    "sources.index_tree.IndexTree": "sources.sparse.IndexTree",
    "sources.index_tree.Node": "sources.sparse.Node",
    "sources.kernels.cell_grams.CellGrams": "sources.masked_grams.CellGrams",
    "sources.kernels.cell_grams._SliceGroups": "sources.masked_grams._SliceGroups",
    "sources.kernels.contraction.EnvironmentTree": "sources.contraction.EnvironmentTree",
    "sources.kernels.hashing.SparseMatrix": "sources.maps.SparseMatrix",
    "sources.kernels.index_tree.IndexTree": "sources.sparse.IndexTree",
    "sources.kernels.index_tree.Node": "sources.sparse.Node",
    "sources.kernels.probe.Probe": "sources.probe.Probe",
    "sources.labelled.description.Coordinate": "labels.description.Coordinate",
    "sources.labelled.description.Description": "labels.description.Description",
    "sources.labelled.description.Quantity": "labels.description.Quantity",
    "sources.labelled.missing_cells.MissingCells": "labels.missing.MissingCells",
    "sources.shard.Shard": "sources.peers.Shard",
    "sources.storages.dense.DenseSource": "sources.dense.DenseSource",
    "sources.storages.masked.ObservedCells": "sources.masked.ObservedCells",
    "sources.storages.sparse.SparseSource": "sources.sparse.SparseSource",
    "streaming.basis.GrowingBasis": "streaming.summary.GrowingBasis",
    "streaming.basis.Segment": "streaming.summary.Segment",
}


def install() -> None:
    """Serve `OLD_PATHS` from the modules that are imported after this call."""
    sys.meta_path.insert(0, _OldPathFinder())


class _OldPathFinder(MetaPathFinder):
    """Finds the modules that `OLD_PATHS` names, and the packages that they were in."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not (fullname.startswith("torchtr.") and _paths_below(fullname)):
            return None
        spec = PathFinder.find_spec(fullname, path, target)
        # A folder that has only a stale __pycache__ gives a spec without a loader.
        if spec is None or spec.loader is None:
            spec = ModuleSpec(fullname, None)
        spec.loader = _OldPathLoader(spec.loader)
        return spec


class _OldPathLoader(Loader):
    """Runs a module's code if it still has any, and then adds the names that it has lost."""

    def __init__(self, own: Loader | None) -> None:
        self._own = own

    def exec_module(self, module: ModuleType) -> None:
        if self._own and module.__spec__:
            module.__loader__ = module.__spec__.loader = self._own
            self._own.exec_module(module)
        paths, names = _paths_below(module.__name__), vars(module)
        if any("." in path for path in paths):
            names.setdefault("__path__", [])  # only a package can have modules below it
        if any("." not in path for path in paths):
            names["__getattr__"] = functools.partial(
                _moved, module.__name__, names.get("__getattr__")
            )


def _paths_below(module: str) -> dict[str, str]:
    """The rows of the table that start with a module, without that start."""
    start = f"{module.removeprefix('torchtr.')}."
    return {old.removeprefix(start): new for old, new in OLD_PATHS.items() if old.startswith(start)}


def _moved(module: str, own_getattr: Any, name: str) -> Any:
    """What a module used to have under a name."""
    if new := _paths_below(module).get(name):
        home, _, new_name = new.rpartition(".")
        return getattr(importlib.import_module(f"torchtr.{home}"), new_name)
    if own_getattr:
        return own_getattr(name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")
