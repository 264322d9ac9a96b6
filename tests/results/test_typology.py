import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hbsae
from tests.support import DATA, theta_of

TABLE = pd.read_csv(DATA / "italy_regions.csv")
NAMES = ["pci", "rpt", "arpr_regional", "arpr_national", "gini"]


@pytest.mark.parametrize("table", [TABLE, TABLE.iloc[::-1].assign(pci=lambda t: 1000 * t["pci"])])
def test_the_papers_components_and_groups(table):
    found = hbsae.compare_areas(table, NAMES, area="region")
    assert found.components["share"][:2].round(2).tolist() == [0.77, 0.13]
    assert round(found.r_squared, 2) == 0.72
    assert_allclose(found.loadings["pc1"], [0.47, 0.48, -0.35, -0.49, -0.42], atol=0.015)
    south = set(TABLE.query("macro_region == 'South'")["region"])
    assert set(found.groups.query("group == 1")["area"]) == south - {"Abruzzo"} | {"Lazio"}
    assert found.groups["probability"].isna().all()


def test_options():
    found = hbsae.compare_areas(
        TABLE, NAMES, area="region", components=3, groups=4, national={"pci": 20}
    )
    assert found.groups["group"].nunique() == 4
    assert list(found.loadings) == ["pc1", "pc2", "pc3"]
    assert_allclose(found.indices.query("indicator == 'pci'")["index"], 5 * TABLE["pci"])
    with pytest.warns(hbsae.HbsaeWarning, match="unweighted mean"):
        hbsae.compare_areas(TABLE, NAMES, area="region")
    with pytest.raises(hbsae.DataError, match="Piemonte"):
        hbsae.compare_areas(TABLE.assign(gini=TABLE["gini"][1:]), NAMES, area="region")


def test_uncertainty_is_carried_through(example_fit):
    fit = example_fit("regions_nn")
    lookup = (
        fit.estimates()[["area"]]
        .drop_duplicates()
        .set_axis(["region"], axis=1)
        .assign(people=np.arange(1, 22))
    )
    found, theta = hbsae.compare_areas(fit, weights="people", lookup=lookup), theta_of(fit)
    index = 100 * theta / np.average(theta, axis=1, weights=lookup["people"])[:, None]
    assert_allclose(found.indices["sd"], index.std(axis=0).ravel(), rtol=0.01)
    probability = found.groups.set_index("area")["probability"]
    assert probability["Calabria"] > 0.99
    assert probability.min() < 0.9
