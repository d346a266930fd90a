"""Going back from a compressed model to a plain one."""

from typing import TypeVar

import torch
from torch import nn

from torchtr.nn.layers.parametrization import check_module
from torchtr.nn.models.convert import make_dense
from torchtr.nn.models.copying import copy_model
from torchtr.nn.models.walk import find_computed
from torchtr.nn.saving.hugging_face import adapt

ModuleT = TypeVar("ModuleT", bound=nn.Module)


@torch.inference_mode(False)
def to_dense(model: ModuleT) -> ModuleT:
    """Copy a model, with ordinary parameters in place of its rings and rounded weights.

    The copy computes the same, keeps its ties, hooks and mode, and no longer needs torchtr. Use it
    to merge an adapter, fold a BatchNorm, resize an embedding or hand the model to another tool.

    Parameters
    ----------
    model
        Any model. It is not modified, and shares nothing with the result.

    Returns
    -------
    torch.nn.Module

    Examples
    --------
    >>> import torch, torchtr
    >>> model = torch.nn.Sequential(torchtr.nn.TRLinear(64, 32, rank=3))
    >>> torchtr.nn.to_dense(model)[0]
    Linear(in_features=64, out_features=32, bias=True)
    """
    check_module(model, "model")
    dense = copy_model(model)
    is_trained = any(parameter.requires_grad for parameter in model.parameters())
    for weight in find_computed(dense):
        cores = [part for part in weight.parts if isinstance(part, nn.Parameter)]
        requires_grad = any(core.requires_grad for core in cores) if cores else is_trained
        # The owners of one ring can still differ, by an embedding's fixed padding row.
        parameters: list[nn.Parameter] = []
        for site in weight.sites:
            with torch.no_grad():
                values = getattr(site.module, site.attribute)
                values = values.clone(memory_format=torch.contiguous_format)
            same = (each for each in parameters if values.is_meta or torch.equal(each, values))
            parameters.append(next(same, nn.Parameter(values, requires_grad)))
            make_dense(site, parameters[-1])
    return adapt(dense)
