from torchtr.encoding.hosvd import FirstPass as Moments  # noqa  # forwarded
