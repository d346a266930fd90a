from torchtr.labels import serial  # noqa  # forwarded
from torchtr.labels import interop as frames  # noqa  # forwarded
from torchtr.labels import interop as xarray_in  # noqa  # forwarded
from torchtr.labels import interop as xarray_out  # noqa  # forwarded
