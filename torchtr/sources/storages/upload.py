from torchtr.sources.upload import Key  # noqa  # forwarded
from torchtr.sources.upload import to_device  # noqa  # forwarded
from torchtr.sources.upload import uploads  # noqa  # forwarded
