from torchtr.sources.masked_grams import CellGrams  # noqa  # forwarded
