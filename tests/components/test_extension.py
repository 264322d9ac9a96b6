"""A new link, likelihood or effect is one small class, which no compiled sampler mistakes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse, stats
from scipy.special import logsumexp, ndtr, softmax

import hbsae
from hbsae.components.covariance_prior import CovariancePrior
from hbsae.components.effects.effect import RIDGE, Effect
from hbsae.components.effects.rows import Axis, indexed
from hbsae.components.likelihoods.normal import NormalSampling
from hbsae.components.likelihoods.pointwise import Pointwise
from hbsae.components.likelihoods.poisson import PoissonSampling
from hbsae.components.links import Identity, Log, Logit, LogRatio, Shares
from tests.support import milk, nested_rates, with_mcse

SHORT = {"seed": 1, "draws": 1500, "burn_in": 500}


class Probit(LogRatio):
    def values(self, latent):
        return ndtr(latent)

    def jacobian(self, latent):
        return stats.norm.pdf(latent)[..., None]

    def build(self, latent):
        return pm.math.invprobit(latent)


class ProbitNormal(hbsae.LogisticNormal):
    _link = Probit


def probit_model():
    priors = hbsae.Priors(scale=0.5, coefficient_sd=1)
    return ProbitNormal("high ~ 1", nested_rates(), area="id", priors=priors)


def test_the_gibbs_kernel_is_not_given_another_link():
    with pytest.raises(hbsae.SpecError, match="gibbs engine cannot"):
        probit_model().fit(engine="gibbs")


@pytest.mark.slow
def test_another_link_gets_its_own_posterior(tmp_path):
    probit_model().fit(**SHORT).save(tmp_path / "fit.nc")
    table, fit = nested_rates(), hbsae.load(tmp_path / "fit.nc")
    assert type(fit.hierarchy.link) is Probit
    mean, sd, z = np.linspace(-1, 1, 101), np.arange(0.005, 1.5, 0.01), np.linspace(-6, 6, 121)
    theta = ndtr(mean[:, None, None] + sd[:, None] * z)
    log_mass = stats.norm.logpdf(mean)[:, None] + stats.norm(0, 0.5).logpdf(sd)
    for row in table.itertuples():
        log_mass += np.log(stats.norm(theta, row.var_high**0.5).pdf(row.high) @ stats.norm.pdf(z))
    mass = softmax(log_mass)
    exact = [mass.sum(axis=1) @ mean, mass.sum(axis=0) @ sd]
    errors = fit.diagnostics.table.query("quantity != 'theta'")["mcse"].to_numpy()
    assert fit.summary()["engine"] == "nuts"
    assert np.abs((fit.parameters()["estimate"] - exact) / errors).max() < 4


def subclass(model, **parts):
    return type("Own", (model,), parts)


def test_a_link_of_ones_own_sets_the_priors_scale_and_needs_hb():
    table, options = milk(), {"area": "area", "se": "se"}
    model = subclass(hbsae.FayHerriot, _link=Log)("estimate ~ 1", table, **options)
    mean, sd = table["estimate"].agg(["mean", "std"])
    assert model.priors.beta_mean.item() == pytest.approx(np.log(mean))
    assert model.target.hierarchy.area_effects.prior.scale == pytest.approx(2.5 * sd / mean)
    for verb in (lambda: model.fit(method="eb"), lambda: model.select(criterion="aic")):
        with pytest.raises(hbsae.SpecError, match="only method = 'hb'"):
            verb()
    with pytest.raises(hbsae.SpecError, match="'logit' cannot reach the mean"):
        subclass(hbsae.FayHerriot, _link=Logit)("estimate ~ 1", table, **options)


@pytest.mark.parametrize(("rates", "needed"), [("shares", Shares), ("separate", Logit)])
def test_a_link_of_ones_own_must_suit_the_rates(rates, needed):
    table = pd.DataFrame({"id": range(12), "a": np.linspace(0.1, 0.3, 12), "b": 0.4, "se": 0.03})
    options = {"area": "id", "se": ["se", "se"], "rates": rates}
    link = subclass(needed)
    model = subclass(hbsae.LogisticNormal, _link=link)("a + b ~ 1", table, **options)
    assert type(model.link) is link
    with pytest.raises(hbsae.SpecError, match=f"subclass of {needed.__name__}"):
        ProbitNormal("a + b ~ 1", table, **options)


def test_a_unit_level_model_says_where_its_link_belongs():
    survey = hbsae.Survey(overdispersed(8, 10), area="area", replicates=20)
    with pytest.raises(hbsae.SpecError, match="set `link` in a subclass of the likelihood"):
        subclass(hbsae.NestedError, _link=Log)("visits ~ month", survey)


@dataclass(frozen=True, eq=False)
class Exponential(Pointwise):
    name = "exponential"
    link = Log

    def log_densities(self, theta):
        return stats.expon.logpdf(self.values, scale=theta)

    def derivatives(self, theta):
        return (self.values - theta) / theta**2, 1 / theta**2

    def variance(self, theta):
        return theta**2

    def replicate(self, theta, rng):
        return rng.exponential(theta)

    def distribution(self, theta):
        return pm.Exponential, {"lam": 1 / theta}


@pytest.mark.parametrize(
    ("kind", "column"), [(hbsae.FayHerriot, "se"), (hbsae.Poisson, "exposure")]
)
def test_a_bare_pointwise_likelihood_brings_its_link_to_areas(kind, column):
    table = pd.DataFrame({"id": range(12), "y": [*range(1, 12), np.nan], "one": 1})
    options = {"area": "id", column: "one"}
    model = subclass(kind, _likelihood=Exponential)("y ~ 1", table, **options)
    assert type(model.link) is Log
    assert model.priors.beta_mean.item() == pytest.approx(np.log(6))
    assert "y" in model.build().named_vars
    model = subclass(kind, _likelihood=Exponential, _link=Identity)("y ~ 1", table, **options)
    assert type(model.link) is Identity
    assert model.priors.beta_mean.item() == pytest.approx(6)


@dataclass(frozen=True, eq=False)
class Shifted(NormalSampling):
    """y_i ~ N(θ_i + bias, ψ_i): the survey has an unknown bias, which is N(0.3, 0.1²)."""

    bias: float = 0.3

    def build(self, theta, areas):
        super().build(theta + pm.Normal("bias", 0.3, 0.1), areas)

    def given(self, draws):
        return replace(self, bias=draws["bias"][:, None, None])

    def log_likelihood(self, theta):
        return super().log_likelihood(theta + self.bias)

    def curvature(self, theta):
        return super().curvature(theta + self.bias)

    def discrepancies(self, theta, rng):
        return super().discrepancies(theta + self.bias, rng)


class Biased(hbsae.FayHerriot):
    _likelihood = Shifted


def test_no_compiled_sampler_takes_a_likelihood_that_it_does_not_know():
    """With heavy tails, the latent sampler would otherwise drop the bias."""
    options = {"area": "area", "se": "se", "effects": "heavy-tailed"}
    assert hbsae.FayHerriot("estimate ~ 1", milk(), **options).target.make_sampler is not None
    model = Biased("estimate ~ 1", milk(), **options)
    with pytest.raises(hbsae.SpecError, match="gibbs engine cannot"):
        model.fit(engine="gibbs")
    assert "bias" in model.to_pymc().named_vars


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["normal", "heavy-tailed"])
def test_a_sampling_model_may_own_parameters(effects, tmp_path):
    """The intercept's prior is flat, so the bias keeps its prior, and only moves θ."""
    options = {"area": "area", "se": "se", "priors": hbsae.Priors(coefficient_sd=100)}
    options["effects"] = effects
    plain = hbsae.FayHerriot("estimate ~ 1", milk(), **options).fit(seed=1, draws=10_000)
    Biased("estimate ~ 1", milk(), **options).fit(**SHORT).save(tmp_path / "a")
    fit = hbsae.load(tmp_path / "a")
    bias = fit.parameters().set_index("quantity").loc["bias"]
    error = fit.diagnostics.table.set_index("quantity").loc["bias", "mcse"]
    assert bias["estimate"] == pytest.approx(0.3, abs=4 * error)
    ours, theirs = with_mcse(fit), with_mcse(plain)
    z = (ours["estimate"] + 0.3 - theirs["estimate"]) / np.hypot(ours["mcse"], theirs["mcse"])
    assert np.abs(z).max() < 4
    assert fit.dic().dic == pytest.approx(plain.dic().dic, abs=1.5)
    assert fit.ppp().overall == pytest.approx(plain.ppp().overall, abs=0.05)


@dataclass(frozen=True, eq=False)
class NegativeBinomial(PoissonSampling):
    """Counts with the mean μ = Eθ and the variance μ + μ²/size, where size ~ Gamma(2, 0.2)."""

    name = "negative-binomial"
    size: float = 1.0

    def given(self, draws):
        return replace(self, size=draws["size"][:, None, None])

    def log_densities(self, theta):
        return stats.nbinom.logpmf(self.counts, self.size, self._chance(theta))

    def derivatives(self, theta):
        return tuple(self._chance(theta) * each for each in super().derivatives(theta))

    def variance(self, theta):
        return super().variance(theta) / self._chance(theta)

    def scores(self, theta):
        return (self.values - theta) / np.sqrt(self.variance(theta))

    def replicate(self, theta, rng):
        return super().replicate(theta * rng.gamma(self.size, 1 / self.size, theta.shape), rng)

    def distribution(self, theta):
        mean = super().distribution(theta)[1]["mu"]
        return pm.NegativeBinomial, {"mu": mean, "alpha": pm.Gamma("size", 2, 0.2)}

    def _chance(self, theta):
        return self.size / (self.size + self.exposure * theta)


@dataclass(frozen=True, eq=False, kw_only=True)
class Seasonal(Effect):
    """A random walk round the months of the year, which sums to zero."""

    column: int  # of the design, which holds the month

    def design(self, rows):
        return indexed(rows.design[:, self.column].astype(int), 12)

    def precision(self, hyper):
        steps = np.eye(12) - np.roll(np.eye(12), 1, axis=1)
        return sparse.csc_array(steps.T @ steps + RIDGE * np.eye(12))

    @property
    def constraints(self):
        return sparse.csr_array(np.ones((1, 12)))


class WithSeasons:
    _likelihood = NegativeBinomial

    def _further_effects(self, rows):
        prior = CovariancePrior("season", "half-normal", np.array([0.5]), False)
        months = Axis("month", list(range(12)))
        return [Seasonal(name="season", axes=(months,), prior=prior, column=1)]


class SeasonalAreas(WithSeasons, hbsae.Poisson):
    pass


class SeasonalRecords(WithSeasons, hbsae.NestedError):
    pass


SEASONS = 0.7 * np.sin(np.arange(12) * np.pi / 6)


def overdispersed(areas, each):
    """Generated: negative binomial counts of size 3, with seasons and an effect for each area."""
    rng, area = np.random.default_rng(1), np.arange(areas).repeat(each)
    month = rng.integers(0, 12, len(area))
    mean = np.exp(1.5 + SEASONS[month] + rng.normal(0, 0.3, areas)[area])
    visits = rng.negative_binomial(3, 3 / (3 + mean))
    return pd.DataFrame({"area": area, "month": month, "visits": visits, "one": 1, "mean": mean})


def left_out(draws, month, visits):
    """One area's log density at each draw, with its effect summed over a grid."""
    z = np.linspace(-6, 6, 121)
    eta = draws["beta"][:, 0] + draws["beta"][:, 1] * month
    eta = eta + draws["u_season"].reshape(-1, 12)[:, month]
    mean, size = np.exp(eta[..., None] + (draws["area_sd"] * z)[:, None]), draws["size"]
    size = size[:, None, None]
    terms = stats.nbinom.logpmf(visits[:, None], size, size / (size + mean)).sum(axis=1)
    return logsumexp(terms, b=softmax(-(z**2) / 2), axis=1)


def assert_recovers_the_seasons(fit):
    found = fit.parameters(0.999).set_index("quantity")
    assert fit.summary()["engine"] == "nuts"
    assert found.loc["size", "lower"] < 3 < found.loc["size", "upper"]
    assert np.corrcoef(found.loc["u_season", "estimate"], SEASONS)[0, 1] > 0.8
    assert 0.02 < fit.ppp().overall < 0.98


@pytest.mark.slow
def test_a_new_likelihood_and_a_new_effect_of_records(tmp_path):
    census = overdispersed(24, 200)
    sample = census[(census["area"] < 20) & (census.index % 200 < 20)]
    survey = hbsae.Survey(sample, area="area", replicates=20)
    model = SeasonalRecords("visits ~ month", survey)
    fit = model.fit(seed=1, draws=3000, burn_in=500, target_accept=0.9)
    assert_recovers_the_seasons(fit)
    assert fit.verdict() == "passed"
    assert not any("exactly zero" in each for each in fit.warnings)
    assert 12 < fit.dic().p_d < 32  # of 20 areas, 11 months and 3 other parameters

    draws = fit.posterior.thinned(20)
    found = model.fitter.assessment.log_marginal(draws)
    for area in (0, 7):
        own = sample[sample["area"] == area]
        exact = left_out(draws, own["month"].to_numpy(), own["visits"].to_numpy())
        np.testing.assert_allclose(found[:, area], exact, atol=0.01)
    assert fit.loo().elpd_loo == pytest.approx(found.mean(axis=0).sum(), abs=15)

    # The share without a visit is twice what Poisson counts would give, also in cells.
    fit.save(tmp_path / "fit.nc")
    cells = census.groupby(["area", "month"]).size().mul(20).rename("people").reset_index()
    none = {"none": {"kind": "headcount", "line": 0.5}, "mean": "mean"}
    for population in ({"data": census}, {"data": cells, "counts": "people"}):
        people = hbsae.Population(**population, area="area")
        result = hbsae.load(tmp_path / "fit.nc").predict(people, none, model=model, simulations=300)
        table = result.estimates().set_index("indicator")
        share, mean = table.loc["none"], table.loc["mean"]
        expected = ((3 / (3 + census["mean"])) ** 3).mean()
        assert share["estimate"].mean() == pytest.approx(expected, rel=0.25)
        truth = census.groupby("area")["mean"].mean().to_numpy()
        assert ((mean["lower"] < truth) & (truth < mean["upper"])).mean() > 0.85
        assert mean["sd"][20:].min() > mean["sd"][:20].median()


@pytest.mark.slow
@pytest.mark.long
def test_the_same_two_classes_serve_a_table_of_areas(tmp_path):
    table = overdispersed(150, 1)
    table["visits"] = table["visits"].mask(table["area"] == 149)
    priors = hbsae.Priors(scale=0.3)  # which tells the areas' spread from the counts'
    model = SeasonalAreas("visits ~ month", table, area="area", exposure="one", priors=priors)
    model.fit(seed=1, draws=350, burn_in=300, target_accept=0.9).save(tmp_path / "fit.nc")
    fit = hbsae.load(tmp_path / "fit.nc")
    assert_recovers_the_seasons(fit)
    assert np.corrcoef(fit.estimates()["estimate"], table["mean"])[0, 1] > 0.7
    assert fit.residuals()["residual"].std() == pytest.approx(1, abs=0.25)

    draws = fit.posterior.thinned(1)
    for row in table.head(3).itertuples():
        exact = left_out(draws, np.array([row.month]), np.array([row.visits]))
        elpd = np.log(len(exact)) - logsumexp(-exact)
        assert fit.loo().pointwise["elpd_loo"][row.area] == pytest.approx(elpd, abs=0.02)
