"""Two-fold EB against dense formulas and repeated populations. All data are generated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hbsae
from hbsae.census.matching.frames import survey_frame, survey_units
from hbsae.estimators.nested_error.two_fold import TwoFoldDesign, level_correlations
from tests.support import nested_error, true_values

pytestmark = pytest.mark.usefixtures("brief_checks")

LINE = 18
POOR = {"poor": {"kind": "headcount", "line": LINE}}
LINKS = ["found", "new", "none"]


def generated(areas=24, clusters=5, size=8, rho=(0.6, 0.6, 0.6), seed=1):
    """A census with a score, and an unbalanced sample that misses its last two areas."""
    rng, (area, ea, home) = np.random.default_rng(seed), np.indices((areas, clusters, size))
    area, ea, home, x = area.ravel(), ea.ravel(), home.ravel(), rng.normal(size=area.size)
    levels = (area, area * clusters + ea, np.arange(len(x)))
    noise = sum(
        sd * rng.multivariate_normal([0, 0], [[1, r], [r, 1]], codes.max() + 1)[codes]
        for sd, r, codes in zip((0.3, 0.35, 0.4), rho, levels, strict=True)
    )
    census = pd.DataFrame({"area": area, "ea": ea, "x": x, "t": 3 + 0.2 * x + noise[:, 0]})
    census["y"], census["score"] = np.exp(census["t"]), -np.expm1(-np.exp(noise[:, 1] - 0.5))
    taken = (area < areas - 2) & (ea <= area % 3 + 1) & (home <= (area + ea) % 4 + 1)
    return census, census[taken].assign(w=len(census) / taken.sum())


CENSUS, SAMPLE = generated()


def model(sample=SAMPLE, formula="y ~ x", survey=None, **options):
    design = {"cluster": "ea", "replicates": 0} | (survey or {})
    return nested_error(sample, formula, design, cluster_effects=True, **options)


def as_linked(link, census=CENSUS):
    """The census with the clusters that the model takes it to have."""
    shift = {"found": 0, "new": 100, "none": 100 + np.arange(len(census))}[link]
    return census.assign(ea=census["ea"] + shift)


def population(link, census=CENSUS, **options):
    cluster = None if link == "none" else "ea"
    return hbsae.Population(as_linked(link, census), area="area", cluster=cluster, **options)


def shared(a, b):
    """Which rows of two tables share an area, and which a cluster."""
    area, ea = (a[name].to_numpy()[:, None] == b[name].to_numpy() for name in ("area", "ea"))
    return area, area & ea


class Dense:
    """The fitted model as one multivariate normal of the census and the sample."""

    def __init__(self, fit, census, sample=SAMPLE):
        *beta, area, cluster, unit = fit.parameters()["estimate"][:5]

        def covariance(a, b):
            same_area, same_cluster = shared(a, b)
            return area**2 * same_area + cluster**2 * same_cluster

        self.x, self.sample_x = (np.column_stack([t["x"] ** 0, t["x"]]) for t in (census, sample))
        self.beta, self.cross = np.array(beta), covariance(census, sample)
        self.of_sample = covariance(sample, sample) + unit**2 * np.eye(len(sample))
        self.gain = np.linalg.solve(self.of_sample, self.cross.T).T
        of_census = covariance(census, census) + unit**2 * np.eye(len(census))
        self.covariance = of_census - self.gain @ self.cross.T
        self.sd = np.sqrt(np.diag(self.covariance))
        members = pd.get_dummies(census["area"]).to_numpy(float).T
        self.average = members / members.sum(axis=1, keepdims=True)

    def mean(self, t):
        return self.x @ self.beta + self.gain @ (np.asarray(t) - self.sample_x @ self.beta)

    def variance_of_means(self):
        return np.diag(self.average @ self.covariance @ self.average.T)

    def variance_from_beta(self):
        slope = self.average @ (self.x - self.gain @ self.sample_x)
        information = self.sample_x.T @ np.linalg.solve(self.of_sample, self.sample_x)
        return np.diag(slope @ np.linalg.solve(information, slope.T))


def estimates(fit, people, indicators=None, column="estimate", **options):
    options = {"bootstrap": 0, "workers": 1} | options
    table = fit.predict(people, indicators, **options).estimates()
    return table.pivot(index="area", columns="indicator", values=column)


@pytest.fixture(scope="module")
def fit():
    return model().fit(method="eb", seed=1)


@pytest.mark.parametrize("link", LINKS)
def test_closed_forms_are_the_dense_conditional_means(fit, link):
    dense, found = (
        Dense(fit, as_linked(link)),
        estimates(fit, population(link), POOR | {"m": "mean"}),
    )
    mean = dense.mean(SAMPLE["t"])
    assert_allclose(found["m"], dense.average @ np.exp(mean + dense.sd**2 / 2))
    assert_allclose(found["poor"], dense.average @ stats.norm.cdf(np.log(LINE), mean, dense.sd))


@pytest.mark.parametrize("link", LINKS)
def test_simulated_areas_have_the_dense_conditional_mean_and_variance(fit, link):
    """The variance needs the correlation between an area's effect and those of its clusters."""
    dense, count = Dense(fit, as_linked(link)), 600
    moments = {
        "first": lambda y, weights: np.log(y).mean(),
        "second": lambda y, weights: np.log(y).mean() ** 2,
    }
    found = estimates(fit, population(link), moments, simulations=count)
    mean, variance = dense.average @ dense.mean(SAMPLE["t"]), dense.variance_of_means()
    assert np.abs((found["first"] - mean) / np.sqrt(variance / count)).max() < 4
    ratio = (found["second"] - found["first"] ** 2) / variance
    assert ratio.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / count / len(mean)))


@pytest.mark.parametrize("link", LINKS)
def test_the_bootstrap_mse_is_that_of_the_dense_blup(link):
    """With this many areas, estimating the variances adds little to it."""
    census, sample = generated(areas=60, clusters=4, size=6)
    fit, count = model(sample, "t ~ x", transform="none").fit(method="eb", seed=1), 100
    dense = Dense(fit, as_linked(link, census), sample)
    mse = estimates(fit, population(link, census), column="sd", bootstrap=count)["mean"] ** 2
    ratio = mse / (dense.variance_of_means() + dense.variance_from_beta())
    error = 4 * np.sqrt(2 / count / len(ratio))
    assert 1 - error < ratio.mean() < 1.05 + error


@pytest.mark.slow
def test_the_mse_of_a_headcount_is_that_of_repeated_populations():
    errors, mses = [], []
    for seed in range(100):
        census, sample = generated(areas=40, clusters=8, seed=seed)
        people = population("found", census.drop(sample.index), excludes_sample=True)
        result = (
            model(sample).fit(method="eb", seed=seed).predict(people, POOR, bootstrap=2, workers=1)
        )
        table = result.estimates()
        errors.append(table["estimate"] - (census["y"] < LINE).groupby(census["area"]).mean())
        mses.append(np.mean(table["sd"] ** 2))
    for each in (np.mean(errors, axis=1), np.mean(np.square(errors), axis=1) - mses):
        assert abs(each.mean()) < 3 * stats.sem(each)


def test_a_population_of_means_gives_what_its_rows_give():
    fit, rest = (
        model(formula="t ~ x", transform="none").fit(method="eb", seed=1),
        CENSUS.drop(SAMPLE.index),
    )
    means = CENSUS.groupby("area", as_index=False).agg(x=("x", "mean"), size=("x", "size"))
    people = hbsae.Population(means, area="area", size="size")
    dense = Dense(fit, as_linked("none", rest))
    left = rest.groupby("area").size()
    total = left * (dense.average @ dense.mean(SAMPLE["t"]))
    assert_allclose(
        estimates(fit, people)["mean"],
        total.add(SAMPLE.groupby("area")["t"].sum(), fill_value=0) / 40,
    )
    mse = estimates(fit, people, column="sd", bootstrap=150)["mean"] ** 2
    ratio = mse / ((dense.variance_of_means() + dense.variance_from_beta()) * (left / 40) ** 2)
    assert 0.9 < ratio.mean() < 1.2  # estimating the variances from 22 areas adds about a tenth


def test_a_box_cox_power_is_estimated_and_predicted_with():
    census, sample = generated(areas=60)
    fit = model(sample.assign(y=special.inv_boxcox(sample["t"], 0.5)), transform="box-cox").fit(
        method="eb", seed=1
    )
    power, dense = fit.facts["transform"]["power"], Dense(fit, census, sample)
    assert power == pytest.approx(0.5, abs=0.25)
    mean = dense.mean(special.boxcox(special.inv_boxcox(sample["t"], 0.5), power))
    poor = {"poor": {"kind": "headcount", "line": 6}}
    table = fit.predict(population("found", census), poor, bootstrap=5, workers=1).estimates()
    expected = dense.average @ stats.norm.cdf(special.boxcox(6, power), mean, dense.sd)
    assert_allclose(table["estimate"], expected)
    assert (table["sd"] > 0).all()


@pytest.mark.parametrize("link", ["found", None])
def test_fast_eb_averages_the_same_chances(link):
    """Without a census, the survey's covariates stand in for it, in clusters that are unknown."""
    fit, count = model(subsample=20).fit(method="fast-eb", seed=1), 400
    dense = Dense(fit, CENSUS if link else as_linked("none", SAMPLE))
    expected = dense.average @ stats.norm.cdf(np.log(LINE), dense.mean(SAMPLE["t"]), dense.sd)
    people = link and population(link)
    table = fit.predict(people, POOR, simulations=count, bootstrap=10, workers=1).estimates()
    # No headcount of one simulation has an sd above 0.25.
    assert_allclose(table["estimate"], expected, atol=4 * 0.25 / np.sqrt(count))
    assert (table["sd"] > 0).all()


def test_the_correlations_of_income_and_score_are_found_level_by_level():
    rho = 0.7, -0.5, 0.2
    sample = generated(areas=3000, clusters=4, size=5, rho=rho)[1]
    data = model(sample).data
    sample = sample.iloc[data.rows]
    residuals = [sample["t"] - 0.2 * sample["x"], np.log(-np.log1p(-sample["score"]))]
    design = TwoFoldDesign.of(data.layout, data.levels["cluster"].codes)
    assert_allclose(level_correlations(residuals, design), rho, atol=0.05)


@pytest.mark.parametrize("link", ["found", "none"])
def test_income_and_score_overlap_as_in_the_census(link):
    """Latent minus manifest deprivation is the distance between a unit's two degrees of poverty.

    It grows as √(1 − ρ), so it shows the loss of the correlation at any level.
    """
    census, sample = generated(areas=400, clusters=10, rho=(0.95, 0.95, 0.6))
    joint = {kind: {"kind": f"{kind}-deprivation", "alpha": 2} for kind in ("latent", "manifest")}
    fit = model(sample, survey={"welfare": "y", "score": "score"}).fit(method="eb", seed=1)
    found = fit.predict(population(link, census), joint, simulations=10, bootstrap=2, workers=1)
    ours, actual = (
        np.mean(np.reshape(each, (-1, 2)) @ [1, -1])
        for each in (found.estimates()["estimate"], true_values(census, joint))
    )
    assert ours == pytest.approx(actual, rel=0.05)
    assert (found.estimates()["sd"] > 0).all()


def test_the_bootstraps_sample_has_clusters_where_the_population_has_none():
    rho = 0.7, 0.8, -0.3
    sample = generated(areas=1500, rho=rho)[1]
    built = model(sample, survey={"welfare": "y", "score": "score"})
    data, fitted, frame = (
        built.data,
        built.fitter.fitted("eb", 1, None),
        survey_frame(built.data),
    )
    draw, rng = fitted.plan(frame, 2).model, np.random.default_rng(1)

    def correlations(units):
        y, score = draw.values(units, draw.effects(rng), np.empty((2, 0)), rng)[0]
        residuals = [np.log(y) - 0.2 * units.cells.design[:, 1], np.log(-np.log1p(-score))]
        return level_correlations(residuals, fitted.design)

    assert_allclose(correlations(survey_units(data, frame.place, frame.links)), rho, atol=0.1)
    joined = (0.8 * 0.35**2 - 0.3 * 0.4**2) / (0.35**2 + 0.4**2)
    assert correlations(frame.chunks[0].load())[2] == pytest.approx(joined, abs=0.05)


def test_row_order_and_units_change_nothing(fit):
    def table(fit, census):
        wanted = {"mean": "mean", "gini": "gini"}
        result = fit.predict(population("found", census), wanted, simulations=5, bootstrap=0)
        return result.estimates()["estimate"].to_numpy().reshape(-1, 2)

    shuffled = SAMPLE.sample(frac=1, random_state=1).assign(y=lambda t: 1000 * t["y"])
    other = table(model(shuffled).fit(method="eb", seed=1), CENSUS.sample(frac=1, random_state=2))
    assert_allclose(other, table(fit, CENSUS) * [1000, 1], rtol=1e-5)


def test_a_saved_fit_and_several_workers_give_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, people = hbsae.load(tmp_path / "fit.nc"), population("none")
    pd.testing.assert_frame_equal(loaded.parameters(), fit.parameters(), check_dtype=False)
    again = loaded.predict(people, POOR, bootstrap=20, model=model(), workers=2)
    first = fit.predict(people, POOR, bootstrap=20, workers=1)
    pd.testing.assert_frame_equal(again.estimates(), first.estimates())


def test_a_streamed_census_gives_the_same(fit, monkeypatch, tmp_path):
    monkeypatch.setattr("hbsae.census.reading.chunks.CHUNK_ROWS", 200)
    CENSUS.sample(frac=1, random_state=1).to_parquet(tmp_path / "census.parquet")
    wanted, effort = POOR | {"gini": "gini"}, {"simulations": 5, "bootstrap": 3, "workers": 1}
    held = fit.predict(population("found"), wanted, **effort)
    monkeypatch.setattr("hbsae.census.reading.chunks.HELD_ROWS", 400)
    people = hbsae.Population(tmp_path / "census.parquet", area="area", cluster="ea")
    pd.testing.assert_frame_equal(
        fit.predict(people, wanted, **effort).estimates(), held.estimates()
    )
