"""What all ring layers share.

A ring layer is its dense layer with ``cores`` in place of ``weight``. A dense module is turned into
one in place, by changing its class, so that hooks and references to it hold. A subclass says what
each of its orders of contraction costs, and its ``forward`` takes the cheapest for the batch.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from torchtr._checks import check_ranks
from torchtr._random import resolve_seed
from torchtr.nn.batches import as_batches
from torchtr.nn.cores import (
    Ranks,
    Splits,
    WeightLayout,
    checked_modes,
    core_scale,
    full_weight,
    random_cores,
    scaled_cores,
    warn_if_larger,
)
from torchtr.nn.goal import WeightGoal, check_weight, fit_layer, fit_weight
from torchtr.nn.layers.cache import MatrixCache, weight_for_reader
from torchtr.nn.layers.edits import EDIT_ADVICE, read_only
from torchtr.nn.rounded import Part, RoundedTensor, values_of
from torchtr.ring import TensorRing

LayerT = TypeVar("LayerT", bound="RingLayer")

_CONTAINERS = nn.ParameterList, nn.ModuleList


class RingLayer(nn.Module, ABC):
    """A layer whose weight is a tensor ring.

    Each one also inherits from its dense layer, so that a model which picks its path with
    ``isinstance`` keeps its behaviour.
    """

    _dense_type: ClassVar[type[Any]]
    # The constructor arguments shared with the dense layer, which both keep as attributes.
    _option_names: ClassVar[tuple[str, ...]]

    _is_transposed: ClassVar[bool] = False  # whether `weight` is the transpose of the ring's

    # The attributes that `_convert` and `_prepare` add to those of the dense layer.
    _ring_attributes: ClassVar[tuple[str, ...]] = (
        "cores",
        "core_scale",
        "_layout",
        "_costs",
        "_cache",
    )

    cores: nn.ParameterList  # after quantize, a ModuleList of RoundedTensor
    core_scale: Tensor | None  # a buffer: what multiplies each of `cores`, if anything does
    _layout: WeightLayout
    _cache: MatrixCache
    # What the constructor chose for `core_scale`, to fill it again after ``to_empty``.
    _initial_scale: float | None = None

    def _create(
        self,
        twin: nn.Module,
        rank: int | Sequence[int],
        in_shape: Sequence[int] | None,
        out_shape: Sequence[int] | None,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
        scale_for: str | None,
    ) -> None:
        """Initialise from a dense layer on the meta device, which has checked the options."""
        if dtype is not None and not dtype.is_floating_point:
            raise TypeError(f"dtype must be a real floating-point type, not {dtype}")

        def empty(size: Sequence[int]) -> nn.Parameter:
            return nn.Parameter(torch.empty(size, device=device, dtype=dtype))

        shape = twin.get_parameter("weight").shape
        layout = self._splits(shape, in_shape, out_shape).default_layout(shape)
        shapes = layout.core_shapes(check_ranks(rank, len(layout.modes)))
        vars(self).update(vars(twin))
        self._convert(self, layout, [empty(size) for size in shapes])
        if _bias(self) is not None:
            self.register_parameter("bias", empty(shape[:1]))
        if scale_for is not None:
            variance = self._initial_variance()
            self._initial_scale = core_scale(layout, self.ranks, variance, scale_for)
            self.core_scale = torch.empty((), device=device, dtype=dtype)
        warn_if_larger(layout, self.ranks)

    @classmethod
    def _convert(
        cls: type[LayerT], layer: Any, layout: WeightLayout, cores: Sequence[Part]
    ) -> LayerT:
        """Turn ``layer`` into this class in place, so that hooks and references to it hold."""
        layer._parameters.pop("weight", None)
        layer.__class__ = cls
        layer._layout = layout
        container: Any = nn.ModuleList if isinstance(cores[0], RoundedTensor) else nn.ParameterList
        layer.cores = container(cores).train(layer.training)
        layer.register_buffer("core_scale", None)
        layer._initial_scale = None
        MatrixCache.of(layer, layout.shape).clear()
        layer._prepare()
        return layer

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._buffers.setdefault("core_scale", None)
        MatrixCache.of(self, self._layout.shape)
        self._prepare()  # a pickle may hold the costs of an earlier release

    def _revert(self, weight: nn.Parameter) -> None:
        """The inverse of `_convert`."""
        dense_type = self._reverted_type()
        if type(self).forward.__module__.partition(".")[0] != "torchtr":
            raise TypeError(
                f"{type(self).__name__} has a forward of its own, which {dense_type.__name__} lacks"
            )
        for name in self._ring_attributes:
            delattr(self, name)
        vars(self).pop("_initial_scale", None)
        self.__class__ = dense_type
        self._parameters = {"weight": weight, **self._parameters}

    def _reverted_type(self) -> type[Any]:
        return self._dense_type

    def _parts(self) -> list[Any]:
        """``list(self.cores)``, which takes as long as a small layer's whole product."""
        cores: Any = self._modules["cores"]
        if torch.compiler.is_compiling():
            return list(cores)
        parts = [*cores._parameters.values()] or [*cores._modules.values()]
        # Pruning, a parametrization or DataParallel's replicas put cores elsewhere.
        return parts if len(parts) == len(cores) and type(cores) in _CONTAINERS else list(cores)

    def _cores(self) -> list[Tensor]:
        """The cores to compute with."""
        return scaled_cores([values_of(p) for p in self._parts()], self._buffers["core_scale"])

    @staticmethod
    def _splits(
        shape: Sequence[int], in_shape: Sequence[int] | None, out_shape: Sequence[int] | None
    ) -> Splits:
        return Splits(
            checked_modes("out_shape", out_shape, shape[0]),
            checked_modes("in_shape", in_shape, shape[1]),
        )

    @abstractmethod
    def _prepare(self) -> None:
        """Set what follows from the layout and the ranks, such as the cost of each contraction."""

    @abstractmethod
    def _multiply_adds(self) -> int:
        """The multiply-adds for each sample or output position of a large input."""

    @staticmethod
    @abstractmethod
    def _slowness(dense: Any, layout: WeightLayout, ranks: Ranks) -> float:
        """The modelled time of a training step with such a ring, over that of ``dense``."""

    def _initial_variance(self) -> float:
        return 1 / (3 * math.prod(self._layout.shape[1:]))

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new parameters, with the variance that the dense layer starts from."""
        first = self.cores[0]
        if isinstance(first, RoundedTensor):
            raise RuntimeError("a quantised layer cannot be reset: take torchtr.nn.to_dense(model)")
        if first.is_meta:
            return
        variance = self._initial_variance()
        drawn = random_cores(self._layout, self.ranks, variance, first.device, first.dtype)
        if self.core_scale is not None and self._initial_scale is not None:
            self.core_scale.fill_(self._initial_scale)
        for core, values in zip(self.cores, drawn, strict=True):
            core.copy_(values if self.core_scale is None else values / self.core_scale)
        if (bias := _bias(self)) is not None:
            bound = math.sqrt(3 * variance)
            bias.uniform_(-bound, bound)

    @property
    def ranks(self) -> Ranks:
        """The rank in front of each core."""
        return tuple(core.shape[0] for core in self.cores)

    @property
    def in_shape(self) -> tuple[int, ...]:
        """The factors of the input size."""
        return self._layout.column_modes

    @property
    def out_shape(self) -> tuple[int, ...]:
        """The factors of the output size."""
        return self._layout.row_modes

    @property
    def ring(self) -> TensorRing:
        """The weight as a `TensorRing`: the cores, times any ``core_scale``."""
        return TensorRing(self._cores())

    @property
    def weight(self) -> Tensor:
        """The dense weight, built anew at each read. It is differentiable, and refuses edits."""
        shape = self._layout.shape[:: -1 if self._is_transposed else 1]
        deferred = weight_for_reader(self, self._parts(), shape, self._stored_weight)
        if deferred is not None:
            return deferred
        return read_only(self._stored_weight(), self.cores.parameters())

    def _stored_weight(self) -> Tensor:
        return self._dense_weight().T if self._is_transposed else self._dense_weight()

    def _dense_weight(self) -> Tensor:
        return full_weight(self._cores(), self._layout)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "weight":
            raise AttributeError(
                f"cannot assign to the weight of a {type(self).__name__}. Fit a new layer with "
                f"from_dense, or tie two layers before compress: {EDIT_ADVICE}"
            )
        super().__setattr__(name, value)

    @classmethod
    def _options(cls, layer: nn.Module) -> dict[str, Any]:
        options = {name: getattr(layer, name) for name in cls._option_names}
        if "bias" in options:
            options["bias"] = options["bias"] is not None
        return options

    @classmethod
    @torch.inference_mode(False)
    def from_dense(
        cls: type[LayerT],
        layer: nn.Module,
        rank: int | Sequence[int] | None = None,
        *,
        compression: float | None = None,
        max_error: float | None = None,
        in_shape: Sequence[int] | None = None,
        out_shape: Sequence[int] | None = None,
        calibration: Iterable[Any] | None = None,
        seed: int = 0,
    ) -> LayerT:
        """Fit a ring layer to a trained dense one.

        Give one of ``rank``, ``compression`` and ``max_error``. The last two search layouts and
        ranks; unless a shape is given too, the result is never worse than a truncated SVD with as
        many parameters.

        Parameters
        ----------
        layer
            The dense layer. It is not modified, and shares nothing with the result.
        rank
            Honoured exactly: the cores have the shapes that the constructor would give them.
        compression
            The least ratio of the dense layer's parameters to the result's, bias included.
        max_error
            The relative error to reach with as few parameters as can be found.
        in_shape, out_shape
            Factors to use, as in the constructor.
        calibration
            A few input batches. The error is then that of the output, not of the weight, with a
            little weight on the directions that the batches miss.
        seed
            Seeds the fit. The global generator is not used.

        Returns
        -------
        RingLayer
            With the options, bias, dtype, device, ``requires_grad`` and mode of ``layer``.
        """
        cls._check_dense(layer)
        with torch.enable_grad():  # so that a computed weight tells whether it is trained
            weight = check_weight("layer.weight", layer.weight)
        dense, bias = cls._dense_like(layer, weight), _bias(layer)
        goal = WeightGoal.checked(rank, compression, max_error, 0 if bias is None else bias.numel())
        splits = cls._splits(weight.shape, in_shape, out_shape)
        if calibration is None:
            fit = fit_weight(weight, goal, splits, None, seed)
        else:
            fit = fit_layer(dense, as_batches(dense, calibration), goal, splits, resolve_seed(seed))
        result = cls._convert(dense, fit.layout, fit.parameters_like(weight))
        result._keep_exact_entries(weight)
        warn_if_larger(fit.layout, fit.ranks)
        return result

    @classmethod
    def _check_dense(cls, layer: nn.Module) -> None:
        expected = f"torch.nn.{cls._dense_type.__name__}"
        if not isinstance(layer, cls._dense_type):
            raise TypeError(f"layer must be a {expected}, got {type(layer).__name__}")
        if isinstance(layer, RingLayer):
            raise TypeError(f"layer is already a {type(layer).__name__}: pass layer.to_dense()")
        for method in ("forward", "_conv_forward"):
            function = getattr(getattr(layer, method, None), "__func__", None)
            if function is not getattr(cls._dense_type, method, None):
                raise TypeError(
                    f"layer is a {type(layer).__name__} whose {method} differs from that of "
                    f"{expected} and would be lost: use torchtr.nn.parametrize(layer, 'weight')"
                )

    def _keep_exact_entries(self, weight: Tensor) -> None:
        """Copy the entries of a dense weight that are stored beside the ring, if there are any."""

    @classmethod
    def _dense_like(cls, layer: nn.Module, weight: Tensor) -> Any:
        dense = cls._dense_type(**cls._options(layer), device="meta")
        dense.weight = _copied(weight)
        if (bias := _bias(layer)) is not None:
            dense.bias = _copied(bias)
        return dense.train(layer.training)

    def to_dense(self) -> nn.Module:
        """The equivalent ``torch.nn`` layer, which shares no parameter with this one.

        Returns
        -------
        torch.nn.Module
        """
        with torch.no_grad():
            dense = self._dense_like(self, self._dense_weight())
        dense.weight.requires_grad_(any(each.requires_grad for each in self.cores.parameters()))
        return dense

    def extra_repr(self) -> str:
        options = [f"{name}={value!r}" for name, value in self._options(self).items()]
        return ", ".join([*options, f"modes={self._layout.modes}", f"ranks={self.ranks}"])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"


def _bias(layer: nn.Module) -> Tensor | None:
    return getattr(layer, "bias", None)


def _copied(tensor: Tensor) -> nn.Parameter:
    values = tensor.detach().clone(memory_format=torch.contiguous_format)
    return nn.Parameter(values, tensor.requires_grad)
