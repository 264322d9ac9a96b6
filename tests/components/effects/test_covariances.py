"""Every form of each effect has the covariance of its definition, also in new levels."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag, null_space

from hbsae.components.covariance_prior import CovariancePrior
from hbsae.components.effects.composed import HeavyTailed, OverTime
from hbsae.components.effects.covariates import Columns
from hbsae.components.effects.effect import EFFECTS, classes_in
from hbsae.components.effects.extension import Extension
from hbsae.components.effects.from_structure import independent
from hbsae.components.effects.level_effect import LevelEffect
from hbsae.components.effects.matern import Matern
from hbsae.components.effects.ordered import Autoregression, RandomWalk
from hbsae.components.effects.penalised import ClusterWeight, Penalised
from hbsae.components.effects.rows import PERIOD, PLACE, Axis, Rows, dense
from hbsae.components.effects.slopes import CorrelatedSlopes, Slope
from hbsae.components.effects.spatial import spatial_effects
from hbsae.components.effects.splines import Smooth, Spline, SplineBasis
from hbsae.samplers.compat import UNCOMPILED
from tests.components.effects.definitions import EDGES, car, conditional, lags, sar, walk

# A fit has the first 7 places and 4 periods. The periods are unsorted, and one has no data. The new
# ones lie after, between and before them.
TIMES, SAMPLED = np.array([3.0, 0, 7, 1, 9, 2.5, -2]), np.array([1, 1, 0, 1, 0, 0, 0], bool)
PLACES, PERIODS = Axis("place", [*"abcdefg"], PLACE), Axis("period", [*"pqrs"], PERIOD, TIMES[:4])
MORE = {
    PLACE: replace(PLACES, labels=[*"hi"]),
    PERIOD: replace(PERIODS, labels=[*"tuv"], positions=TIMES[4:]),
}
USUAL_GAP = 1.5
SPLINE = Spline.of(np.linspace(0, 1, 9) ** 2, "x")
IN_SPACE = ["independent", "bym2", "sar", "heavy-tailed independent", "heavy-tailed bym2"]
OVER_TIME = [f"{space} over {time}" for space in IN_SPACE[:3] for time in ("ar1", "walk")]
WITH_LEVELS = [*IN_SPACE, *OVER_TIME, "ar1", "walk", "slope", "correlated slopes"]
KINDS = [*WITH_LEVELS, "penalised", "cluster weight", "spline", "spline at knots"]


def effect_of(kind, indicators):
    prior = CovariancePrior("e", "half-normal", np.ones(indicators), indicators > 1)
    if " over " in kind:
        return OverTime.of(*(effect_of(each, indicators) for each in kind.split(" over ")))
    if kind.startswith("heavy-tailed"):
        return HeavyTailed.around(effect_of(kind.split()[1], indicators), widest=10.0)
    if kind == "independent":
        return independent(prior, PLACES)
    if kind in ("bym2", "sar"):
        return spatial_effects(kind, [prior], PLACES, EDGES)[0]
    own = {"name": "e", "prior": prior, "included": np.ones(indicators, bool)}
    terms, columns = Axis("term", [*"xyz"]), Columns(np.arange(3), np.zeros(3))
    if kind == "ar1":
        return Autoregression(**own, axes=(PERIODS,), usual_gap=USUAL_GAP)
    if kind == "walk":
        return RandomWalk(**own, axes=(PERIODS,), sampled=SAMPLED[:4])
    if kind == "slope":
        return Slope(**own, axes=(PLACES,), covariate=Columns(np.arange(1), np.zeros(1)))
    if kind == "correlated slopes":
        own["prior"] = prior = replace(prior, correlated=False)
        later = tuple(replace(prior, name=name) for name in "fg")
        return CorrelatedSlopes(**own, axes=(PLACES, terms), covariates=columns, later_priors=later)
    if kind in ("penalised", "cluster weight"):
        shrunk = Penalised if kind == "penalised" else ClusterWeight
        return shrunk(**own, axes=(terms,), covariates=columns)
    loading = SPLINE.heights if kind == "spline at knots" else np.eye(SPLINE.heights.shape[1])
    axes = (Axis("knot", list(range(len(loading)))),)
    return Smooth(**own, axes=axes, basis=SplineBasis(0, SPLINE), loading=loading)


def defined(kind, hyper, places=7, periods=4):
    """Return the covariance of w, and each coefficient's sds (coefficient, indicator)."""
    sd, kind = hyper["e_sd"], kind.removeprefix("heavy-tailed ")
    if " over " in kind:
        (space, sds), (time, _) = (defined(k, hyper, places, periods) for k in kind.split(" over "))
        return np.kron(space, time), sds.repeat(periods, axis=0)
    if kind == "bym2":
        shares = np.array([1 - hyper["e_spatial_share"], hyper["e_spatial_share"]])
        return block_diag(np.eye(places), car(places)), sd * np.sqrt(shares).repeat(places, axis=0)
    if kind == "correlated slopes":
        sds = np.tile([hyper[f"{name}_sd"] for name in "efg"], (places, 1))
        return np.kron(np.eye(places), hyper["e_corr"]), sds
    covariance = {
        "independent": lambda: np.eye(places),
        "slope": lambda: np.eye(places),
        "sar": lambda: sar(places, hyper["spatial_rho"]),
        "ar1": lambda: hyper["temporal_rho"] ** (lags(TIMES[:periods]) / USUAL_GAP),
        "walk": lambda: walk(TIMES[:periods], SAMPLED[:periods]),
        "penalised": lambda: np.eye(3),
        "cluster weight": lambda: np.eye(3),
        "spline": lambda: np.eye(SPLINE.heights.shape[1]),
        "spline at knots": lambda: SPLINE.heights @ SPLINE.heights.T,
    }[kind]()
    return covariance, np.tile(sd, (len(covariance), 1))


def scaled(covariance, sds, correlation):
    return np.kron(covariance, correlation) * np.outer(sds, sds)


def linear_map(effect):
    """Return some hyperparameters, and the matrix from `build`'s innovations to b at those."""
    with pm.Model(coords=effect.coords(["one", "two"])) as model:
        coefficients = effect.build()
    free, rng = model.free_RVs, np.random.default_rng(1)
    innovations = [each for each in free if each.name in ("v", "u_e_raw")]
    named = [each for each in (*free, *model.deterministics) if each not in innovations]
    shapes = pytensor.function([], free, mode=UNCOMPILED)()
    point = {rv: rng.uniform(0.3, 0.9, each.shape) for rv, each in zip(free, shapes, strict=True)}
    evaluate = pytensor.function(free, [coefficients, *named], mode=UNCOMPILED)
    hyper = {rv.name: v for rv, v in zip(named, evaluate(*point.values())[1:], strict=True)}
    point |= {each: np.zeros(point[each].shape) for each in innovations}
    columns = []
    for each in innovations:
        for unit in np.eye(point[each].size):
            moved = point | {each: unit.reshape(point[each].shape)}
            columns.append(evaluate(*moved.values())[0].flatten())
    return hyper, np.transpose(columns)


def test_every_shipped_class_is_here():
    shipped = {each for each in EFFECTS.values() if each.__module__.startswith("hbsae.")}
    concrete = {each for each in shipped if "kind" in vars(each) and each.kind != each.__name__}
    assert classes_in([effect_of(kind, 1) for kind in KINDS]) == concrete - {
        Matern
    }  # see test_field.py


@pytest.mark.parametrize("kind", KINDS)
def test_all_forms_have_the_defined_covariance(kind):
    effect = effect_of(kind, 2)
    hyper, root = linear_map(effect)
    covariance, sds = defined(kind, hyper)
    correlation = hyper["e_corr"] if effect.prior.correlated else np.eye(2)
    expected = scaled(covariance, sds, correlation)
    assert_allclose(root @ root.T, expected, atol=1e-10)

    constraints = effect.constraints.toarray()
    free = null_space(constraints) if len(constraints) else np.eye(effect.size)
    implied = free @ np.linalg.solve(free.T @ (effect.precision(hyper) @ free), free.T)
    assert_allclose(implied, covariance, atol=1e-6)
    assert_allclose(np.broadcast_to(effect.scales(hyper), (*effect.shape, 2)).reshape(-1, 2), sds)

    draws = {name: values[None] for name, values in hyper.items()}
    if kind in ("ar1", "walk"):
        (over_time,) = effect.root_at(draws)
        assert_allclose(over_time @ over_time.T, covariance, atol=1e-10)
    if isinstance(effect, LevelEffect):
        place, period = np.indices((7, 4 if " over " in kind else 1)).reshape(2, -1)
        none = np.empty((len(place), 0))
        rows = Rows(none, none, {PLACE: place, PERIOD: period})
        design = np.kron(dense(effect.design(rows)), np.eye(2))
        spatial, own, outlier = (each[0] @ each[0].T for each in effect.roots(draws))
        field = sar(7, hyper["spatial_rho"]) if "sar" in kind else car(7)
        of_roots = np.kron(field, spatial) + np.kron(np.eye(7), own)
        assert_allclose(of_roots, design @ expected @ design.T, atol=1e-10)
        assert_allclose(outlier, (hyper.get("outlier_ratio", 1) ** 2 - 1) * own)


HYPER = {
    "e_sd": np.array([0.7]),
    "f_sd": np.array([1.9]),
    "g_sd": np.array([0.2]),
    "e_corr": np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]]),
    "e_spatial_share": np.array([0.6]),
    "spatial_rho": np.array(0.8),
    "temporal_rho": np.array(0.7),
    "outlier_share": np.array(0.0),
    "outlier_ratio": np.array(3.0),
}


@pytest.mark.parametrize("kind", ["independent", "slope", "correlated slopes"])
def test_the_loadings_give_a_levels_covariance(kind):
    effect, x = effect_of(kind, 1), np.random.default_rng(1).normal(size=(5, 3))
    rows = Rows(x, x, {PLACE: np.full(5, 2)})
    loadings = effect.loadings(rows, {name: each[None] for name, each in HYPER.items()})[:, 0]
    design = dense(effect.design(rows))
    assert_allclose(loadings.T @ loadings, design @ scaled(*defined(kind, HYPER), 1) @ design.T)


@pytest.mark.parametrize(
    ("kind", "added"),
    [(kind, (PLACE, PERIOD)) for kind in WITH_LEVELS]
    + [("bym2 over walk", (PLACE,)), ("bym2 over walk", (PERIOD,))],
)
def test_new_levels_have_the_conditional_normal_distribution(kind, added):
    effect, rng = effect_of(kind, 1), np.random.default_rng(1)
    extension = Extension(effect, {by: MORE[by] for by in added})
    counts = {"places": 9 if PLACE in added else 7, "periods": 7 if PERIOD in added else 4}
    joint = scaled(*defined(kind, HYPER, **counts), 1)
    is_old = np.zeros(extension.effect.shape, bool)
    is_old[tuple(map(slice, effect.shape))] = True
    old, new = np.flatnonzero(is_old), np.flatnonzero(~is_old)
    fitted = joint[np.ix_(old, old)] @ rng.normal(size=len(old))  # which meets the constraints
    draw = HYPER | {"u_e": fitted.reshape(effect.shape)}
    normals = np.vstack([np.zeros(len(new)), np.eye(len(new))])
    drawn = np.array([extension(index, draw, each, rng) for index, each in enumerate(normals)])
    assert (drawn[:, old] == fitted).all()
    slopes, covariance = conditional(joint, new, old)
    root = drawn[1:, new] - drawn[0, new]
    assert_allclose(drawn[0, new], slopes @ fitted, atol=1e-5)
    assert_allclose(root.T @ root, covariance, atol=1e-5)


@pytest.mark.parametrize("kind", IN_SPACE[3:])
def test_a_share_of_new_places_are_outliers_in_their_own_part(kind):
    effect, rng = effect_of(kind, 1), np.random.default_rng(1)
    extension = Extension(effect, {PLACE: replace(PLACES, labels=list(range(2000)))})
    draw, normals = HYPER | {"u_e": np.zeros(effect.shape)}, np.ones(extension.count)
    usual, mixed = (
        extension(0, draw | {"outlier_share": share}, normals, rng).reshape(-1, 2007)[:, 7:]
        for share in (0.0, 0.2)
    )
    own, *spatial = (mixed / usual).round(9)
    assert set(own) == {1, 3}
    assert stats.binomtest(int((own == 3).sum()), 2000, 0.2).pvalue > 0.001
    assert np.all(np.equal(spatial, 1))
