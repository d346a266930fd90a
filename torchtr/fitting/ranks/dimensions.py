from torchtr.fitting.ranks.prediction import SearchGoal as Target  # noqa  # forwarded
from torchtr.fitting.ranks.prediction import Dimensions  # noqa  # forwarded
