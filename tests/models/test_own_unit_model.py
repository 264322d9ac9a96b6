"""fit(pymc=...) at unit level: a user's own PyMC model predicts the census. Data are generated."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import hbsae
from hbsae.samplers.forms.foreign import points_near_centre
from hbsae.samplers.forms.foreign_records import ForeignUnitTarget
from tests.support import clustered_census, generated_census, nested_error, with_parts

SHORT = {"seed": 1, "draws": 1000, "burn_in": 400}
CENSUS, SAMPLE = generated_census(areas=16, size=60, sampled=12, n=10)
CENSUS, SAMPLE = (each.assign(t=np.log(each["y"])) for each in (CENSUS, SAMPLE))
POPULATION = hbsae.Population(CENSUS, area="area")
BETA, UNIT_SD = {"x": 0.2, "Intercept": 3.1}, 0.5
SHUFFLED = np.random.default_rng(1).permutation(15)  # so area 15 has no effect


def model(cls=hbsae.NestedError):
    return cls("t ~ x", hbsae.Survey(SAMPLE, area="area", replicates=20))


def written(areas=SHUFFLED, u=None, errors=pm.Normal, added=0.0, without=(), **more):
    """Return a model with β and σe known, whose labels are in an order of its own."""
    with pm.Model(coords={"area": areas, "term": list(BETA)}) as own:
        beta = pm.Data("beta", list(BETA.values()), dims="term")
        for name, value in {"area_sd": 0.05, "unit_sd": UNIT_SD}.items():
            if name not in without:
                pm.Data(name, value)
        effects = u() if u else pm.Normal("u", 1, 0.3, dims="area")
        area = pd.Index(areas).get_indexer_for(SAMPLE["area"])[: len(SAMPLE)]
        x = SAMPLE["x"].to_numpy()
        mean = beta[0] * x + beta[1] + effects[area] + added * x**2
        errors("y", mu=mean, sigma=UNIT_SD, observed=SAMPLE["t"], **more)
    return own


def observes(ours, own):
    return ForeignUnitTarget.of(own, ours.data, ours.equations).observes(points_near_centre(own))


@pytest.fixture(scope="module")
def known():
    class Known(hbsae.NestedError):
        def build(self):
            own = written()
            pm.Deterministic("average", own["u"].mean(), model=own)
            return own

    return model(Known).fit(**SHORT)


@pytest.mark.slow
def test_the_prediction_has_its_closed_form(known):
    with pytest.warns(hbsae.HbsaeWarning, match=r"no `u` for 1 area \(15\).*build\(population\)"):
        table = known.predict(POPULATION, simulations=3000).estimates()
    residuals = (SAMPLE["t"] - BETA["Intercept"] - BETA["x"] * SAMPLE["x"]).groupby(SAMPLE["area"])
    n, total = (
        each.reindex(range(16), fill_value=0) for each in (residuals.size(), residuals.sum())
    )
    variance = 1 / (1 / 0.3**2 + n / UNIT_SD**2)
    effect = variance * (1 / 0.3**2 + total / UNIT_SD**2)
    effect[15], variance[15] = 0, 0.05**2
    mean = BETA["Intercept"] + BETA["x"] * CENSUS.groupby("area")["x"].mean() + effect
    sd = np.sqrt(variance + UNIT_SD**2 / 60)
    ess = min(known.diagnostics.min_ess, 3000)
    assert np.abs((table["estimate"] - mean) / sd).max() < 4 / np.sqrt(ess)
    assert np.abs(table["sd"] / sd - 1).max() < 4 / np.sqrt(ess)
    assert known.parameters()["quantity"].tolist() == ["average"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hbsae.HbsaeWarning")
def test_a_loaded_fit_predicts_the_same(known, tmp_path):
    known.save(tmp_path / "fit.nc")
    loaded, result = hbsae.load(tmp_path / "fit.nc"), known.predict(POPULATION, simulations=60)
    again = loaded.predict(POPULATION, simulations=60, model=model())
    assert_frame_equal(again.estimates(), result.estimates())
    assert loaded.summary() == known.summary()
    assert "leave-one-area-out" in result.summary()["not_computed"]
    assert "Not computed for your own model" in repr(result)
    hbsae.write_report(result, tmp_path / "a.html")
    assert "could not be drawn" not in (tmp_path / "a.html").read_text(encoding="utf-8")
    hbsae.write_excel(result, tmp_path / "a.xlsx")
    for verb in (result.loo, known.residuals, known.to_arviz):
        with pytest.raises(hbsae.SpecError, match="cannot be computed for your own PyMC model"):
            verb()


@pytest.mark.slow
def test_build_itself_agrees_with_the_ordinary_fit():
    ours = model()
    fits = {"ours": ours.fit(seed=1), "own": ours.fit(pymc=ours.build(POPULATION), **SHORT)}
    one, other = (fit.predict(POPULATION, simulations=3000).estimates() for fit in fits.values())
    error = one["sd"] * np.sqrt(1 / 3000 + 1 / min(fits["own"].diagnostics.min_ess, 3000))
    assert np.abs((one["estimate"] - other["estimate"]) / error).max() < 4
    assert np.abs((one["sd"] - other["sd"]) / error).max() < 4
    names = [fit.parameters()[["quantity", "indicator", "term"]] for fit in fits.values()]
    assert_frame_equal(*names)
    table = hbsae.compare(fits)
    assert np.ptp(table["dic"]) < 1.5  # the deviance's posterior sd is about 5
    assert table["elpd_loo"].notna().tolist() == [True, False]
    assert stats.pearsonr(*(fit.residuals("unit")["residual"] for fit in fits.values()))[0] > 0.95


@pytest.mark.slow
def test_another_density_is_doubted(tmp_path):
    with pytest.warns(hbsae.HbsaeWarning, match="another density"):
        fit = model().fit(pymc=written(range(16), errors=pm.StudentT, nu=10), **SHORT)
    fit.save(tmp_path / "fit.nc")
    fit = hbsae.load(tmp_path / "fit.nc")
    result = fit.predict(POPULATION, simulations=60, model=model())
    assert [each.check for each in result.verdict().doubts] == ["own likelihood"]
    assert "publish" not in set(result.estimates()["flag"])
    assert "dic" not in result.summary()
    assert "Not computed for your own model: DIC" in repr(fit)
    for verb in (fit.dic, fit.ppp, result.dic, result.ppp, lambda: fit.residuals("unit")):
        with pytest.raises(hbsae.SpecError, match="another density"):
            verb()
    hbsae.write_report(result, tmp_path / "a.html")


def test_a_changed_density_is_noticed():
    assert observes(model(), written())
    assert not observes(model(), written(added=0.1))
    assert not observes(model(), written(errors=pm.StudentT, nu=4))


def test_a_fixed_variable_counts_as_known():
    assert observes(model(), pm.do(model().build(), {"area_sd": [0.2], "unit_sd": [0.5]}))


def every_part():
    census, sample = clustered_census(areas=8, clusters=4, size=6, sampled=(7, 3, 5), zeros=True)
    population = hbsae.Population(census, area="area", cluster="ea")
    return with_parts(sample, population), population


def binary():
    survey = hbsae.Survey(SAMPLE.assign(rich=SAMPLE["y"] > 22), area="area", replicates=10)
    return hbsae.LogisticMixed("rich ~ x + (1 + x | village)", survey), POPULATION


@pytest.mark.filterwarnings("ignore::hbsae.HbsaeWarning")
@pytest.mark.parametrize(
    "make",
    [
        every_part,
        binary,
        lambda: (nested_error(SAMPLE, survey={"score": "score"}), POPULATION),
        lambda: (nested_error(SAMPLE, effects="heavy-tailed"), POPULATION),
    ],
)
def test_every_built_model_has_what_prediction_reads(make):
    ours, population = make()
    own = ours.build(population)
    with pytensor.config.change_flags(cxx=""):  # or the C compiler takes 20 seconds
        assert observes(ours, own)
    further = ForeignUnitTarget.of(own, ours.data, ours.equations).further
    assert max(map(len, further.values())) == len(population.areas) - len(ours.data.areas)


def too_short():
    return pm.Deterministic("u", pm.Normal("raw", shape=14), dims="area")


def with_a(distribution, name):
    with written() as own:
        distribution(name, 0.5)
    return own


@pytest.mark.parametrize(
    ("own", "message"),
    [
        (lambda: "model", "must be a pm.Model"),
        (
            lambda: written(without=("area_sd", "unit_sd")),
            r"needs 'area_sd' with dims \('indicator',\), 'unit_sd' with dims .* pm.do",
        ),
        (lambda: written(u=lambda: pm.Normal("u", shape=15)), r"'u' with dims \('area', 'indic"),
        (lambda: written(range(15), too_short), r"'u' has the shape \(14,\)"),
        (lambda: written(range(1, 13)), r"'u' with dims .* no row .* for 1 area \(0\)"),
        (lambda: written([*range(12), 3]), "'u' with dims .* each label once"),
        (lambda: nested_error(SAMPLE, "t ~ x + kind").build(), "'beta' with dims .* more than"),
        (lambda: with_a(pm.Bernoulli, "switch"), "discrete variables switch"),
        (lambda: with_a(pm.Normal, "theta"), "Rename that variable"),
    ],
)
def test_models_that_cannot_predict(own, message):
    with pytest.raises(hbsae.HbsaeError, match=message):
        model().fit(pymc=own())


def test_select_may_drop_a_term_that_has_a_prior_of_its_own():
    noisy = SAMPLE.assign(noise=np.random.default_rng(1).normal(size=len(SAMPLE)))
    priors = hbsae.Priors(coefficients={"noise": [0, 1], "x": [0.2, 0.1]})
    selection = nested_error(noisy, "y ~ x + noise", priors=priors).select(criterion="bic")
    assert selection.formula == "y ~ x"
    assert dict(selection.model.priors.asked.coefficients) == {"x": (0.2, 0.1)}
    assert selection.model.fit(seed=1).converged
