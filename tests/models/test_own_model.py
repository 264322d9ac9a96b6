"""fit(pymc=...): a user's own PyMC model gives an ordinary fit."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import hbsae
from tests.support import grid_of, milk, with_mcse

SHORT = {"seed": 1, "draws": 1000, "burn_in": 400}
Y, SE = milk()["estimate"].to_numpy(), milk()["se"].to_numpy()


def model(cls=hbsae.FayHerriot):
    return cls("estimate ~ 1", milk(), area="area", se="se", n="n")


def known_prior(order=slice(None), areas=None, likelihood=pm.Normal, **more):
    """θ_i ~ N(1, 0.2²), whose posterior is known exactly under normal sampling."""
    with pm.Model(coords={"area": milk()["area"][order] if areas is None else areas}) as own:
        theta = pm.Normal("theta", 1, 0.2, dims="area")
        pm.Deterministic("average", theta.mean())
        pm.Deterministic("doubled", 2 * theta, dims="area")
        if areas is None:
            likelihood("y", mu=theta, sigma=SE[order], observed=Y[order], **more)
    return own


@pytest.fixture(scope="module")
def shuffled():
    return model().fit(pymc=known_prior(np.random.default_rng(1).permutation(43)), **SHORT)


def test_areas_are_joined_on_their_ids(shuffled):
    weight, ours = 0.04 / (0.04 + SE**2), with_mcse(shuffled)
    assert shuffled.converged
    assert np.abs((ours["estimate"] - (1 + weight * (Y - 1))) / ours["mcse"]).max() < 4
    draws = shuffled.idata["posterior"]
    assert_allclose(draws["doubled"], 2 * draws["theta"][..., 0])
    assert shuffled.parameters()["quantity"].tolist() == ["average"]


def test_dic_is_computed_where_the_sampling_model_was_kept(shuffled):
    weight = 0.04 / (0.04 + SE**2)
    at_mean = -2 * stats.norm(1 + weight * (Y - 1), SE).logpdf(Y).sum()
    # The deviance has a posterior sd below 10, so its mean over 3,000 draws is good to 0.2.
    assert shuffled.dic().p_d == pytest.approx(weight.sum(), abs=0.8)
    assert shuffled.dic().dic == pytest.approx(at_mean + 2 * weight.sum(), abs=1.6)


def test_the_ordinary_verbs(shuffled, tmp_path):
    (tmp_path / "map.geojson").write_text(grid_of(range(1, 44)))
    assert shuffled.constrained()["constrained"].std() > shuffled.estimates()["estimate"].std()
    assert sorted(shuffled.ranks()["rank"]) == list(range(1, 44))
    benchmarked = shuffled.benchmark({"estimate": 1.0}, weights="n").estimates()
    assert np.average(benchmarked["estimate"], weights=milk()["n"]) == pytest.approx(1)
    hbsae.write_report(shuffled, tmp_path / "a.html", boundaries=tmp_path / "map.geojson")
    hbsae.write_excel(shuffled, tmp_path / "a.xlsx")
    assert "not computed: leave-one-area-out" in (tmp_path / "a.html").read_text(encoding="utf-8")
    shuffled.save(tmp_path / "fit.nc")
    loaded = hbsae.load(tmp_path / "fit.nc")
    assert loaded.summary() == shuffled.summary()
    assert_frame_equal(loaded.parameters(), shuffled.parameters())


@pytest.mark.parametrize("verb", ["loo", "shrinkage", "residuals", "to_arviz"])
def test_what_needs_the_effects_says_so(shuffled, verb):
    with pytest.raises(hbsae.SpecError, match="cannot be computed for your own PyMC model"):
        getattr(shuffled, verb)()
    assert "Not computed for your own model" in repr(shuffled)


@pytest.mark.usefixtures("no_pictures")
def test_another_sampling_model_has_no_dic(shuffled, tmp_path):
    with pytest.warns(hbsae.HbsaeWarning, match="If you did not mean that"):
        heavy = model().fit(pymc=known_prior(likelihood=pm.StudentT, nu=4), **SHORT)
    for verb in (heavy.dic, heavy.ppp):
        with pytest.raises(hbsae.SpecError, match="does not give the direct estimates the normal"):
            verb()
    assert "dic" not in heavy.summary()
    fits = {"ours": model().fit(seed=1), "kept": shuffled, "heavy": heavy}
    table = hbsae.compare(fits)
    assert table["dic"].notna().tolist() == [True, True, False]
    assert table["elpd_loo"].notna().tolist() == [True, False, False]
    hbsae.write_report(fits, tmp_path / "comparison.html")
    hbsae.write_report(heavy, tmp_path / "heavy.html")
    assert "only its convergence was checked" in (tmp_path / "heavy.html").read_text(
        encoding="utf-8"
    )


@pytest.mark.slow
def test_an_added_observation_reweights_the_posterior():
    plain = model().fit(seed=1, draws=20_000).idata["posterior"]["theta"].mean("area").to_numpy()
    weights = stats.norm(plain.ravel(), 0.02).pdf(1.0)
    with model().build() as own:
        average = pm.Deterministic("average", own["theta"].mean())
        pm.Normal("larger_survey", average, 0.02, observed=1.0)
    fit = model().fit(pymc=own, **SHORT)
    ours = fit.parameters().set_index("quantity").loc["average", "estimate"]
    error = fit.diagnostics.table.set_index("quantity").loc["average", "mcse"]
    assert ours == pytest.approx(np.average(plain.ravel(), weights=weights), abs=4 * error)
    assert ours - plain.mean() > 20 * error


def test_a_subclass_that_rewrites_build_is_sampled_as_written():
    class Known(hbsae.FayHerriot):
        def build(self):
            return known_prior()

    assert model(Known).fit(**SHORT).parameters()["quantity"].tolist() == ["average"]


def test_variables_of_every_sort(tmp_path):
    with known_prior() as own:
        own.add_coord("major_area", [1, 2])
        pm.Deterministic("first_two", own["theta"][:2], dims="major_area")
        pm.Deterministic("high", own["average"] > 0.96)
        pm.Deterministic("constant", pm.math.ones(3))
        pm.Deterministic("undefined", pm.math.log(own["theta"] - 0.7), dims="area")
    with pytest.warns(hbsae.HbsaeWarning, match="'undefined' is undefined"):
        model().fit(pymc=own, **SHORT).save(tmp_path / "fit.nc")
    fit = hbsae.load(tmp_path / "fit.nc")
    table, draws = fit.parameters().set_index("quantity"), fit.idata["posterior"]
    assert fit.converged
    assert table.index.tolist() == ["average", "first_two", "first_two", "high"]
    assert table.loc["high", "estimate"] == pytest.approx(float((draws["average"] > 0.96).mean()))
    assert draws["constant"].shape == (3, 1000, 3)


def with_one(name, variable):
    with known_prior() as own:
        pm.Deterministic(name, variable(own["theta"]), dims="area")
    return own


def without_a_gradient():
    with known_prior() as own:
        wrap = getattr(pytensor, "wrap_py", None) or pytensor.compile.ops.as_op  # PyMC 5
        square = wrap([pt.dscalar], [pt.dscalar])(lambda x: np.asarray(x**2))
        pm.Potential("penalty", -square(own["average"]))
    return own


def without_theta():
    with pm.Model(coords={"area": milk()["area"]}) as own:
        pm.Normal("mu", dims="area")
    return own


def with_a_switch():
    with known_prior() as own:
        pm.Bernoulli("switch", 0.5)
    return own


@pytest.mark.parametrize(
    ("own", "options", "message"),
    [
        (lambda: "model", {}, "must be a pm.Model"),
        (without_theta, {}, "a variable 'theta'"),
        (lambda: with_one("short", lambda theta: theta[:40]), {}, r"'short' has the shape \(40,\)"),
        (lambda: with_one("indicator", lambda theta: theta), {}, "Rename that variable"),
        (without_a_gradient, {}, "needs the model's gradient"),
        (with_a_switch, {}, "discrete variables switch"),
        (lambda: known_prior(areas=range(43)), {}, r"no row .* for 1 area \(43\)"),
        (lambda: known_prior(areas=range(1, 45)), {}, r"1 area \(44\) more than the data"),
        (known_prior, {"method": "eb"}, "needs method = 'hb'"),
        (known_prior, {"engine": "gibbs"}, "gibbs engine cannot"),
    ],
)
def test_models_that_cannot_be_used(own, options, message):
    with pytest.raises(hbsae.HbsaeError, match=message):
        model().fit(pymc=own(), **options)
