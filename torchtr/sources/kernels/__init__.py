from torchtr.sources import contraction  # noqa  # forwarded
