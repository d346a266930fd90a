from torchtr.tucker.subspaces import leading_subspaces  # noqa  # forwarded
