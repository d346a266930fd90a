"""Tensor-ring layers, and the compression of trained models.

Only the names in ``__all__`` are public. Each line imports only from those above it:

- `cores`, `rounded`: a weight as a ring, and in a few bits.
- `batches`, `uses`, `statistics`, `sensitivity`: what calibration shows of a weight.
- `objective`, `search`, `goal`, `rounding`, `rate_rounding`: fitting and rounding one weight.
- `layers`: the modules that compute their weights.
- `models`, `scales`: finding, replacing and copying the weights of a whole model.
- `caching`: what those keep between calls.
- `saving`: files, and Hugging Face folders.
- `compression`: `compress` and `quantize`, through one driver.
- `conversion`, `ring_module`: `convert` and `Ring`, for training from scratch.
"""

from torchtr.nn.caching import set_caching
from torchtr.nn.compression.api import compress, quantize, to_dense
from torchtr.nn.compression.report import CompressionReport, LayerReport
from torchtr.nn.conversion import convert
from torchtr.nn.layers.conv import TRConv1d, TRConv2d, TRConv3d
from torchtr.nn.layers.embedding import TREmbedding
from torchtr.nn.layers.linear import TRLinear
from torchtr.nn.layers.parametrization import parametrize
from torchtr.nn.ring_module import Ring
from torchtr.nn.saving.hugging_face import from_pretrained
from torchtr.nn.saving.model_file import load, save

__all__ = [
    "CompressionReport",
    "LayerReport",
    "Ring",
    "TRConv1d",
    "TRConv2d",
    "TRConv3d",
    "TREmbedding",
    "TRLinear",
    "compress",
    "convert",
    "from_pretrained",
    "load",
    "parametrize",
    "quantize",
    "save",
    "set_caching",
    "to_dense",
]
