from torchtr.labels.interop import TIME_ZONE  # noqa  # forwarded
from torchtr.labels.interop import labelled  # noqa  # forwarded
from torchtr.labels.interop import in_zone  # noqa  # forwarded
