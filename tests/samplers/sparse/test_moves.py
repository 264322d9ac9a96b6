"""Each move keeps the distribution that it should, and a run does not depend on its segments."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from hbsae.components.likelihoods import mixture
from hbsae.samplers.sparse.proposal import Proposal
from hbsae.samplers.statistics import chain_statistics
from tests.maps import PRIORS, SCALE, map_model, mapped
from tests.samplers.sparse.probes import MODELS, TAILS, approximate, chain_of, of_records, wander
from tests.support import raw_draws

PRIOR = {
    "area_sd": stats.uniform(0, SCALE),
    "area_spatial_share": stats.beta(0.5, 1),
    "spatial_rho": stats.uniform(-1, 2),
    "outlier_share": stats.beta(1, 9),
    "outlier_ratio": stats.loguniform(2, 10),
}


def assert_uniform(values):
    """The columns of (draw, quantity) have the first two moments of a uniform."""
    moments = np.hstack([values - 0.5, (values - 0.5) ** 2 - 1 / 12])
    errors = chain_statistics(moments[None])["mcse"]
    assert errors.max() < 0.015
    assert np.abs(moments.mean(axis=0) / errors).max() < 4


def without_information(spatial, **changes):
    """Return a long run's hyperparameters, where the data say nothing."""
    table = mapped().assign(var_y=1e12)
    chain = chain_of(map_model(table=table, spatial=spatial, priors=PRIORS, **TAILS))
    wander(chain)
    chain.retune(replace(chain.tuning, **changes))
    path = chain.run(6000, 4)[0][:, chain.model.starts[-1] :]
    return {name: each.ravel() for name, each in chain.model.space.named(path).items()}


def test_a_lopsided_proposal_keeps_the_prior_and_holds_the_share_of_outliers():
    ones, covariance = np.ones(4), 0.4 + 0.6 * np.eye(4)
    lopsided = Proposal(
        np.array([0, 0.3, 0, -0.2]),
        0.4 * ones,
        ones,
        np.array([0.7, -0.6, 0.5, 0.8]),
        -0.3 * ones,
        covariance,
    )
    draws = without_information("bym2", proposal=lopsided, moves=4)
    share = draws.pop("outlier_share")
    assert_allclose(share, share[0], rtol=1e-6)
    assert_uniform(np.transpose([PRIOR[name].cdf(each) for name, each in draws.items()]))


@pytest.mark.parametrize("spatial", ["bym2", "sar"])
def test_the_moves_of_the_labels_and_with_the_effects_held_keep_the_prior(spatial):
    draws = without_information(spatial, moves=1, sweeps=3)
    assert_uniform(np.transpose([PRIOR[name].cdf(each) for name, each in draws.items()]))


def test_the_mixtures_move_keeps_its_posterior_given_the_residuals():
    """Against importance sampling from the prior. Small weights make that efficient."""
    model = of_records(errors="mixture", weighted=True)
    (equation,) = model.equations
    model.equations[0] = equation = replace(equation, weights=equation.weights / 40)
    chain, scale = chain_of(model), equation.priors.unit_scale[0]
    chain.settle(chain.tuning.proposal.location)
    chain.tune_own_move()
    state, data, found = chain.state, chain.model.likelihood, []
    residuals = data.values[:, 0] - state.point.predictors[: len(data.values)]
    for _ in range(1500):
        chain.own_move(chain._context, state, chain.tuning.layout.number)
        chain.retune(chain.tuning)
        found.append([state.point.predictors[-1], *chain.own_move.values[4:6]])

    rng, count = np.random.default_rng(2), 4000
    sd = scale * np.abs(rng.standard_normal(count))
    steps = rng.normal(mixture.STEP_MEAN, mixture.STEP_SD, (count, len(mixture.STEPS)))
    draws = {"unit_sd": sd[:, None], "mixture_weights": mixture.weights_of(steps)}
    likelihood = equation.family.on_records(residuals[:, None]).given(draws)
    log_weights = likelihood.log_densities(np.zeros((count, len(residuals), 1)))[..., 0]
    weights = np.exp(log_weights @ data.sizes[:, 0])
    weights, values = weights / weights.sum(), np.column_stack([np.log(sd), steps[:, 4:6]])
    expected, found = weights @ values, np.array(found)
    error = np.sqrt(weights**2 @ (values - expected) ** 2)
    error = np.hypot(error, chain_statistics(found[None])["mcse"])
    assert np.abs((found.mean(axis=0) - expected) / error).max() < 4


@pytest.mark.parametrize(
    "name", ["bym2 of two, with tails", "counts with bym2 and ar1", "mixture errors"]
)
def test_the_draws_do_not_depend_on_the_segments_or_the_threads(name, monkeypatch):
    approximate(monkeypatch)
    model, settings = (
        MODELS[name](),
        {"seed": 1, "draws": 20, "burn_in": 90, "chains": 2, "thin": 2},
    )
    usual = raw_draws(model, **settings)
    for seconds, worth_threads in [(0, np.inf), (0.001, 0)]:
        monkeypatch.setattr("hbsae.samplers.segments._SEGMENT_SECONDS", seconds)
        monkeypatch.setattr("hbsae.samplers.segments._WORTH_THREADS", worth_threads)
        for variable, values in raw_draws(model, **settings).items():
            if variable in ("mixture_weights", "error_skewness", "error_kurtosis"):
                # BLAS rounds their product differently for different numbers of draws.
                assert_allclose(values, usual[variable], rtol=1e-10)
            else:
                assert_array_equal(values, usual[variable])
