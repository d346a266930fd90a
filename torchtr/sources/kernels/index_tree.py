from torchtr.sources.sparse import Node  # noqa  # forwarded
from torchtr.sources.sparse import IndexTree  # noqa  # forwarded
