from torchtr.streaming.state import KIND  # noqa  # forwarded
