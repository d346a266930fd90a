from torchtr.sources import upload  # noqa  # forwarded
