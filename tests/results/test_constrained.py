import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hbsae
from hbsae.results.constrained import constrained_bayes, constrained_warnings
from hbsae.results.layout import range_warnings
from tests.support import milk, milk_eblup, theta_of


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("name", ["milk", "regions_nn"])
def test_both_moment_conditions_hold(example_fit, name, standardize):
    fit = example_fit(name)
    theta, table = theta_of(fit), fit.constrained(standardize=standardize)
    values = table["constrained"].to_numpy().reshape(theta.shape[1:])
    assert_allclose(values.mean(axis=0), theta.mean(axis=(0, 1)))
    assert_allclose(np.cov(values.T), np.mean([np.cov(draw.T) for draw in theta], axis=0))
    assert_allclose(table["pmse"], ((theta - values) ** 2).mean(axis=0).ravel())
    if standardize:
        assert_allclose(fit.estimates()["constrained"], table["constrained"])
        assert_allclose(fit.estimates()["constrained_rmse"] ** 2, table["pmse"])


def test_only_the_standardised_version_ignores_units(example_fit):
    theta, units = theta_of(example_fit("regions_nn")), np.array([1e3, 1e3, 0.01, 0.01, 0.01])
    assert_allclose(constrained_bayes(theta * units)[0] / units, constrained_bayes(theta)[0])
    one, other = (constrained_bayes(theta * u, standardize=False)[0] / u for u in (1, units))
    assert (np.abs(one - other) / theta.std(axis=0)).max() == pytest.approx(1.7, abs=0.3)


def test_no_estimates_exist_when_the_means_lie_in_a_plane():
    assert np.isnan(constrained_bayes(np.random.default_rng(1).normal(size=(50, 3, 3)))[0]).all()


def test_rates_that_leave_their_range_or_order_are_named(example_fit):
    direct = example_fit("thresholds_ln").direct
    values = np.tile([0.1, 0.2, 0.3], (180, 1))
    values[0, 0], values[1, 1] = -0.01, 0.05
    outside, disordered = range_warnings(direct, values, "They", ordered=True)
    assert "outside the range of a rate in 1 area (Piemonte/1)" in outside
    assert "out of order in 1 area (Piemonte/2)" in disordered


def test_many_unsampled_areas_are_warned_of_and_can_be_left_out():
    priors = hbsae.Priors(area_effects="uniform")
    everywhere = pd.DataFrame({"area": range(1, 200)})
    model = hbsae.FayHerriot(
        "estimate ~ 1", milk(), area="area", se="se", covariates=everywhere, priors=priors
    )
    fit = model.fit(seed=1, draws=700)
    assert any("sampled_only=True" in warning for warning in fit.warnings)
    values = fit.constrained(sampled_only=True)["constrained"]
    assert values[43:].isna().all()
    assert values[:43].var() == pytest.approx(theta_of(fit)[:, :43].var(axis=1, ddof=1).mean())


@pytest.mark.parametrize(("unsampled", "warned"), [(0, False), (1, False), (10, True), (25, True)])
def test_the_warning_follows_the_stretch(unsampled, warned):
    """With equal posterior means in the unsampled areas, it is near √(all ÷ sampled)."""
    table = milk().assign(estimate=lambda t: t["estimate"].where(t["area"] > unsampled))
    fit = milk_eblup(table, "estimate ~ 1")
    values = constrained_bayes(fit.draws)[0]
    notes = constrained_warnings(fit.direct, fit.draws, values, ordered=False)
    assert any("triple_goal()" in note for note in notes) == warned
