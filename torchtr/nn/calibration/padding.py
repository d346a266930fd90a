"""Which positions of a batch are real, and which only pad it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Padding:
    """The masks of a batch: samples × tokens, True where real.

    ``sequence_first`` settles how a square activation is laid out, as its shape cannot.
    """

    masks: tuple[Tensor, ...] = ()
    sequence_first: bool = False

    @classmethod
    def among(cls, arguments: Mapping[str, Any], sequence_first: bool) -> "Padding":
        """The masks in a model's arguments, by the names that Hugging Face and torch give them."""
        masks = []
        for name, value in arguments.items():
            if isinstance(value, Tensor) and value.ndim == 2:
                if name.endswith("attention_mask"):
                    is_additive = value.is_floating_point() and bool((value < 0).any())
                    masks.append(value == 0 if is_additive else value != 0)
                elif name.endswith("key_padding_mask"):
                    masks.append(value == 0)
        return cls(tuple(masks), sequence_first)

    def real(self, positions: Sequence[int], sequence_first: bool = False) -> Tensor | None:
        """Which of an activation's positions are real, flattened; None if no mask applies.

        Where two masks fit, as an encoder's and a decoder's may, a position must pass both.
        """
        result = None
        for mask in self.masks:
            forms = [mask.T, mask] if sequence_first or self.sequence_first else [mask, mask.T]
            for form in (*forms, forms[0].flatten()):
                if form.shape == tuple(positions):
                    result = form.flatten() if result is None else result & form.flatten()
                    break
        return result

    def strip(self, tensor: Tensor) -> Tensor:
        """The real tokens of an output whose first two dimensions are samples and tokens."""
        real = self.real(tensor.shape[:2]) if tensor.ndim > 2 else None
        if real is None:
            return tensor
        return tensor.flatten(0, 1)[real.to(tensor.device)]
