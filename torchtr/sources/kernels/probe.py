from torchtr.sources.probe import PROBE_ENTRIES  # noqa  # forwarded
from torchtr.sources.probe import shrink_evenly  # noqa  # forwarded
from torchtr.sources.probe import random_maps  # noqa  # forwarded
from torchtr.sources.probe import orthogonal_maps  # noqa  # forwarded
from torchtr.sources.probe import Probe  # noqa  # forwarded
from torchtr.sources.probe import ProbedSource  # noqa  # forwarded
