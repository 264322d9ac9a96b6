import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hbsae
from hbsae.samplers.nuts import Nuts
from hbsae.samplers.settings import Settings
from tests.support import milk


def model(**priors):
    priors = hbsae.Priors(**{"area_effects": "uniform", "scale": 10} | priors)
    return hbsae.FayHerriot("estimate ~ C(major_area)", milk(), area="area", se="se", priors=priors)


@pytest.fixture(scope="module")
def nuts():
    return Nuts(model().target)


def test_each_setting_has_its_effect(nuts):
    def sd(**options):
        settings = Settings(**{"seed": 1, "draws": 60, "burn_in": 100} | options)
        return nuts(settings).draws["area_sd"][..., 0]

    base = sd()
    assert base.shape == (3, 60)
    assert len({tuple(chain) for chain in base}) == 3
    assert_array_equal(sd(), base)
    assert_array_equal(sd(draws=20, thin=3), base[:, 2::3])
    assert sd(chains=4).shape == (4, 60)
    for option in [{"seed": 2}, {"burn_in": 150}, {"target_accept": 0.6}]:
        assert not np.array_equal(sd(**option), base)


def test_starts_are_more_dispersed_than_the_posterior(nuts):
    starts = nuts._kept(np.array([[nuts.start(seed) for seed in range(200)]]))
    posterior = nuts(Settings(seed=1, draws=300, burn_in=200)).draws
    for name, values in starts.items():
        assert (values.std(axis=(0, 1)) > 1.5 * posterior[name].std(axis=(0, 1))).all()


def test_thinning_hides_no_divergence(nuts):
    reckless = {"seed": 1, "burn_in": 100, "target_accept": 0.05}
    every = nuts(Settings(draws=300, **reckless)).divergences.sum()
    assert every > 0
    assert nuts(Settings(draws=100, thin=3, **reckless)).divergences.sum() == every


def test_a_failed_fit_says_so_wherever_its_results_appear(tmp_path):
    with pytest.warns(hbsae.ConvergenceWarning, match="did NOT converge.*more draws"):
        fit = model().fit(draws=40, burn_in=50)
    fit.save(tmp_path / "fit.nc")
    for result in (fit, hbsae.load(tmp_path / "fit.nc")):
        assert result.summary()["converged"] is False
        for text in (repr(result), result._repr_html_(), result.summary()["warnings"][0]):
            assert "NOT converge" in text
        for verb in "estimates constrained dic loo ppp gains shrinkage parameters".split():  # noqa: SIM905
            with pytest.warns(hbsae.ConvergenceWarning):
                getattr(result, verb)()
        assert set(result.estimates()["flag"]) == {"not-converged"}
    with pytest.warns(hbsae.ConvergenceWarning, match="short: "):
        assert not hbsae.compare({"short": fit})["converged"][0]
    # No seed was given, so the fit must have recorded the one that it drew.
    again = model().fit(draws=40, burn_in=50, seed=fit.summary()["seed"])
    assert again.estimates().equals(fit.estimates())


def test_priors_that_fight_the_data_are_reported():
    fit = model(scale=0.05, coefficient_sd=0.01).fit(seed=1, draws=500, burn_in=300)
    text = " ".join(fit.warnings)
    assert "uniform prior dominates the data for estimate" in text
    assert "coefficient prior dominates the data for Intercept" in text
    assert "fits badly" in text
    assert fit.idata["posterior"]["area_sd"].max() < 0.05


@pytest.mark.parametrize(
    "option",
    [
        {"chains": 0},
        {"draws": 2.5},
        {"burn_in": -1},
        {"thin": 0},
        {"seed": -1},
        {"engine": "stan"},
        {"target_accept": 1},
        {"method": "bayes"},
        *({"max_seconds": bad} for bad in (0, -1, "60", True, np.nan, np.inf)),
    ],
)
def test_bad_settings(option):
    with pytest.raises(hbsae.SpecError, match=next(iter(option))):
        model().fit(**option)
