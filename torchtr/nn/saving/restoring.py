"""Putting saved rings and values into a freshly built model.

The file is first tried on a copy that shares the model's tensors. The model itself is changed only
once that has worked, so a file that does not fit leaves it as it was.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchtr import _limits
from torchtr._arrays import check_precision
from torchtr._checks import printable
from torchtr._files import PathLike, interpreting
from torchtr.nn.layers.base import RingLayer
from torchtr.nn.layers.embedding import TREmbedding
from torchtr.nn.layers.parametrization import why_unsupported
from torchtr.nn.models import (
    Site,
    copy_model,
    count_parameters,
    install,
    layer_type,
    shared,
    stores_transposed,
)
from torchtr.nn.rounded import Part, RoundedTensor
from torchtr.nn.saving.coded_tensors import decoded_state
from torchtr.nn.saving.records import (
    SiteRecord,
    WeightRecord,
    plain_name,
    plain_tensors,
    unsaved_buffers,
)
from torchtr.nn.scales import expect_scale

# An error message lists no more names than this.
_NAMES_SHOWN = 5


@dataclass(frozen=True)
class _SavedModel:
    records: list[WeightRecord]
    state: dict[str, Tensor]
    buffers: dict[str, Tensor]


def restore(
    model: nn.Module,
    tensors: Mapping[str, Tensor],
    metadata: Mapping[str, Any],
    source: PathLike,
    device: torch.device,
    *,
    saved_dtypes: bool = False,
) -> None:
    """Load ``model`` in place, or raise and leave it as it was.

    What is on the meta device goes to ``device``, in the model's dtype or else the saved one.
    """
    with interpreting(source):
        tensors = decoded_state(tensors, count_parameters(model))
    try:
        saved = _parse(model, tensors, metadata)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{source} is damaged: its list of rings is invalid ({error!r})"
        ) from error
    try:
        replica = copy_model(model, shared([*model.parameters(), *model.buffers()]))
        _install(replica, saved)
        _check_state(_state_of(replica), saved.state)
    except ValueError as error:
        raise ValueError(
            f"{source} does not fit this {type(model).__name__}: {printable(str(error))}. Build "
            "the model as it was built before compression"
        ) from error
    _check_nothing_stays_meta(replica, saved, source)
    for name, tensor in _state_of(replica).items():
        if tensor.is_meta:
            dtype = (saved.state[name] if saved_dtypes else tensor).dtype
            check_precision(dtype, device, "load the model on the CPU, and use to(device, {})")

    _install(model, saved)
    for name, found in _empty_attributes(model, saved).items():
        path, _, attribute = name.rpartition(".")
        vars(_modules_of(model)[path])[attribute] = found.to(device)  # type: ignore[union-attr]
    _materialize(model, saved, device, saved_dtypes)
    # The model's own state dict carries the module versions that load_state_dict consults.
    restored = model.state_dict()
    restored.update({key: saved.state[plain_name(key)] for key in restored})
    model.load_state_dict(restored)
    with torch.no_grad():  # after to_empty, these hold garbage
        for name, buffer in unsaved_buffers(model).items():
            if name in saved.buffers and saved.buffers[name].shape == buffer.shape:
                path, _, attribute = name.rpartition(".")
                values = saved.buffers[name].to(buffer, copy=True)
                _modules_of(model)[path]._buffers[attribute] = values


def _parse(
    model: nn.Module, tensors: Mapping[str, Tensor], metadata: Mapping[str, Any]
) -> _SavedModel:
    # A file of version 1 may have the names of the data-parallel wrapper that it was saved from.
    is_wrapped = not hasattr(model, "module") and all(n.startswith("module.") for n in tensors)

    def own(name: str) -> str:
        return plain_name(name.partition(".")[2] if is_wrapped else name)

    state = {own(name): tensor for name, tensor in tensors.items()}
    buffers = {name: state.pop(name) for name in metadata.get("buffers", ())}
    state.update({own(name): state[own(first)] for name, first in metadata["aliases"].items()})
    records = []
    for fields in (*metadata["rings"], *metadata.get("int8_weights", ())):
        record = WeightRecord.parse(fields)
        sites = tuple(dataclasses.replace(site, module=own(site.module)) for site in record.sites)
        records.append(dataclasses.replace(record, sites=sites))
    _check_parts([shape for record in records for shape in record.stored_shapes], tensors)
    return _SavedModel(records, state, buffers)


def _check_parts(shapes: Sequence[tuple[int, ...]], tensors: Mapping[str, Tensor]) -> None:
    """Parts are allocated by the header's shapes, so the file must first be seen to hold them."""
    if absent := set(shapes) - {tuple(tensor.shape) for tensor in tensors.values()}:
        raise ValueError(f"it has no tensor of shape {min(absent)}")
    stored = sum(tensor.nbytes for tensor in tensors.values())
    _limits.check_growth(4 * sum(map(math.prod, shapes)), stored, "its cores")


def _modules_of(model: nn.Module) -> dict[str, nn.Module]:
    """Modules by their plain names; what is wrapped comes later than its wrapper, and wins."""
    return {plain_name(path): each for path, each in model.named_modules(remove_duplicate=False)}


def _state_of(model: nn.Module) -> dict[str, Tensor]:
    return {plain_name(key): value for key, value in model.state_dict(keep_vars=True).items()}


def _install(model: nn.Module, saved: _SavedModel) -> None:
    """Give the model parts of the saved shapes, whose values are still to be loaded."""
    modules = _modules_of(model)
    for record in saved.records:
        parts: Sequence[Part] = []
        for site_record in record.sites:
            site, kind, like = _locate(modules, site_record, record.shape)
            parts = parts or _empty_parts(record, like)
            install(site, kind, record.layout, parts)
            expect_scale(site, saved.state, like)
            padding_row = dataclasses.replace(site, attribute="padding_row").full_name
            if isinstance(site.module, TREmbedding):
                has_row = padding_row in saved.state
                if has_row and site.module.padding_idx is None:
                    raise ValueError(f"{site.label} was saved with a padding_idx, but has none")
                site.module.padding_row = like.new_zeros(record.shape[1]) if has_row else None


def _empty_parts(record: WeightRecord, like: Tensor) -> Sequence[Part]:
    if record.scaled_axes is None:
        return [nn.Parameter(like.new_zeros(shape), like.requires_grad) for shape in record.shapes]
    fields = zip(record.shapes, record.scaled_axes, record.bits, record.columns, strict=True)
    return [
        RoundedTensor(shape, axes, bits, like, record.has_basis, columns)
        for shape, axes, bits, columns in fields
    ]


def _locate(
    modules: Mapping[str, nn.Module], record: SiteRecord, saved_shape: tuple[int, ...]
) -> tuple[Site, type[RingLayer] | None, Tensor]:
    """The site of a record, the layer it becomes, and a tensor like the parts that it needs."""
    try:
        site = Site(record.module, modules[record.module], record.attribute)
        like, shape = _present_weight(site)
    except (AttributeError, KeyError):
        raise ValueError(f"it has no {record.module}.{record.attribute}") from None
    if reason := why_unsupported(site.module):
        raise ValueError(f"{site.label} cannot have a ring, as {reason}")
    kind = layer_type(site) if record.layer else None
    if kind is None and (record.layer or site.is_ring_layer):
        raise ValueError(f"{site.label} was not a {type(site.module).__name__} when saved")
    if stores_transposed(kind) and not site.is_ring_layer:
        shape = shape[::-1]
    if shape != saved_shape:
        raise ValueError(f"{site.full_name} was saved with shape {saved_shape}, but is {shape}")
    return site, kind, like


def _present_weight(site: Site) -> tuple[Tensor, tuple[int, ...]]:
    """A tensor like the weight of ``site``, and its shape, without building a ring layer's."""
    with torch.enable_grad():  # so that a computed weight tells whether it is trained
        if isinstance(site.module, RingLayer) and site.attribute == "weight":
            return site.module._cores()[0], site.module._layout.shape
        weight = getattr(site.module, site.attribute)
    return weight, tuple(weight.shape)


def _check_state(expected: Mapping[str, Tensor], saved: Mapping[str, Tensor]) -> None:
    if missing := sorted(expected.keys() - saved.keys()):
        raise ValueError(f"the file lacks {missing[:_NAMES_SHOWN]}")
    if unexpected := sorted(saved.keys() - expected.keys()):
        raise ValueError(f"the model lacks {unexpected[:_NAMES_SHOWN]}")
    first_names: dict[int, str] = {}
    for name, tensor in expected.items():
        if tensor.shape != saved[name].shape:
            raise ValueError(
                f"{name} was saved with shape {tuple(saved[name].shape)}, but is "
                f"{tuple(tensor.shape)}"
            )
        first = first_names.setdefault(id(tensor), name)
        if saved[name] is not saved[first] and not torch.equal(saved[name], saved[first]):
            raise ValueError(f"{name} is tied to {first}, but they were saved with other values")


def _empty_attributes(model: nn.Module, saved: _SavedModel) -> dict[str, Tensor | None]:
    """For each plain tensor on the meta device, what was saved of it or of the same buffer."""
    names = {id(buffer): name for name, buffer in unsaved_buffers(model).items()}
    return {
        name: saved.buffers.get(name, saved.buffers.get(names.get(id(tensor), name)))
        for name, tensor in plain_tensors(model).items()
        if tensor.is_meta
    }


def _check_nothing_stays_meta(model: nn.Module, saved: _SavedModel, source: object) -> None:
    buffers = unsaved_buffers(model)
    lost = [name for name, each in buffers.items() if each.is_meta and name not in saved.buffers]
    lost += [name for name, values in _empty_attributes(model, saved).items() if values is None]
    if lost:
        raise ValueError(
            f"{lost[:_NAMES_SHOWN]} are on the meta device, and {source} has no values for them: "
            "build the model under accelerate.init_empty_weights(), which leaves only the "
            "parameters empty"
        )


def _materialize(
    model: nn.Module, saved: _SavedModel, device: torch.device, saved_dtypes: bool
) -> None:
    """Replace each tensor on the meta device by the saved one, tied as it was in the file."""
    values = saved.state | saved.buffers
    made: dict[int, Tensor] = {}
    replacements: dict[int, Tensor] = {}
    empty = _state_of(model) | unsaved_buffers(model)
    for name, tensor in empty.items():
        if tensor.is_meta:
            value = values[name]
            if id(value) not in made:
                real = value.to(device, value.dtype if saved_dtypes else tensor.dtype)
                is_parameter = isinstance(tensor, nn.Parameter)
                made[id(value)] = nn.Parameter(real, tensor.requires_grad) if is_parameter else real
            replacements.setdefault(id(tensor), made[id(value)])
    for module in model.modules():
        tables: list[dict[str, Any]] = [module._parameters, module._buffers]
        for table in tables:
            table.update({key: replacements.get(id(old), old) for key, old in table.items()})
