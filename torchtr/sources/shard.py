from torchtr.sources.peers import Shard  # noqa  # forwarded
