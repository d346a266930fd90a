from torchtr.labels.serial import to_bytes  # noqa  # forwarded
from torchtr.labels.serial import from_bytes  # noqa  # forwarded
