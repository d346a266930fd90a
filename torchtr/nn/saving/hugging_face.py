"""The round trip through Hugging Face's ``save_pretrained``.

Transformers' own ``from_pretrained`` builds dense layers, and fills those that a checkpoint lacks
with random numbers. It does refuse a weight of the wrong shape, so each computed weight is saved
with an empty tensor under its dense name.
"""

import contextlib
import functools
import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchtr._checks import check_flag
from torchtr._extras import import_optional
from torchtr._files import PathLike, interpreting, updating
from torchtr._limits import parse_json
from torchtr._tensor_files import read_tensors, write_tensors
from torchtr.nn.models import ModuleT, check_device, count_parameters, find_computed
from torchtr.nn.saving.coded_tensors import SUFFIX, decoded_state
from torchtr.nn.saving.records import VERSION, ModelContents, plain_name
from torchtr.nn.saving.restoring import restore

_KIND = "pretrained"
_STRUCTURE_FILE = "torchtr.safetensors"
_WEIGHTS_FILE = "model.safetensors"
_WEIGHT_FILES = re.compile(r"model(-\d{5}-of-\d{5})?\.safetensors(\.index\.json)?")
# Transformers prints the keys that it does not know, just above its error.
_ADVICE = "COMPRESSED MODEL: load it with torchtr.nn.from_pretrained"
_OVERRIDDEN = ("save_pretrained", "tie_weights")


def from_pretrained(
    folder: PathLike,
    model_class: Any = None,
    *,
    device: torch.device | str | None = None,
    trust_remote_code: bool = False,
) -> Any:
    """Load what ``save_pretrained`` or ``Trainer`` wrote of a compressed Hugging Face model.

    The dense weights are never built. The model has the saved dtypes, and is in eval mode.

    Parameters
    ----------
    folder
        A local folder.
    model_class
        The model's class, or an ``AutoModel`` class. By default it is the class of
        ``transformers`` that the folder's configuration names.
    device
        Where to put the model; by default the CPU.
    trust_remote_code
        Whether to run the Python code that the folder's configuration names, for a model whose
        class is not one of ``transformers``. Allow it only for code that you have read.

    Returns
    -------
    transformers.PreTrainedModel

    Examples
    --------
    >>> import torchtr, transformers
    >>> config = transformers.GPT2Config(n_embd=32, n_layer=1, n_head=2)
    >>> torchtr.nn.quantize(transformers.GPT2Model(config)).save_pretrained("small")
    >>> type(torchtr.nn.from_pretrained("small")).__name__
    'GPT2Model'
    """
    transformers = import_optional("transformers", "from_pretrained", "transformers")
    target, root = check_device(device) or torch.device("cpu"), Path(folder)
    if not (root / _STRUCTURE_FILE).is_file():
        raise FileNotFoundError(
            f"there is no {root / _STRUCTURE_FILE}: pass a local folder that save_pretrained wrote "
            "for a compressed model, or load a dense one with transformers"
        )
    buffers, metadata = read_tensors(root / _STRUCTURE_FILE, kind=_KIND, version=VERSION)
    model = _empty_model(
        transformers, root, model_class, check_flag(trust_remote_code, "trust_remote_code")
    )
    with interpreting(root / _STRUCTURE_FILE):
        marks = {_ADVICE, *_dense_names(metadata)}
    state = {name: each for name, each in _read_weights(root).items() if name not in marks}
    restore(model, state | buffers, metadata, folder, target, saved_dtypes=True)
    if (root / "generation_config.json").is_file():
        model.generation_config = transformers.GenerationConfig.from_pretrained(root)
    return patch_pretrained(model.eval())


def _empty_model(transformers: Any, root: Path, model_class: Any, trust: bool) -> Any:
    """The model that a folder's configuration describes, on the meta device."""
    if config_class := getattr(model_class, "config_class", None):
        config = config_class.from_pretrained(root, local_files_only=True)
    else:
        options = {"local_files_only": True, "trust_remote_code": trust}
        config = transformers.AutoConfig.from_pretrained(root, **options)
    if model_class is None:
        name, own_code = config.architectures[0], getattr(config, "auto_map", {}) if trust else {}
        autos = [auto for auto, path in own_code.items() if str(path).endswith(f".{name}")]
        if (model_class := getattr(transformers, autos[0] if autos else name, None)) is None:
            raise ValueError(
                f"transformers has no {name}: pass it as model_class or, if the folder holds its "
                "code, pass trust_remote_code=True"
            )
    with torch.device("meta"):
        if hasattr(model_class, "from_config"):
            return model_class.from_config(config, trust_remote_code=trust)
        return model_class._from_config(config)


def patch_pretrained(model: ModuleT) -> ModuleT:
    """Let each Hugging Face model within ``model`` save the computed weights that it now has.

    One that has none is left, or made again, as transformers built it.
    """
    for module in model.modules():
        if not any(kind.__name__ == "PreTrainedModel" for kind in type(module).__mro__):
            continue
        for name in _OVERRIDDEN:
            if getattr(vars(module).get(name), "func", None) in (_save_pretrained, _tie_weights):
                delattr(module, name)
        hooks = module._load_state_dict_pre_hooks
        for key in [key for key, hook in hooks.items() if getattr(hook, "hook", 0) is _resume]:
            del hooks[key]

        if computed := find_computed(module):
            vars(module)["save_pretrained"] = functools.partial(_save_pretrained, module)
            module.register_load_state_dict_pre_hook(_resume)
        if any(len(weight.sites) > 1 for weight in computed):
            vars(module)["tie_weights"] = functools.partial(_tie_weights, module)
    return model


def _tie_weights(model: nn.Module, *args: Any, **kwargs: Any) -> None:
    """Tied weights already share their parts; transformers would look for dense parameters."""


def _save_pretrained(model: Any, save_directory: PathLike, *args: Any, **options: Any) -> Any:
    save = type(model).save_pretrained
    call = inspect.signature(save).bind(model, save_directory, *args, **options)
    if getattr(model, "_hf_peft_config_loaded", False):  # only the adapter is saved
        return save(*call.args, **call.kwargs)
    if call.arguments.get("variant") or call.arguments.get("safe_serialization") is False:
        raise ValueError("a compressed model is saved as safetensors, and without a variant")

    contents = ModelContents.of(model)
    given = {plain_name(k): v for k, v in (call.arguments.get("state_dict") or {}).items()}
    state = {name: given.get(name, tensor).detach() for name, tensor in contents.state.items()}
    state = contents.coded(state)
    marks = (_ADVICE, *_dense_names(contents.metadata))
    call.arguments["state_dict"] = state | {name: torch.empty(0, device="cpu") for name in marks}
    if "save_original_format" in call.signature.parameters:
        call.arguments["save_original_format"] = False  # keeps the names that the modules have

    is_first = not torch.distributed.is_initialized() or torch.distributed.get_rank() == 0
    if not call.arguments.get("is_main_process", is_first):
        return save(*call.args, **call.kwargs)
    (root := Path(save_directory)).mkdir(parents=True, exist_ok=True)
    # Transformers writes in place. It also names an upload after the folder that it is given.
    is_upload = call.arguments.get("push_to_hub")
    with contextlib.nullcontext(root) if is_upload else updating(root, _WEIGHT_FILES) as folder:
        path, metadata = folder / _STRUCTURE_FILE, contents.metadata
        write_tensors(path, contents.buffers, kind=_KIND, version=VERSION, metadata=metadata)
        call.arguments["save_directory"] = str(folder)
        try:
            return save(*call.args, **call.kwargs)
        except safetensors.SafetensorError as error:
            raise OSError(f"cannot write the weights to {root}: {error}") from error


def _resume(model: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Make what ``save_pretrained`` wrote a whole state dict again, for ``Trainer`` to load."""
    coded = [name for name in state if name.startswith(prefix) and name.endswith(SUFFIX)]
    # Of several shards only one has the advice, but each may have coded tensors.
    if state.pop(prefix + _ADVICE, None) is None and not coded:
        return
    metadata = ModelContents.of(model).metadata
    state.update(decoded_state({name: state.pop(name) for name in coded}, count_parameters(model)))
    for name in _dense_names(metadata):
        state.pop(prefix + name, None)
    for name, first in metadata["aliases"].items():
        if prefix + first in state:
            state[prefix + name] = state[prefix + first]


def _dense_names(metadata: Mapping[str, Any]) -> list[str]:
    return [
        f"{site['module']}.{site['attribute']}".lstrip(".")
        for record in (*metadata["rings"], *metadata["int8_weights"])
        for site in record["sites"]
    ]


def _read_weights(root: Path) -> dict[str, Tensor]:
    files = {_WEIGHTS_FILE}
    if not (root / _WEIGHTS_FILE).is_file():
        index = root / f"{_WEIGHTS_FILE}.index.json"
        with interpreting(index):
            files = set(parse_json(index.read_bytes(), index)["weight_map"].values())
            if outside := [name for name in files if Path(name).name != name]:
                raise ValueError(f"it names {outside[0]!r}, which is not in its folder")
    state = {}
    for file in sorted(files):
        try:
            tensors = safetensors.torch.load_file(root / file)
        except safetensors.SafetensorError as error:
            raise ValueError(f"{root / file} is truncated or damaged ({error})") from error
        # Cloned, so that nothing keeps the file mapped.
        state.update({name: tensor.clone() for name, tensor in tensors.items()})
    return state
