"""Which areas share clusters, and how much, against the dense matrix of their overlaps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

import hbsae
from hbsae.survey.clustering import Clustering
from hbsae.survey.overlap import _by_clusters


@pytest.mark.parametrize("cells_at_a_time", [1, 10**6])
def test_blocks_and_their_overlaps(cells_at_a_time, monkeypatch):
    monkeypatch.setattr("hbsae.arrays._BLOCK_CELLS", cells_at_a_time)
    rng = np.random.default_rng(1)
    psu = rng.integers(60, size=900)
    # Regions of ten clusters, each with four areas; and a few records across their borders.
    area = (4 * (psu // 10) + rng.integers(4, size=900) + 4 * (rng.random(900) < 0.01)) % 24
    table = pd.DataFrame({"area": rng.permutation(24)[area], "psu": psu, "y": rng.random(900)})
    survey = hbsae.Survey(table, area="area", psu="psu")
    sample = survey.sample("y", need_income=True, need_score=False)
    size = rng.uniform(5, 30, 24)
    blocks, overlap = _by_clusters(Clustering.of(sample, sample.income), size)

    shares = pd.crosstab(table["area"], table["psu"], normalize="index")
    shares = shares.loc[sample.areas.labels].to_numpy()
    dense = shares @ shares.T
    cosines = dense / np.sqrt(np.outer(np.diag(dense), np.diag(dense)))
    count, expected = connected_components(cosines > 0.1)
    assert count == 6 > connected_components(cosines > 0)[0]
    assert_array_equal(blocks, expected)
    pairs = np.outer(size, size) * (1 - np.eye(24))
    within = [np.ix_(blocks == b, blocks == b) for b in range(count)]
    assert_allclose(overlap, [np.average(dense[each], weights=pairs[each]) for each in within])
