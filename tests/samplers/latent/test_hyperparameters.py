"""The latent sampler's coordinates and proposals keep the distributions that they claim."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from hbsae.samplers.latent.hyperparameters import Block, Hyperparameters
from hbsae.samplers.latent.proposal import Proposal


def test_split_coordinates_keep_the_priors_of_an_sd_and_its_share():
    sd = Block(1, lambda scores: {"sd": stats.norm.cdf(scores[:, 0])}, sds=1)
    space = Hyperparameters([sd, Block.of_quantile("share", lambda p: p, ())._replace(splits=0)])
    axis = (np.arange(600) + 0.5) / 150
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    weights, at = np.exp(space.log_prior(grid)), space.at(grid)
    for j, k in np.ndindex(3, 3):  # the moments of two independent uniforms
        found = np.average(at["sd"] ** j * at["share"] ** k, weights=weights)
        assert_allclose(found, 1 / (j + 1) / (k + 1), atol=1e-3)


def banana(points):
    x, y = points.T
    return -(x**2) / 2 - (y - x**2) ** 2 / (2 * 0.3**2)


def test_a_bent_proposal_follows_a_ridge_and_keeps_its_own_distribution():
    straight, rng = Proposal(np.zeros(2), np.diag([1, 0.3**2])), np.random.default_rng(1)
    bent = straight.bent(banana, np.array([True, False]))
    points = bent.draw(100_000, rng)
    assert np.median(banana(points)) > np.median(banana(straight.draw(100_000, rng))) + 0.5
    for sample in (points, bent.near(points, 0.6, rng)):
        weights = np.exp(banana(sample) - bent.log_density(sample))
        assert_allclose(np.average(sample, axis=0, weights=weights), [0, 1], atol=0.03)
