"""How many periods a model takes, with and without neighbours."""

import numpy as np
import pandas as pd
import pytest

import hbsae
from tests.maps import SHORT


def staggered(places, periods, *, on_map=False, formula="y ~ 1"):
    """Each place has one row, though the sampler gives it every period."""
    rows = np.arange(places)
    table = pd.DataFrame({"id": rows, "t": rows % periods, "y": np.sin(rows), "w": np.cos(rows)})
    table = table.assign(var_y=1.0, var_w=1.0, cov_y_w=0.0)
    line = pd.DataFrame({"id": rows[1:], "neighbour": rows[:-1]}) if on_map else None
    return hbsae.NormalNormal(formula, table, area=["id", "t"], time="t", neighbours=line)


def test_too_many_periods_are_refused_when_the_model_is_built():
    with pytest.raises(hbsae.DataError, match=r"1,001 periods, .* a model takes at most 1,000\."):
        staggered(1001, 1001)
    with pytest.raises(hbsae.DataError, match=r"501 periods, and with 2 .* at most 500\."):
        staggered(501, 501, formula="y + w ~ 1")
    with pytest.raises(hbsae.DataError, match=r"151 periods, .* neighbours takes at most 150\."):
        staggered(200, 151, on_map=True)


def test_periods_must_fit_in_memory_and_take_more_of_it_on_a_map(monkeypatch):
    monkeypatch.setattr("hbsae.limits.available_memory", lambda: 10**9)
    with pytest.raises(hbsae.SpecError, match="Sampling 2,000 areas in 135 periods would need"):
        staggered(2000, 135)
    staggered(200, 135)
    with pytest.raises(hbsae.SpecError, match="Sampling 200 areas in 135 periods would need"):
        staggered(200, 135, on_map=True)


@pytest.mark.filterwarnings("ignore::hbsae.HbsaeWarning")
@pytest.mark.parametrize("temporal", ["ar1", "random-walk"])
def test_twenty_years_of_months_are_fitted(temporal):
    rng, (place, month) = np.random.default_rng(1), np.indices((4, 240)).reshape(2, -1)
    truth = place / 2 + np.sin(month / 20 + place)
    table = pd.DataFrame({"id": place, "t": month, "y": rng.normal(truth), "v": 1.0})
    options = {"area": ["id", "t"], "time": "t", "temporal": temporal, "variance": "v"}
    fit = hbsae.FayHerriot("y ~ 1", table, **options).fit(**SHORT, chains=2)
    assert np.sqrt(np.mean((fit.estimates()["estimate"] - truth) ** 2)) < 0.4
    assert 0.9 < fit.residuals()["residual"].std() < 1.1
