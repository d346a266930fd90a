from torchtr.tucker.subspaces import sketch_shape  # noqa  # forwarded
