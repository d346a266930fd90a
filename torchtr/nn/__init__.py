"""Tensor-ring layers, and the compression of trained models.

Only the names in ``__all__`` are public. Each subpackage imports only from those before it:
ring_weight, calibration, weight_fit, rounding, layers, models, saving, compression.
"""

from torchtr.nn.compression.compress import compress
from torchtr.nn.compression.expansion import to_dense
from torchtr.nn.compression.quantization import quantize
from torchtr.nn.compression.report import CompressionReport, LayerReport
from torchtr.nn.layers.conv import TRConv1d, TRConv2d, TRConv3d
from torchtr.nn.layers.embedding import TREmbedding
from torchtr.nn.layers.linear import TRLinear
from torchtr.nn.layers.parametrization import parametrize
from torchtr.nn.old_pickles import register_old_paths
from torchtr.nn.saving.hugging_face import from_pretrained
from torchtr.nn.saving.model_file import load, save

register_old_paths()

__all__ = [
    "CompressionReport",
    "LayerReport",
    "TRConv1d",
    "TRConv2d",
    "TRConv3d",
    "TREmbedding",
    "TRLinear",
    "compress",
    "from_pretrained",
    "load",
    "parametrize",
    "quantize",
    "save",
    "to_dense",
]
