from torchtr.als.stopping import Stopping  # noqa  # forwarded
