from torchtr.coding.entropy import EntropyReader as Reader  # noqa  # forwarded
from torchtr.coding.entropy import EntropyWriter as Writer  # noqa  # forwarded
