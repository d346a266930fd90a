"""The bytes of a model's file: measured, or bounded before the model exists."""

import json
from collections.abc import Collection, Sequence

from torch import Tensor, nn

from torchtr._files import serialized
from torchtr.nn.models.walk import Weight
from torchtr.nn.ring_weight.layout import Layout
from torchtr.nn.ring_weight.rounded import rounded_bytes, scaled_axes, stored_shape
from torchtr.nn.saving.records import KIND, VERSION, Contents

# What the header says besides names and numbers, with the escapes of JSON inside JSON.
_TENSOR_TEXT = len('"":{"dtype":"BF16","shape":[],"data_offsets":[,]},')
_ALIAS_TEXT = len(r"\"\": \"\", ")
_SITE_TEXT = len(r"{\"module\": \"\", \"attribute\": \"\", \"layer\": false}, ")
_WEIGHT_TEXT = len(r"{\"sites\": [], \"shape\": , \"scaled_axes\": , \"bits\": }, ")
_RING_TEXT = len(
    r"\"layout\": {, \"row_modes\": , \"column_modes\": , \"kernel_core\": false}, \"ranks\": "
)
_ALIGNMENT = 8  # the header is padded to a multiple of this


def file_bytes(model: nn.Module) -> int:
    """The size of the file that `save` writes."""
    contents = Contents.of(model)
    return _size(contents.state | contents.buffers, contents)


def bytes_besides(model: nn.Module, weights: Collection[Weight], max_bytes: int) -> int:
    """The most that a file of ``max_bytes`` needs for all but these weights."""
    contents, left_out = Contents.of(model), {id(weight.parameter) for weight in weights}
    tensors = {
        n: t for n, t in (contents.state | contents.buffers).items() if id(t) not in left_out
    }
    # The offsets that the header gives may have more digits once the weights are among them.
    return _size(tensors, contents) + 2 * len(tensors) * (len(str(max_bytes)) - 1) + _ALIGNMENT


def _size(tensors: dict[str, Tensor], contents: Contents) -> int:
    return len(serialized(tensors, kind=KIND, version=VERSION, metadata=contents.metadata))


class WeightBytes:
    """The most that one weight adds to a file of ``max_bytes``, its part of the header included."""

    def __init__(self, weight: Weight, max_bytes: int) -> None:
        self._weight, self._offsets = weight, 2 * len(str(max_bytes))
        self._itemsize, self._sites = weight.parameter.element_size(), len(weight.sites)
        self._name = max(len(json.dumps(json.dumps(site.full_name))) for site in weight.sites)

    def dense(self, bits: int | None) -> int:
        """Rounded to ``bits``, or as it is."""
        parameter = self._weight.parameter
        if bits is None:
            return parameter.nbytes + self._entry(self._name, parameter.shape)
        return self._parts([tuple(parameter.shape)], [bits], "parametrizations..0.parts.0")

    def ring(self, layout: Layout, ranks: Sequence[int], bits: Sequence[int]) -> int:
        """As rounded cores."""
        numbers = layout.shape, layout.row_modes, layout.column_modes, ranks
        size = _RING_TEXT + len(str(numbers))
        for site in self._weight.sites:
            if getattr(site.module, "padding_idx", None) is not None:  # its row is kept
                name = self._name + len("padding_row")
                size += layout.shape[1] * self._itemsize + self._entry(name, layout.shape[1:])
                size += _ALIAS_TEXT + 2 * name
        return size + self._parts(layout.core_shapes(ranks), bits, "parametrizations..0.parts.0")

    def _parts(self, shapes: Sequence[Sequence[int]], bits: Sequence[int], prefix: str) -> int:
        size = _WEIGHT_TEXT + self._sites * (_SITE_TEXT + self._name) + len(str(shapes[0]))
        name = self._name + len(f"{prefix}.scales.0")
        for shape, count in zip(shapes, bits, strict=True):
            axes = scaled_axes(shape)
            stored = [stored_shape(shape, count), *([shape[axis]] for axis in axes or [0])]
            size += rounded_bytes(shape, count, self._itemsize) + len(str([axes, count])) + 2
            size += sum(self._entry(name, each) for each in stored)
            size += len(stored) * (self._sites - 1) * (_ALIAS_TEXT + 2 * name)
        return size

    def _entry(self, name: int, shape: Sequence[int]) -> int:
        digits = sum(len(str(size)) + 1 for size in shape)
        return _TENSOR_TEXT + name + digits + self._offsets
