import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hbsae
from tests.support import milk, theta_of

COLUMNS = "area,indicator,estimate,sd,cv_pct,lower,upper,direct,direct_sd,n,in_sample,flag"


def eblup(table):
    return hbsae.FayHerriot("estimate ~ 1", table, area="area", se="se").fit(method="eb")


def test_columns(example_fit):
    assert ",".join(eblup(milk()).estimates().columns) == COLUMNS
    assert ",".join(example_fit("milk").estimates()) == COLUMNS + ",constrained,constrained_rmse"


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_intervals_are_equal_tailed(example_fit, level):
    fit = example_fit("milk")
    theta, table = theta_of(fit)[..., 0], fit.estimates(level)
    assert_allclose((theta < table["lower"].to_numpy()).mean(axis=0), (1 - level) / 2, atol=1e-3)
    assert_allclose((theta > table["upper"].to_numpy()).mean(axis=0), (1 - level) / 2, atol=1e-3)


def test_flags_follow_the_cv(example_fit):
    table = example_fit("tuscany").estimates()
    assert_allclose(table["cv_pct"], 100 * table["sd"] / table["estimate"])
    labels = ["publish", "caution", "suppress"]
    assert list(table["flag"]) == list(pd.cut(table["cv_pct"], [0, 16.5, 33.3, 999], labels=labels))
    assert table["flag"].nunique() == 3


def test_a_signed_quantity_has_no_cv():
    fit = eblup(milk().assign(estimate=lambda t: t["estimate"] - 1))
    assert fit.estimates()["cv_pct"].isna().all()
    assert set(fit.estimates()["flag"]) == {""}
    assert np.isnan(fit.gains()["acvr"][0])
    assert fit.gains()["arwci"][0] == pytest.approx(eblup(milk()).gains()["arwci"][0])


def test_names_stay_text_in_a_notebook():
    page = eblup(milk().assign(area=lambda t: "<b>A&B</b>" + t["area"].astype(str)))._repr_html_()
    assert "&lt;b&gt;A&amp;B&lt;/b&gt;1" in page
    assert "<b>A" not in page


def test_one_tiny_variance_does_not_decide_the_variance_reduction():
    table = milk()
    table.loc[0, "se"] = 1e-5
    fit = eblup(table)
    rows = fit.estimates()
    expected = 100 * (1 - (rows["sd"] ** 2).sum() / (rows["direct_sd"] ** 2).sum())
    assert fit.gains()["variance_reduction"].item() == pytest.approx(expected)
