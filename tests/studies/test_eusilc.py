import numpy as np
import pandas as pd
import pytest

import hbsae
from hbsae.studies.eusilc import published_rates
from hbsae.studies.thresholds import DOMAIN, RATES, RECIPES
from tests.support import DATA, cli


@pytest.fixture(scope="module")
def population():
    return hbsae.generate_eusilc()


def test_true_rates_are_near_the_published_ones(population):
    truth = population.truth(DOMAIN, RATES).query("indicator == 'pr'").set_index("area")["truth"]
    published = published_rates().stack().dropna()
    gaps = truth[[f"{region}/{kind}" for region, kind in published.index]] - published.to_numpy()
    assert (len(truth), len(gaps)) == (180, 172)
    assert gaps.abs().mean() < 0.015
    assert abs(gaps.mean()) < 0.005


def test_the_design_weights_are_unbiased(population):
    totals = []
    for seed in range(30):
        sample = population.sample(seed)
        assert 21_000 < len(sample) < 23_000
        totals.append(sample["weight"] @ sample[["members", "income", "arrears"]])
    totals, true = (
        pd.DataFrame(totals),
        population.households[["members", "income", "arrears"]].sum(),
    )
    assert ((totals.mean() - true).abs() < 4 * totals.sem()).all()


def test_the_shipped_sample_is_the_generators(population):
    shipped = pd.read_csv(DATA / "eusilc_generated.csv.gz")
    assert np.array_equal(shipped["income"], population.sample(1)["income"])
    assert not np.array_equal(population.sample(2)["household"][:50], shipped["household"][:50])


def test_the_regions_example_beats_its_direct_estimates(population, example_fit):
    fit = example_fit("eusilc_regions")
    indicators = fit.summary()["options"]["direct"]["indicators"]
    table = fit.estimates().merge(population.truth("region", indicators))
    assert fit.converged
    assert len(table) == 100
    model, direct = (
        (table[c] - table["truth"]) / table["direct_sd"] for c in ("estimate", "direct")
    )
    assert (model**2).mean() < (direct**2).mean()
    assert 0.6 < (direct**2).mean() < 1.5


def test_the_study_command(tmp_path, monkeypatch):
    # The smallest honest version: two samples, one recipe, and chains too short to converge.
    monkeypatch.setattr(
        "hbsae.studies.thresholds.RECIPES", {"multinomial": RECIPES["multinomial, regions"]}
    )
    monkeypatch.setattr(
        "hbsae.studies.thresholds._CHAINS", {"draws": 100, "burn_in": 100, "chains": 2}
    )
    assert "thresholds" in cli("study").stdout
    here = "--workers", 1  # another process would not see those changes
    assert cli("study", "thresholds", "--replicates", 2, *here, "--out", tmp_path).exit_code == 0
    table = pd.read_csv(tmp_path / "study.csv", index_col="estimator").query("indicator == 'all'")
    assert table.loc["multinomial", "rmse_ratio"] < 0.85
    assert table.loc["multinomial", "coverage"] > table.loc["direct", "coverage"] > 0.8
    assert table["not_converged"].to_dict() == {"direct": 0, "multinomial": 2}
    assert len(pd.read_csv(tmp_path / "study_areas.csv")) == 2 * 540
