from torchtr.sources.filling import plainly_filled  # noqa  # forwarded
