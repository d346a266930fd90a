from torchtr.als.updates import Cholesky  # noqa  # forwarded
from torchtr.als.updates import factorised  # noqa  # forwarded
