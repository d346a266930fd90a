"""Seeing how a model uses its weights: what each is multiplied by, or which rows are looked up.

A `WeightHook` intercepts torch's functions, and not modules, since a parent may use its child's
weight itself. It reports each known operation as a `Use`, from which samples of the inputs can be
drawn. It can also put other values in a weight's place, to run the model as if that were fitted.
"""

import inspect
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.overrides import TorchFunctionMode

from torchtr.nn.batches import Padding


@dataclass(frozen=True)
class Lookup:
    """Rows of an embedding being read."""

    name: str
    ids: Tensor
    padding_idx: int | None

    def counts(self, rows: int, padding: Padding) -> Tensor:
        """How often each row is read for a real token."""
        ids = self.ids
        for mask in padding.masks:
            if ids.shape in (mask.shape[1:], (1, mask.shape[1])):
                ids = ids.expand(mask.shape)  # position ids, which all samples share
                break
        real, ids = padding.real(ids.shape), ids.flatten()
        counts = torch.bincount(ids if real is None else ids[real.to(ids.device)], minlength=rows)
        if self.padding_idx is not None:
            counts[self.padding_idx] = 0
        return counts


@dataclass(frozen=True)
class Product:
    """A weight multiplying vectors: one tensor of them for each equal group of its rows."""

    name: str
    inputs: tuple[Tensor, ...]
    sequence_first: bool = False

    def samples(self, padding: Padding, patches: int, seed: int) -> Tensor:
        """The real inputs, as groups × samples × inputs. Shorter groups end in zeros."""
        groups = []
        for input in self.inputs:
            real = padding.real(input.shape[:-1], self.sequence_first)
            vectors = input.reshape(-1, input.shape[-1])
            groups.append(vectors if real is None else vectors[real.to(input.device)])
        return groups[0][None] if len(groups) == 1 else pad_sequence(groups, batch_first=True)


@dataclass(frozen=True)
class Convolution:
    """A weight sliding over a batch."""

    name: str
    input: Tensor
    kernel: Sequence[int]
    stride: Any
    padding: Any
    dilation: Any
    groups: int

    def samples(self, padding: Padding, patches: int, seed: int) -> Tensor:
        """At most ``patches`` real patches, drawn by ``seed``, as groups × samples × inputs."""
        pixels, windows = self._windows()
        positions = windows.shape[: 1 + len(self.kernel)]
        chosen = torch.arange(math.prod(positions), device="cpu")
        if (real := padding.real(positions)) is not None:
            chosen = chosen[real.cpu()]
        if len(chosen) > patches:
            generator = torch.Generator().manual_seed(seed)
            chosen = chosen[
                torch.randperm(len(chosen), generator=generator, device="cpu")[:patches]
            ]
        taps = windows[torch.unravel_index(chosen, positions)].flatten(1)
        # Whole pixels are copied many times faster than single numbers.
        drawn = pixels.index_select(0, taps.flatten().to(pixels.device)).unflatten(0, taps.shape)
        return drawn.mT.flatten(1).unflatten(1, (self.groups, -1)).transpose(0, 1)

    def _windows(self) -> tuple[Tensor, Tensor]:
        """The padded input as pixels × channels, and the numbers of the pixels that the kernel
        sees, as a view of shape ``(batch, *positions, *kernel)``."""

        def along(axis: int, option: int | Sequence[int]) -> int:
            return option if isinstance(option, int) else option[axis % len(option)]

        axes = range(len(self.kernel))
        reaches = [along(axis, self.dilation) * (self.kernel[axis] - 1) + 1 for axis in axes]
        edges: list[int] = []
        for axis in reversed(axes):
            if self.padding == "same":
                edges += [(reaches[axis] - 1) // 2, reaches[axis] // 2]
            else:
                edges += [0 if self.padding == "valid" else along(axis, self.padding)] * 2
        padded = F.pad(self.input.movedim(1, -1), [0, 0, *edges]).contiguous()
        windows = torch.arange(math.prod(padded.shape[:-1]), device="cpu").view(padded.shape[:-1])
        for axis in axes:
            windows = windows.unfold(1 + axis, reaches[axis], along(axis, self.stride))
            windows = windows[..., :: along(axis, self.dilation)]
        return padded.flatten(0, -2), windows


Use = Lookup | Product | Convolution


_ATTENTION_SIGNATURE = inspect.signature(F.multi_head_attention_forward)

Substitute = Callable[[str], Tensor | None]
"""Gives the values that stand in for the weight of a name, or None to leave it."""


@dataclass(frozen=True)
class HookedWeights:
    """Weights by name. Those named in ``transposed`` are stored as inputs × outputs."""

    weights: Mapping[str, Tensor]
    transposed: Collection[str] = ()


class WeightHook(TorchFunctionMode):
    """Calls ``on_use`` just before each known operation on a hooked weight."""

    def __init__(
        self,
        hooked: HookedWeights,
        on_use: Callable[[Use], None],
        substitute: Substitute | None = None,
    ) -> None:
        super().__init__()
        self._names = {id(weight): name for name, weight in hooked.weights.items()}
        self._transposed, self._on_use, self._substitute = hooked.transposed, on_use, substitute
        self._finders: dict[Any, Callable[..., Iterator[Use]]] = {
            F.linear: self._linear,
            torch.addmm: self._addmm,
            F.conv1d: self._convolution,
            F.conv2d: self._convolution,
            F.conv3d: self._convolution,
            F.embedding: self._embedding,
            F.multi_head_attention_forward: self._attention,
        }

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs, use = kwargs or {}, None
        if func in self._finders:
            for use in self._finders[func](*args, **kwargs):
                self._on_use(use)
        result = self._call(func, args, kwargs)
        if use is None or func is F.multi_head_attention_forward:
            return result
        return self.on_result(use, result)

    def on_result(self, use: Use, result: Tensor) -> Tensor:
        """What the model gets in place of a result that is one weight's own output."""
        return result

    def _call(self, func: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
        if self._substitute is None:
            return func(*args, **kwargs)
        # Reading a shape or a dtype needs no values.
        is_property = getattr(func, "__name__", "") == "__get__"
        if is_property and not isinstance(result := func(*args), Tensor):
            return result
        replaced = {key: self._replaced(value) for key, value in kwargs.items()}
        return func(*map(self._replaced, args), **replaced)

    def _replaced(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._replaced, value))
        name = self._names.get(id(value))
        values = self._substitute(name) if self._substitute and name is not None else None
        return value if values is None else values

    def _name(self, weight: Any, transposed: bool = False) -> str | None:
        name = self._names.get(id(weight))
        return name if (name in self._transposed) == transposed else None

    def _linear(self, input: Tensor, weight: Any, bias: Any = None) -> Iterator[Use]:
        if (name := self._name(weight)) is not None and not input.is_nested:
            if input.shape[-1:] != weight.shape[1:]:
                raise RuntimeError(f"an input of shape {tuple(input.shape)} does not fit the layer")
            yield Product(name, (input,))

    def _addmm(self, input: Tensor, mat1: Tensor, mat2: Tensor, **_: Any) -> Iterator[Use]:
        if (name := self._name(mat2, transposed=True)) is not None:
            yield Product(name, (mat1,))

    def _convolution(
        self,
        input: Tensor,
        weight: Tensor,
        bias: Any = None,
        stride: Any = 1,
        padding: Any = 0,
        dilation: Any = 1,
        groups: int = 1,
    ) -> Iterator[Use]:
        if (name := self._name(weight)) is not None:
            batch = input if input.ndim == weight.ndim else input.unsqueeze(0)
            if batch.ndim != weight.ndim or batch.shape[1] != groups * weight.shape[1]:
                raise RuntimeError(f"an input of shape {tuple(input.shape)} does not fit the layer")
            yield Convolution(name, batch, weight.shape[2:], stride, padding, dilation, groups)

    def _embedding(
        self, input: Tensor, weight: Tensor, padding_idx: Any = None, **_: Any
    ) -> Iterator[Use]:
        if (name := self._name(weight)) is not None:
            F.embedding(input, weight[:, :1])  # a bad id fails here, as the model would
            yield Lookup(name, input, padding_idx)

    def _attention(self, *args: Any, **kwargs: Any) -> Iterator[Use]:
        given = _ATTENTION_SIGNATURE.bind(*args, **kwargs).arguments
        inputs = tuple(given[name] for name in ("query", "key", "value"))
        if (name := self._name(given["in_proj_weight"])) is not None:
            is_self_attention = inputs[0] is inputs[1] is inputs[2]
            yield Product(name, inputs[:1] if is_self_attention else inputs, sequence_first=True)
        for input, letter in zip(inputs, "qkv", strict=True):
            if (name := self._name(given.get(f"{letter}_proj_weight"))) is not None:
                yield Product(name, (input,), sequence_first=True)
        projection = given["out_proj_weight"]
        if (name := self._name(projection)) is not None:
            # With the identity for a projection, the output is the real projection's input.
            identity = torch.eye(len(projection), dtype=projection.dtype, device=projection.device)
            bare = {**given, "out_proj_weight": identity, "out_proj_bias": None}
            mixed = self._call(F.multi_head_attention_forward, (), bare)[0]
            yield Product(name, (mixed,), sequence_first=True)
