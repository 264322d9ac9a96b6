"""Fit indices for mixed items, and for binary items whose table is sparse."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hbsae
from hbsae.survey.factor_dwls import dwls_statistics, latent_correlations
from tests.support import REFERENCE

RECORDS = pd.read_csv(REFERENCE / "factor_generated.csv")
LAVAAN = json.loads((REFERENCE / "factor_lavaan.json").read_text())  # from factor_lavaan.R
MIXED = hbsae.Factor("f", continuous=list("abc"), binary=list("pst"))


def test_sparse_binary_items_match_lavaans_wlsmv():
    indices = hbsae.Factor("f", binary=list("pqrstuv")).fit(RECORDS).fit_indices
    # lavaan multiplies by n − 1 where we have n.
    assert indices == pytest.approx(LAVAAN["wlsmv"]["pqrstuv"], rel=2e-3)


def test_mixed_normal_items_are_near_lavaans_wlsmv():
    """Its polyserial correlations and their covariance agree with ours only in large samples."""
    indices, expected = MIXED.fit(RECORDS).fit_indices, dict(LAVAAN["wlsmv"]["abcpst"])
    assert indices.pop("chi_squared") == pytest.approx(expected.pop("chi_squared"), rel=0.1)
    assert indices == pytest.approx(expected, abs=0.01)


@pytest.mark.filterwarnings("ignore:One factor fits")
@pytest.mark.parametrize("weights", ["equal", "w"])
def test_mixed_items_match_lavaan_given_the_same_moments(weights):
    indices = MIXED.fit(RECORDS.assign(equal=1), weights=weights).fit_indices
    expected = dict(LAVAAN["from_moments"][weights])
    assert indices.pop("rmsea") == pytest.approx(expected.pop("rmsea"), rel=2e-3)  # n − 1 again
    assert indices == pytest.approx(expected, rel=1e-5)


def test_a_true_model_with_skewed_errors_is_rejected_at_the_nominal_rate():
    rng, n, samples = np.random.default_rng(1), 1000, 300

    def statistic():
        f = rng.normal(size=(n, 1))
        continuous = 0.7 * f + 0.3 * rng.lognormal(size=(n, 3))
        binary = [-1.5, 1] + 1.5 * f + rng.logistic(size=(n, 2)) > 0
        items = np.hstack([continuous, binary])
        return dwls_statistics(items, 3, np.full(n, 1 / n), np.full(5, 0.6))[0]

    rejected = np.mean([stats.chi2.sf(statistic(), 5) < 0.05 for _ in range(samples)])
    assert abs(rejected - 0.05) < 3 * np.sqrt(0.05 * 0.95 / samples)


@pytest.mark.parametrize(("continuous", "binary"), [("abcde", "f"), ("", "abcdefgh")])
def test_two_factors_are_warned_of_and_one_is_not(continuous, binary):
    rng, names = np.random.default_rng(1), list(continuous + binary)
    factors, errors = rng.normal(size=(1000, 2)), rng.normal(0, 0.6, (1000, len(names)))

    def fit(which):
        table = pd.DataFrame(0.8 * factors[:, which] + errors, columns=names)
        table = table.assign(**{name: table[name] > 0 for name in binary})
        return hbsae.Factor("w", continuous=list(continuous), binary=list(binary)).fit(table)

    assert fit([0] * len(names)).warnings == []
    with pytest.warns(hbsae.HbsaeWarning, match="fits the items of 'w' poorly"):
        fit(np.arange(len(names)) % 2)


def test_an_empty_cell_gets_half_a_record():
    items = np.repeat([[0.0, 0], [0, 1], [1, 1]], [60, 30, 10], axis=0)
    (rho,), covariance = latent_correlations(items, 0, np.full(100, 0.01))
    both = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(stats.norm.ppf([0.1, 0.4]))
    assert both == pytest.approx(0.095, abs=1e-4)
    assert 0.05 < np.sqrt(covariance.item()) < 0.3


def test_three_mixed_items_leave_nothing_to_test():
    indices = hbsae.Factor("f", continuous=["a", "b"], binary=["p"]).fit(RECORDS).fit_indices
    assert indices["df"] == 0
    assert np.isnan([indices["rmsea"], indices["cfi"], indices["tli"]]).all()
