"""Neighbours, time and slopes in a unit-level model, as a user meets them."""

import json

import numpy as np
import pandas as pd
import pytest

import hbsae
from tests.support import cli, grid_of

SIDE = 7  # of the squares that `grid_of` draws


def patterned(years=1, strength=0.5):
    """Generated: a census whose areas' levels rise smoothly across a map, and its sample."""
    rng = np.random.default_rng(1)
    area, year = (each.ravel().repeat(30) for each in np.indices((SIDE * 5, years)))
    x, zone = rng.normal(size=len(area)), area % 4
    level = strength * np.sin(area // SIDE + area % SIDE / 3) + rng.normal(0, 0.1, SIDE * 5)[area]
    y = 5 + x + level + 0.3 * year + rng.normal(0, 0.7, len(area))
    census = pd.DataFrame({"area": area, "year": 2020 + year, "zone": zone, "x": x, "y": y})
    return census, census[(area % 6 != 3) & (census.index % 30 < 8) & (year < 3)]


def write_files(folder, census, sample, area='"area"', model=""):
    census.drop(columns="y").to_csv(folder / "census.csv", index=False)
    sample.to_csv(folder / "survey.csv", index=False)
    (folder / "map.geojson").write_text(grid_of(range(SIDE * 5)))
    (folder / "spec.toml").write_text(
        f'seed = 1\n[survey]\nfile = "survey.csv"\narea = {area}\nreplicates = 20\n'
        f'[population]\nfile = "census.csv"\narea = {area}\n[map]\nfile = "map.geojson"\n'
        f'[model]\nkind = "nested-error"\nformula = "y ~ x"\nsimulations = 150\n{model}'
    )
    return folder / "spec.toml"


@pytest.mark.parametrize(("strength", "verdict"), [(0.5, "care"), (0.0, "passed")])
def test_a_map_puts_a_missed_pattern_in_the_verdict(tmp_path, strength, verdict):
    census, sample = patterned(strength=strength)
    cli("run", write_files(tmp_path, census, sample), "--out", tmp_path / "out", "--no-report")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["verdict"] == verdict
    assert (summary["moran"][0]["p_value"] < 0.01) == (verdict == "care")
    assert any("`neighbours`" in each for each in summary["doubts"]) == (verdict == "care")


@pytest.mark.usefixtures("no_pictures")
def test_a_report_with_a_map_checks_it_and_leaves_the_result_alone(tmp_path):
    census, sample = patterned()
    write_files(tmp_path, census, sample)
    fit = hbsae.NestedError("y ~ x", hbsae.Survey(sample, area="area", replicates=20)).fit(seed=1)
    result = fit.predict(hbsae.Population(census, area="area", groups="zone"), simulations=60)
    with pytest.warns(hbsae.HbsaeWarning, match="misses a spatial pattern"):
        hbsae.write_report(result, tmp_path / "page.html", boundaries=tmp_path / "map.geojson")
    assert "misses a spatial pattern" in (tmp_path / "page.html").read_text("utf-8")
    assert result.verdict() == "passed"
    with pytest.raises(hbsae.SpecError, match="not to the groups of 'zone'"):
        result.by("zone").moran(tmp_path / "map.geojson")


@pytest.mark.parametrize(
    ("term", "has_trend"),
    [("x", True), ("(0 + x | year)", True), ("C(year)", False), ("rw(year)", False)],
)
def test_the_trend_goes_only_where_the_formula_gives_periods_a_level(term, has_trend):
    survey = hbsae.Survey(patterned(3)[1], area=["area", "year"], replicates=0)
    built = hbsae.NestedError(f"y ~ x + {term}", survey, time="year").build()
    assert ("trend_sd" in built.named_vars) == has_trend


@pytest.mark.parametrize("spatial", ["bym2", "sar"])
def test_the_zeros_get_neighbours_and_time_of_their_own(spatial):
    sample = patterned(3)[1].assign(y=lambda rows: rows["y"].mask(rows.index % 5 == 0, 0))
    pairs = {area: [area + 1] for area in range(SIDE * 5)}
    model = hbsae.NestedError(
        "y ~ x",
        hbsae.Survey(sample, area=["area", "year"], replicates=0),
        errors="mixture",
        neighbours=pairs,
        spatial=spatial,
        time="year",
    )
    graph = model.to_pymc()
    assert {"temporal_rho", "nonzero::temporal_rho", "nonzero::effect"} <= set(graph.named_vars)
    assert len(graph.coords["place"]) == SIDE * 5 + 1


@pytest.mark.usefixtures("no_pictures")
def test_a_spec_with_neighbours_and_time_forecasts_and_gives_the_change(tmp_path):
    census, sample = patterned(4)
    model = 'neighbours = "map.geojson"\ntime = "year"\n[change]\nstart = 2020\nend = 2022\n'
    spec = write_files(tmp_path, census, sample, '["area", "year"]', model)
    assert cli("check", spec).exit_code == 0
    assert cli("run", spec, "--out", tmp_path / "out").exit_code == 0
    result = hbsae.load(tmp_path / "out" / "fit.nc")
    assert result.converged
    table, truth = result.estimates(), census.groupby(["area", "year"])["y"].mean().reset_index()
    errors = table["estimate"] - truth["y"]
    unsampled, forecast = truth["area"] % 6 == 3, truth["year"] == 2023
    survey = hbsae.Survey(sample, area=["area", "year"], replicates=20)
    seen = hbsae.Population(census[census["year"] < 2023], area=["area", "year"])
    plain = hbsae.NestedError("y ~ x + C(year)", survey).fit(seed=1).predict(seen, simulations=150)
    plain_errors = truth["y"][~forecast] - plain.estimates()["estimate"].to_numpy()
    # Its neighbours explain over a third of the variance of an unsampled area's error.
    assert errors[unsampled & ~forecast].var() < 2 / 3 * plain_errors[unsampled].var()
    assert table["sd"][forecast].mean() > 1.2 * table["sd"][~forecast].mean()
    assert result.summary()["moran"][0]["p_value"] > 0.01
    change = pd.read_csv(tmp_path / "out" / "change.csv")
    assert change["change"].mean() == pytest.approx(0.6, abs=0.15)

    assert "Riebler" in (tmp_path / "out" / "report.html").read_text("utf-8")


def errors_of_runs(folder, census, sample, formula, option=""):
    """Return the areas' errors under a spec and the plain model, and the spec's parameters."""
    spec = write_files(folder, census, sample, model=option)
    spec.write_text(spec.read_text().replace("y ~ x", formula))
    assert cli("run", spec, "--out", folder / "out", "--no-report").exit_code == 0
    result = hbsae.load(folder / "out" / "fit.nc")
    assert result.converged
    assert result.summary()["engine"] == "gibbs"
    fit = hbsae.NestedError("y ~ x", hbsae.Survey(sample, area="area", replicates=20)).fit(seed=1)
    plain = fit.predict(hbsae.Population(census, area="area"), simulations=150)
    truth = census.groupby("area")["y"].mean().to_numpy()
    errors = [each.estimates()["estimate"].to_numpy() - truth for each in (result, plain)]
    return *errors, set(result.parameters()["quantity"])


@pytest.mark.parametrize(
    ("term", "parameters"),
    [
        ("(1 + x | zone)", {"zone_sd", "zone_x_sd", "zone_slopes_corr"}),
        ("(0 + x | zone)", {"zone_x_sd"}),
    ],
)
def test_a_spec_with_slopes_predicts_unsampled_areas_by_their_zones_slope(
    term, parameters, tmp_path
):
    census, sample = patterned(strength=0)
    x = census["x"] + 2  # so that a wrong slope moves an area's mean
    census = census.assign(x=x, y=census["y"] + 0.4 * (census["zone"] - 1.5) * x)
    ours, plain, found = errors_of_runs(
        tmp_path, census, census.loc[sample.index], f"y ~ x + {term}"
    )
    assert parameters <= found
    assert np.mean(ours[3::6] ** 2) < np.mean(plain[3::6] ** 2) / 4


def test_a_spec_with_a_walk_predicts_unsampled_areas_by_their_band(tmp_path):
    census, sample = patterned(strength=0)
    band = census["area"] // 4
    census = census.assign(band=band, y=census["y"] + np.sin(band / 1.5))
    ours, plain, found = errors_of_runs(
        tmp_path, census, census.loc[sample.index], "y ~ x + rw(band)"
    )
    assert "rw_band_sd" in found
    assert np.mean(ours[3::6] ** 2) < np.mean(plain[3::6] ** 2) / 4


def test_a_spec_with_heavy_tails_shrinks_the_usual_areas_and_not_the_outlier(tmp_path):
    census, sample = patterned(strength=0)
    census = census.assign(y=census["y"] + 2 * (census["area"] == 7))
    ours, plain, found = errors_of_runs(
        tmp_path, census, census.loc[sample.index], "y ~ x", 'effects = "heavy-tailed"\n'
    )
    assert {"outlier_share", "outlier_ratio"} <= found
    assert abs(ours[7]) < abs(plain[7])
    assert np.mean(ours**2) < 0.8 * np.mean(plain**2)
