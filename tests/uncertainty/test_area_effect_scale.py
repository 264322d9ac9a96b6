"""The Fay-Herriot posterior against quadrature. The data are generated.

Areas with a small multiplier show the error of the intercept, and those with a large one their own.
"""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import special, stats

import hbsae

AREAS, SAMPLED, DRAWS = 36, 30, 6000
PRIOR_SCALE, COEFFICIENT_SD = 2, 5


def exact_posterior(y, psi, z):
    """The mean and variance of each θ. Given σ all is normal, and σ is summed over a grid."""
    sds, log_mass, means, variances = np.arange(0.005, 4, 0.01), [], [], []
    for sd in sds:
        prior = COEFFICIENT_SD**2 + np.diag((z * sd) ** 2)
        marginal = prior[:SAMPLED, :SAMPLED] + psi * np.eye(SAMPLED)
        gain = np.linalg.solve(marginal, prior[:SAMPLED]).T
        log_mass.append(stats.multivariate_normal.logpdf(y, cov=marginal))
        means.append(gain @ y)
        variances.append(np.diag(prior - gain @ prior[:SAMPLED]))
    weight = special.softmax(log_mass + stats.halfnorm.logpdf(sds, scale=PRIOR_SCALE))
    mean = weight @ means
    return mean, weight @ (variances + (means - mean) ** 2)


def test_the_posterior_with_multipliers_matches_quadrature():
    rng, z, psi = np.random.default_rng(1), np.resize([0.5, 1, 3], AREAS), 1.0
    y = rng.normal(0, np.sqrt(z**2 + psi))[:SAMPLED]
    table = pd.DataFrame({"area": range(AREAS), "psi": psi, "z": z}).assign(y=pd.Series(y))
    mean, variance = exact_posterior(y, psi, z)

    model = hbsae.FayHerriot(
        "y ~ 1",
        table,
        area="area",
        variance="psi",
        unit="signed",
        effect_scale="z",
        priors=hbsae.Priors(scale=PRIOR_SCALE, coefficient_sd=COEFFICIENT_SD),
    )
    ours = model.fit(seed=1, chains=3, draws=DRAWS // 3).estimates()
    # The draws are independent, and mixing over σ leaves them a kurtosis below 4.
    assert (np.abs(ours["estimate"] - mean) < 4 * np.sqrt(variance / DRAWS)).all()
    assert_allclose(ours["sd"] ** 2, variance, rtol=4 * np.sqrt((4 - 1) / DRAWS))
