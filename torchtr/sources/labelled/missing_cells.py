from torchtr.labels.missing import MissingCells  # noqa  # forwarded
