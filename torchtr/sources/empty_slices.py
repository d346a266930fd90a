from torchtr.sources.sparse_tensor import warn_of_empty_slices  # noqa  # forwarded
