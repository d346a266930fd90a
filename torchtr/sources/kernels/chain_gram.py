from torchtr.sources.equations import ChainGram  # noqa  # forwarded
from torchtr.sources.equations import sandwich  # noqa  # forwarded
from torchtr.sources.equations import gram_work  # noqa  # forwarded
