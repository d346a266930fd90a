"""The Gibbs sampler, against densities that are known in closed form."""

import math

import pytest
import scipy.optimize
import scipy.stats
import torch
from completion.parts import generator, observed
from reference import chance, dense, randn, random_cores
from torch.testing import assert_close

from torchtr import _chain
from torchtr.als.updates import Stride
from torchtr.completion.gibbs import GibbsDraw, MarkovChain, Model, SlicePrior
from torchtr.sources.equations import Equations, Sweep
from torchtr.sources.masked import ObservedCells

SHAPE = (24, 30, 20)


@pytest.mark.parametrize("is_ordered", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_draws_follow_the_posterior_that_is_known_in_closed_form(dtype, is_ordered, monkeypatch):
    """Given the other cores, the prior and the noise, all of a core's entries are one Gaussian."""
    shape, count = (4, 3, 5), 1500
    cores = random_cores(shape, (2, 1, 2), dtype)
    seen, precisions = chance(shape, 0.4), 0.2 + torch.rand(shape, generator=generator()).double()
    data = observed(dense(cores) + randn(*shape, dtype=dtype), seen)
    prior = SlicePrior.draw(randn(9, 2, dtype=dtype).cumsum(0), 1.0, is_ordered, generator())
    monkeypatch.setattr(SlicePrior, "draw", lambda *_: prior)

    def whitened(entries):
        """The log density is minus the squared norm of this, which is affine in the entries."""
        rows = entries.view(4, 2)
        surprises = rows - prior.mean
        if is_ordered:
            later = surprises[1:] - surprises[:-1] @ prior.lag
            surprises = torch.cat([0.1**0.5 * surprises[:1], later])
        fit = dense([_chain.from_rows(rows, 2), *cores[1:]])[seen]
        misses = (fit - data.values) * precisions[seen].sqrt()
        return torch.cat([(surprises @ prior.root).flatten(), misses])

    offset = whitened(torch.zeros(8, dtype=dtype))
    design = torch.stack([whitened(unit) - offset for unit in torch.eye(8, dtype=dtype)], 1)
    mean, root = -torch.linalg.lstsq(design, offset).solution, torch.linalg.qr(design).R

    sweep, core, draws = Sweep(0, data.device), cores[0], []
    parts = list(data.equations(cores, 0, sweep, precisions[seen]))
    for _ in range(count):
        fresh = [Equations(gram.clone(), rhs) for gram, rhs, _ in parts]
        core = GibbsDraw(1.0, is_ordered).move(core, fresh, sweep, Stride(0.0)).core
        draws.append(_chain.as_rows(core).flatten())
    scores = (torch.stack(draws[50:]) - mean) @ root.T
    assert scores.mean(0).abs().max() < 4 / math.sqrt(count)
    covariance = scores.mH @ scores / len(scores)
    assert_close(covariance, torch.eye(8, dtype=dtype), atol=0.25, rtol=0)
    assert float(covariance.diagonal().real.mean()) == pytest.approx(1, abs=0.08)
    parts = scores.real * (math.sqrt(2) if dtype.is_complex else 1)
    assert scipy.stats.kstest(parts[::15].flatten(), "norm").pvalue > 0.01


@pytest.mark.parametrize("is_ordered", [False, True])
def test_a_slices_prior_is_the_conditional_of_the_joint_density(is_ordered):
    rows = randn(6, 3, dtype=torch.complex128).cumsum(0)
    prior = SlicePrior.draw(rows, 1.0, is_ordered, torch.Generator().manual_seed(0))
    rows.requires_grad_()
    surprises = rows - prior.mean
    if is_ordered:
        surprises = torch.cat(
            [0.1**0.5 * surprises[:1], surprises[1:] - surprises[:-1] @ prior.lag]
        )
    ((surprises @ prior.root).abs().square().sum() / 2).backward()
    part = slice(0, 6)
    held = (prior.precisions(part, 6) @ rows[..., None])[..., 0]
    assert_close(held - prior.pulls(rows, part), rows.grad)


def test_a_draw_that_rounding_spoils_is_made_again_in_double_precision(monkeypatch):
    cores, seen = random_cores(SHAPE, 3, torch.float32), chance(SHAPE, 0.5)
    data = (dense(cores) + 0.1 * randn(*SHAPE)).float()
    observed = ObservedCells(seen.nonzero().T, data[seen], SHAPE, 2**26)
    chain, sound = (
        MarkovChain(observed, cores, Model(), 0, lambda: None),
        torch.linalg.solve_triangular,
    )

    def unsound(factor, sides, **options):
        return sound(factor, sides, **options) * (3 if factor.dtype == torch.float32 else 1)

    monkeypatch.setattr(torch.linalg, "solve_triangular", unsound)
    first = chain.error
    assert all(chain.draw() and chain.error < 1.5 * first for _ in range(3))
