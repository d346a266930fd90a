from torchtr.coding import arrays  # noqa  # forwarded
