from torchtr.sketches.base import LeastSquares  # noqa  # forwarded
from torchtr.als.problem import Problem  # noqa  # forwarded
