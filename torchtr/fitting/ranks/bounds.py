from torchtr.fitting.ranks.survey import BLIND  # noqa  # forwarded
