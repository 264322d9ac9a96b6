"""Leaving an area out under SAR with heavy tails, against dense sums over who is an outlier."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, ndtr, ndtri, softmax

import hbsae
from hbsae.checks.records.left_out import Marginal
from hbsae.components.effects.area_effects import NORMAL_PART
from tests.maps import COEFFICIENT_SD, PRIORS, SCALE

OPTIONS = {"spatial": "sar", "effects": "heavy-tailed", "priors": PRIORS}
# Unequal numbers of neighbours make W asymmetric. The sixth place is an island.
PAIRS = np.array([(0, 1), (1, 2), (1, 3), (2, 3), (3, 4)])
LABELS = np.array(list(product([False, True], repeat=6)))
RHO, SHARE, RATIO = 0.7, 0.15, 5.0
HYPER = {"spatial_rho": RHO, "outlier_share": SHARE, "outlier_ratio": RATIO}
LOG_PRIOR = np.log(np.where(LABELS, SHARE, 1 - SHARE)).sum(axis=1)


def neighbours(pairs):
    return pd.DataFrame(pairs, columns=["id", "neighbour"])


def field(pairs, rho, variances):
    """Return the covariances of (I − ρW)⁻¹v, for rows of the `variances` of v."""
    links = np.zeros((variances.shape[-1],) * 2)
    links[tuple(pairs.T)] = links[tuple(pairs.T[::-1])] = 1
    weights = links / np.maximum(links.sum(axis=1), 1)[:, None]
    root = np.linalg.inv(np.eye(len(links)) - np.reshape(rho, (-1, 1, 1)) * weights)
    return (root * variances[:, None]) @ root.swapaxes(1, 2)


def repeated(values, count):
    return {name: np.repeat(np.array([each]), count, axis=0) for name, each in values.items()}


def refits(y, covariances, log_prior):
    """Return each point's posterior, and each y's log density and normal score given the rest."""
    precision = np.linalg.inv(covariances)
    slope, own = precision @ y, np.einsum("pii->pi", precision)
    log_weight = log_prior - (slope @ y + np.linalg.slogdet(covariances)[1]) / 2
    z = slope / np.sqrt(own)
    density = stats.norm.logpdf(z) + np.log(own) / 2
    without = softmax(log_weight[:, None] - density, axis=0)
    scores = ndtri((without * ndtr(z)).sum(axis=0))
    return softmax(log_weight), logsumexp(density, b=without, axis=0), scores


@pytest.mark.filterwarnings("ignore::hbsae.HbsaeWarning")
@pytest.mark.parametrize("periods", [1, 3])
@pytest.mark.parametrize("indicators", [1, 2])
def test_an_effect_given_all_the_others(periods, indicators):
    """Over the labels drawn, the ratio of two values' densities averages to that of the prior."""
    rng, count = np.random.default_rng(1), 4000
    place, period = np.indices((6, periods)).reshape(2, -1)
    y, w = rng.normal(size=(2, len(place)))
    table = pd.DataFrame({"id": place, "t": period, "y": y, "w": w})
    table = table.assign(var_y=1.0, var_w=1.0, cov_y_w=0.0)
    options = {"area": ["id", "t"], "time": "t"} if periods > 1 else {"area": "id"}
    formula = "y + w ~ 1" if indicators > 1 else "y ~ 1"
    model = hbsae.NormalNormal(formula, table, neighbours=neighbours(PAIRS), **options, **OPTIONS)
    effects = model.target.hierarchy.area_effects

    hyper, within = HYPER | {"temporal_rho": 0.5}, {}
    for name, sd, rho in (("area", [0.5, 0.8], 0.6), ("deviation", [0.7, 0.4], -0.3)):
        sd, correlation = sd[:indicators], np.array([[1, rho], [rho, 1]])[:indicators, :indicators]
        hyper[f"{name}_sd"], within[name] = sd, np.outer(sd, sd) * correlation
        if indicators > 1:
            hyper[f"{name}_corr"] = correlation
    lasting = np.kron(np.ones((periods, periods)), within["area"])
    covariances = np.kron(field(PAIRS, RHO, np.where(LABELS, RATIO**2, 1)), lasting)
    if periods > 1:
        over_time = 0.5 ** np.abs(np.arange(periods)[:, None] - np.arange(periods))
        in_space = field(PAIRS, RHO, np.ones((1, 6)))
        covariances += np.kron(in_space, np.kron(over_time, within["deviation"]))
    u = rng.normal(0, 0.4, (len(place), indicators)) + 2.5 * (place == 1)[:, None]
    draws = repeated(hyper | {NORMAL_PART: u.reshape(6, periods, indicators)}, count)
    found = effects.left_out(draws, np.tile(u, (count, 1, 1)), rng)

    def joint(values):
        each = [stats.multivariate_normal(cov=own).logpdf(values.ravel()) for own in covariances]
        return logsumexp(LOG_PRIOR + each)

    def conditional(values):
        each = []
        for mean, covariance in zip(found.means, found.covariances, strict=True):
            gap = (values - mean)[..., None]
            squares = (gap * np.linalg.solve(covariance, gap)).sum(axis=(2, 3))
            each.append(-(squares + np.linalg.slogdet(covariance)[1]) / 2)
        return logsumexp(found.log_shares + each, axis=0)

    ratios = np.exp(conditional(u - 0.3) - conditional(u))
    for area in range(0, len(u), periods):
        expected = np.exp(joint(u - 0.3 * (np.arange(len(u)) == area)[:, None]) - joint(u))
        assert abs(ratios[:, area].mean() - expected) < 4 * stats.sem(ratios[:, area]) + 1 / count


@pytest.mark.filterwarnings("ignore::hbsae.HbsaeWarning")
def test_an_outlying_areas_records_do_not_predict_themselves():
    """The parameters are known, and the effects are drawn from their exact posterior."""
    rng, count, each, sd = np.random.default_rng(2), 4000, 4, 0.4
    means = np.array([0.2, 0.5, 0.1, -0.1, 3.5, 0.3])
    within = np.tile([-0.6, -0.2, 0.2, 0.6], 6)
    sample = pd.DataFrame({"id": np.arange(6).repeat(each), "y": means.repeat(each) + within})
    survey = hbsae.Survey(sample, area="id", replicates=0)
    equation = hbsae.NestedError(
        "y ~ 1", survey, neighbours=neighbours(PAIRS), **OPTIONS
    ).target.main

    prior, noise = sd**2 * field(PAIRS, RHO, np.where(LABELS, RATIO**2, 1)), 0.5**2 / each
    chance, elpd, scores = refits(means, prior + noise * np.eye(6), LOG_PRIOR)
    elpd += stats.norm.logpdf(within[:each], 0, 0.5).sum() - stats.norm.logpdf(0, 0, noise**0.5)
    posterior = np.linalg.inv(np.linalg.inv(prior) + np.eye(6) / noise)
    posterior = posterior[rng.choice(len(LABELS), count, p=chance)]
    spread = np.linalg.cholesky(posterior) @ rng.normal(size=(count, 6, 1))
    u = (posterior @ means / noise)[..., None] + spread
    draws = repeated(HYPER | {"area_sd": [sd], "unit_sd": [0.5], "beta": [[0.0]]}, count)
    draws |= {"effect": u, equation.area_effects.lasting.variable: u}

    marginal = Marginal(equation, 6)
    assert_allclose(np.log(count) - logsumexp(-marginal(draws), axis=0), elpd, atol=0.15)
    assert_allclose(marginal.residuals(draws).score, scores, atol=0.1)


def test_a_fit_leaves_outliers_out_as_refits_do():
    """The refits integrate over the priors by Sobol points."""
    rng, count, far = np.random.default_rng(0), 24, [5, 17]
    pairs = np.column_stack([np.arange(count), np.roll(np.arange(count), 1)])
    y = 0.5 * np.sin(np.arange(count) * np.pi / 6) + rng.normal(0, 0.3, count)
    y[far] += [3.5, -3.5]
    table = pd.DataFrame({"id": range(count), "y": y, "v": 0.05})
    options = OPTIONS | {"area": "id", "variance": "v", "neighbours": neighbours(pairs)}
    fit = hbsae.FayHerriot("y ~ 1", table, **options).fit(seed=1, draws=1500, progress=False)

    uniforms = stats.qmc.Sobol(4 + count, rng=1).random(2**14)
    sd, rho, share, ratio = uniforms[:, :4].T[..., None]
    share = stats.beta(1, 9).ppf(share)
    proposed = np.where(np.isin(np.arange(count), far), 0.7, share)  # or few points would fit
    wide = uniforms[:, 4:] < proposed
    log_prior = np.log(np.where(wide, share / proposed, (1 - share) / (1 - proposed))).sum(axis=1)
    effects = field(pairs, 2 * rho - 1, (SCALE * sd * np.where(wide, 2 * 5**ratio, 1)) ** 2)
    _, elpd, scores = refits(y, effects + COEFFICIENT_SD**2 + 0.05 * np.eye(count), log_prior)

    gaps = np.abs(fit.loo().pointwise["elpd_loo"].to_numpy() - elpd)
    assert elpd[far].max() < -5
    assert gaps[far].max() < 0.5
    assert np.delete(gaps, far).max() < 0.2
    assert_allclose(fit.residuals()["residual"], scores, atol=0.25)
