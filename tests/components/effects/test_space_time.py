"""Neighbours, time, heavy tails and splines, as a user meets them."""

import json

import numba
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hbsae
from hbsae.samplers.forms.latent import LatentTarget, sparse_sampler
from hbsae.samplers.segments import Segments
from hbsae.samplers.settings import Settings
from hbsae.samplers.sparse.areas import AreaModel
from hbsae.samplers.sparse.chain import Chain
from hbsae.samplers.sparse.kernels.context import context_of
from hbsae.samplers.sparse.kernels.whitening import gradient
from hbsae.samplers.sparse.start import first_tuning
from tests.maps import NEIGHBOURS, SHORT, map_model, mapped
from tests.support import DATA, cli, crossed, crossed_direct, raw_draws, with_mcse

RATES = {"kind": hbsae.LogisticNormal, "sampling": "multinomial", "n_effective": "n"}
EVERYTHING = {"spatial": "bym2", "temporal": "ar1", "effects": "heavy-tailed", "effect_scale": "z"}
COUNTIES = {"area": "fips", "variance": "variance", "unit": "fraction"}


def counties(formula="poverty ~ food_stamps", **options):
    table = pd.read_csv(DATA / "us_county_poverty.csv", dtype={"fips": str})
    return hbsae.FayHerriot(formula, table, **COUNTIES | options)


def assert_same_posterior(one, other, by=1):
    one, other = with_mcse(one), with_mcse(other).loc[with_mcse(one).index]
    error = np.hypot(by * one["mcse"], other["mcse"])
    assert np.abs((by * one["estimate"] - other["estimate"]) / error).max() < 4.5
    # Widths, because one draw can decide the sd of a forecast under exp.
    widths = [each["upper"] - each["lower"] for each in (one, other)]
    assert abs(np.mean(by * widths[0] / widths[1]) - 1) < 0.06


def test_row_order_and_units_change_nothing():
    table = mapped()
    other = table.assign(y=1000 * table["y"], var_y=1e6 * table["var_y"], x=5 - table["x"] / 9)[
        ::-1
    ]
    pairs = NEIGHBOURS[::-1].set_axis(["neighbour", "id"], axis=1)
    fit = map_model(spatial="bym2").fit(seed=1)
    assert_same_posterior(
        fit, map_model(table=other, spatial="bym2", neighbours=pairs).fit(seed=2), 1000
    )


def test_the_unit_of_time_changes_nothing():
    fits = [
        map_model(
            table=mapped(True).assign(year=lambda t, by=by: by * t["year"]), temporal="ar1"
        ).fit(**SHORT)
        for by in (1, 4)
    ]
    assert_allclose(fits[0].draws, fits[1].draws)


@numba.njit
def fill_slope(context):
    gradient(context, context.point)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("low + high ~ s(x) + (1 | zone)", RATES | EVERYTHING),
        (
            "cases ~ x",
            {"kind": hbsae.Poisson, "exposure": "n", "spatial": "sar", "temporal": "random-walk"},
        ),
        ("y + w ~ x", {"spatial": "bym2", "covariate_variance": {"x": "var_x"}}),
    ],
)
def test_the_samplers_gradient_is_that_of_its_density(formula, options):
    target, rng = map_model(formula, **options).target, np.random.default_rng(1)
    model = AreaModel(target.hierarchy, target.priors, target.keeps_normal_part)
    chain = Chain(first_tuning(model), rng)

    def log_density(position, z):
        chain.settle(position, z)
        return chain.state.point.log_density[0]

    for position in model.space.start + rng.normal(0, 0.1, (2, len(model.space))):
        z, step = rng.normal(size=(2, chain.tuning.layout.size))
        up, down, _ = (log_density(position, z + sign * 1e-5 * step) for sign in (1, -1, 0))
        fill_slope(context_of(chain.tuning.arguments, chain.state, rng))
        assert_allclose(chain.state.scratch.slope @ step, (up - down) / 2e-5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("low + high ~ x", RATES | EVERYTHING),
        (
            "cases ~ x + s(z) + (1 | zone)",
            {
                "kind": hbsae.Poisson,
                "exposure": "n",
                "spatial": "sar",
                "covariate_variance": {"x": "var_x"},
                "temporal": "random-walk",
            },
        ),
    ],
)
def test_the_sampler_agrees_with_nuts_on_the_textbook_model(formula, options):
    model = map_model(formula, priors=hbsae.Priors(scale=0.4, coefficient_sd=1), **options)
    ours = model.fit(seed=1, draws=500)
    nuts = model.fit(seed=1, engine="nuts", draws=400, burn_in=300, target_accept=0.9)
    assert_same_posterior(ours, nuts)
    assert set(ours.parameters()["quantity"]) == set(nuts.parameters()["quantity"])
    assert abs(ours.loo().elpd_loo - nuts.loo().elpd_loo) < 1.5


def test_a_fit_with_every_part_is_saved_whole(tmp_path):
    fit = map_model("low + high ~ s(x) + (1 | zone)", **RATES | EVERYTHING).fit(**SHORT)
    fit.save(tmp_path / "fit.nc")
    loaded = hbsae.load(tmp_path / "fit.nc")
    for method in ("estimates", "parameters", "shrinkage", "residuals", "moran"):
        pd.testing.assert_frame_equal(getattr(loaded, method)(), getattr(fit, method)())
    pd.testing.assert_frame_equal(loaded.change(2010, 2020), fit.change(2010, 2020))


def test_a_forecast_is_less_certain_the_further_it_goes():
    table = mapped(True)
    later = pd.concat([table, table.query("year == 2020").assign(year=2030)])
    found = (
        map_model(table=later, temporal="random-walk")
        .fit(seed=1, draws=200, burn_in=100)
        .estimates()
    )
    sd = found.groupby("year")["sd"].mean()
    assert sd[2018] < sd[2020] < sd[2030] / 1.5


def test_the_trend_is_left_out_where_the_formula_has_its_own():
    model = map_model(["y ~ x + year", "w ~ x"], temporal="ar1")
    parameters = model.fit(**SHORT).parameters()
    assert parameters.query("quantity == 'trend_sd'")["indicator"].tolist() == ["w"]


def curved(areas=60):
    rng, x = np.random.default_rng(1), np.linspace(-2, 2, areas)
    truth = np.sin(2 * x) + rng.normal(0, 0.1, areas)
    return pd.DataFrame(
        {"id": range(areas), "x": x, "y": rng.normal(truth, 0.4), "var_y": 0.16}
    ), truth


def test_a_spline_follows_a_curve():
    table, truth = curved()
    line, curve = (map_model(f, table).fit(seed=1, draws=500) for f in ("y ~ x", "y ~ s(x)"))
    errors = [np.std(fit.estimates()["estimate"] - truth) for fit in (line, curve)]
    assert errors[1] < 0.7 * errors[0]
    assert hbsae.compare({"line": line, "curve": curve})["elpd_diff"][0] < -10


def test_heavy_tails_leave_an_unusual_area_where_it_is():
    table, truth = curved()
    table["y"] += np.where(table.index == 7, 3, 0) - truth
    normal, heavy = (
        map_model("y ~ 1", table, effects=effects).fit(seed=1, draws=400, burn_in=200).estimates()
        for effects in ("normal", "heavy-tailed")
    )
    kept = [found["estimate"][7] / table["y"][7] for found in (normal, heavy)]
    assert kept[0] < 0.6 < 0.75 < kept[1]
    assert heavy["sd"].drop(7).mean() < normal["sd"].drop(7).mean()


def test_shared_sampling_errors_are_those_of_the_other_sampler():
    direct = crossed_direct(crossed(rho=0.3)[0], {"m": "mean"})
    model = hbsae.FayHerriot("m ~ 1", direct, smooth=True)
    plain = model.fit(seed=1)
    model.target = LatentTarget(
        model.target.hierarchy, model.priors, model.target.coords, model.build, sparse_sampler
    )
    assert "shared_errors" in plain.summary()
    assert_same_posterior(plain, model.fit(seed=2))


def test_moran_finds_the_pattern_that_neighbours_remove():
    boundaries = DATA / "us_counties.geojson"
    plain = counties("poverty ~ 1").fit(method="eb")
    assert plain.moran(boundaries)["p_value"][0] < 1e-6
    with pytest.raises(hbsae.SpecError, match="no neighbours"):
        plain.moran()
    fit = counties("poverty ~ 1", neighbours=boundaries).fit(seed=1, draws=300)
    assert fit.summary()["moran"][0]["p_value"] > 0.5
    assert "Moran's I" in fit.text()


def test_a_map_checks_a_model_without_neighbours(tmp_path):
    cli("example", "us_counties", "--out", tmp_path)
    spec = tmp_path / "us_counties.toml"
    text = spec.read_text().replace("food_stamps", "1")
    spec.write_text(text.replace('neighbours = "data/us_counties.geojson"', 'method = "eb"'))
    cli("run", spec, "--out", tmp_path / "out", "--no-report")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["moran"][0]["morans_i"] > 0.2
    assert any("as `neighbours`" in note for note in summary["warnings"])


@pytest.mark.parametrize("spatial", ["bym2", "sar"])
def test_the_spatial_eblup_is_near_the_posterior_and_is_saved_whole(spatial, tmp_path):
    model = counties(neighbours=DATA / "us_counties.geojson", spatial=spatial)
    fit, bayes = model.fit(method="eb"), model.fit(seed=1).estimates()
    found = fit.estimates()
    assert np.abs((found["estimate"] - bayes["estimate"]) / bayes["sd"]).max() < 0.25
    assert abs(np.mean(found["sd"] / bayes["sd"]) - 1) < 0.03
    fit.save(tmp_path / "fit.nc")
    loaded = hbsae.load(tmp_path / "fit.nc")
    for method in ("estimates", "parameters", "shrinkage", "residuals", "moran", "ranks"):
        pd.testing.assert_frame_equal(getattr(loaded, method)(), getattr(fit, method)())


@pytest.mark.parametrize("criterion", ["bic", "loo"])
def test_selection_keeps_the_neighbours(criterion):
    model = counties("poverty ~ food_stamps + C(state)", neighbours=DATA / "us_counties.geojson")
    chosen = model.select(criterion=criterion, direction="backward", seed=1, draws=150, burn_in=100)
    assert "food_stamps" in chosen.formula
    assert "spatial bym2" in repr(chosen.model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spatial": "car"}, "spatial"),
        ({"spatial": "sar", "neighbours": None}, "spatial is set, but not `neighbours`"),
        ({"temporal": "ar1", "time": None}, "temporal is set, but not `time`"),
        ({"effects": "t"}, "heavy-tailed"),
        ({"formula": "y ~ s(x)", "covariate_variance": {"x": "var_x"}}, "cannot allow for the err"),
        ({"spatial": "bym2", "neighbours": {"p0": ["p0"]}}, "No two areas"),
        (
            {
                "temporal": "ar1",
                "table": mapped(True).assign(y=lambda t: t["y"].where(t["year"] == 2010)),
            },
            "Only the period 2010",
        ),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(hbsae.HbsaeError, match=message):
        map_model(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"temporal": "ar1"}, "cannot allow for time"),
        ({"effects": "heavy-tailed"}, "cannot allow for heavy-tailed"),
        ({"formula": "y ~ s(x)"}, r"cannot allow for s\(x\)"),
        ({"spatial": "sar", "estimator": "moments"}, "With neighbours"),
    ],
)
def test_the_eblup_ignores_no_part(options, message):
    with pytest.raises(hbsae.SpecError, match=message):
        map_model(**options).fit(method="eb")


def test_sar_warns_of_a_piece_of_the_map_without_data():
    table = mapped().assign(y=lambda t: t["y"].mask(t["id"].isin(["p6", "p7"])))
    with pytest.warns(hbsae.HbsaeWarning, match="no data at all: 2 areas .p6.*p7"):
        map_model(table=table, spatial="sar")


@pytest.mark.slow
def test_a_users_own_spatial_model_has_no_moran(tmp_path):
    model = map_model(spatial="bym2")
    fit = model.fit(pymc=model.build(), **SHORT)
    fit.save(tmp_path / "fit.nc")
    assert "moran" not in hbsae.load(tmp_path / "fit.nc").summary()
    with pytest.raises(hbsae.SpecError, match="your own"):
        fit.moran()


def test_a_continued_run_is_the_longer_run():
    model = map_model(
        "low ~ x", n_effective="n", spatial="bym2", transform="arcsine", effects="heavy-tailed"
    )
    settings = Settings(1, draws=15, burn_in=20)
    segments = Segments(model.target.fast_sampler()(settings), settings)
    continued, fresh = segments.start(settings)[0], raw_draws(model, seed=1, draws=30, burn_in=20)
    segments.extend(continued, 15, 1)
    assert continued["zeta"].shape[1] == 30
    for name, values in fresh.items():
        assert np.array_equal(continued[name], values)
