import pytest
import torch

from torchtr.encoding.compensation import factorise_gram, round_columns


def problem(columns, seed):
    generator = torch.Generator().manual_seed(seed)
    draw = lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)  # noqa: E731
    design = (draw(3 * columns, columns) + 2 * draw(3 * columns, 1)) * draw(columns).exp()
    return 5 * draw(7, columns), design.T @ design


def nearest(targets, _):
    return targets.round()


@pytest.mark.parametrize("columns", [1, 9, 150])
def test_each_column_is_rounded_from_the_least_squares_refit(columns):
    matrix, gram = problem(columns, columns)
    expected = matrix.clone()
    for done in range(columns):
        pull = gram[done:, :done] @ (matrix - expected)[:, :done].T
        refit = matrix[:, done:] + torch.linalg.solve(gram[done:, done:], pull).T
        expected[:, done] = refit[:, 0].round()
    assert torch.equal(round_columns(matrix, factorise_gram(gram, 0), nearest), expected)


@pytest.mark.parametrize("width", [1, 7, 50])
def test_it_beats_plain_rounding(width):
    matrix, gram = problem(200, 0)
    rounded = round_columns(matrix, factorise_gram(gram, width=width), nearest)
    ours, plain = (((matrix - q) @ gram * (matrix - q)).sum() for q in (rounded, matrix.round()))
    assert torch.equal(rounded, rounded.round())
    assert ours < 0.9 * plain


def test_singular_and_bad_gram_matrices():
    matrix, gram = problem(6, 0)
    gram[2] = gram[:, 2] = 0
    factors = factorise_gram(gram)
    assert factors.pivots[2] == 0
    assert torch.equal(round_columns(matrix, factors, nearest)[:, 2], matrix[:, 2].round())
    with pytest.raises(ValueError, match="positive semidefinite"):
        factorise_gram(torch.tensor([[1.0, 3], [3, 1]]))
