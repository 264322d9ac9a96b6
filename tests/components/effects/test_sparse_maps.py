"""The sparse algebra of neighbours against its dense form, and the limits of a map."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import hbsae
from hbsae.automatic.auto_model import choose
from hbsae.components.effects import from_structure, graph as spatial
from hbsae.components.effects.graph import RHO, Icar, SarField
from hbsae.estimators.eblup import spatial_likelihood
from hbsae.estimators.eblup.spatial import spatial_eblup
from hbsae.linalg import sparse_cholesky
from tests.estimators.eblup.test_spatial import COUNT, EDGES, generated, kernel, model_of
from tests.maps import SHORT, map_model
from tests.support import DATA


def test_a_factor_solves_and_inverts_within_its_pattern():
    rng = np.random.default_rng(1)
    links = sparse.random_array((60, 60), density=0.04, rng=rng)
    pattern = sparse_cholesky.Pattern.of(links + links.T)
    matrices = [pattern.ordered(k * sparse.eye_array(60) - links - links.T) for k in (5, 9)]
    factors = np.column_stack([pattern.entries(each) for each in matrices])
    values, inverses = rng.normal(size=(60, 2)), np.linalg.inv([m.toarray() for m in matrices])
    pattern.factorise(factors)
    assert_allclose(pattern.solved(factors, values), np.einsum("mij,jm->im", inverses, values))
    pattern.invert(factors)
    assert_allclose(factors, inverses[:, pattern.rows, pattern.columns].T)


def test_bym2_has_the_precision_of_its_dense_covariance():
    rng = np.random.default_rng(1)
    share, values = rng.random((20, 2)), rng.normal(size=(20, COUNT, 2))  # over one batch
    share[0] = 0, 0.9999
    product, diagonal = Icar(COUNT, EDGES).precision_times(values, share, {})
    a = share[..., None, None]
    dense = np.linalg.inv(a * kernel("bym2", 1) + (1 - a) * np.eye(COUNT))
    assert_allclose(product, np.einsum("dcij,djc->dic", dense, values), rtol=1e-6, atol=1e-6)
    assert_allclose(diagonal, np.einsum("dcii->dic", dense), rtol=1e-6)


def test_sar_has_the_determinant_of_its_dense_covariance():
    rho = np.array([-0.999, -0.3, 0, 0.6, 0.999])
    expected = [-np.linalg.slogdet(kernel("sar", each))[1] for each in rho]
    found = [SarField(COUNT, EDGES).log_determinant({RHO: each}) for each in rho]
    assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("kind", ["sar", "bym2"])
def test_the_eblup_is_the_same_by_sparse_and_dense_factors(kind, monkeypatch):
    table = generated(kind)
    table.loc[64:66, "y"] = np.nan  # a whole piece of the map
    model, fits = model_of(table, kind), []
    for share in (0, 1):
        monkeypatch.setattr(spatial_likelihood, "_DENSE_SHARE", share)
        fits.append(spatial_eblup(model, "reml"))
    assert fits[0].area_variance > 0
    assert_allclose(*([each.estimate, each.mse] for each in fits), rtol=1e-4)


@pytest.mark.parametrize("kind", ["sar", "bym2"])
def test_only_dense_methods_are_refused_on_a_large_map(kind, monkeypatch):
    monkeypatch.setattr(spatial, "MAX_DENSE_PLACES", 5)
    monkeypatch.setattr(Icar, "spectrum", None)
    monkeypatch.setattr(SarField, "_spectrum", None)
    model = map_model(spatial=kind)
    assert np.isfinite(model.fit(**SHORT).loo().elpd_loo)
    with pytest.raises(hbsae.SpecError, match=r"spatial EBLUP takes at most 5\. Use method = 'hb'"):
        model.fit(method="eb")
    with pytest.raises(hbsae.SpecError, match="PyMC model with neighbours takes at most 5"):
        model.build()


@pytest.mark.parametrize(
    ("module", "limit", "message"),
    [
        (from_structure, "MAX_NEIGHBOURING_PLACES", "areas, and a model with neighbours takes"),
        (from_structure, "MAX_PAIRS", "pairs of neighbours, and a model takes at most 5"),
        (sparse_cholesky, "MAX_FACTOR_WORK", "link too many distant areas"),
    ],
)
def test_too_large_a_graph_is_refused(module, limit, message, monkeypatch):
    monkeypatch.setattr(module, limit, 5)
    with pytest.raises(hbsae.DataError, match=message):
        map_model(spatial="bym2").fit(**SHORT)


def test_auto_does_without_neighbours_that_a_model_would_refuse(monkeypatch):
    monkeypatch.setattr(from_structure, "MAX_NEIGHBOURING_PLACES", 5)
    given = {"formula": "poverty ~ 1", "area": "fips", "variance": "variance", "unit": "fraction"}
    boundaries = DATA / "us_counties.geojson", None
    choice = choose(DATA / "us_county_poverty.csv", None, given, boundaries)
    assert "neighbours" not in choice.keywords
    assert any("takes at most 5" in reason for reason in choice.reasons)
