from torchtr.sources.sparse_tensor import check_pointers  # noqa  # forwarded
from torchtr.sources.sparse_tensor import check_scipy  # noqa  # forwarded
from torchtr.sources.sparse_tensor import check_torch  # noqa  # forwarded
