from torchtr.als.gauge import balanced  # noqa  # forwarded
from torchtr.als.gauge import transformed  # noqa  # forwarded
