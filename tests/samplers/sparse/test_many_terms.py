"""A plain nested-error model of many terms leaves the grid. The data are generated."""

import numpy as np

import hbsae
from hbsae.samplers.forms.nested_error import NestedErrorTarget
from tests.support import generated_census, nested_error


def test_it_gets_the_posterior_and_the_prediction_that_the_grid_gives(monkeypatch):
    census, sample = generated_census(areas=30, sampled=28, n=15)
    census, sample = (rows.assign(level=np.arange(len(rows)) % 105) for rows in (census, sample))

    def predicted(on_the_grid):
        model = nested_error(sample, "y ~ x + C(level)")
        assert isinstance(model.target, NestedErrorTarget) == on_the_grid
        fit = model.fit(seed=1, draws=500)
        return fit.predict(hbsae.Population(census, area="area"), simulations=600).estimates()

    sparse = predicted(False)
    monkeypatch.setattr("hbsae.samplers.table._MOST_FOR_GRID", 200)
    grid = predicted(True)
    assert ((sparse["estimate"] - grid["estimate"]).abs() / grid["sd"]).max() < 4 * (2 / 600) ** 0.5
    assert abs((sparse["sd"] / grid["sd"]).mean() - 1) < 0.05
