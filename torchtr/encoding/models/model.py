from torchtr.encoding.model import Index  # noqa  # forwarded
from torchtr.encoding.model import RingValues as Chain  # noqa  # forwarded
from torchtr.encoding.model import TuckerValues as Dense  # noqa  # forwarded
