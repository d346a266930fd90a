from torchtr.sources.maps import Hash  # noqa  # forwarded
from torchtr.sources.maps import draw_hashes  # noqa  # forwarded
from torchtr.sources.maps import sum_of  # noqa  # forwarded
from torchtr.sources.maps import SparseMatrix  # noqa  # forwarded
