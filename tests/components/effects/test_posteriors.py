"""Slopes, walks, and unit-level space, time and tails, against dense normal algebra and lme4.

Given the hyperparameters, the data and all that is predicted are jointly normal. Quadrature at
Sobol points, which are moved to where the posterior is, integrates over the hyperparameters.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr, softmax

import hbsae
from hbsae.checks.records.left_out import Marginal
from tests.components.effects.definitions import EDGES, car, conditional, lags, sar, walk
from tests.support import REFERENCE, theta_of

PRIORS = {"scale": 1, "coefficient_sd": 2}
OWN_SD, UNIT_SD, SHRUNK_SD = stats.halfnorm(), stats.halfnorm(), stats.expon(scale=0.4 / 2.5)
AGES, YEARS = np.array([20, 25, 40, 45, 30, 60]), np.array([2010, 2012, 2016, 2013, 2019])
NEIGHBOURS = pd.DataFrame(EDGES, columns=["place", "neighbour"])


def same(column):
    return np.equal.outer(column.to_numpy(), column.to_numpy()) * 1.0


def between(covariance, codes):
    return covariance[np.ix_(codes, codes)]


def regression(rows):
    """The terms of a covariance are pairs: a function of the hyperparameters, and its matrix."""
    return [(lambda h: 4, 1 + np.outer(rows["x"], rows["x"]))]


def slope_and_walk(rows, seen, sd):
    """Return the priors and the terms of (0 + x | group) + rw(age)."""
    x, sampled = rows["x"].to_numpy(), np.isin(AGES, rows["age"][seen])
    priors = {"group_x_sd": lambda p: sd.ppf(p) / np.sqrt(np.mean(x[seen] ** 2))}
    return priors | {"rw_age_sd": sd.ppf}, [
        (lambda h: h["group_x_sd"] ** 2, same(rows["group"]) * np.outer(x, x)),
        (lambda h: h["rw_age_sd"] ** 2, between(walk(AGES, sampled), rows["band"])),
    ]


def correlated_slopes(rows, seen, sd):
    """Return the priors and the terms of (1 + x | group)."""
    x, group = (rows["x"] - rows["x"][seen].mean()).to_numpy(), same(rows["group"])
    priors = {"group_sd": sd.ppf, "group_x_sd": lambda p: sd.ppf(p) / x[seen].std()}
    return priors | {"group_slopes_corr": stats.beta(2, 2, -1, 2).ppf}, [
        (lambda h: h["group_sd"] ** 2, group),
        (lambda h: h["group_x_sd"] ** 2, group * np.outer(x, x)),
        (
            lambda h: h["group_sd"] * h["group_x_sd"] * h["group_slopes_corr"],
            group * np.add.outer(x, x),
        ),
    ]


def independent_places(rows):
    return {"area_sd": OWN_SD.ppf}, [(lambda h: h["area_sd"] ** 2, same(rows["place"]))]


def space_time_and_tails(rows):
    """Return the priors and the terms of heavy-tailed BYM2, its AR(1) deviations and the trend."""
    place, period = rows["place"].to_numpy(), rows["period"].to_numpy()
    own, field, share = same(rows["place"]), between(car(8), place), stats.beta(0.5, 1).ppf
    priors = {
        "area_sd": OWN_SD.ppf,
        "area_spatial_share": share,
        "deviation_sd": OWN_SD.ppf,
        "deviation_spatial_share": share,
        "temporal_rho": np.asarray,
        "trend_sd": SHRUNK_SD.ppf,
        "outlier_ratio": stats.loguniform(2, 10).ppf,
    } | dict.fromkeys(
        range(8), np.asarray
    )  # a uniform value, which decides if a place is an outlier

    def outliers(h):
        """With their share ~ Beta(1, 9) integrated out, they come from Pólya's urn."""
        found = {}
        for i in (3, 0, 1, 2, 4, 5, 6, 7):
            found[i] = h[i] < (1 + sum(found.values())) / (10 + len(found))
        return found

    def of_place(i):
        def variance(h):
            ratio = np.where(outliers(h)[i], h["outlier_ratio"], 1)
            return (ratio * h["area_sd"]) ** 2 * (1 - h["area_spatial_share"])

        return variance, own * (place == i)

    def at_lag(years):
        def covariance(h):
            return h["deviation_sd"] ** 2 * h["temporal_rho"] ** (years / 3)  # the median gap

        apart = between(lags(YEARS), period) == years
        return [
            (lambda h: covariance(h) * h["deviation_spatial_share"], field * apart),
            (lambda h: covariance(h) * (1 - h["deviation_spatial_share"]), own * apart),
        ]

    return priors, [
        (lambda h: h["area_sd"] ** 2 * h["area_spatial_share"], field),
        (lambda h: h["trend_sd"] ** 2, between(walk(YEARS, np.arange(5) < 3), period)),
        *map(of_place, range(8)),
        *(term for years in np.unique(lags(YEARS)) for term in at_lag(years)),
    ]


class Exact(NamedTuple):
    """The quadrature's weights, and at each point the posterior means and variances."""

    mass: np.ndarray
    hyper: dict
    means: np.ndarray
    variances: np.ndarray


def exact(y, priors, terms, wanted, points):
    """Return the posterior of `wanted` @ rows, where `y` is NaN in the rows without data."""
    seen = ~np.isnan(y)
    of_data = np.array([matrix[seen][:, seen] for _, matrix in terms])
    across = np.array([matrix[seen] @ wanted.T for _, matrix in terms])
    own = np.array([np.diag(wanted @ matrix @ wanted.T) for _, matrix in terms])
    centre, root = np.zeros(len(priors)), np.eye(len(priors))
    for seed, count in enumerate([points // 2] * 3 + [points]):
        uniform = stats.qmc.Sobol(len(priors), seed=seed).random(count)
        standard = stats.t.ppf(uniform, 12)
        scores = centre + standard @ root.T
        chances = ndtr(scores).clip(1e-5, 1 - 1e-5)
        hyper = {name: priors[name](p) for name, p in zip(priors, chances.T, strict=True)}
        factors = np.column_stack([np.broadcast_to(term(hyper), count) for term, _ in terms])
        log_mass = (-(scores**2) / 2 - stats.t.logpdf(standard, 12)).sum(axis=1)
        means, variances = np.empty((2, count, len(wanted)))
        for block in np.arange(count).reshape(-1, 256):
            lower = np.linalg.cholesky(np.tensordot(factors[block], of_data, 1))
            right = np.insert(np.tensordot(factors[block], across, 1), 0, y[seen], axis=2)
            white = np.linalg.solve(lower, right)
            log_mass[block] -= np.log(np.einsum("pii->pi", lower)).sum(axis=1)
            log_mass[block] -= (white[..., 0] ** 2).sum(axis=1) / 2
            means[block] = np.einsum("pi,pij->pj", white[..., 0], white[..., 1:])
            variances[block] = factors[block] @ own - (white[..., 1:] ** 2).sum(axis=1)
        mass = softmax(log_mass)
        tempered = mass  # so that a few points do not decide where the next ones lie
        while 1 / (tempered @ tempered) < count / 10:
            tempered = tempered**0.9 / np.sum(tempered**0.9)
        centre, root = tempered @ scores, np.linalg.cholesky(np.cov(scores.T, aweights=tempered))
    assert 1 / (mass @ mass) > 400
    return Exact(mass, hyper, means, variances)


def z_scores(draws, mass, values):
    """Compare means, in the standard errors of 60 batches of draws and of the quadrature."""
    batches, mean = draws.reshape(60, -1, draws.shape[1]).mean(axis=1), mass @ values
    error = batches.var(axis=0, ddof=1) / 60 + mass**2 @ (values - mean) ** 2
    return (draws.mean(axis=0) - mean) / np.sqrt(error)


def assert_agrees(fit, predicted, truth):
    """Hold the predictions' means and variances, and the hyperparameters' means, to the truth."""
    mass, hyper, means, variances = truth
    mean, posterior = mass @ means, fit.idata["posterior"]
    names = [name for name in hyper if isinstance(name, str)]
    flat = [posterior[name].to_numpy().reshape(*posterior["beta"].shape[:2], -1) for name in names]
    drawn = np.column_stack([each[..., min(1, each.shape[2] - 1)].ravel() for each in flat])
    found = {
        "means": z_scores(predicted, mass, means),
        "variances": z_scores((predicted - mean) ** 2, mass, variances + (means - mean) ** 2),
        "hyperparameters": z_scores(drawn, mass, np.column_stack([hyper[n] for n in names])),
    }
    assert {name: z.round(1) for name, z in found.items() if np.abs(z).max() > 4} == {}


def generated(place, period, rng, *, groups, bands, centre=1):
    """Generated rows, with an effect of everything. Group 0 and the outlying place 3 stand out."""
    group, band = rng.integers(groups, size=len(place)), rng.integers(bands, size=len(place))
    x = rng.normal(centre, 1.5, len(place))
    level = 2.5 * (place == 3) + 0.3 * np.sin(place) + 0.3 * np.cos(place * period + period)
    y = rng.normal(level + np.sin(AGES[band] / 8) / 2 + np.cos(2 * group) * (1 + x) / 3, 0.5)
    columns = {"place": place, "period": period, "year": YEARS[period], "x": x, "y": y}
    return pd.DataFrame(columns | {"group": group, "band": band, "age": AGES[band]})


def areas():
    """30 areas with data, and 8 without, which also have two new groups and two new ages."""
    rng, place = np.random.default_rng(1), np.arange(38)
    seen = generated(place[:30], np.zeros(30, int), rng, groups=5, bands=4)
    unseen = generated(place[30:], np.zeros(8, int), rng, groups=7, bands=6, centre=3)
    unseen = unseen.assign(y=np.nan, group=place[:8] % 7, band=place[:8] % 6)
    return pd.concat([seen, unseen.assign(age=AGES[unseen["band"]])], ignore_index=True)


def records(periods):
    """A survey, and a census with ten units in each area.

    The survey lacks place 2, which has three neighbours, and place 7, which the neighbours lack
    too. It also lacks one area, two groups, two ages and, with time, the last two periods.
    """
    rng, in_survey = np.random.default_rng(2), min(periods, 3)
    place, period, _ = np.indices((7, in_survey, 9 // in_survey)).reshape(3, -1)
    kept = (place != 2) & ((place != 4) | (period != 1))
    sample = generated(place[kept], period[kept], rng, groups=5, bands=4)
    place, period, _ = np.indices((8, periods, 10)).reshape(3, -1)
    census = generated(place, period, rng, groups=7, bands=6, centre=3).drop(columns="y")
    first = census["place"] == 0  # whose units all have a new group and a new age
    census.loc[first, ["group", "band", "age"]] = 6, 5, AGES[5]
    census.loc[census["place"] == 1, ["band", "age"]] = 4, AGES[4]
    return sample, census


def area_model(table, terms, priors=PRIORS):
    table, priors = table.assign(se=0.5), hbsae.Priors(**priors)
    return hbsae.FayHerriot(f"y ~ x + {terms}", table, area="place", se="se", priors=priors)


def unit_model(sample, terms, priors=PRIORS | {"unit_scale": 1}, **options):
    area = ["place", "year"] if "time" in options else "place"
    survey = hbsae.Survey(sample, area=area, replicates=0)
    return hbsae.NestedError(f"y ~ x + {terms}", survey, priors=hbsae.Priors(**priors), **options)


@pytest.mark.parametrize(
    ("terms", "defined"),
    [
        ("(0 + x | group) + rw(age)", slope_and_walk),
        ("(1 + x | group)", correlated_slopes),
    ],
)
def test_an_area_level_posterior_is_the_exact_one(terms, defined):
    table = areas()
    seen, own = table["y"].notna().to_numpy(), independent_places(table)
    priors, shared = defined(table, seen, OWN_SD)
    # The rows are the direct estimates, and then each area's θ.
    both = [(f, np.tile(matrix, (2, 2))) for f, matrix in regression(table) + own[1] + shared]
    noise = (lambda h: 0.25, np.diag(np.arange(76) < 38) * 1.0)
    y = np.append(table["y"], np.full(38, np.nan))
    truth = exact(y, priors | own[0], [*both, noise], np.eye(76)[38:], 2048)
    fit = area_model(table, terms).fit(seed=1, draws=1000, burn_in=400)
    assert_agrees(fit, theta_of(fit)[..., 0], truth)


def assert_predicts(fit, sample, census, own, shared, *, simulations, points):
    rows = pd.concat([sample, census], ignore_index=True)
    seen, area = rows["y"].notna().to_numpy(), ["place", "year"][: 1 + (census["period"] > 0).any()]
    (own_priors, own_terms), (priors, terms) = own(rows), shared(rows, seen, SHRUNK_SD)
    terms += [*own_terms, *regression(rows), (lambda h: h["unit_sd"] ** 2, np.eye(len(rows)))]
    population = hbsae.Population(census, area=area)
    predicted = fit.predict(population, simulations=simulations, workers=1)
    wanted = np.zeros((len(census) // 10, len(rows)))
    wanted[census.groupby(area).ngroup(), np.flatnonzero(~seen)] = 1 / 10
    priors |= own_priors | {"unit_sd": UNIT_SD.ppf}
    truth = exact(rows["y"].to_numpy(), priors, terms, wanted, points)
    assert_agrees(fit, predicted.draws[..., 0], truth)


def test_a_census_is_predicted_exactly_with_slopes_and_a_walk():
    sample, census = records(1)
    fit = unit_model(sample, "(0 + x | group) + rw(age)").fit(seed=1, draws=1000)
    assert_predicts(
        fit, sample, census, independent_places, slope_and_walk, simulations=600, points=1024
    )


@pytest.mark.slow
def test_a_census_is_predicted_exactly_with_space_time_tails_and_correlated_slopes():
    sample, census = records(5)
    options = {"neighbours": NEIGHBOURS, "time": "year", "effects": "heavy-tailed"}
    fit = unit_model(sample, "(1 + x | group)", **options).fit(seed=1)
    assert fit.converged
    assert_predicts(
        fit, sample, census, space_time_and_tails, correlated_slopes, simulations=1200, points=8192
    )


@pytest.mark.parametrize("spatial", ["bym2", "sar"])
@pytest.mark.parametrize("temporal", [None, "ar1", "random-walk"])
def test_an_area_is_left_out_given_the_effects_of_all_others(spatial, temporal):
    """Its own slope is integrated out too, and the trend is kept."""
    periods, rng = 3 if temporal else 1, np.random.default_rng(3)
    sample, _ = records(periods)
    options = {"time": "year", "temporal": temporal} if temporal else {}
    cell = (sample["place"] * periods + sample["period"]).to_numpy()
    options |= {"neighbours": NEIGHBOURS, "spatial": spatial}
    equation = unit_model(sample.assign(cell=cell), "(0 + x | cell)", **options).target.main
    hyper = {"area_sd": [0.8], "deviation_sd": [0.5], "unit_sd": [0.6], "beta": [[0.2], [0.3]]}
    hyper |= {"area_spatial_share": [0.7], "deviation_spatial_share": [0.4], "spatial_rho": 0.6}
    hyper |= {"temporal_rho": 0.5, "area_x_sd": [0.3]}
    draws = {name: np.array([value]) for name, value in hyper.items()}

    def in_space(share):
        return sar(7, 0.6) if spatial == "sar" else share * car(7) + (1 - share) * np.eye(7)

    grid, trend = 0.8**2 * np.kron(in_space(0.7), np.ones((periods, periods))), np.zeros(1)
    if temporal:
        over_time = walk(YEARS[:3], np.ones(3, bool))
        if temporal == "ar1":
            over_time = 0.5 ** (lags(YEARS[:3]) / 3)
        grid, trend = grid + 0.5**2 * np.kron(in_space(0.4), over_time), np.array([0.3, 0.1, -0.4])
    for effect in equation.area_effects.effects:
        draws[effect.variable] = rng.normal(0, 0.5, (1, *effect.shape, 1))
    draws["u_trend"] = trend[None]
    draws["u_area_x"] = rng.normal(size=(1, len(set(cell))))
    # The model numbers the survey's places first, and then the one that only the neighbours have.
    order = np.argsort(np.array(equation.area_effects.places.labels, int))
    u = equation.area_effects.on_grid(draws)[0, order].ravel()
    draws["effect"], expected = u[None, np.unique(cell), None], []
    for own, rows in sample.groupby(cell):
        others, x = np.flatnonzero(np.arange(len(u)) != own), rows["x"].to_numpy()
        slopes, variance = conditional(grid, [own], others)
        mean = 0.2 + 0.3 * x + trend[rows["period"]] + slopes @ u[others]
        covariance = variance + 0.3**2 * np.outer(x, x) + 0.6**2 * np.eye(len(x))
        expected.append(stats.multivariate_normal(mean, covariance).logpdf(rows["y"]))
    assert_allclose(Marginal(equation, len(expected))(draws)[0], expected, atol=1e-5)


@pytest.mark.parametrize(("response", "kind"), [("y", "NestedError"), ("yes", "LogisticMixed")])
def test_correlated_slopes_agree_with_lme4(response, kind):
    """With 1,500 records the priors matter little, so the answers differ by part of an sd."""
    answers = pd.read_csv(REFERENCE / "slopes_lme4.csv").query("response == @response")
    lme4 = {name: rows["value"].to_numpy() for name, rows in answers.groupby("quantity")}
    survey = hbsae.Survey(REFERENCE / "slopes_generated.csv", area="area", replicates=0)
    model = getattr(hbsae, kind)(f"{response} ~ x + (1 + x | group)", survey)
    fit = model.fit(seed=1)
    assert fit.converged
    draws = {name: each.reshape(len(each), -1) for name, each in fit.posterior.draws.items()}
    draws["correlation"] = draws["group_slopes_corr"][:, [1]]
    assert_allclose(draws["beta"].std(axis=0), lme4.pop("beta_sd"), rtol=0.2)
    if response == "yes":
        del lme4["unit_sd"]
    gaps = {
        name: np.abs((draws[name].mean(axis=0) - value) / draws[name].std(axis=0)).max()
        for name, value in lme4.items()
    }
    assert {name: gap for name, gap in gaps.items() if gap > 0.7} == {}


@pytest.mark.parametrize("level", ["area", "unit"])
@pytest.mark.parametrize(("terms", "origin"), [("(1 + x | group)", 50), ("(0 + x | group)", 0)])
def test_row_order_units_and_origin_leave_the_prior_as_it_is(level, terms, origin):
    """Only a slope beside an intercept is free of the origin, as in lme4."""

    def covariances(table):
        """Return each effect's covariance between the rows, by rising x, at typical sds."""
        terms_and_walk = f"{terms} + rw(age)"
        if level == "area":
            hierarchy = area_model(table, terms_and_walk, {}).target.hierarchy
            rows, effects = hierarchy.rows, hierarchy.shared
        else:
            equation = unit_model(table, terms_and_walk, {}).target.main
            rows, effects = equation.rows, equation.effects
        for effect in effects:
            hyper = {f"{prior.name}_sd": prior.scale for prior in effect.priors}
            hyper["group_slopes_corr"] = np.array([[1, 0.5], [0.5, 1]])
            sds = np.broadcast_to(effect.scales(hyper), (*effect.shape, 1)).ravel()
            design = effect.design(rows).toarray()[np.argsort(rows.design[:, 1])] * sds
            yield design @ np.linalg.pinv(effect.precision(hyper).toarray(), 1e-7) @ design.T

    table = areas() if level == "area" else records(1)[0]
    other = table.assign(x=origin + 1000 * table["x"], age=12 * table["age"] - 400)
    expected = list(covariances(table))
    assert len(expected) == 2
    assert_allclose(list(covariances(other.sample(frac=1, random_state=1))), expected, atol=1e-8)


@pytest.mark.parametrize("model", [area_model, unit_model])
@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(1 + size | group)", "size is constant within every group of group"),
        ("(0 + size | group)", "size is constant within every group of group"),
        ("rw(colour)", "cannot be put in order"),
        ("(1 + x | place)", "area effects.* by itself"),
    ],
)
def test_an_effect_that_the_data_cannot_show_is_refused(model, terms, message):
    table = areas() if model is area_model else records(1)[0]
    colour = np.array(["red", "green", "blue"])[table["band"] % 3]
    with pytest.raises((hbsae.DataError, hbsae.SpecError), match=message):
        model(table.assign(size=table["group"] ** 2, colour=colour), terms)
