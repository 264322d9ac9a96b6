import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hbsae
from tests.support import generated_census, nested_rates, raw_draws


def rates(kind, **options):
    return kind("low + high ~ x", nested_rates(70), area="id", **options)


MODELS = {
    "normal": lambda: rates(hbsae.NormalNormal),
    "logistic": lambda: rates(hbsae.LogisticNormal, n="n"),
    "multinomial": lambda: rates(hbsae.LogisticNormal, n="n", sampling="multinomial"),
    "grid": lambda: hbsae.FayHerriot("low ~ x", nested_rates(), area="id"),
    "records": lambda: hbsae.NestedError("y ~ x", hbsae.Survey(generated_census()[1], area="area")),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_draws_do_not_depend_on_the_segments_or_the_threads(name, monkeypatch):
    model, settings = MODELS[name](), {"seed": 1, "draws": 70, "burn_in": 230, "thin": 2}
    usual = raw_draws(model, **settings)
    for seconds, worth_threads in [(0, np.inf), (0.001, 0)]:
        monkeypatch.setattr("hbsae.samplers.segments._SEGMENT_SECONDS", seconds)
        monkeypatch.setattr("hbsae.samplers.segments._WORTH_THREADS", worth_threads)
        for variable, values in raw_draws(model, **settings).items():
            assert_array_equal(values, usual[variable])


def test_only_a_large_zeta_is_stored_in_single_precision(monkeypatch):
    model = MODELS["logistic"]()
    exact = raw_draws(model, seed=1, draws=20)
    monkeypatch.setattr("hbsae.samplers.rounding.MOST_UNROUNDED", exact["zeta"].size - 1)
    large = raw_draws(model, seed=1, draws=20)
    assert (exact["zeta"].dtype, large["beta"].dtype) == (np.float64, np.float64)
    assert_array_equal(large["zeta"], exact["zeta"].astype(np.float32), strict=True)
