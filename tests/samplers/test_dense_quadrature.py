"""The sparse sampler against dense linear algebra, integrated over the hyperparameters' priors.

Given those, θ and y are jointly normal. The integral is by Sobol points. It also gives the exact
result of refitting without each area.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from scipy.special import logsumexp, ndtr, ndtri, softmax

import hbsae
from tests.maps import COEFFICIENT_SD, PAIRS, PLACES, PRIORS, SCALE, YEARS, map_model, mapped
from tests.samplers.sparse.probes import approximate, chain_of
from tests.support import with_mcse

POINTS = 2**13
LINKS = np.zeros((9, 9))
LINKS[tuple(np.transpose(PAIRS))] = LINKS[tuple(np.transpose(PAIRS))[::-1]] = 1
TIME = (YEARS - YEARS[0]) / 2  # the median gap between the years with data


def icar():
    laplacian = np.diag(LINKS.sum(axis=1)) - LINKS
    parts = [linalg.pinvh(laplacian[s, s], atol=1e-9) for s in (slice(6), slice(6, 8))]
    return linalg.block_diag(*(part / stats.gmean(np.diag(part)) for part in parts), 1)


def walk():
    centring = np.eye(5) - np.append(np.full(4, 0.25), 0)
    covariance = centring @ np.minimum.outer(TIME, TIME) @ centring.T
    return covariance / np.diag(covariance)[:4].mean()


def prior_covariance(table, count, options):
    """Of θ, (point, row × indicator, row × indicator), and the hyperparameters at each point."""
    uniforms, known = iter(stats.qmc.Sobol(24, rng=1).random(POINTS).T[..., None, None]), {}
    rows, k = np.indices((len(table), count)).reshape(2, -1)
    place, period = (
        table["id"].map(PLACES.index).to_numpy()[rows],
        YEARS.searchsorted(table["year"])[rows],
    )
    spatial, same = options.get("spatial"), k[:, None] == k

    def by_indicator():
        return np.concatenate([next(uniforms) for _ in range(count)], axis=1)[:, k]

    def both(values):
        return values * values.swapaxes(1, 2)

    field = icar()[None]
    if spatial == "sar":
        known["spatial_rho"] = rho = 2 * next(uniforms) - 1
        root = np.linalg.inv(np.eye(9) - rho * LINKS / np.maximum(LINKS.sum(axis=1), 1)[:, None])
        field = root @ root.swapaxes(1, 2)

    def part(name):
        known[f"{name}_sd"] = sd = SCALE * by_indicator()
        correlation = np.where(
            same, 1, 2 * stats.beta(2, 2).ppf(next(uniforms)) - 1 if count > 1 else 1
        )
        share, own = np.full(sd.shape, float(spatial == "sar")), place[:, None] == place
        in_space = field
        if spatial == "bym2":
            known[f"{name}_spatial_share"] = share = by_indicator() ** 2
        if name == "area" and "effects" in options:
            known["outlier_share"] = chance = stats.beta(1, 9).ppf(next(uniforms))
            known["outlier_ratio"] = ratio = 2 * 5 ** next(uniforms)
            wide = np.concatenate([next(uniforms) < chance for _ in PLACES], axis=1)
            own = own * np.where(wide, ratio**2, 1)[:, place]
            if spatial == "sar":
                in_space = root @ (np.where(wide, ratio**2, 1) * root.swapaxes(1, 2))
        in_space = in_space[:, place[:, None], place]
        mixed = both(np.sqrt(1 - share)) * own + both(np.sqrt(share)) * in_space
        return both(sd) * correlation * mixed

    effects, x = part("area"), np.column_stack([np.ones(len(table)), table["x"]])[rows]
    shared = COEFFICIENT_SD**2 * (x @ x.T) * same
    if "temporal" in options:
        over_time = walk()[period[:, None], period]
        known["trend_sd"] = sd = SCALE * by_indicator()
        shared = shared + both(sd) * same * over_time
        if options["temporal"] == "ar1":
            known["temporal_rho"] = rho = next(uniforms)
            over_time = rho ** np.abs(TIME[period, None] - TIME[period])
        effects = effects + over_time * part("deviation")
    z = table["z"].to_numpy()[rows] if "effect_scale" in options else np.ones(len(rows))
    return shared + np.outer(z, z) * effects, {name: each[:, 0, 0] for name, each in known.items()}


def exact(table, names, options):
    count, sampled = len(names), table["y"].notna().to_numpy()
    prior, known = prior_covariance(table, count, options)
    y, used = table[names].to_numpy()[sampled].ravel(), sampled.repeat(count)
    psi = np.kron(np.diag(table["var_y"][sampled]), np.where(np.eye(count), 1, 0.4))
    covariance = prior[:, used][:, :, used] + psi
    precision = np.linalg.inv(covariance)
    slope, gain = precision @ y, prior[:, :, used] @ precision
    log_weight = -(slope @ y + np.linalg.slogdet(covariance)[1]) / 2
    weight, means = softmax(log_weight), gain @ y
    variances = np.einsum("pii->pi", prior) - (gain * prior[:, :, used]).sum(axis=2)
    mean = weight @ means
    # Each area's estimates given the others', at every point.
    areas = np.arange(len(y)).reshape(-1, count)
    own = precision[:, areas[:, :, None], areas[:, None, :]]
    gap = np.linalg.solve(own, slope[:, areas, None])[..., 0]
    left_out = (np.linalg.slogdet(own / (2 * np.pi))[1] - (gap * slope[:, areas]).sum(axis=2)) / 2
    without = softmax(log_weight[:, None] - left_out, axis=0)
    spread = np.einsum("pakk->pak", np.linalg.inv(own))
    scores, mean_gap = gap / np.sqrt(spread), np.einsum("pa,pak->ak", without, gap)
    predictive_variance = np.einsum("pa,pak->ak", without, spread + (gap - mean_gap) ** 2)
    return {
        "mean": mean,
        "sd": np.sqrt(weight @ (variances + (means - mean) ** 2)),
        "error": np.sqrt(weight**2 @ (means - mean) ** 2),
        "parameters": {
            name: (weight @ v, np.sqrt(weight**2 @ (v - weight @ v) ** 2))
            for name, v in known.items()
        },
        "synthetic": y - mean_gap.ravel(),
        "direct_weight": 1 - np.diag(psi) / predictive_variance.ravel(),
        "elpd": logsumexp(left_out, b=without, axis=0),
        "residual": ndtri(np.einsum("pa,pak->ak", without, ndtr(scores))),
    }


CASES = {
    "bym2": (["y"], {"spatial": "bym2", "effect_scale": "z"}),
    "sar": (["y"], {"spatial": "sar"}),
    "ar1": (["y"], {"temporal": "ar1"}),
    "heavy tails": (["y"], {"effects": "heavy-tailed"}),
    "bym2 of two, with heavy tails": (["y", "w"], {"spatial": "bym2", "effects": "heavy-tailed"}),
    "bym2 and ar1": (["y"], {"spatial": "bym2", "temporal": "ar1", "effect_scale": "z"}),
    "sar and a random walk": (["y"], {"spatial": "sar", "temporal": "random-walk"}),
    "ar1 with heavy tails": (["y"], {"temporal": "ar1", "effects": "heavy-tailed"}),
}
QUICK = ("bym2", "sar", "ar1")


def assert_leaves_out(fit, expected):
    """In Monte Carlo errors, which cannot be estimated where Pareto k is high."""
    found = fit.loo().pointwise
    ratios = np.exp(-fit._log_marginal(fit.posterior.draws))
    error = stats.variation(ratios) / np.sqrt(fit.diagnostics.min_ess)
    gap = np.abs(found["elpd_loo"] - expected)
    assert (gap < 4 * np.hypot(error, 0.02))[found["pareto_k"] < 0.7].all()
    assert gap.median() < 0.1


def checked_fit(names, options):
    """Return a fit whose posterior agrees with the exact results, and those."""
    table = mapped("temporal" in options)
    model = map_model(f"{' + '.join(names)} ~ x", table, priors=PRIORS, **options)
    # Under heavy tails, 1,000 draws a chain leave an error of 4% in an unsampled area's sd.
    fit = model.fit(seed=1, draws=4000 if "effects" in options else 1000)
    expected, found = exact(table, names, options), with_mcse(fit)
    errors = np.hypot(found["mcse"], expected["error"])
    assert np.abs((found["estimate"] - expected["mean"]) / errors).max() < 4
    assert np.abs(found["sd"] / expected["sd"] - 1).max() < 0.09

    parameters = fit.parameters().groupby("quantity")["estimate"].first()
    mcse = fit.diagnostics.table.groupby("quantity")["mcse"].first()
    for name, (mean, error) in expected["parameters"].items():
        assert abs(parameters[name] - mean) < 4 * np.hypot(mcse[name], error), name
    return fit, expected


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] * (c not in QUICK)) for c in CASES]
)
def test_the_posterior_and_leaving_one_area_out(case):
    names, options = CASES[case]
    fit, expected = checked_fit(names, options)
    assert_leaves_out(fit, expected["elpd"])
    if {"spatial", "temporal"} & set(options):  # other residuals keep the area's say in β and σ
        residuals = fit.residuals()["residual"].dropna()
        assert np.abs(residuals - expected["residual"].ravel()).max() < 0.25


@pytest.fixture(scope="module")
def sar_with_tails():
    return checked_fit(["y"], {"spatial": "sar", "effects": "heavy-tailed"})


def test_the_posterior_of_sar_with_heavy_tails(sar_with_tails):
    assert sar_with_tails[0].diagnostics.converged


def test_leaving_one_area_out_of_sar_with_heavy_tails(sar_with_tails):
    fit, expected = sar_with_tails
    assert_leaves_out(fit, expected["elpd"])


@pytest.mark.parametrize("spatial", ["bym2", "sar"])
def test_an_outlier_that_is_left_out_is_surprising(spatial):
    """It lies a dozen of the usual sds out, which even these tails seldom reach."""
    rng, area = np.random.default_rng(0), np.arange(40)
    y = np.sin(area / 3) / 2 + rng.normal(0, 0.3, len(area)) + 4 * (area == 5)
    ring = pd.DataFrame({"id": area, "neighbour": np.roll(area, 1)})
    options = {"neighbours": ring, "spatial": spatial, "effects": "heavy-tailed", "priors": PRIORS}
    table = pd.DataFrame({"id": area, "y": y, "var_y": 0.05})
    assert map_model("y ~ 1", table, **options).fit(seed=1).residuals()["residual"].iloc[5] > 2.5


def test_residuals_under_independent_heavy_tails_are_the_mixtures():
    table, fit = mapped(), map_model(effects="heavy-tailed").fit(seed=1, draws=200, burn_in=100)
    draws = {name: each.reshape(600, -1) for name, each in fit.posterior.draws.items()}
    gap = table["y"].to_numpy() - draws["beta"] @ [np.ones(9), table["x"]]
    usual, wide = (
        ndtr(gap / np.sqrt((ratio * draws["area_sd"]) ** 2 + table["var_y"].to_numpy()))
        for ratio in (1, draws["outlier_ratio"])
    )
    expected = ndtri((usual + draws["outlier_share"] * (wide - usual)).mean(axis=0))
    np.testing.assert_allclose(fit.residuals()["residual"], expected, atol=1e-8)


@pytest.mark.slow
def test_shrinkage_is_toward_the_prediction_from_all_other_rows():
    options = {"temporal": "ar1", "spatial": "bym2"}
    found = map_model(priors=PRIORS, **options).fit(seed=1, draws=1000).shrinkage()
    expected, sampled = exact(mapped(True), ["y"], options), found["direct"].notna()
    gaps = {
        name: np.abs(found[name][sampled] - expected[name])
        for name in ("synthetic", "direct_weight")
    }
    assert gaps["synthetic"].mean() < 0.05
    assert gaps["direct_weight"].mean() < 0.03
    assert (found["direct_weight"][~sampled] == 0).all()


@pytest.mark.parametrize(
    "case", ["bym2 and ar1", pytest.param("sar and a random walk", marks=pytest.mark.slow)]
)
def test_the_layout_by_frequency_keeps_the_posterior(case, monkeypatch):
    approximate(monkeypatch, border=False)
    assert chain_of(map_model(**CASES[case][1])).tuning.layout.approximate
    test_the_posterior_and_leaving_one_area_out(case)


def test_a_frozen_border_keeps_the_posterior(monkeypatch):
    approximate(monkeypatch, field=False)
    assert not chain_of(map_model(**CASES["bym2"][1])).tuning.layout.eliminates
    test_the_posterior_and_leaving_one_area_out("bym2")


@pytest.mark.parametrize("named", [{}, {"x": (0.2, 0.1)}], ids=["zellner", "a named term"])
def test_a_regression_with_many_terms(named):
    rng, area = np.random.default_rng(1), np.arange(130)
    x, zone = rng.normal(3, 1, len(area)), area % 7
    y = rng.normal(0.5 * x + rng.normal(0, 0.7, 7)[zone] + np.sin(area // 2), 0.7)
    table = pd.DataFrame({"id": area, "x": x, "y": y, "v": 0.2, "kind": area // 2, "zone": zone})
    priors = hbsae.Priors(area_effects="uniform", scale=SCALE, coefficients=named)
    model = map_model("y ~ x + C(kind) + (1 | zone)", table, variance="v", priors=priors)
    assert 0 < chain_of(model).tuning.layout.border < 5  # so the factor's columns stay sparse

    design, (mean, root) = model.target.hierarchy.regression.design, model.priors.of_indicator(0)
    gap, shared = y - design @ mean, design @ root @ root.T @ design.T
    sds, log_weights, means, variances = SCALE * (np.arange(40) + 0.5) / 40, [], [], []
    for zone_sd in sds:
        values, axes = np.linalg.eigh(shared + zone_sd**2 * (zone[:, None] == zone))
        inverse, turned = 1 / (values + sds[:, None] ** 2 + 0.2), gap @ axes
        log_weights += [(np.log(inverse).sum(axis=1) - inverse @ turned**2) / 2]
        means += [y - 0.2 * (inverse * turned) @ axes.T]
        variances += [0.2 - 0.2**2 * inverse @ axes.T**2]
    weights, means = softmax(np.ravel(log_weights)), np.vstack(means)
    sd = np.sqrt(weights @ (np.vstack(variances) + (means - weights @ means) ** 2))

    found = with_mcse(model.fit(seed=1, draws=1000))
    assert np.abs((found["estimate"] - weights @ means) / found["mcse"]).max() < 4
    assert np.abs(found["sd"] / sd - 1).max() < 0.09
