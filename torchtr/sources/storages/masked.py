from torchtr.sources.masks import NOTHING_OBSERVED  # noqa  # forwarded
from torchtr.sources.masked import MaskedData  # noqa  # forwarded
from torchtr.sources.masked import ObservedCells  # noqa  # forwarded
from torchtr.sources.masked import entries_of  # noqa  # forwarded
from torchtr.sources.masked import listed_bytes  # noqa  # forwarded
