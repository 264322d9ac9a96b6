"""Leaving an area out of many periods, against the dense covariance of a place."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hbsae.components.covariance_prior import CovariancePrior
from hbsae.components.effects.area_effects import AreaEffects
from hbsae.components.effects.composed import OverTime
from hbsae.components.effects.independent import Independent
from hbsae.components.effects.ordered import Autoregression, RandomWalk
from hbsae.components.effects.rows import PERIOD, PLACE, Axis

PLACES, PERIODS = 3, 40


@pytest.mark.parametrize("temporal", ["ar1", "random-walk"])
@pytest.mark.parametrize("indicators", [1, 2])
def test_a_period_given_all_the_others(temporal, indicators):
    rng = np.random.default_rng(1)
    times = rng.permutation(rng.integers(1, 4, PERIODS).cumsum()).astype(float)
    priors = [
        CovariancePrior(name, "half-normal", np.ones(indicators), indicators > 1)
        for name in ("area", "deviation")
    ]
    places = Axis("place", list(range(PLACES)), PLACE)
    lasting, base = (Independent(name=each.name, axes=(places,), prior=each) for each in priors)
    own = {
        "name": "time",
        "axes": (Axis("period", list(times), PERIOD, times),),
        "prior": priors[1],
    }
    time = RandomWalk(**own, sampled=np.arange(PERIODS) % 5 > 0)
    if temporal == "ar1":
        time = Autoregression(**own, usual_gap=2.0)
    place, period = np.indices((PLACES, PERIODS)).reshape(2, -1)
    effects = AreaEffects((lasting, OverTime.of(base, time)), place, period, np.ones(len(place)))

    draws = {"temporal_rho": np.array([0.3, 0.95])}
    for name, rho in (("area", 0.6), ("deviation", -0.3)):
        draws[f"{name}_sd"] = rng.uniform(0.2, 1, (2, indicators))
        if indicators > 1:
            draws[f"{name}_corr"] = np.tile([[1, rho], [rho, 1]], (2, 1, 1))
    values = rng.normal(size=(2, len(place), indicators))
    found = effects.left_out(draws, values, rng)

    for d, root in enumerate(effects.roots(draws).independent):
        covariance, u = root @ root.T, values[d, period.size - PERIODS :].ravel()
        for t in (0, 1, 17):
            own = np.arange(len(u)) // indicators == t
            slopes = np.linalg.solve(covariance[~own][:, ~own], covariance[~own][:, own]).T
            variance = covariance[own][:, own] - slopes @ covariance[~own][:, own]
            assert_allclose(found.means[0][d, t - PERIODS], slopes @ u[~own], atol=1e-6)
            assert_allclose(found.covariances[0][d, t - PERIODS], variance, atol=1e-6)
