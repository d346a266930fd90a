from torchtr.labels.interop import is_xarray  # noqa  # forwarded
from torchtr.labels.interop import arranged  # noqa  # forwarded
