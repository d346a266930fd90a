from torchtr.fitting.few_passes import FEW_PASSES  # noqa  # forwarded
