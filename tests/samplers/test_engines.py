"""`build()` defines each model. The fast samplers and `to_pymc` must reach the same posterior."""

from itertools import product
from typing import ClassVar

import numpy as np
import pytest

import hbsae
from hbsae.samplers.runner import run_chains
from hbsae.samplers.settings import Settings
from hbsae.samplers.statistics import chain_statistics
from hbsae.samplers.target import Graph, Target
from tests.components.effects import test_posteriors as exact
from tests.maps import map_model, mapped
from tests.support import (
    NESTED,
    SEPARATE,
    SHARES,
    clustered_census,
    crossed,
    crossed_direct,
    generated_census,
    nested_error,
    nested_rates,
    raw_draws,
    with_parts,
)

PRIORS = {
    "half-normal": hbsae.Priors(),
    "uniform": hbsae.Priors(area_effects="uniform", scale=1.5, coefficient_sd=3),
    "wishart": hbsae.Priors(area_effects="wishart", scale=0.2, coefficient_sd=3),
}
NOISY = {"covariate_variance": {"x": "var_x"}}
MODELS = {
    "normal-normal": (hbsae.NormalNormal, {}),
    "logistic-normal": (hbsae.LogisticNormal, {}),
    "multinomial": (hbsae.LogisticNormal, {"sampling": "multinomial"}),
}
# Each model meets each prior, a diagonal and a full Σ, and noisy covariates.
CASES = [
    ("normal-normal", "half-normal", NOISY),
    ("normal-normal", "uniform", {}),
    ("normal-normal", "wishart", {"correlated": False}),
    ("logistic-normal", "half-normal", {"correlated": False}),
    ("logistic-normal", "uniform", NOISY),
    ("logistic-normal", "wishart", {}),
    ("multinomial", "half-normal", {}),
    ("multinomial", "uniform", {"correlated": False}),
    ("multinomial", "wishart", NOISY),
]


GRAPHS = ["build", "to_pymc"]
# Every case compiles a graph of its own. CI runs a set in which each model and each prior occurs.
pytestmark = pytest.mark.slow


def long_unless(cases, *in_ci):
    """Return the cases as parameters. Those that begin as none of `in_ci` does are long."""
    chosen = [any(case[: len(start)] == start for start in in_ci) for case in cases]
    assert sum(chosen) == len(in_ci)
    return [
        pytest.param(*case, marks=() if is_chosen else pytest.mark.long)
        for case, is_chosen in zip(cases, chosen, strict=True)
    ]


def table():
    """One area lacks the lower rate, one the higher, and one both."""
    rates = nested_rates(24)
    rates.loc[[2, 7], "low"] = rates.loc[[4, 7], "high"] = np.nan
    return rates


class AsBuilt(Target):
    """A model's `build()`, with nothing integrated out or preconditioned."""

    dims: ClassVar = {"effect": ("area", "indicator")}

    def __init__(self, model):
        self.coords, self._built = model.data.coords, model.build()

    def graph(self):
        return Graph(self._built)

    def complete(self, draws, rng):
        return draws | {"effect": draws["u"]}


def moments(posterior, names):
    """The means of every quantity and of its square, and their Monte Carlo errors."""
    draws = posterior.chains.draws
    values = np.concatenate([draws[k].reshape(*draws[k].shape[:2], -1) for k in names], -1)
    values = values[..., values.std(axis=(0, 1)) > 1e-9]
    values = np.concatenate([values, (values - values.mean(axis=(0, 1))) ** 2], axis=-1)
    return values.mean(axis=(0, 1)), chain_statistics(values)["mcse"]


def discrepancies(model, graph, engine, draws, seed):
    """Between the model's own sampler and NUTS, in Monte Carlo errors."""
    fast = model.fit(seed=seed, draws=4 * draws if engine == "gibbs" else draws).posterior
    careful = Settings(seed=seed, engine="nuts", draws=draws, burn_in=500, target_accept=0.95)
    nuts = run_chains(AsBuilt(model) if graph == "build" else model.target, careful)
    assert (fast.settings["engine"], nuts.settings["engine"]) == (engine, "nuts")
    # The weights of the far components are too skewed for their squares' errors to be estimated.
    left_out = {"mixture_weights", "error_kurtosis"}
    # NUTS seldom reaches an innovation's wide component. An exact test below has those.
    if "v" in fast.chains.draws:
        left_out |= {"v", "u_area"}
    names = [name for name in fast.chains.draws if name not in left_out]
    (ours, our_error), (theirs, their_error) = moments(fast, names), moments(nuts, names)
    return (ours - theirs) / np.hypot(our_error, their_error)


def assert_same_posterior(model, graph, engine="gibbs", draws=1500):
    z = discrepancies(model, graph, engine, draws, seed=1)
    # Some 3,500 comparisons are made in this file: 4.5 errors is a 2% chance of one false alarm.
    assert np.abs(z).max() < 4.5
    # The quantities move together, so chance alone takes their mean square above 2 in about one
    # run of twenty. A high one is settled by twice the draws, which doubles a real excess over 1.
    if np.mean(z**2) > 1.7:
        z = discrepancies(model, graph, engine, 2 * draws, seed=2)
        assert np.abs(z).max() < 4.5
    assert np.mean(z**2) < 2


@pytest.mark.parametrize(
    ("graph", "kind", "prior", "options"),
    long_unless(
        [(graph, *case) for graph in GRAPHS for case in CASES],
        ("build", "normal-normal", "half-normal"),
        ("build", "logistic-normal", "wishart"),
        ("build", "multinomial", "uniform"),
        ("to_pymc", "logistic-normal", "uniform"),
    ),
)
def test_several_indicators(kind, prior, options, graph):
    build, own = MODELS[kind]
    options = options | own | {"area": "id", "n": "n", "effect_scale": "z", "priors": PRIORS[prior]}
    assert_same_posterior(build(["low ~ x", "high ~ x + C(group)"], table(), **options), graph)


@pytest.mark.parametrize(
    ("kind", "indicators", "graph"),
    long_unless(
        [
            ("normal-normal", NESTED, "build"),
            ("normal-normal", NESTED, "to_pymc"),
            ("logistic-normal", SEPARATE, "build"),
            ("logistic-normal", SHARES, "build"),
            ("multinomial", SEPARATE, "build"),
            ("multinomial", SEPARATE, "to_pymc"),
            ("multinomial", SHARES, "build"),
        ],
        ("normal-normal", NESTED, "to_pymc"),
        ("logistic-normal", SHARES, "build"),
        ("multinomial", SEPARATE, "build"),
    ),
)
def test_other_rates_with_shared_errors(kind, indicators, graph):
    (build, options), records = MODELS[kind], crossed(regions=4, rho=0.4)[0]
    records["tired"] = records["tired"].mask((records["region"] == 0) & (records["type"] == 0))
    direct = crossed_direct(records, indicators, exclude_missing=True)
    model = build(f"{' + '.join(indicators)} ~ 1", direct, smooth=not options, **options)
    assert model.observed[1].errors is not None
    assert_same_posterior(model, graph)


@pytest.mark.parametrize(
    ("graph", "prior"), long_unless([*product(GRAPHS, PRIORS)], ("build", "half-normal"))
)
def test_the_grid_for_one_indicator(prior, graph):
    options = {"area": "id", "effect_scale": "z", "priors": PRIORS[prior]}
    assert_same_posterior(hbsae.FayHerriot("low ~ x", table(), **options), graph)


@pytest.mark.parametrize(
    ("graph", "prior"),
    long_unless([*product(GRAPHS, [*PRIORS, "flat-ratio"])], ("build", "uniform")),
)
def test_the_grid_for_the_nested_error_model(prior, graph):
    priors = PRIORS.get(prior, hbsae.Priors(area_effects="flat-ratio"))
    assert_same_posterior(
        nested_error(generated_census(areas=14, sampled=12)[1], priors=priors), graph
    )


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_logistic_mixed_model(graph):
    sample = generated_census(areas=14, sampled=12)[1].assign(rich=lambda rows: rows["y"] > 22)
    model = hbsae.LogisticMixed("rich ~ kind", hbsae.Survey(sample, area="area", replicates=0))
    assert_same_posterior(model, graph)


@pytest.mark.parametrize("zeros", [False, True])
def test_all_unit_level_parts(zeros):
    """Such a model's `to_pymc` is its `build()`. With zeros, half of it is a logistic model."""
    census, sample = clustered_census(sampled=(12, 3, 5), zeros=zeros)
    population = hbsae.Population(census, area="area", cluster="ea")
    options = {"formula": "y ~ x", "area_scales": False, "variance_formula": None} if zeros else {}
    assert_same_posterior(with_parts(sample, population, **options), "to_pymc", draws=600)


TAILS = {"effects": "heavy-tailed"}
# NUTS needs priors as tight as these to cross the funnels of so many sds on so few data.
TIGHT = {"scale": 0.4, "coefficient_sd": 1}


def grouped_rates():
    options = {"area": "id", "n": "n", "sampling": "multinomial", "priors": hbsae.Priors(scale=0.5)}
    rates = table().assign(region=np.arange(24) // 4)
    return hbsae.LogisticNormal(["low ~ x", "high ~ x + (1 | region)"], rates, **options)


def on_the_map(formula, **options):
    rows = mapped("temporal" in options).assign(band=lambda rows: rows["n"] // 12)
    return map_model(formula, rows, priors=hbsae.Priors(**TIGHT), **options)


def amounts_of_records():
    options = {"neighbours": exact.NEIGHBOURS, "time": "year"} | TAILS
    return exact.unit_model(exact.records(3)[0], "(1 + x | group)", TIGHT, **options)


def answers_of_records():
    sample = exact.records(3)[0].assign(yes=lambda rows: rows["y"] > rows["y"].median())
    return hbsae.LogisticMixed(
        "yes ~ x + (0 + x | group) + rw(age)",
        hbsae.Survey(sample, area=["place", "year"], replicates=0),
        priors=hbsae.Priors(**TIGHT),
        neighbours=exact.NEIGHBOURS,
        spatial="sar",
        time="year",
        temporal="random-walk",
        **TAILS,
    )


# With the models above, and the multinomial and Poisson ones of components/effects/test_space_time,
# every effect meets a normal likelihood or another at both levels.
COMBINED = {
    "multinomial: groups": grouped_rates,
    "normal: sar, tails, correlated slopes, walk": lambda: on_the_map(
        "y ~ x + (1 + x | zone) + rw(band)", spatial="sar", **TAILS
    ),
    "beta: ar1, tails, groups, slopes": lambda: on_the_map(
        "high ~ x + (1 | band) + (0 + x | zone)",
        kind=hbsae.LogisticNormal,
        sampling="beta",
        n_effective="n",
        temporal="ar1",
        **TAILS,
    ),
    "records: bym2, ar1, tails, correlated slopes": amounts_of_records,
    "binary records: sar, random walk, tails, slopes, walk": answers_of_records,
}


@pytest.mark.parametrize("name", COMBINED)
def test_combined_effects(name):
    """Such a model's `to_pymc` is its `build()`."""
    # Records pin an outlier's effect down, and NUTS then needs ten draws for one of area_sd.
    draws = 1500 if COMBINED[name] is amounts_of_records else 600
    assert_same_posterior(COMBINED[name](), "to_pymc", draws=draws)


def test_a_place_without_records_is_an_outlier_as_often_as_the_prior_says():
    """Only the neighbours have the last place, so its v² has the mean 1 + π (κ² − 1)."""
    draws = raw_draws(amounts_of_records(), seed=1, draws=3000)
    expected = 1 + draws["outlier_share"] * (draws["outlier_ratio"] ** 2 - 1)
    gaps = draws["v"][:, :, -1] ** 2 - expected[..., None]
    assert abs(gaps.mean()) < 4 * chain_statistics(gaps)["mcse"][0] < expected.mean() / 3


@pytest.mark.parametrize("seed", [2, 3])
def test_no_sd_of_a_unit_level_chain_stands_still(seed):
    """With these seeds, a slope correction diverges during the burn-in."""
    census, sample = clustered_census(sampled=(12, 3, 5))
    model = with_parts(sample, hbsae.Population(census, area="area", cluster="ea"))
    draws = raw_draws(model, seed=seed, draws=100, progress=False)
    moved = [np.diff(draws[name][..., 0]) != 0 for name in draws if name.endswith("_sd")]
    assert np.mean(moved, axis=2).min() > 0.1
