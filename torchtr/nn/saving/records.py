"""What a model's file holds, and how many bytes that takes.

Besides the tensors, a record for each computed weight gives its layout, its bits and its owners.
`file_bytes` measures a model's file. `bytes_besides` and `WeightBytes` bound it while the model is
being made, header included, so that a budget in bytes is never passed.
"""

import dataclasses
import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DataParallel, DistributedDataParallel

from torchtr import _limits
from torchtr._checks import check_int, check_ranks, check_shape
from torchtr._tensor_files import serialized
from torchtr.nn.cores import WeightLayout
from torchtr.nn.models import ComputedWeight, Weight, find_computed, shared
from torchtr.nn.rounded import BITS, RoundedTensor, stored_shape
from torchtr.nn.saving.coded_tensors import SUFFIX, code_part, coded_parts, coded_vectors

KIND, VERSION = "model", 4
# The attributes under which torch.compile and activation checkpointing keep what they wrap.
_WRAPPED = ("_orig_mod", "_checkpoint_wrapped_module")
# What the header says besides names and numbers, with the escapes of JSON inside JSON.
_TENSOR_TEXT = len('"":{"dtype":"BF16","shape":[],"data_offsets":[,]},')
_ALIAS_TEXT = len(r"\"\": \"\", ")
_ALIGNMENT = 8  # the header is padded to a multiple of this


def plain_name(name: str) -> str:
    """A dotted name as it would be without wrappers."""
    return ".".join(part for part in name.split(".") if part not in _WRAPPED)


def unwrapped(model: nn.Module) -> list[nn.Module]:
    """The model's wrappers from the outside in, and then the model itself."""
    if isinstance(model, DataParallel | DistributedDataParallel):
        return [model, *unwrapped(model.module)]
    compiled = model._modules.get("_orig_mod")
    return [model] if compiled is None else [model, *unwrapped(compiled)]


@dataclass(frozen=True)
class SiteRecord:
    """Who uses a weight, and whether as a ring layer or through a parametrization."""

    module: str
    attribute: str
    layer: bool


@dataclass(frozen=True)
class WeightRecord:
    """A ring or, without a layout, a rounded dense weight.

    ``shapes`` are those of its parts. If they are rounded, each has an entry in ``scaled_axes``,
    ``bits`` and ``columns``.
    """

    layout: WeightLayout | None
    shapes: tuple[tuple[int, ...], ...]
    scaled_axes: tuple[tuple[int | None, ...], ...] | None
    sites: tuple[SiteRecord, ...]
    bits: tuple[int, ...] = ()
    columns: tuple[tuple[int, ...], ...] = ()
    has_basis: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the weight."""
        return self.shapes[0] if self.layout is None else self.layout.shape

    @property
    def stored_shapes(self) -> list[tuple[int, ...]]:
        """The shapes of the tensors that hold the parts' values, and any basis."""
        shapes = list(map(stored_shape, self.shapes, self.bits) if self.bits else self.shapes)
        return shapes + [(math.prod(self.shapes[0][2:]),) * 2] * self.has_basis

    @classmethod
    def parse(cls, record: Mapping[str, Any]) -> "WeightRecord":
        """The inverse of `_describe`."""
        sites = tuple(SiteRecord(**site) for site in record["sites"])
        if not sites or not all(
            isinstance(s.module, str) and isinstance(s.attribute, str) for s in sites
        ):
            raise ValueError(f"{record['sites']} is not a list of a weight's owners")
        shapes: tuple[tuple[int, ...], ...]
        if "layout" in record:
            layout = _parse_layout(record["layout"])
            shapes = tuple(layout.core_shapes(check_ranks(record["ranks"], len(layout.modes))))
            if "scaled_axes" not in record:
                return cls(layout, shapes, None, sites)
        else:
            layout, shapes = None, (check_shape(record["shape"]),)
        axes = tuple(map(tuple, record["scaled_axes"]))
        columns = tuple(map(tuple, record.get("columns", [[1]] * len(shapes))))
        for shape, scaled, coded in zip(shapes, axes, columns, strict=True):
            named = [*coded, *(axis for axis in scaled if axis is not None)]
            if any(check_int(axis, "an axis", 0) >= len(shape) for axis in named):
                raise ValueError(f"shape {shape} lacks the axes {named}")
        bits = tuple(check_int(each, "bits") for each in record.get("bits", [8] * len(shapes)))
        if len(bits) != len(shapes) or not all(each in BITS for each in bits):
            raise ValueError(f"{len(shapes)} parts cannot have {bits} bits")
        if record.get("basis") and (layout is not None or len(shapes[0]) < 3):
            raise ValueError("only a rounded kernel can have a basis")
        return cls(layout, shapes, axes, sites, bits, columns, bool(record.get("basis")))


def _parse_layout(fields: Mapping[str, Any]) -> WeightLayout:
    shape, rows, columns = (
        check_shape(fields[name]) for name in ("shape", "row_modes", "column_modes")
    )
    layout = WeightLayout(shape, rows, columns, bool(fields["kernel_core"]))
    if len(shape) < 2 or math.prod(rows) < shape[0] or math.prod(columns) < shape[1]:
        raise ValueError(f"modes {layout.modes} do not cover shape {shape}")
    _limits.check_order(len(layout.modes), "a ring")
    if math.prod(layout.padded_shape) > _limits.MOST_GROWTH * max(math.prod(shape), 2**12):
        raise ValueError(
            f"modes {layout.modes} pad shape {shape} beyond the limit of "
            f"{_limits.MOST_GROWTH:,} times its size"
        )
    return layout


def _describe(weight: ComputedWeight) -> dict[str, Any]:
    sites = [
        SiteRecord(plain_name(site.path), site.attribute, site.is_ring_layer)
        for site in weight.sites
    ]
    record: dict[str, Any] = {"sites": list(map(dataclasses.asdict, sites))}
    if weight.layout is None:
        record["shape"] = weight.parts[0].shape
    else:
        record["layout"] = dataclasses.asdict(weight.layout)
        record["ranks"] = [part.shape[0] for part in weight.parts]
    if rounded := [part for part in weight.parts if isinstance(part, RoundedTensor)]:
        record["scaled_axes"] = [part.axes for part in rounded]
        record["bits"] = [part.bits for part in rounded]
        record["columns"] = [part.columns for part in rounded]
        if rounded[0].basis is not None:
            record["basis"] = True
    return record


@dataclass(frozen=True)
class ModelContents:
    """A model as a file holds it.

    Attributes
    ----------
    state
        Its state dict, with tied tensors once.
    buffers
        The buffers that a state dict leaves out, and that a model on the meta device lacks.
    metadata
        All else, as JSON.
    parts
        Its rounded parts, by the names under which ``state`` has their tensors.
    """

    state: dict[str, Tensor]
    buffers: dict[str, Tensor]
    metadata: dict[str, Any]
    parts: dict[str, RoundedTensor]

    def coded(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """What a file holds of ``tensors``, which are ``state`` or stand in for it."""
        return coded_vectors(coded_parts(tensors, self.parts))

    @classmethod
    def of(cls, model: nn.Module) -> "ModelContents":
        """The contents of ``model``, sharing its tensors."""
        state: dict[str, Tensor] = {}
        aliases: dict[str, str] = {}
        first_names: dict[int, str] = {}
        for key, value in model.state_dict(keep_vars=True).items():
            name = plain_name(key)
            if not _has_values(value):
                raise TypeError(
                    f"model's state {name!r} is not a dense tensor with values, and safetensors "
                    "can hold nothing else"
                )
            if (first := first_names.setdefault(id(value), name)) == name:
                state[name] = value
            else:
                aliases[name] = first
        buffers = {name: each for name, each in unsaved_buffers(model).items() if _has_values(each)}
        # Transformers 4 keeps a rotary embedding's frequencies under a second, plain name.
        known = shared(buffers.values())
        buffers |= {name: each for name, each in plain_tensors(model).items() if id(each) in known}
        records = list(map(_describe, find_computed(model)))
        metadata = {
            "rings": [record for record in records if "layout" in record],
            "int8_weights": [record for record in records if "layout" not in record],
            "aliases": aliases,
            "buffers": list(buffers),
        }
        parts = {
            plain_name(path): module
            for path, module in model.named_modules()
            if isinstance(module, RoundedTensor)
        }
        return cls(state, buffers, metadata, parts)


def unsaved_buffers(model: nn.Module) -> dict[str, Tensor]:
    """The buffers that are not in the state dict, such as the frequencies of rotary embeddings."""
    return {
        plain_name(f"{path}.{name}".lstrip(".")): buffer
        for path, module in model.named_modules()
        for name, buffer in module._buffers.items()
        if buffer is not None and name in module._non_persistent_buffers_set
    }


def plain_tensors(model: nn.Module) -> dict[str, Tensor]:
    """The attributes that are tensors, but neither parameters nor buffers."""
    return {
        plain_name(f"{path}.{name}".lstrip(".")): value
        for path, module in model.named_modules()
        # Pruning and the older norms recompute such an attribute before each call.
        for name, value in ({} if module._forward_pre_hooks else vars(module)).items()
        if isinstance(value, Tensor)
    }


def _has_values(value: Any) -> bool:
    return isinstance(value, Tensor) and not value.is_meta and value.layout == torch.strided


def file_bytes(model: nn.Module) -> int:
    """The size of the file that `save` writes."""
    contents = ModelContents.of(unwrapped(model)[-1])
    return _size(contents.coded(contents.state) | contents.buffers, contents)


def bytes_besides(model: nn.Module, weights: Collection[Weight], max_bytes: int) -> int:
    """The most that a file of ``max_bytes`` needs for all but these weights."""
    contents, left_out = ModelContents.of(model), {id(weight.parameter) for weight in weights}
    state = {name: each for name, each in contents.state.items() if id(each) not in left_out}
    tensors = coded_vectors(state) | contents.buffers
    # The offsets that the header gives may have more digits once the weights are among them.
    return _size(tensors, contents) + 2 * len(tensors) * (len(str(max_bytes)) - 1) + _ALIGNMENT


def _size(tensors: dict[str, Tensor], contents: ModelContents) -> int:
    return len(serialized(tensors, kind=KIND, version=VERSION, metadata=contents.metadata))


class WeightBytes:
    """The most that one weight adds to a file of ``max_bytes``, its part of the header included."""

    def __init__(self, weight: Weight, max_bytes: int) -> None:
        self._weight, self._digits = weight, len(str(max_bytes))
        self._name = max(len(json.dumps(json.dumps(site.full_name))) for site in weight.sites)

    def unrounded(self) -> int:
        """As it is."""
        parameter = self._weight.parameter
        return parameter.nbytes + self._entry(self._name, len(str(list(parameter.shape))))

    def rounded(self, layout: WeightLayout | None, parts: Sequence[RoundedTensor]) -> int:
        """As these cores or, without a layout, as its own rounded values."""
        sites = self._weight.sites
        record = _describe(ComputedWeight(layout, list(parts), sites))
        # Each site's "false" is a letter longer than "true".
        size = len(json.dumps(json.dumps(record))) + len(sites)
        name = self._name + len(f"parametrizations..0.parts.{len(parts)}")
        for part in parts:
            size += len(code_part(part)) + self._entry(name + len(SUFFIX), self._digits)
            for key in part.state_dict():
                size += (len(sites) - 1) * (_ALIAS_TEXT + 2 * (name + len(key) + 1))
        for site in sites:
            if layout is not None and getattr(site.module, "padding_idx", None) is not None:
                name, width = self._name + len("padding_row"), layout.shape[1]  # its row is kept
                size += width * parts[0].dtype.itemsize + self._entry(name, len(str(width)))
                size += _ALIAS_TEXT + 2 * name
        return size

    def _entry(self, name: int, shape: int) -> int:
        return _TENSOR_TEXT + name + shape + 2 * self._digits
