from torchtr.sources.streamed import StreamedSource  # noqa  # forwarded
from torchtr.sources.streamed import longest_arcs  # noqa  # forwarded
