from torchtr.sources.screening import FillWatch  # noqa  # forwarded
from torchtr.sources.screening import warn_of_fills as check  # noqa  # forwarded
from torchtr.sources.screening import could_be_fill  # noqa  # forwarded
