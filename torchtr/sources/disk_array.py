from torchtr.sources.blocks import Read  # noqa  # forwarded
from torchtr.sources.blocks import DiskArray  # noqa  # forwarded
from torchtr.sources.blocks import layout_of  # noqa  # forwarded
from torchtr.sources.blocks import expand_index  # noqa  # forwarded
