"""A ring or rounded values behind any weight, through `torch.nn.utils.parametrize`.

The module keeps its class, and runs on the weight that the parts give. Only a plain linear layer or
embedding with a rounded matrix does better, in `packed`.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize as torch_parametrize

from torchtr import _lapack
from torchtr._chain import ranks_of
from torchtr._linalg import widen
from torchtr.nn.cores import (
    Splits,
    WeightLayout,
    checked_modes,
    core_scale,
    full_weight,
    scaled_cores,
    warn_if_larger,
)
from torchtr.nn.goal import WeightGoal, check_weight, fit_weight, fitting_mode
from torchtr.nn.layers.cache import cached_weight, is_inference, keeping_of
from torchtr.nn.layers.edits import EDIT_ADVICE, REWRITTEN, read_only, rewritten_attributes
from torchtr.nn.layers.embedding import unsupported_lookup_option
from torchtr.nn.layers.frozen import frozen_weight, spare_backward
from torchtr.nn.layers.packed import skip_building
from torchtr.nn.objective import Objective
from torchtr.nn.rounded import Part, RoundedTensor, values_of
from torchtr.nn.search import RingSearch

ModuleT = TypeVar("ModuleT", bound=nn.Module)

# The largest singular value of noise strays from its usual value by well under this.
_NOISE_MARGIN = 1


@torch.inference_mode(False)
def parametrize(
    module: ModuleT,
    name: str = "weight",
    rank: int | Sequence[int] | None = None,
    *,
    compression: float | None = None,
    max_error: float | None = None,
    row_shape: Sequence[int] | None = None,
    column_shape: Sequence[int] | None = None,
    seed: int = 0,
    scale_for: str | None = None,
    keep_spread: bool | None = None,
) -> ModuleT:
    """Replace a parameter of any module by a tensor ring fitted to it, in place.

    The module keeps its class and its ``forward``, and runs on the weight that the cores give:
    this saves parameters, not time. Create the optimiser afterwards.

    Parameters
    ----------
    module
        The module that owns the parameter.
    name
        The parameter, with two or more dimensions.
    rank, compression, max_error, seed
        As in `TRLinear.from_dense`; give one of the first three. The compression is that of this
        parameter alone.
    row_shape, column_shape
        Factors of the first and second dimension. Further dimensions share one core.
    scale_for
        As in `TRLinear`: the optimiser whose dense learning rate is to suit the cores.
    keep_spread
        Whether to stretch the fit to the weight's spread. An untrained weight needs that, since the
        closest ring is far smaller than it. By default it is done for a ``rank``, if the weight is
        not frozen and cannot be told from noise. A small trained weight may look like noise too:
        pass False to be sure of the closest ring.

    Returns
    -------
    torch.nn.Module
        ``module``. Its cores are ``module.parametrizations[name].original0`` and so on.

    Examples
    --------
    >>> import torch
    >>> from torchtr.nn import parametrize
    >>> lstm = parametrize(torch.nn.LSTM(64, 64), "weight_hh_l0", compression=4)
    """
    check_module(module, "module")
    if torch_parametrize.is_parametrized(module, name):
        raise ValueError(f"{name!r} is already parametrized: remove that parametrization first")
    parameters = dict(module.named_parameters(recurse=False, remove_duplicate=False))
    if name not in parameters:
        raise ValueError(
            f"name={name!r} is not a parameter of this {type(module).__name__} itself, which has "
            f"{list(parameters)}; for a parameter of a submodule, pass that submodule"
        )
    if reason := why_unsupported(module):
        raise ValueError(f"this {type(module).__name__} cannot have a ring: {reason}")
    if name in rewritten_attributes(module):
        raise ValueError(f"{name!r} {REWRITTEN}: compute the edited weight out of place instead")
    weight = check_weight(repr(name), parameters[name])
    splits = Splits(
        checked_modes("row_shape", row_shape, weight.shape[0]),
        checked_modes("column_shape", column_shape, weight.shape[1]),
    )
    if keep_spread and max_error is not None:
        raise ValueError("keep_spread=True would move the ring beyond max_error: give a rank")
    fit = fit_weight(weight, WeightGoal.checked(rank, compression, max_error), splits, None, seed)
    warn_if_larger(fit.layout, fit.ranks)
    values = widen(weight.detach())
    variance, gain = float(values.square().mean()), 1.0
    if keep_spread is None:
        keep_spread = rank is not None and weight.requires_grad and _is_like_noise(values)
    if keep_spread:
        kept = float(widen(full_weight(fit.cores, fit.layout)).square().mean())
        gain = (variance / kept) ** (0.5 / len(fit.cores)) if kept else 1.0
    scale = 1.0 if scale_for is None else core_scale(fit.layout, fit.ranks, variance, scale_for)
    fit = dataclasses.replace(fit, cores=[core * (gain / scale) for core in fit.cores])
    attach(module, name, fit.layout, fit.parameters_like(weight))
    if scale_for is not None:
        holder: Any = module.get_submodule(f"parametrizations.{name}.0")
        holder.core_scale = weight.new_full((), scale)
    return module


def _is_like_noise(weight: Tensor) -> bool:
    """Whether no direction stands out more than in a matrix of independent entries.

    The largest singular value of one with unit variance is close to √rows + √columns.
    """
    matrix = weight.flatten(1)
    edge = sum(map(math.sqrt, matrix.shape)) + _NOISE_MARGIN
    return bool(_lapack.svdvals(matrix)[0] <= edge * matrix.square().mean().sqrt())


def check_module(module: Any, name: str) -> None:
    """Refuse anything but a module that can be rewired."""
    if not isinstance(module, nn.Module):
        raise TypeError(f"{name} must be a torch.nn.Module, not {type(module).__name__}")
    if any(isinstance(part, torch.jit.ScriptModule) for part in module.modules()):
        raise TypeError(f"{name} is TorchScript, which cannot be changed: pass the Python module")


def why_unsupported(module: nn.Module) -> str | None:
    """Why ``module`` would not work with a computed weight, if it would not."""
    if isinstance(module, nn.Embedding | nn.EmbeddingBag):
        return unsupported_lookup_option(module)
    return None


class RingParametrization(nn.Module):
    """Builds a weight from its cores."""

    core_scale: Tensor | None

    def __init__(self, layout: WeightLayout, cores: Sequence[Tensor]) -> None:
        super().__init__()
        self.layout = layout
        self.ranks = ranks_of(cores)
        self.register_buffer("core_scale", None)  # as in a ring layer
        # Registration asks right_inverse for the cores, which are already known.
        self._known_cores: Sequence[Tensor] | None = cores

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._buffers.setdefault("core_scale", None)

    def forward(self, *cores: Tensor) -> Tensor:
        def build() -> Tensor:
            values = scaled_cores([values_of(core) for core in cores], self.core_scale)
            return full_weight(values, self.layout)

        return read_only(
            cached_weight(self, cores, build) if is_inference(cores) else build(), cores
        )

    def right_inverse(self, weight: Tensor) -> list[Tensor]:
        """Cores of the present shapes, fitted to a weight that is being assigned."""
        if self._known_cores is not None:
            cores, self._known_cores = self._known_cores, None
            return [core.detach() for core in cores]
        if weight.shape != self.layout.shape:
            raise ValueError(
                f"the new weight must have shape {self.layout.shape}, not {tuple(weight.shape)}"
            )
        check_weight("the assigned weight", weight)
        with fitting_mode():
            fit = RingSearch(Objective(weight), Splits(), seed=0).at_ranks(self.layout, self.ranks)
        cores = [core.to(weight) for core in fit.cores]
        return cores if self.core_scale is None else [core / self.core_scale for core in cores]

    def extra_repr(self) -> str:
        return f"modes={self.layout.modes}, ranks={self.ranks}"


class RoundedParametrization(nn.Module):
    """Builds a weight from rounded cores or, without a layout, from its own rounded values.

    By default it ``is_kept`` between calls, unless its module can do without it, or is a
    convolution, whose work mostly dwarfs that of converting the codes.
    """

    is_kept = False  # as in pickles that do not say

    def __init__(self, layout: WeightLayout | None, parts: Sequence[RoundedTensor]) -> None:
        super().__init__()
        self.layout, self.parts = layout, nn.ModuleList(parts)
        self._is_registered = False

    def forward(self) -> Tensor:
        parts: list[Any] = list(self.parts)
        if (weight := frozen_weight(parts, self.build)) is not None:
            return read_only(weight, ())
        if is_inference(parts) and (self.is_kept or keeping_of(self)):
            return read_only(cached_weight(self, parts, self.build), ())
        return read_only(self.build(), self.parts.parameters())

    def build(self) -> Tensor:
        """The weight, as a plain tensor."""
        values = [part() for part in self.parts]
        return values[0] if self.layout is None else full_weight(values, self.layout)

    def right_inverse(self, weight: Tensor) -> list[Tensor]:
        """Nothing for torch to hold, when it asks at registration; an assignment is refused."""
        if self._is_registered:
            raise AttributeError(f"cannot assign to a quantised weight: {EDIT_ADVICE}")
        self._is_registered = True
        return []


def attach(module: nn.Module, name: str, layout: WeightLayout | None, parts: Sequence[Any]) -> None:
    """Compute ``module.<name>`` from these very ``parts``, which other modules may share."""
    if computed_from(module, name) is not None:
        detach(module, name, nn.Parameter(getattr(module, name).detach().clone()))
    _take_own_class(module)
    cores = [] if isinstance(parts[0], RoundedTensor) else parts  # torch holds these itself
    step = (
        RingParametrization(layout, cores)
        if layout and cores
        else RoundedParametrization(layout, parts)
    )
    torch_parametrize.register_parametrization(module, name, step, unsafe=True)
    parametrizations: Any = module.parametrizations
    parametrizations.training = module.training
    parametrizations[name].train(module.training)
    for position, core in enumerate(cores):
        setattr(parametrizations[name], f"original{position}", core)
    if isinstance(step, RoundedParametrization):
        is_plain = name == "weight" and layout is None
        is_convolution = isinstance(module, nn.modules.conv._ConvNd)
        step.is_kept = not (is_plain and (is_convolution or skip_building(module)))
        spare_backward(module)
    kind: Any = type(module)
    setattr(kind, name, getattr(kind, name).deleter(functools.partial(_delete, name=name)))
    if isinstance(module, nn.RNNBase):
        kind.__deepcopy__, kind._call_impl = _copy_recurrent, _call_recurrent
        kind._apply = _move_recurrent
        module._init_flat_weights()  # lets go of the dense weight


def detach(module: Any, name: str, weight: nn.Parameter) -> None:
    """The inverse of `attach`: make ``module.<name>`` the parameter ``weight``."""
    if len(module.parametrizations[name]) > 1:
        raise ValueError(
            f"{name!r} of a {type(module).__name__} has another parametrization on top of its "
            "ring, which would be lost: remove that first"
        )
    _take_own_class(module)
    if name == "weight" and "forward" in vars(type(module)):
        del type(module).forward
    torch_parametrize.remove_parametrizations(module, name)
    delattr(module, name)
    module.register_parameter(name, weight)
    order = getattr(module, "_flat_weights_names", ["weight"])  # as torch's layers have them
    first = {each: module._parameters[each] for each in order if each in module._parameters}
    module._parameters = first | module._parameters
    if isinstance(module, nn.RNNBase):
        module._init_flat_weights()
        if not torch_parametrize.is_parametrized(module):
            vars(module).pop("_cache", None)


def _delete(module: nn.Module, name: str) -> None:
    """``del module.<name>``, as peft does to put an attention layer's merged weight there."""
    detach(module, name, nn.Parameter(getattr(module, name).detach()))
    delattr(module, name)


def _take_own_class(module: nn.Module) -> None:
    """Torch keeps parametrizations on a class that a module shares with its deep copies."""
    if torch_parametrize.is_parametrized(module):
        shared = type(module)
        module.__class__ = type(shared.__name__, shared.__bases__, dict(vars(shared)))


def computed_from(module: Any, name: str) -> tuple[WeightLayout | None, list[Part]] | None:
    """The layout and parts that `attach` gave ``module.<name>``, if it did."""
    if not torch_parametrize.is_parametrized(module, name):
        return None
    steps = module.parametrizations[name]
    if isinstance(steps[0], RoundedParametrization):
        return steps[0].layout, list(steps[0].parts)  # type: ignore[arg-type]
    if isinstance(steps[0], RingParametrization):
        return steps[0].layout, [getattr(steps, f"original{n}") for n in range(steps.ntensors)]
    return None


def _copy_recurrent(module: nn.RNNBase, memo: dict[int, Any]) -> nn.RNNBase:
    """A recurrent layer holds on to its computed weights, which `copy.deepcopy` refuses."""
    replica = memo[id(module)] = module.__new__(type(module))
    state = {**vars(module), "_flat_weights": [], "_flat_weight_refs": []}
    vars(replica).update(copy.deepcopy(state, memo))
    replica._init_flat_weights()
    _release_unless_kept(replica)
    return replica


def _move_recurrent(module: nn.RNNBase, *args: Any, **kwargs: Any) -> Any:
    result = type(module).__bases__[0]._apply(module, *args, **kwargs)  # type: ignore[attr-defined]
    _release_unless_kept(module)
    return result


def _call_recurrent(module: nn.RNNBase, *args: Any, **kwargs: Any) -> Any:
    result = nn.Module._call_impl(module, *args, **kwargs)
    _release_unless_kept(module)
    return result


def _release_unless_kept(module: nn.RNNBase) -> None:
    if keeping_of(module) is False and not torch.compiler.is_compiling():
        release_weights(module)


def release_weights(module: nn.RNNBase) -> None:
    """Let go of the computed weights that a recurrent layer holds. Its next call reads them."""
    module._flat_weights = [None] * len(module._flat_weights)
