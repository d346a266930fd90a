from torchtr.als.precision import Precision  # noqa  # forwarded
