"""An area's own value, where much of a small population is sampled. All data are generated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hbsae
from hbsae.components.finite_population import FinitePopulation
from hbsae.components.links import Logit, LogRatio

FRACTION, UNIT_SD = 0.2, 4.0
MEAN = {"y": {"kind": "mean", "of": "y"}}
RATE = {"low": {"kind": "proportion", "of": "low"}}


def population(seed=1):
    """Areas that differ only by the chance of who lives there, and a fifth of each."""
    rng = np.random.default_rng(seed)
    sizes = np.r_[np.full(150, 25), np.full(10, 1000)]
    area = np.repeat(np.arange(len(sizes)), sizes)
    units = pd.DataFrame({"area": area, "y": rng.normal(20, UNIT_SD, len(area))})
    units = units.assign(low=(units["y"] < 19).astype(int), weight=1 / FRACTION)
    return units, units.groupby("area").sample(frac=FRACTION, random_state=seed)


def direct(sample, indicators=MEAN, **design):
    return hbsae.Survey(sample, area="area", replicates=60, **design).direct(indicators, seed=1)


def covered(fit, units, name):
    table = fit.estimates().set_index("area")
    truth = units.groupby("area")[name].mean()
    return truth.between(table["lower"][truth.index], table["upper"][truth.index]).mean()


@pytest.mark.parametrize("method", ["hb", "eb"])
@pytest.mark.parametrize("design", [{"fpc": FRACTION}, {"weights": "weight"}])
def test_small_areas_keep_the_spread_of_their_unsampled_units(method, design):
    units, sample = population()
    model = hbsae.FayHerriot(
        "y ~ 1",
        direct(sample, **design),
        smooth=True,
        finite_population=True if "weights" in design else None,
    )
    fit = model.fit(method=method, seed=1)
    small = fit.estimates().query("n == 5")
    # With the mean known, the 20 units outside the sample leave this much error in the 25.
    assert small["sd"].median() == pytest.approx(UNIT_SD * np.sqrt(20) / 25, rel=0.12)
    assert np.polyfit(small["direct"], small["estimate"], 1)[0] == pytest.approx(FRACTION, abs=0.03)
    assert 0.91 < covered(fit, units, "y") < 0.99
    assert fit.summary()["sampling_fraction"] == pytest.approx(FRACTION)
    assert fit.aggregate("area").estimates()["sd"].median() == pytest.approx(
        small["sd"].median(), 0.1
    )


def test_rates_cover_and_are_saved(tmp_path):
    units, sample = population(2)
    rates = direct(sample, RATE, fpc=FRACTION)
    fit = hbsae.LogisticNormal("low ~ 1", rates, sampling="multinomial").fit(seed=1)
    assert 0.91 < covered(fit, units, "low") < 0.99
    fit.save(tmp_path / "fit.nc")
    assert_frame_equal(hbsae.load(tmp_path / "fit.nc").estimates(), fit.estimates())


def test_weights_give_fractions_only_when_asked_and_if_they_count_people():
    sample = population()[1]
    weighted = direct(sample, weights="weight")
    for model in (
        hbsae.FayHerriot("y ~ 1", weighted),
        hbsae.FayHerriot("y ~ 1", direct(sample, fpc=FRACTION), finite_population=False),
    ):
        assert "sampling_fraction" not in model.fit(method="eb").summary()
    assert hbsae.auto("y ~ 1", weighted).chosen["finite_population"] is True
    with pytest.raises(hbsae.SpecError, match="weights that count"):
        hbsae.FayHerriot("y ~ 1", direct(sample), finite_population=True)


def test_a_blank_takes_nothing_from_other_indicators_or_periods():
    sample = population()[1].assign(z=lambda t: t["y"].sample(frac=1, random_state=1).to_numpy())
    both = MEAN | {"z": {"kind": "mean", "of": "z"}}
    blanked = sample.assign(z=sample["z"].where(sample["area"] != 0))
    estimates = direct(blanked, both, fpc=FRACTION, exclude_missing=True)
    finite = hbsae.NormalNormal("y + z ~ 1", estimates).observed[1].finite
    assert_allclose(finite.fraction[:2], [[FRACTION, 0], [FRACTION, FRACTION]])
    panel = pd.concat([sample.assign(t=0), sample.query("area != 159").assign(t=1)])
    survey = hbsae.Survey(panel, area=["area", "t"], fpc=FRACTION, replicates=30)
    rows = pd.DataFrame({"area": np.repeat(range(160), 2), "t": [0, 1] * 160})
    model = hbsae.FayHerriot(
        "y ~ 1", survey.direct(MEAN, seed=1), time="t", covariates=rows, smooth=True
    )
    gap = model.observed[0].areas.labels == "159/1"
    assert model.observed[1].finite.variance[gap] == pytest.approx(UNIT_SD**2 / 1000, rel=0.3)


@pytest.mark.parametrize(("link", "mu"), [(Logit, [0.2, 0.1]), (LogRatio, [0.2, 0.5])])
def test_drawn_rates_have_the_stated_moments_and_stay_in_range(link, mu):
    fraction, size, y = 0.25, 6, np.array([[0.0, 0.5]])
    relative = np.full((1, 2), fraction * (1 - fraction) / size)
    finite = FinitePopulation(np.full((1, 2), fraction), np.array([fraction]), relative, np.eye(2))
    mu = np.broadcast_to(mu, (200_000, 1, 2))
    theta = finite.drawn(mu, y, link(np.ones(2)), np.random.default_rng(1))
    assert_allclose(theta.mean(axis=0), fraction * y + (1 - fraction) * mu[0], atol=0.001)
    assert_allclose(theta.var(axis=0), relative * mu[0] * (1 - mu[0]), rtol=0.02)
    assert ((theta >= 0) & (theta <= 1)).all()
    assert (np.diff(theta) >= 0).all() == (link is LogRatio)
