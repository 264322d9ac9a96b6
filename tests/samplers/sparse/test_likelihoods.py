"""The kernels' likelihoods and scores, against the classes of `components/likelihoods`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hbsae
from hbsae.components.likelihoods import mixture
from hbsae.samplers.table import _OF_AREAS
from tests.maps import map_model, mapped
from tests.samplers.sparse.probes import chain_of, of_binary_records, of_records, wander

STEP = 1e-5


def rates(names, relation, sampling, whole):
    """The table has rates of 0 and 1, and with several indicators some of each are missing."""
    table = mapped().assign(n=lambda t: 0.83 * t["n"], top=lambda t: (1 + t["high"]) / 2)
    table.loc[0, "low"] = 0
    if relation == "shares":
        table = table.assign(high=table["high"] - table["low"], top=table["top"] - table["high"])
    if len(names) == 1:
        table.loc[8, "low"] = 1
    else:
        table.loc[2, "low"] = table.loc[3, "high"] = table.loc[5, "top"] = np.nan
    for j, name in enumerate(names):
        table[name] *= whole
        table[f"var_{name}"] = (1 + j) * table["var_y"] * whole**2 / 100
        for other in names[:j]:
            table[f"cov_{other}_{name}"] = table["cov_y_w"] * whole**2 / 100
    options = {"rates": relation, "sampling": sampling, "n_effective": "n"}
    options["unit"] = "percent" if whole == 100 else "fraction"
    return map_model(f"{' + '.join(names)} ~ x", table, hbsae.LogisticNormal, **options)


def amounts(kind, names, **options):
    table = mapped()
    table.loc[2, names[0]] = np.nan
    return map_model(f"{' + '.join(names)} ~ x", table, kind, **options)


AREAS = {
    "normal": (amounts, hbsae.NormalNormal, ["y"]),
    "normal of two": (amounts, hbsae.NormalNormal, ["y", "w"]),
    "poisson": (lambda: amounts(hbsae.Poisson, ["cases"], exposure="n"),),
    "poisson of two": (lambda: amounts(hbsae.Poisson, ["cases", "more"], exposure="n"),),
} | {
    f"{sampling}, {len(names)} {relation} of {whole}": (rates, names, relation, sampling, whole)
    for sampling in ("normal", "multinomial", "beta")
    for relation in ("nested", "shares", "separate")
    for names, whole in [(["low"], 100), (["low", "high"], 1), (["low", "high", "top"], 100)]
    if sampling != "beta" or len(names) == 1
}


def area_model(name):
    make, *arguments = AREAS[name]
    return make(*arguments)


def test_the_tabulated_curvature_of_a_mixture():
    weights = mixture.weights_of(np.linspace(-3, -1, 10))
    errors, exact = np.linspace(-4, 4, 41), mixture.Mixture(weights).log_density
    expected = (exact(errors + 1e-3) - 2 * exact(errors) + exact(errors - 1e-3)) / 1e-6
    found = mixture.Mixtures(weights[None]).second_derivative(errors[None, :, None]).ravel()
    assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())


def assert_agrees(chain, log_likelihood):
    """`log_likelihood` takes η (row, predictor) to each row's, which may have other constants."""
    point, gaps = chain.state.point, []
    for _ in range(3):
        wander(chain)
        eta = point.predictors.reshape(len(chain.model.offset), -1).T
        gaps.append(point.by_row - log_likelihood(eta))
        steps = STEP * np.eye(eta.shape[1])
        slopes = [log_likelihood(eta + step) - log_likelihood(eta - step) for step in steps]
        assert_allclose(point.scores, np.ravel(slopes) / (2 * STEP), rtol=1e-3, atol=1e-3)
    assert np.ptp(gaps, axis=0).max() < 1e-3  # the links keep a rate a little off 0 and 1


@pytest.mark.parametrize("name", AREAS)
def test_direct_estimates(name):
    model = area_model(name)
    hierarchy = model.target.hierarchy
    assert_agrees(chain_of(model), hierarchy.only(hierarchy.sampled).log_density)


def test_those_are_all_the_pairs_of_a_link_and_a_likelihood():
    hierarchies = (area_model(name).target.hierarchy for name in AREAS)
    assert {(type(each.link), type(each.sampling)) for each in hierarchies} == _OF_AREAS


@pytest.mark.parametrize("errors", ["normal", "mixture"])
def test_weighted_amounts(errors):
    model = of_records(errors=errors, area_scales=True, weighted=True)
    chain, equation = chain_of(model), model.equations[0].by_cluster()
    log_density = stats.norm.logpdf
    if errors == "mixture":
        wander(chain)
        chain.tune_own_move()
        first = chain.own_move.values.copy()
        steps = chain.run(5, 1)[1][-1]  # so that the table is the kernel's own
        assert (steps != first).any()
        log_density = mixture.Mixture(mixture.weights_of(steps)).log_density

    def log_likelihood(eta):
        mean, log_sd = eta.T
        return equation.weights * (log_density((equation.y[:, 0] - mean) / np.exp(log_sd)) - log_sd)

    assert_agrees(chain, log_likelihood)


def test_binary_records_in_cells_have_the_likelihood_of_the_records():
    model = of_binary_records("rich ~ z + (1 | zone)", weighted=True)
    chain, equation, gaps = chain_of(model), model.equations[0], []
    sparse, point = chain.model, chain.state.point
    assert sparse.observed == 2 * 13
    for _ in range(3):
        wander(chain)
        draws = sparse.variables(point.coefficients[None], {}, np.zeros(0))
        chances = equation.link.values(equation.predictor(equation.own(draws)))
        expected = equation.weights @ equation.likelihood.log_densities(chances)[0, :, 0]
        gaps.append(point.by_row.sum() - expected)
    assert_allclose(gaps, 0, atol=1e-8)
