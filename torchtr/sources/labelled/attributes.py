from torchtr.sources.packing import PACKING  # noqa  # forwarded
from torchtr.sources.packing import meaningful  # noqa  # forwarded
from torchtr.sources.packing import quantity_of  # noqa  # forwarded
from torchtr.sources.packing import packing_of  # noqa  # forwarded
from torchtr.labels.interop import as_text  # noqa  # forwarded
