from torchtr.sources.contraction import pair_pays as pays  # noqa  # forwarded
from torchtr.sources.contraction import pair_environment as environment  # noqa  # forwarded
