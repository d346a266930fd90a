from torchtr.sources.packing import declared_encoding  # noqa  # forwarded
from torchtr.sources.packing import netcdf_encoding  # noqa  # forwarded
from torchtr.sources.packing import hdf5_encoding  # noqa  # forwarded
from torchtr.sources.packing import zarr_encoding  # noqa  # forwarded
