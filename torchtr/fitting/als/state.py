from torchtr.als.algorithm import Iterate  # noqa  # forwarded
