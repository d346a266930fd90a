from torchtr.sources.inputs import Given  # noqa  # forwarded
from torchtr.sources.inputs import recognise  # noqa  # forwarded
from torchtr.sources.inputs import preparing  # noqa  # forwarded
from torchtr.sources.inputs import check_paired  # noqa  # forwarded
from torchtr.sources.inputs import arranged_mask  # noqa  # forwarded
from torchtr.sources.masks import is_stored  # noqa  # forwarded
