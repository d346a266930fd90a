from torchtr.fitting.polish import trimmed  # noqa  # forwarded
