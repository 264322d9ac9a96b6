"""Direct estimates pass straight into the area-level models."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hbsae
from tests.support import cli, households, milk, survey

pytestmark = pytest.mark.usefixtures("no_pictures")

INDICATORS = {"mean": "mean", "gini": "gini"}


def test_the_result_and_its_table_give_the_same_model():
    """Where areas share no clusters, and no indicator has a bias to correct."""
    homes = households().assign(x=lambda t: t["area"] ** 2)
    direct = survey(homes, psu=None).direct({"mean": "mean", "gap": "poverty-gap"}, seed=1)
    table = direct.covariances().assign(x=lambda t: t["area"] ** 2)
    one = hbsae.NormalNormal("gap + mean ~ x", direct).observed[1]
    other = hbsae.NormalNormal("gap + mean ~ x", table, area="area").observed[1]
    assert_allclose(one.sampling.covariance, other.sampling.covariance)
    assert_allclose(one.sampling.values, other.sampling.values)
    assert_allclose(one.regression.design, other.regression.design)


def test_gains_use_the_percentile_intervals_also_after_saving(tmp_path):
    direct = survey().direct(INDICATORS, seed=1)
    direct.save(tmp_path / "direct.nc")
    assert hbsae.load(tmp_path / "direct.nc").summary() == direct.summary()
    with pytest.warns(hbsae.HbsaeWarning, match="does not name gini"):
        model = hbsae.FayHerriot(
            "mean ~ 1",
            hbsae.load(tmp_path / "direct.nc"),
            covariates=pd.DataFrame({"area": range(9)}),
        )
    model.fit(method="eb").save(tmp_path / "fit.nc")
    fit = hbsae.load(tmp_path / "fit.nc")
    ours, theirs = fit.estimates().iloc[:8], direct.estimates().iloc[::2]
    ratio = (ours["upper"] - ours["lower"]).mean() / (theirs["upper"] - theirs["lower"]).mean()
    assert fit.gains()["arwci"][0] == pytest.approx(100 * (1 - ratio))


def test_mistakes():
    direct = survey(replicates=20).direct(INDICATORS, seed=1)
    with pytest.raises(hbsae.SpecError, match="Did you mean 'gini'"):
        hbsae.NormalNormal("gni ~ 1", direct)
    with pytest.raises(hbsae.SpecError, match="bring their own se"):
        hbsae.NormalNormal("gini ~ 1", direct, se="sd")
    with pytest.raises(hbsae.SpecError, match="is for rates"):
        hbsae.LogisticNormal("mean ~ 1", direct)


SPEC = """
seed = 4
[survey]
file = "homes.csv"
area = "area"
welfare = "y"
weights = "w"
strata = "stratum"
psu = "town"
replicates = 50
margins = { sex = { f = 13000, m = 11000 } }
[indicators]
mean = { kind = "mean" }
"""
MODEL = '[model]\nkind = "fay-herriot"\nformula = "mean ~ 1"\nsmooth = true\nmethod = "eb"\n'


def test_one_spec_does_it_all(tmp_path):
    households().to_csv(tmp_path / "homes.csv", index=False)
    spec, out = tmp_path / "spec.toml", tmp_path / "out"
    direct = survey(replicates=50, margins={"sex": {"f": 13000, "m": 11000}}).direct(seed=4)
    fit = hbsae.FayHerriot("mean ~ 1", direct, smooth=True).fit(method="eb")
    for text, expected in [(SPEC, direct), (SPEC + MODEL, fit)]:
        spec.write_text(text)
        assert cli("run", spec, "--out", out).exit_code == 0
        assert_frame_equal(pd.read_csv(out / "estimates.csv"), expected.estimates())
        assert_frame_equal(pd.read_csv(out / "covariances.csv"), direct.covariances())
        summary = json.loads((out / "summary.json").read_text())
        assert (summary["method"], summary["seed"]) == (expected.method, 4)
        assert summary["national"]["mean"]["sd"] == pytest.approx(direct.national()["sd"][0])

    spec.write_text(SPEC + "[sampler]\ndraws = 9")
    assert "[sampler] has no effect" in cli("run", spec, "--out", out).stderr
    milk().to_csv(tmp_path / "milk.csv", index=False)
    data = '[data]\nfile = "milk.csv"\narea = "area"\nse = "se"\nn = "n"\n'
    spec.write_text(data + MODEL.replace("mean ~", "estimate ~"))
    assert cli("run", spec, "--out", out).exit_code == 0
    assert not (out / "covariances.csv").exists()
