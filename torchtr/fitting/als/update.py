from torchtr.als.updates import Stride  # noqa  # forwarded
from torchtr.als.updates import Move  # noqa  # forwarded
from torchtr.als.updates import Update  # noqa  # forwarded
from torchtr.als.updates import damping_of  # noqa  # forwarded
