from torchtr.sources.sharded import ShardedSource  # noqa  # forwarded
from torchtr.sources.sharded import open_sharded  # noqa  # forwarded
from torchtr.sources.peers import peers_of  # noqa  # forwarded
