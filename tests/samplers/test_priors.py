"""Each family of priors, and priors on single coefficients, against quadrature on every sampler."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr, softmax

import hbsae
from hbsae.components.covariance_prior import FAMILIES, CovariancePrior
from hbsae.components.priors import with_optional_terms
from hbsae.samplers.forms.latent import LatentTarget, sparse_sampler
from hbsae.samplers.runner import sample_once
from hbsae.samplers.settings import Settings
from hbsae.samplers.statistics import chain_statistics
from tests.support import cli

NEW = ["exponential", "gamma", "inverse-gamma"]
SCALE, SLOPE, COEFFICIENT_SD = 0.3, (0.2, 0.15), 2.0
# The distribution of sd ÷ scale. An inverse Weibull's square is inverse-gamma with shape 1.
SCALED = {
    "half-normal": stats.halfnorm(),
    "uniform": stats.uniform(),
    "wishart": stats.gengamma(0.5, -2, scale=0.5**0.5),  # of 1 ÷ |normal|
    "exponential": stats.expon(),
    "gamma": stats.gamma(2, scale=0.5),
    "inverse-gamma": stats.invweibull(2),
}


def priors_of(family, **more):
    given = {"scale": SCALE, "coefficient_sd": COEFFICIENT_SD, "coefficients": {"x": SLOPE}}
    return hbsae.Priors(area_effects=family, **given | more)


def areas(count=9):
    rng = np.random.default_rng(3)
    x = rng.normal(size=count)
    y, w = 1 + 0.5 * x + rng.normal(0, 0.6, (2, count))
    return pd.DataFrame({"id": range(count), "x": x, "y": y, "w": w, "v": 0.16})


def fay_herriot(priors, table=None, formula="y ~ x", **options):
    table = areas() if table is None else table
    return hbsae.FayHerriot(formula, table, area="id", variance="v", priors=priors, **options)


def records():
    rng, area = np.random.default_rng(4), np.repeat(np.arange(8), 4)
    x = rng.normal(size=len(area))
    y = 1 + 0.5 * x + rng.normal(0, 0.5, 8)[area] + rng.normal(0, 0.6, len(area))
    return pd.DataFrame({"area": area, "x": x, "y": y, "weight": 10.0})


def grid_of(distribution, scale, count=300):
    """Return points that are even in the log, and the log prior mass of each."""
    x = np.geomspace(1e-4, 60, count)
    return scale * x, distribution.logpdf(x) + np.log(x)


def exact_means(table, covariances, log_mass, sd):
    """Return the posterior means of the sd and the slope, from y's covariances given β."""
    x = np.column_stack([np.ones(len(table)), table["x"]])
    mean, prior = np.array([0, SLOPE[0]]), np.diag([COEFFICIENT_SD, SLOPE[1]]) ** 2
    total, gap = covariances + x @ prior @ x.T, table["y"].to_numpy() - x @ mean
    solved = np.linalg.inv(total) @ gap
    weight = softmax(log_mass - (solved @ gap + np.linalg.slogdet(total)[1]) / 2)
    return np.array([weight @ sd, weight @ (mean + solved @ x @ prior)[:, 1]])


def assert_matches(fit, expected):
    draws = fit.posterior.chains.draws
    found = np.stack([draws["area_sd"][..., 0], draws["beta"][..., 1, 0]], axis=-1)
    assert_means(found, expected)


def exact_for_areas(family):
    table, (sd, log_mass) = areas(), grid_of(SCALED[family], SCALE)
    covariances = sd[:, None, None] ** 2 * np.eye(len(table)) + np.diag(table["v"])
    return exact_means(table, covariances, log_mass, sd)


@pytest.mark.parametrize("family", SCALED)
def test_the_density_is_that_of_the_stated_distribution(family):
    prior = CovariancePrior("a", family, np.array([SCALE]), False)
    sd = SCALE * SCALED[family].ppf(ndtr(np.linspace(-4, 4, 9)))
    assert np.ptp(prior.log_density(sd, 0) - SCALED[family].logpdf(sd / SCALE)) < 1e-9


@pytest.mark.parametrize("family", NEW)
def test_the_grid(family):
    assert_matches(fay_herriot(priors_of(family)).fit(seed=1), exact_for_areas(family))


@pytest.mark.parametrize("family", NEW)
def test_the_multivariate_sampler(family):
    """With diagonal covariances, the first indicator has the posterior that it has alone."""
    options = {"area": "id", "variance": ["v", "v"], "correlated": False}
    model = hbsae.NormalNormal("y + w ~ x", areas(), priors=priors_of(family), **options)
    assert_matches(model.fit(seed=1), exact_for_areas(family))


@pytest.mark.parametrize("family", NEW)
def test_the_multivariate_sampler_with_correlations(family):
    """The second indicator's estimates say nothing, so its sd and correlation keep the prior."""
    options = {"area": "id", "variance": ["v", "vague"]}
    table = areas().assign(vague=1e6)
    fit = hbsae.NormalNormal("y + w ~ x", table, priors=priors_of(family), **options).fit(seed=1)
    assert_matches(fit, exact_for_areas(family))
    draws = fit.posterior.chains.draws
    uniform = SCALED[family].cdf(draws["area_sd"][..., 1] / SCALE)
    found = np.stack([uniform, draws["area_corr"][..., 0, 1] ** 2], axis=-1)
    assert_means(found, [0.5, 0.2])


@pytest.mark.parametrize("family", NEW)
def test_the_sparse_sampler(family):
    table, (sd, log_mass) = areas(), grid_of(SCALED[family], SCALE, 150)
    ring = np.roll(np.eye(9), 1, axis=1)
    rho = np.linspace(-1, 1, 81)[1::2]
    root = np.linalg.inv(np.eye(9) - rho[:, None, None] * (ring + ring.T) / 2)
    covariances = np.multiply.outer(sd**2, root @ root.swapaxes(1, 2)) + np.diag(table["v"])
    expected = exact_means(
        table, covariances.reshape(-1, 9, 9), log_mass.repeat(len(rho)), sd.repeat(len(rho))
    )
    pairs = pd.DataFrame({"id": range(9), "neighbour": np.roll(range(9), 1)})
    model = fay_herriot(priors_of(family), neighbours=pairs, spatial="sar")
    assert_matches(model.fit(seed=1, draws=500), expected)


def on_the_sparse_sampler(model):
    """Return the draws of a plain model, which would otherwise go to a sampler of its own."""
    plain = model.target
    target = LatentTarget(plain.hierarchy, plain.priors, plain.coords, model.build, sparse_sampler)
    return sample_once(target, Settings(seed=1, draws=400, burn_in=300, progress=False)).draws


def assert_means(draws, expected):
    z = (draws.mean(axis=(0, 1)) - expected) / chain_statistics(draws)["mcse"]
    assert np.abs(z).max() < 4


def precise_areas(count=300):
    """The area effects are a twentieth of the data's spread, and a and b are almost the same."""
    x, u, w = np.random.default_rng(5).normal(size=(3, count))
    return pd.DataFrame({"id": range(count), "x": x, "y": x + u / 20, "a": u, "b": u + w / 20})


@pytest.mark.parametrize("family", FAMILIES)
def test_the_sparse_sampler_follows_the_data_into_a_priors_thin_tail(family):
    table = precise_areas().assign(v=1e-4)
    priors = hbsae.Priors(area_effects=family, scale=1, coefficient_sd=100)
    x, sd = np.column_stack([np.ones(len(table)), table["x"]]), np.linspace(0.02, 0.3, 600)
    squares, variance = np.linalg.lstsq(x, table["y"])[1], sd**2 + 1e-4
    log_likelihood = -((len(table) - 2) * np.log(variance) + squares / variance) / 2
    expected = softmax(SCALED[family].logpdf(sd) + log_likelihood) @ sd
    assert_means(on_the_sparse_sampler(fay_herriot(priors, table))["area_sd"], expected)


def test_the_sparse_sampler_reaches_a_high_correlation_under_the_inverse_wishart():
    """Without sampling errors, that prior is conjugate."""
    table = precise_areas().assign(v=1e-8)
    priors = hbsae.Priors(area_effects="wishart", scale=1, coefficient_sd=100)
    model = hbsae.NormalNormal("a + b ~ 1", table, area="id", variance=["v", "v"], priors=priors)
    draws = on_the_sparse_sampler(model)
    products = draws["area_sd"].prod(axis=-1) * draws["area_corr"][..., 0, 1]
    differences = (draws["area_sd"] ** 2).sum(axis=-1) - 2 * products  # the variance of a − b
    scatter = 2 + len(table) * np.var(table["a"] - table["b"])
    assert_means(differences[..., None], scatter / (len(table) - 2))


@pytest.mark.parametrize("weighted", [False, True], ids=["grid", "sparse"])
@pytest.mark.parametrize("family", NEW)
def test_the_unit_level_samplers(family, weighted):
    """Weights turn on the sparse sampler, and the likelihood is raised to their power."""
    table = records()
    survey = hbsae.Survey(table, area="area", weights="weight", replicates=0)
    priors = priors_of(family, unit_scale=1)
    model = hbsae.NestedError("y ~ x", survey, transform="none", priors=priors, weighted=weighted)
    (power,) = np.unique(model.equations[0].likelihood_weights.round(9))
    sd, log_mass = grid_of(SCALED[family], SCALE, 100)
    unit_sd = np.linspace(0.2, 2, 40)
    of_unit = stats.halfnorm.logpdf(unit_sd) + len(table) * (1 - power) * np.log(unit_sd)
    same = np.equal.outer(table["area"].to_numpy(), table["area"].to_numpy())
    errors = np.multiply.outer(unit_sd**2 / power, np.eye(len(table)))
    covariances = (np.multiply.outer(sd**2, same)[:, None] + errors).reshape(-1, *same.shape)
    log_mass = np.add.outer(log_mass, of_unit).ravel()
    expected = exact_means(table, covariances, log_mass, sd.repeat(len(unit_sd)))
    assert_matches(model.fit(seed=1), expected)


@pytest.mark.slow
@pytest.mark.parametrize("family", NEW)
def test_nuts(family):
    fit = fay_herriot(priors_of(family)).fit(seed=1, engine="nuts", draws=1000, burn_in=500)
    assert_matches(fit, exact_for_areas(family))


@pytest.mark.parametrize("family", NEW)
def test_units_change_nothing(family):
    def fit(unit):
        table = areas().eval(f"y = y * {unit}").eval(f"v = v * {unit**2}")
        priors = hbsae.Priors(area_effects=family, coefficients={"x": np.multiply(SLOPE, unit)})
        return fay_herriot(priors, table).fit(seed=1).estimates()[["estimate", "sd"]] / unit

    np.testing.assert_allclose(fit(1000), fit(1), rtol=1e-6)


def test_the_other_terms_keep_zellners_prior_given_the_named_ones():
    def moments(priors):
        mean, root = fay_herriot(priors, formula="y ~ x + w").priors.of_indicator(0)
        return mean, root @ root.T

    def given_slope(mean, covariance):
        slopes = covariance[1] / covariance[1, 1]
        return np.vstack(
            [slopes, mean - slopes * mean[1], covariance - np.outer(slopes, covariance[1])]
        )

    ours, default = moments(hbsae.Priors(coefficients={"x": SLOPE})), moments(hbsae.Priors())
    np.testing.assert_allclose([ours[0][1], ours[1][1, 1] ** 0.5], SLOPE)
    np.testing.assert_allclose(given_slope(*ours), given_slope(*default), atol=1e-10)


@pytest.mark.parametrize(("slope", "conflict"), [((0.5, 0.02), False), ((-1, 0.1), True)])
def test_an_informative_prior_is_warned_of_only_for_a_conflict(slope, conflict):
    table = areas(200).eval("x = x + 2000")  # the slope's prior then rules the intercept too
    fit = fay_herriot(hbsae.Priors(coefficients={"x": slope}), table).fit(seed=1)
    assert not any("dominates" in note for note in fit.warnings)
    assert any("conflict with the prior given for x" in n for n in fit.warnings) == conflict


@pytest.mark.parametrize(
    ("family", "scale", "words"),
    [("exponential", 0.06, "holds"), ("gamma", 0.07, "holds"), ("inverse-gamma", 3, "supplies")],
)
def test_a_dominating_family_is_warned_of(family, scale, words):
    def notes(**given):
        model = fay_herriot(hbsae.Priors(area_effects=family, **given), areas(60))
        return [note for note in model.fit(seed=1).warnings if "dominates" in note]

    assert not notes()
    assert words in notes(scale=scale)[0]


@pytest.mark.parametrize("pair", [1, [1], [1, 0], [1, 2, 3], [np.nan, 1], ["1", 1], "12", None])
def test_a_bad_pair_is_refused(pair):
    with pytest.raises(hbsae.SpecError, match=r"'x' .* needs \[mean, sd\]"):
        hbsae.Priors(coefficients={"x": pair})


def test_other_refusals():
    with pytest.raises(hbsae.SpecError, match="use coefficient_sd"):
        hbsae.Priors(coefficients=3)
    with pytest.raises(hbsae.SpecError, match="takes no coefficients"):
        hbsae.Priors(area_effects="flat-ratio", coefficients={"x": SLOPE})
    with pytest.raises(hbsae.SpecError, match="Did you mean 'Intercept'"):
        fay_herriot(hbsae.Priors(coefficients={"intercept": SLOPE}))


def test_a_refit_may_lack_a_named_term():
    priors = with_optional_terms(hbsae.Priors(coefficients={"x": SLOPE, "w": SLOPE}))
    assert fay_herriot(priors).priors.asked == hbsae.Priors(coefficients={"x": SLOPE})


def test_priors_stay_comparable_and_keep_their_released_method():
    one, other = (hbsae.Priors(coefficients={"x": pair}) for pair in ([1, 2], (1.0, 2.0)))
    assert len({one, other, replace(one), hbsae.Priors(), hbsae.Priors(coefficients={})}) == 2
    mean, root = hbsae.Priors(coefficient_sd=3).coefficients(np.ones((4, 1)), 0.0, 1.0)
    assert (mean.item(), root.item()) == (0, 3)


def test_summaries_saved_files_and_sensitivity(tmp_path):
    model = fay_herriot(priors_of("gamma"))
    fit = model.fit(seed=1)
    fit.save(tmp_path / "fit.nc")
    for each in (fit, hbsae.load(tmp_path / "fit.nc")):
        assert list(each.summary()["options"]["priors"]["coefficients"]["x"]) == list(SLOPE)
    rows = model.sensitivity(seed=1, progress=False)["prior"].tolist()
    assert rows[2:] == ["scale ÷ 4", "scale × 4", "half-normal", "uniform", "wishart"]


def test_a_spec(tmp_path):
    areas().to_csv(tmp_path / "areas.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        'seed = 1\n[data]\nfile = "areas.csv"\narea = "id"\nvariance = "v"\n'
        '[model]\nkind = "fay-herriot"\nformula = "y ~ x"\n'
        '[priors]\narea_effects = "exponential"\ncoefficients = { x = [1, 0.5] }\n'
    )
    assert cli("run", tmp_path / "spec.toml", "--out", tmp_path / "out").exit_code == 0
    summary = "".join((tmp_path / "out" / "summary.json").read_text().split())
    assert '"coefficients":{"x":[1.0,0.5]}' in summary
