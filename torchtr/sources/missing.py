from torchtr.sources.masks import as_mask  # noqa  # forwarded
from torchtr.sources.masks import missing_cells  # noqa  # forwarded
from torchtr.sources.blocks import split_missing  # noqa  # forwarded
