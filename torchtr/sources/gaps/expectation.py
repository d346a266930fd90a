from torchtr.sources.opening import expected_profile  # noqa  # forwarded
