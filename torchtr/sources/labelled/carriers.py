from torchtr.labels.description import Described  # noqa  # forwarded
from torchtr.labels.interop import Exportable  # noqa  # forwarded
from torchtr.labels.description import attach  # noqa  # forwarded
from torchtr.labels.description import description_of  # noqa  # forwarded
from torchtr.labels.description import dtype_name  # noqa  # forwarded
