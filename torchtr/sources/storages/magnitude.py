from torchtr.sources.screening import SAFE  # noqa  # forwarded
from torchtr.sources.screening import TINY  # noqa  # forwarded
from torchtr.sources.screening import is_safe  # noqa  # forwarded
from torchtr.sources.screening import peak_of  # noqa  # forwarded
from torchtr.sources.screening import check_narrowing  # noqa  # forwarded
from torchtr.sources.screening import scale_for  # noqa  # forwarded
from torchtr.sources.screening import divided  # noqa  # forwarded
from torchtr.sources.screening import survey  # noqa  # forwarded
