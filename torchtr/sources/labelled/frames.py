from torchtr.labels.interop import Columns  # noqa  # forwarded
from torchtr.labels.interop import value_name  # noqa  # forwarded
from torchtr.labels.interop import mode_columns  # noqa  # forwarded
from torchtr.labels.interop import long_table  # noqa  # forwarded
from torchtr.labels.interop import escaped  # noqa  # forwarded
from torchtr.labels.interop import unescaped  # noqa  # forwarded
