from torchtr._boxes import Box  # noqa  # forwarded
from torchtr.sources.packing import Hider  # noqa  # forwarded
from torchtr.sources.packing import EncodingError  # noqa  # forwarded
from torchtr.sources.packing import Encoding  # noqa  # forwarded
from torchtr.sources.packing import parse_number  # noqa  # forwarded
from torchtr.sources.packing import equal_to  # noqa  # forwarded
