from torchtr.sources.sparse import SMALL  # noqa  # forwarded
from torchtr.sources.sparse import SparseSource  # noqa  # forwarded
from torchtr.sources.sparse import coalesce  # noqa  # forwarded
