from torchtr.sources.filling import fill_smoothly  # noqa  # forwarded
