"""Income and score are correlated between areas and within them. All data are generated.

Latent minus manifest deprivation is the mean distance between a unit's two degrees of poverty. It
grows as √(1 − ρ), so near ρ = 1 it shows the loss of any part of the correlation.
"""

import numpy as np
import pandas as pd
import pytest

import hbsae
from tests.support import nested_error, true_values

AREAS, SAMPLED, SIZE, ROWS, CORRELATION = 1600, 1000, 10, 2, 0.9
JOINT = {kind: {"kind": f"{kind}-deprivation", "alpha": 2} for kind in ("manifest", "latent")}


def generated():
    """A census, and a sample that is no part of it. Areas and units vary equally."""
    rng, area = np.random.default_rng(1), np.repeat(np.arange(AREAS), SIZE + ROWS)
    covariance = 0.3**2 * np.array([[1, CORRELATION], [CORRELATION, 1]])
    effects, errors = (rng.multivariate_normal([0, 0], covariance, n) for n in (AREAS, len(area)))
    y, score = np.exp(effects[area] + errors).T
    everyone = pd.DataFrame({"area": area, "y": y, "score": score, "w": 1})
    in_census = np.arange(len(area)) % (SIZE + ROWS) < SIZE
    return everyone[in_census], everyone[~in_census & (area < SAMPLED)]


CENSUS, SAMPLE = generated()


def predicted(method, indicators, **effort):
    design = {"score": "score", "replicates": 0}
    model = nested_error(SAMPLE, "y ~ 1", design, score_transform="log")
    census = hbsae.Population(CENSUS[["area"]], area="area")
    fit = model.fit(method=method, seed=1)
    return fit.predict(census, indicators, workers=1, **effort).estimates()


@pytest.mark.parametrize("method", ["eb", "ell"])
def test_the_two_deprivations_overlap_as_in_the_census(method):
    def distance(values):
        manifest, latent = np.reshape(values, (AREAS, 2)).T
        return latent - manifest

    actual = distance(true_values(CENSUS, JOINT))
    expected = distance(predicted(method, JOINT, simulations=10, bootstrap=0)["estimate"])
    # An estimate of 1 − ρ from m pairs has a relative error of 2/√m, and its root has half that.
    error = np.sqrt(1 / SAMPLED + 1 / (AREAS - SAMPLED))
    for areas in (slice(SAMPLED), slice(SAMPLED, None)):
        assert expected[areas].mean() == pytest.approx(actual[areas].mean(), rel=3 * error)


def test_the_bootstrap_mse_of_a_joint_indicator_is_right():
    overlap = {"overlap": {"kind": "manifest-latent-ratio", "alpha": 2}}
    table = predicted("eb", overlap, simulations=10, bootstrap=5)
    squares = (table["estimate"] - true_values(CENSUS, overlap)) ** 2
    # Both sides are means over the areas, and the MSE also follows the estimate of 1 − ρ.
    error = np.sqrt((1 + 1 / 5) * squares.var() / squares.mean() ** 2 / AREAS + 4 / SAMPLED)
    assert (table["sd"] ** 2).mean() == pytest.approx(squares.mean(), rel=3 * error)
