from torchtr.sources.masked import GappedData  # noqa  # forwarded
