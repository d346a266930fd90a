"""The ring counterpart of GPT-2's ``Conv1D``. Only a model that has one imports this."""

from typing import Any

from transformers.pytorch_utils import Conv1D

from torchtr.nn.layers.linear import RingLinear, TRLinear


@TRLinear.register
class TransposedTRLinear(RingLinear, Conv1D):
    """A linear layer whose weight is inputs × outputs.

    It must not be an ``nn.Linear``: tools such as peft tell by the class which way a weight lies.
    """

    _is_transposed = True

    def _reverted_type(self) -> type[Any]:
        return Conv1D
