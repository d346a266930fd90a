from torchtr.sources.streamed import Visit  # noqa  # forwarded
from torchtr.sources.streamed import Places  # noqa  # forwarded
from torchtr.sources.streamed import PiecewiseSource  # noqa  # forwarded
from torchtr.sources.streamed import projection  # noqa  # forwarded
from torchtr.sources.streamed import add_shares  # noqa  # forwarded
