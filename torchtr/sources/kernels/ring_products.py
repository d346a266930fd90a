from torchtr.sources.equations import RingProducts  # noqa  # forwarded
