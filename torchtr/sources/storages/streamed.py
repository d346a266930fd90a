from torchtr.sources.streamed import Piece  # noqa  # forwarded
from torchtr.sources.streamed import Result  # noqa  # forwarded
from torchtr.sources.streamed import StreamedSource  # noqa  # forwarded
from torchtr.sources.streamed import longest_arcs  # noqa  # forwarded
