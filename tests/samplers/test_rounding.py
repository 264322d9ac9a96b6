"""A large fit's draws are rounded. Lower limits make small fits count as large here."""

import tracemalloc
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import hbsae
from hbsae.components.links import Log, Logit, LogRatio, Shares
from hbsae.results.decisions import chosen_pairs, contrasts
from hbsae.results.layout import Estimates
from hbsae.samplers.rounding import rounded
from hbsae.samplers.runner import check_room
from hbsae.samplers.settings import Settings
from tests.maps import map_model
from tests.support import SHARES, crossed, crossed_direct, nested_rates, raw_draws, theta_of

SHORT = {"seed": 1, "draws": 50, "burn_in": 40}
TABLE = nested_rates(12)
TABLE.loc[[0, 7], ["low", "high"]] = np.nan


def shares():
    records = crossed(regions=3, types=3, towns=4, take=3, rho=0.5)[0]
    records["f"] = np.where(records["region"] == 0, 1, 0.1)  # one region is fully enumerated
    direct = crossed_direct(records, SHARES, fpc="f", weights=None, replicates=10)
    return hbsae.LogisticNormal("a + b + c ~ 1", direct, sampling="multinomial")


MODELS = {
    "fay-herriot": lambda: hbsae.FayHerriot("high ~ x", TABLE, area="id"),
    "log": lambda: hbsae.FayHerriot("high ~ x", TABLE, area="id", transform="log"),
    "normal": lambda: hbsae.NormalNormal("low + high ~ x", TABLE, area="id"),
    "nested": lambda: hbsae.LogisticNormal(
        "low + high ~ x", TABLE, area="id", n="n", sampling="multinomial"
    ),
    "shares": shares,
    "space-time": lambda: map_model(
        "cases ~ x", kind=hbsae.Poisson, exposure="n", spatial="bym2", temporal="ar1"
    ),
}


def count_as_large(monkeypatch):
    monkeypatch.setattr("hbsae.samplers.rounding.MOST_UNROUNDED", 0)
    monkeypatch.setattr("hbsae.results.netcdf._LEAST_COMPRESSED", 0)
    monkeypatch.setattr("hbsae.results.netcdf._CHUNK", 800)


def tables(fit):
    first, weights = fit.direct.indicators[0], {"weights": "size", "lookup": sizes(fit)}
    national = fit.aggregate(**weights).estimates()
    target = {first: 1.05 * national["estimate"][0]}
    if fit.direct.areas.time:
        target = {first: {2010: target[first]}}
    verbs = "estimates", "ranks", "triple_goal", "constrained", "shrinkage", "residuals"
    return [
        *(getattr(fit, verb)() for verb in verbs),
        national,
        fit.benchmark(target, method="difference", same_survey=False, **weights).estimates(),
        fit.benchmark(target, method="difference", same_survey=True, **weights).estimates(),
        fit.differences(),
        fit.exceedance(0.3),
        hbsae.compare_areas(fit, **weights).indices,
        hbsae.compare_areas(fit, **weights).groups,
        fit.loo().pointwise,
        pd.DataFrame([vars(fit.dic()) | {"ppp": fit.ppp().overall}]),
    ]


def sizes(fit):
    return fit.direct.areas.ids.assign(size=np.arange(len(fit.direct.areas)) + 5.0)


def in_double_precision(fit):
    chains = fit.posterior.chains
    draws = {name: values.astype(float) for name, values in chains.draws.items()}
    posterior = replace(fit.posterior, chains=replace(chains, draws=draws))
    values = None if fit._values is None else fit._values.astype(float)
    return type(fit)(fit.origin, fit.direct, fit.hierarchy, posterior, values)


@pytest.mark.parametrize("name", MODELS)
def test_a_rounded_fit_is_close_saves_whole_and_computes_in_double(name, monkeypatch, tmp_path):
    model = MODELS[name]()
    exact = theta_of(model.fit(**SHORT))
    count_as_large(monkeypatch)
    fit = model.fit(**SHORT)
    assert fit.posterior.draws["theta"].dtype == np.float32
    assert theta_of(fit).dtype == np.float64
    assert 1 / 2000 < np.max(np.abs(theta_of(fit) - exact) / exact.std(axis=0)) <= 1 / 500

    fit.save(path := tmp_path / "fit.nc")
    with xr.open_dataset(path, group="posterior", engine="h5netcdf") as posterior:
        assert posterior["theta"].encoding["zlib"]
        assert_array_equal(posterior["theta"], fit.idata["posterior"]["theta"], strict=True)
    loaded = hbsae.load(path)
    assert loaded.summary() == fit.summary()
    for variable, values in fit.posterior.draws.items():
        assert_array_equal(loaded.posterior.draws[variable], values, strict=True)
    first, second = (fit.draws[:, rows] for rows in chosen_pairs(fit.direct, None, None))
    ties = (first == second).mean(axis=0).ravel()
    for single, double in zip(tables(loaded), tables(in_double_precision(fit)), strict=True):
        if "other" in double and fit.draws.dtype == np.float32:  # where a tie counts half
            double["probability"] += ties / 2
        assert_frame_equal(single, double, rtol=1e-11, atol=1e-14)


def test_blocks_change_no_summary(monkeypatch):
    fit = MODELS["normal"]().fit(**SHORT)
    whole = tables(fit)[:-1]  # the last has replicates, which are drawn by block
    monkeypatch.setattr("hbsae.arrays._BLOCK_CELLS", 700)
    for one, other in zip(whole, tables(in_double_precision(fit)), strict=False):
        assert_frame_equal(one, other, rtol=1e-9)


def test_areas_keep_their_own_draws_across_blocks(monkeypatch):
    model = MODELS["nested"]()
    whole = theta_of(model.fit(**SHORT))
    monkeypatch.setattr("hbsae.samplers.area_values.blocks", lambda count, _: in_threes(count))
    sampled = TABLE["low"].notna()
    assert_array_equal(theta_of(model.fit(**SHORT))[:, sampled], whole[:, sampled])


def in_threes(count):
    return [slice(start, start + 3) for start in range(0, count, 3)]


@pytest.mark.parametrize("formula", ["low ~ x", "low + high ~ x"])
def test_a_large_amount_with_a_tiny_sd_keeps_its_sd(formula, monkeypatch):
    """Its area comes late, when others have been stored in single precision."""
    table = TABLE.assign(low=TABLE["low"] + 50, high=TABLE["high"] + 50, cov_low_high=0.0)
    table.loc[10, "var_low"] = 1e-14
    model = hbsae.NormalNormal(formula, table, area="id", unit="amount")
    monkeypatch.setattr("hbsae.samplers.area_values.blocks", lambda count, _: in_threes(count))
    draws = raw_draws(model, seed=1, draws=400, engine="gibbs")
    exact = model.target.complete(dict(draws), np.random.default_rng(1))["theta"]
    count_as_large(monkeypatch)
    single = {"zeta": draws["zeta"].astype(np.float32)} if "zeta" in draws else {}
    theta = model.target.complete(draws | single, np.random.default_rng(1))["theta"]
    assert theta[:, :, 10, 0].std() == pytest.approx(1e-7, rel=0.1)
    assert theta[:, :, 10, 0].mean() == pytest.approx(table["low"][10], abs=2e-8)
    assert_allclose(theta[:, :, :6], exact[:, :, :6], rtol=0, atol=1e-3)


@pytest.mark.parametrize("kind", [Log, Logit, LogRatio, Shares])
@pytest.mark.parametrize("spread", [0.01, 1, 6])
def test_rounded_rates_keep_their_range_order_and_latent_values(kind, spread):
    link, rng = kind(np.array([100.0, 100, 100])), np.random.default_rng(1)
    theta = link.values(rng.normal(rng.normal(0, 1, (20, 3)), spread, (500, 20, 3)))
    moved = rounded(theta, link.margin(theta)).astype(float)
    assert_allclose(link.latent(moved), link.latent(theta), rtol=0, atol=0.01)
    assert (np.abs(moved - theta) <= theta.std(axis=0) / 500).all()


@pytest.mark.parametrize("unit", [1e-60, 1e-6, 1, 3e9, 1e60])
def test_the_error_of_rounding_is_small_in_any_unit(unit):
    draws = np.random.default_rng(1).normal([0, 3, 1e4, 1e9], 1, (4000, 4)) * unit
    moves = (rounded(draws) - draws) / draws.std(axis=0)
    assert (np.abs(moves).max(axis=0) <= 1 / 500).all()
    assert (np.abs(moves).max(axis=0) > 1 / 1100).all()
    assert (np.abs(moves.mean(axis=0)) < 1e-4).all()


def test_ties_from_rounding_do_not_lower_the_probability_of_a_difference():
    rng = np.random.default_rng(1)
    level = rng.normal(5, 1, (20_000, 1, 1))
    draws = level + 0.01 * rng.normal(size=(20_000, 2, 1))
    direct, pair = SimpleNamespace(known=np.zeros((2, 1), bool)), np.arange(2)[:, None]
    values = Estimates.around(draws.mean(axis=0), draws, 0.95)
    found = contrasts(direct, values, rounded(draws), *pair, 0.95)["probability"]
    assert (np.diff(rounded(draws), axis=1) == 0).mean() > 0.02
    assert_allclose(found, (draws[:, 0] > draws[:, 1]).mean(), atol=0.003)


def test_of_two_equal_known_values_neither_is_above():
    draws, pair = rounded(np.zeros((100, 2, 1))), np.arange(2)[:, None]
    direct = SimpleNamespace(known=np.ones((2, 1), bool))
    values = Estimates.around(np.zeros((2, 1)), draws, 0.95)
    assert draws.dtype == np.float32
    assert contrasts(direct, values, draws, *pair, 0.95)["probability"] == 0


def many_areas(count):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"id": range(count), "var_y": rng.uniform(0.5, 2, count)})
    table["y"] = rng.normal(20, np.sqrt(1 + table["var_y"]))
    return hbsae.FayHerriot("y ~ 1", table, area="id")


def test_a_large_fit_is_small_on_disk_and_is_never_copied_whole(tmp_path, monkeypatch):
    fit, cells = many_areas(700).fit(seed=1), 700 * 6000
    fit.save(tmp_path / "fit.nc")
    assert (tmp_path / "fit.nc").stat().st_size < 2 * cells
    assert fit.draws.nbytes == 4 * cells
    monkeypatch.setattr("hbsae.arrays._BLOCK_CELLS", 100_000)
    tracemalloc.start()
    try:
        fit.estimates(0.5), fit.aggregate(weights="var_y"), fit.constrained(), fit.exceedance(20)
        assert tracemalloc.get_traced_memory()[1] < fit.draws.nbytes / 2
    finally:
        tracemalloc.stop()


def test_many_areas_keep_every_other_draw_unless_asked(monkeypatch):
    monkeypatch.setattr("hbsae.samplers.forms.areas._MANY_CELLS", 20)
    model = MODELS["normal"]()
    for asked, expected in [({}, (1000, 2)), ({"thin": 3}, (1000, 3)), ({"draws": 60}, (60, 1))]:
        settings = model.fit(seed=1, **asked).posterior.settings
        assert (settings["draws"], settings["thin"]) == expected


def test_only_draws_that_cannot_fit_are_refused(monkeypatch):
    target = many_areas(20_000).target
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=6e8))
    check_room(target, Settings(1))
    with pytest.raises(hbsae.SpecError, match=r"6,000 draws.*1\.0 GB"):
        check_room(target, Settings(1, draws=2000))
