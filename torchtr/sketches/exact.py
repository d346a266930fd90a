from torchtr.als.problem import ExactProblem  # noqa  # forwarded
