from torchtr.als.acceleration import Annealing  # noqa  # forwarded
