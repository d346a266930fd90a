from torchtr.sources.masks import PackedMask  # noqa  # forwarded
from torchtr.sources.masks import Mask  # noqa  # forwarded
from torchtr.sources.masks import unrepeated  # noqa  # forwarded
from torchtr.sources.masks import within  # noqa  # forwarded
from torchtr.sources.masks import tiles  # noqa  # forwarded
from torchtr.sources.masks import picked  # noqa  # forwarded
from torchtr.sources.masks import count_observed  # noqa  # forwarded
