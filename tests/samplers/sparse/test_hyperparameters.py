"""The hyperparameters' coordinates give the priors that SciPy knows."""

import numpy as np
import pytest
from scipy import stats

from hbsae.components.covariance_prior import FAMILIES, CovariancePrior
from hbsae.components.effects.from_structure import independent
from hbsae.components.effects.rows import AREA, Axis
from hbsae.samplers.sparse.hyperparameters import Hyperparameters
from tests.maps import PRIORS, SCALE, map_model
from tests.samplers.sparse.probes import TAILS, replayed
from tests.samplers.test_priors import SCALED

SCALES = np.array([0.3, 2.0, 11.0, 0.05])


def space_of(family, count):
    prior = CovariancePrior(AREA, family, SCALES[:count], count > 1)
    return Hyperparameters((independent(prior, Axis(AREA, [0, 1], AREA)),))


def assert_has_density(space, free, log_density, step=0.01):
    """The expressions `free` are as many as the coordinates, and have that density."""
    rng, count, gaps = np.random.default_rng(1), len(space), []
    for _ in range(40):
        roots = np.exp(rng.uniform(np.log(0.05), np.log(np.clip(0.95 * space.high, 0, 2.5))))
        position = np.where(space.positive, roots, rng.uniform(-3, 3, count))
        steps = step * np.where(space.positive, position, 1)
        points = np.vstack([position, position + np.diag(steps), position - np.diag(steps)])
        found = replayed(space.tape, [space.log_prior, *free], points)
        jacobian = (found[1 : count + 1, 1:] - found[count + 1 :, 1:]) / (2 * steps[:, None])
        gaps.append(found[0, 0] - np.linalg.slogdet(jacobian)[1] - log_density(found[0, 1:]))
    assert np.ptp(gaps) < 0.03  # a table is linear between its points


def symmetric(values, count, diagonal):
    matrix = np.eye(count)
    below = np.tril_indices(count, 0 if diagonal else -1)
    matrix[below] = matrix[below[::-1]] = values
    return matrix


@pytest.mark.parametrize("family", FAMILIES)
def test_one_sd(family):
    space = space_of(family, 1)
    density = SCALED[family].logpdf
    assert_has_density(space, space.values["area_sd"], lambda sd: density(sd[0] / SCALES[0]))


@pytest.mark.parametrize("count", [2, 4])
def test_lkj_correlations(count):
    space = space_of("half-normal", count)
    free = *space.values["area_sd"], *space.values["area_corr"][np.tril_indices(count, -1)]

    def log_density(values):
        of_sds = stats.halfnorm.logpdf(values[:count] / SCALES[:count]).sum()
        return of_sds + np.linalg.slogdet(symmetric(values[count:], count, False))[1]

    assert_has_density(space, free, log_density)


@pytest.mark.parametrize("count", [2, 3])
def test_the_inverse_wishart(count):
    space = space_of("wishart", count)
    sd, correlation = space.values["area_sd"], space.values["area_corr"]
    free = (np.outer(sd, sd) * correlation)[np.tril_indices(count)]
    density = stats.invwishart(count, np.diag(SCALES[:count] ** 2)).logpdf
    # The Jacobian is nearly singular, so its steps must be short.
    assert_has_density(space, free, lambda each: density(symmetric(each, count, True)), 1e-6)


@pytest.mark.parametrize("spatial", ["bym2", "sar"])
def test_the_parameters_of_space_time_and_tails(spatial):
    model = map_model(spatial=spatial, temporal="ar1", priors=PRIORS, **TAILS)
    space = Hyperparameters(model.target.hierarchy.effects)
    priors = {
        "sd": stats.uniform(0, SCALE),
        "spatial_share": stats.beta(0.5, 1),
        "spatial_rho": stats.uniform(-1, 2),
        "temporal_rho": stats.uniform(),
        "outlier_share": stats.beta(1, 9),
        "outlier_ratio": stats.loguniform(2, 10),
    }
    each = [next(priors[end] for end in priors if name.endswith(end)) for name in space.values]

    def log_density(values):
        return sum(prior.logpdf(value) for prior, value in zip(each, values, strict=True))

    assert_has_density(space, [np.ravel(own)[0] for own in space.values.values()], log_density)
