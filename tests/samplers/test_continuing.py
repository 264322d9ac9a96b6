import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hbsae
from hbsae.samplers.lengthening import Lengthening
from hbsae.samplers.settings import Settings
from tests.support import ROOT, cli, milk, nested_rates


def rates():
    return hbsae.LogisticNormal("low + high ~ x", nested_rates(), area="id", n="n")


def amounts():
    return hbsae.FayHerriot("estimate ~ C(major_area)", milk(), area="area", se="se")


def lengths(fit):
    return {key: fit.summary()["options"]["sampler"][key] for key in ("draws", "thin", "burn_in")}


@pytest.mark.parametrize("first", [280, 80])
def test_a_continued_run_is_the_run_that_its_settings_describe(first, monkeypatch):
    monkeypatch.setattr("hbsae.samplers.target.DEFAULT_DRAWS", first)
    with pytest.warns(hbsae.HbsaeWarning, match="failed its checks .* continued to draws = "):
        fit = rates().fit(seed=1, burn_in=400)
    run = lengths(fit)
    assert run["draws"] * run["thin"] > first
    assert (run["thin"] > 1) == (first == 80)
    assert fit.converged or first == 80
    assert_array_equal(fit.draws, rates().fit(seed=1, **run).draws)


def test_a_large_run_is_thinned_and_completes_each_draw_once(monkeypatch):
    monkeypatch.setattr("hbsae.samplers.target.DEFAULT_DRAWS", 400)
    monkeypatch.setattr("hbsae.samplers.lengthening._MOST_VALUES", 0)
    fit = rates().fit(seed=1)
    run = lengths(fit)
    assert run["thin"] > 1
    assert 300 <= run["draws"] <= 400
    assert_allclose(fit.draws, rates().fit(seed=1, **run).draws, rtol=1e-12)


def test_independent_draws_are_added_to(monkeypatch):
    monkeypatch.setattr("hbsae.samplers.target.DEFAULT_DRAWS", 250)
    fit = amounts().fit(seed=1)
    first, sd = amounts().fit(seed=1, draws=250), fit.posterior.chains.draws["area_sd"]
    assert fit.converged
    assert_array_equal(sd[:, :250], first.posterior.chains.draws["area_sd"])
    assert not np.array_equal(sd[:, 250:300], sd[:, :50])


def test_draws_from_before_the_chains_met_count_as_burn_in(monkeypatch):
    monkeypatch.setattr("hbsae.samplers.target.DEFAULT_DRAWS", 40)
    monkeypatch.setattr("hbsae.samplers.runs._FAR_RHAT", 1)
    with pytest.warns(hbsae.HbsaeWarning, match="burn_in = 440.*first draws counted as burn-in"):
        fit = rates().fit(seed=1)
    run = lengths(fit)
    whole = rates().fit(seed=1, draws=40 + run["draws"] * run["thin"]).posterior.chains.draws
    later = whole["area_sd"][:, 40 + run["thin"] - 1 :: run["thin"]]
    assert_array_equal(fit.posterior.chains.draws["area_sd"], later)


@pytest.mark.parametrize("size", [10, 2500, 34_000])
def test_a_run_grows_with_its_shortfall_and_within_bounds(size):
    now = first = Settings(1, draws=1000)
    rule = Lengthening(first, size)
    assert 1200 <= rule.after(first, 1.02).iterations <= 1500
    assert 2400 <= rule.after(first, 2).iterations <= 3000
    assert rule.after(first, 2, affordable=100).iterations <= 1100
    while (longer := rule.after(now, np.inf)) != now:
        assert 750 <= longer.kept <= max(1000, min(4000, 20e6 / 3 / size))
        now = longer
    assert 11_000 < now.iterations <= 12_000
    assert replace(now, draws=1000, thin=1) == first


@pytest.mark.parametrize("engine", ["gibbs", "nuts"])
def test_a_limit_that_has_passed_at_once_still_gives_draws(engine, tmp_path):
    model = rates() if engine == "gibbs" else amounts()
    with pytest.warns(hbsae.ConvergenceWarning):
        fit = model.fit(seed=1, engine=engine, burn_in=10**5, draws=10**5, max_seconds=1e-9)
    run = lengths(fit)
    assert 4 <= run["draws"] == len(fit.draws) // 3 < 10**5
    assert 1 <= run["burn_in"] < 10**5
    assert np.isfinite(fit.draws).all()
    said = f"to {run['burn_in']:,} of 100,000 iterations of burn-in and {run['draws']:,} of 100,000"
    fit.save(tmp_path / "fit.nc")
    assert said in " ".join(hbsae.load(tmp_path / "fit.nc").warnings)


@pytest.mark.parametrize("engine", ["gibbs", "nuts"])
def test_a_limit_that_is_not_reached_changes_nothing(engine):
    model = rates() if engine == "gibbs" else amounts()
    settings = {"seed": 1, "engine": engine, "draws": 50, "burn_in": 100, "thin": 2}
    limited, free = model.fit(max_seconds=10**6, **settings), model.fit(**settings)
    assert_array_equal(limited.draws, free.draws)
    assert limited.warnings == free.warnings


def test_a_spec_takes_a_limit(tmp_path):
    text = (ROOT / "models" / "milk.toml").read_text().replace("..", ROOT.as_posix())
    spec, start = tmp_path / "spec.toml", text.partition("[sampler]")[0]
    spec.write_text(f"{start}\n[sampler]\nmax_seconds = 0\n")
    assert "max_seconds must be a number above 0" in cli("check", spec).output
    spec.write_text(f"{start}\n[sampler]\nmax_seconds = 1e-9\n")
    done = cli("run", spec, "--out", tmp_path)
    assert done.exit_code == 3
    assert "cut the chains short, to 4 of 2,000 draws each" in done.output
    recorded = json.loads((tmp_path / "summary.json").read_text())["spec"]["sampler"]
    assert (recorded["draws"], recorded["max_seconds"]) == (4, 1e-9)
