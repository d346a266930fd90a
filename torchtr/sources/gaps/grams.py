from torchtr.sources.masked_grams import Grams  # noqa  # forwarded
from torchtr.sources.masked_grams import slice_grams  # noqa  # forwarded
