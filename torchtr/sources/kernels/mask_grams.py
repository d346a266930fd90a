from torchtr.sources.masked_grams import contracted_grams  # noqa  # forwarded
from torchtr.sources.masked_grams import contraction_work  # noqa  # forwarded
