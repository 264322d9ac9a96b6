import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hbsae
from hbsae.checks.areas.shrinkage import log_tails
from hbsae.components.conditional import Conditional
from hbsae.components.likelihoods.multinomial import MultinomialSampling
from hbsae.samplers.compat import import_arviz, inference_data
from hbsae.samplers.criteria import loo
from tests.support import DATA, milk, theta_of


def test_loo_and_shrinkage_match_exact_refits(example_fit):
    table, sd = milk(), np.linspace(0.001, 0.5, 300)
    y, x = table["estimate"].to_numpy(), pd.get_dummies(table["major_area"]).to_numpy(float)
    psi = table["se"].to_numpy() ** 2

    def log_evidence(rows):
        base = np.diag(psi[rows]) + 100 * x[rows] @ x[rows].T
        values, vectors = np.linalg.eigh(base)
        total = values + sd[:, None] ** 2
        return stats.norm.logpdf(vectors.T @ y[rows], 0, np.sqrt(total)).sum(axis=1)

    everything = log_evidence(np.arange(43))
    exact = [
        special.logsumexp(everything) - special.logsumexp(log_evidence(np.arange(43) != i))
        for i in range(43)
    ]
    fit = example_fit("milk")
    pointwise = fit.loo().pointwise
    ordinary = pointwise["pareto_k"] < 0.5
    assert ordinary.sum() >= 40
    assert_allclose(pointwise["elpd_loo"][ordinary], np.array(exact)[ordinary], atol=0.06)
    assert fit.loo().elpd_loo == pytest.approx(sum(exact), abs=0.6)
    gamma = special.softmax(everything) @ (sd[:, None] ** 2 / (sd[:, None] ** 2 + psi))
    assert_allclose(fit.shrinkage()["direct_weight"], gamma, atol=0.01)


@pytest.mark.parametrize(("size", "tolerance"), [(3, 0.02), (6, 0.05)])
def test_the_integral_over_an_effect_matches_plain_monte_carlo(size, tolerance):
    rng, names = np.random.default_rng(size), [f"r{k}" for k in range(size)]
    rates = rng.multinomial(15, np.full(size + 1, 1 / (size + 1)), 8).cumsum(axis=1)[:, :-1] / 15
    table = pd.DataFrame(rates, columns=names).assign(id=range(8), n=15)
    structure = hbsae.LogisticNormal(
        " + ".join(names) + " ~ 1", table, area="id", n_effective="n", sampling="multinomial"
    ).observed[1]
    mean = np.full((8, size), -0.2)
    root = np.broadcast_to(np.linalg.cholesky(0.3 * np.eye(size) + 0.2), (8, size, size))
    latent = mean + (rng.normal(size=(100_000, size)) @ root[0].T)[:, None]
    expected = special.logsumexp(structure.log_density(latent), axis=0) - np.log(len(latent))
    assert_allclose(Conditional.of(structure, mean, root).log_marginal(), expected, atol=tolerance)


def test_p_values_by_indicator_match_the_chi_squared_law(example_fit):
    fit, table = example_fit("regions_nn"), pd.read_csv(DATA / "regions_generated.csv")
    for k, (name, value) in enumerate(fit.ppp().by_indicator.items()):
        squares = (table[name].to_numpy() - theta_of(fit)[..., k]) ** 2
        discrepancy = (squares / table[f"var_{name}"].to_numpy()).sum(axis=1)
        assert value == pytest.approx(stats.chi2.sf(discrepancy, 21).mean(), abs=0.025)


def test_multinomial_density_and_discrepancy():
    used = np.array([[True, True], [False, True], [False, False], [True, True]])
    y, size = np.array([[0.2, 0.5], [0, 0.4], [0, 0], [0, 1]]), np.array([10, 20, 0, 0.3])
    model, theta = MultinomialSampling(used, y, np.ones((4, 2)), size), np.tile([0.1, 0.3], (4, 1))
    expected = [
        stats.multinomial.logpmf([2, 3, 5], 10, [0.1, 0.2, 0.7]),
        stats.binom.logpmf(8, 20, 0.3),
        0,
        0.3 * np.log(0.2),
    ]
    assert_allclose(model.log_likelihood(theta), expected, atol=1e-12)

    observed, replicated = model.discrepancies(
        np.tile(theta, (20_000, 1, 1)), np.random.default_rng(1)
    )
    unit, gap = np.array([[0.09, 0.07], [0.07, 0.21]]), y - theta
    overall = (
        sum(size[i] * gap[i] @ np.linalg.solve(unit, gap[i]) for i in (0, 3)) + 20 * 0.01 / 0.21
    )
    each = (used * size[:, None] * gap**2 / np.diag(unit)).sum(axis=0)
    assert_allclose(observed[0], [overall, *each])
    assert_allclose(replicated.mean(axis=0), [5, 2, 3], rtol=0.04)


@pytest.mark.parametrize("level", [0.95, 0.5])
def test_gains_follow_their_definitions(example_fit, level):
    fit = example_fit("thresholds_ln")
    table = fit.estimates(level).query("direct > 0")
    table["group"] = table["area"].str.split("/").str[1].astype(int)

    def gains(rows):
        width = 2 * stats.norm.ppf(0.5 + level / 2) * rows["direct_sd"]
        return [
            100 - rows["cv_pct"].mean() / (rows["direct_sd"] / rows["direct"]).mean(),
            100 - 100 * (rows["upper"] - rows["lower"]).mean() / width.mean(),
            100 - 100 * (rows["sd"] ** 2).mean() / (rows["direct_sd"] ** 2).mean(),
            len(rows),
        ]

    for by, keys in [(None, ["indicator"]), ("household_type", ["group", "indicator"])]:
        ours = fit.gains(by, level).set_index(keys).sort_index()
        assert_allclose(ours, [gains(rows) for _, rows in table.groupby(keys)])


@pytest.mark.parametrize("draws", [100, 333, 4000])
def test_smoothed_importance_sampling_is_that_of_arviz(draws):
    import xarray as xr

    spreads = np.array([0.01, 0.3, 1, 1.5, 3])
    log_likelihood = -((spreads * np.random.default_rng(1).normal(1, 1, (draws, 5))) ** 2) / 2
    data = xr.Dataset({"y": (("chain", "draw", "area"), log_likelihood[None])})
    container = inference_data({"posterior": data, "log_likelihood": data})
    with warnings.catch_warnings(action="ignore"):
        theirs = import_arviz().loo(container, pointwise=True, reff=1.0)
    ours = loo(log_likelihood, np.arange(5)).pointwise
    elpd = theirs.elpd_i if hasattr(theirs, "elpd_i") else theirs.loo_i
    # ArviZ 1 rounds the tail's length down, and not up.
    tolerance = 1e-8 if draws == 100 or not hasattr(theirs, "elpd_i") else 0.05
    np.testing.assert_allclose(ours["elpd_loo"], elpd, rtol=tolerance)
    np.testing.assert_allclose(ours["pareto_k"], theirs.pareto_k, rtol=tolerance, atol=tolerance)


def test_a_tail_of_ties_is_not_smoothed():
    found = loo(np.full((200, 2), -1.5), np.arange(2))
    assert found.elpd_loo == pytest.approx(-3)
    assert found.unreliable == [0, 1]


def test_the_tails_of_a_mixture_hold_beyond_underflow():
    z = np.array([0.0, 3, -9, 30, 80, -200]) + np.random.default_rng(1).normal(size=(20, 6))
    log_weights = special.log_softmax(np.random.default_rng(2).normal(size=z.shape), axis=0)
    exact = [special.logsumexp(stats.norm.logcdf(s * z) + log_weights, axis=0) for s in (1, -1)]
    assert_allclose(log_tails(z, log_weights), exact, atol=1e-12)
