"""How a description stays with an array or a result."""

from __future__ import annotations

import functools
import math
import weakref
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchtr import _memory
from torchtr.sources.kernels.boxes import Box, whole
from torchtr.sources.labelled import xarray_out
from torchtr.sources.labelled.description import Description, Labels

# By the identity of each array. A subclass of ndarray would change the type that users get, and
# would hand the description on to slices and transposes, of which it is untrue.
_attached: dict[int, Description] = {}


class Described:
    """A base for what has a `shape`, and keeps a description and labels."""

    shape: Any
    _description: Description | None = None

    @functools.cached_property
    def labels(self) -> Labels | None:
        """For each mode in order, its name and the label of each slice; or `None`."""
        labels = self.description.labels
        return labels and dict(labels)

    @property
    def description(self) -> Description:
        """All that is known of the data but its values. Assign `None` to forget it."""
        shape, found = tuple(self.shape), self._description
        if found is None or len(found.shape) != len(shape):
            found = Description(shape)
        # Users may assign to `labels`, and may swap a ring's cores.
        found = found.with_new_slices({n: s for n, s in enumerate(shape) if s != found.shape[n]})
        return found.with_labels(self.labels) if "labels" in vars(self) else found

    @description.setter
    def description(self, description: Description | None) -> None:
        if not isinstance(description, Description | None):
            raise TypeError(f"description must be another result's, or None; not {description!r}")
        vars(self).pop("labels", None)
        self._description = description


class Exportable(Described):
    """A base that gives a result `to_xarray`, and lets `write_tensor` take it."""

    _can_fill = True
    """Whether it has values for the cells that its description says are missing."""

    def _block(self, box: Box) -> np.ndarray:
        """The values in a box, which has a slice with a start and a stop for each mode."""
        raise NotImplementedError

    def to_xarray(self, *, fill: bool = False) -> Any:
        """The dense tensor, with the names, coordinates and attributes that the data had.

        Parameters
        ----------
        fill
            Give values in the cells that were missing too. By default they are NaN.

        Returns
        -------
        xarray.DataArray
            Or a `Dataset`, if the data was one or was a table with several columns of values.
        """
        description = self.description
        size = math.prod(description.shape) * self._block((slice(0, 1),) * len(self.shape)).itemsize
        _memory.require(2 * size, torch.device("cpu"), "to_xarray", "use write_tensor")
        values = self._block(whole(description.shape))
        if description.missing and not fill:
            values = np.where(description.missing.array(), np.float32("nan"), values)
        return xarray_out.labelled(values, description)


def attach(array: Any, description: Description) -> Any:
    """Have `description_of` give this for the array itself, though not for its copies."""
    if isinstance(array, Described):
        array.description = description
    elif not description.is_bare(dtype_name(array.dtype)):
        if id(array) not in _attached:
            weakref.finalize(array, _attached.pop, id(array), None)
        _attached[id(array)] = description
    return array


def description_of(array: Any) -> Description:
    """What was attached to an array, or else what it says itself."""
    shape = tuple(map(int, array.shape))
    found = array.description if isinstance(array, Described) else _attached.get(id(array))
    if found is None or found.shape != shape:
        found = Description(shape)
    return found if found.dtype else replace(found, dtype=dtype_name(array.dtype))


def dtype_name(dtype: Any) -> str:
    return getattr(dtype, "name", str(dtype).removeprefix("torch."))
